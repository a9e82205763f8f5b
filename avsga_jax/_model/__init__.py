"""The equation: its expressions, signals and domain, its operator, and what its formula shows."""
