"""Time stepping, refinement and results."""
