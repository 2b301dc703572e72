"""Calls in SciPy's style."""
