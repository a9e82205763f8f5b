"""Stationary densities."""
