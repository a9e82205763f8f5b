"""Polynomials, linear systems, quadrature, Padé, intervals, and a traced function's graph."""
