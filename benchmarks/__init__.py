"""Benchmarks, run as `python -m benchmarks.accuracy`, `.paper` and `.scale`. docs/ has their figures."""
