"""All that follows from a fit or an estimate: curves, forecasts, prices, figures, the report."""
