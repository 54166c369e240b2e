"""Likelihoods, and filtered and smoothed factors."""
