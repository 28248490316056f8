"""Compiled filters, smoothers, links and small solvers. NumPy only."""
