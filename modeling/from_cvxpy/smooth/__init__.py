"""The smooth part of a cvxpy objective, as CasADi expressions."""
