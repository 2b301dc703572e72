"""cvxpy problems and constraints."""
