"""Bayesian knowledge tracing (Corbett and Anderson, 1994), a baseline."""
