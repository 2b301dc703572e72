"""cvxpy's conic data: how it is got, simplified and made into a set, and the way back of its duals."""
