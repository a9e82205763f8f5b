"""Benchmarks. `make bench` runs them all; docs/performance.md describes those of speed."""
