"""Measurements of mpibcd, and of its peers beside it. `python -m benchmarks` runs them all."""
