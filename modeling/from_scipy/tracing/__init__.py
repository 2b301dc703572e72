"""Calls a NumPy function on symbols, to read it into the expression graph."""
