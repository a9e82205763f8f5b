"""Likelihoods, filtering and fits."""
