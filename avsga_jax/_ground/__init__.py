"""Errors, input checks, progress bars and sharding."""
