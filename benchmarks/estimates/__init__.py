"""Benchmarks of `estimate` and `probability`."""
