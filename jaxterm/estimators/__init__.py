"""The entry points that make, update, load and compare fits, and the objects that they return."""
