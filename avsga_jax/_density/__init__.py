"""Gaussian mixtures, and densities in the user's variables."""
