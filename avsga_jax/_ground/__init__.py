"""Errors, input checks, tracing, progress bars, devices, memory and the compilation cache."""
