"""Forecasts and scenarios, with or without conditions."""
