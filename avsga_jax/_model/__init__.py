"""Stochastic differential equations: expressions, signals and changes of coordinate."""
