"""Volatility that follows the past yields."""
