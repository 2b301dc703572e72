"""The step on large sparse sets of rows and small cones: Newton's method, with one kept factorisation."""
