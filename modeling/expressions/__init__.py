"""One expression graph, its linear and quadratic forms, and its proof of convexity."""
