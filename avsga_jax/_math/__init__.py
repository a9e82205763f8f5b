"""Polynomials, Padé approximants, Gaussian moments and quadrature rules."""
