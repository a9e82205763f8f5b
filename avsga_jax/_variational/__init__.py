"""The linear system for the mixture's velocity, by exact moments or by collocation."""
