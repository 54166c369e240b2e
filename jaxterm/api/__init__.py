"""Entry points: they check input, call the pure layers and wrap the results."""
