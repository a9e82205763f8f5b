"""The public solvers. Each checks its arguments, chooses an engine and reports its result."""
