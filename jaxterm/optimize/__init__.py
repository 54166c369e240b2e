"""Maximisation of likelihoods, and the search for modes."""
