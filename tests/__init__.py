"""A package, so that the benchmarks find it before the `tests` that a peer installs."""
