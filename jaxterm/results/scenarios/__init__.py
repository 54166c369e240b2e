"""Sets of scenarios: their factors, their rates, their tests, and the object that users hold."""
