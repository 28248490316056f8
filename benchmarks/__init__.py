"""Benchmarks, each run as `python -m benchmarks.<name>`. docs/benchmarks.md has their figures."""
