"""Sample paths, the independent check on the solver."""
