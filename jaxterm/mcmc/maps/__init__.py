"""Transport maps, under which the posterior is nearly a standard normal."""
