"""The laws of the errors with which observables are seen."""
