"""Prices of bonds, and of options on them."""
