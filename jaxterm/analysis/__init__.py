"""What follows from draws: diagnostics, forecasts and prices."""
