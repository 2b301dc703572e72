"""The entry points for fitting, which read their arguments as SciPy's functions of those names do."""
