"""Measurements of speed and of trust. `python -m benchmarks` runs them."""
