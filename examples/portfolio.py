"""A portfolio that also cares about skewness and kurtosis: a polyhedron, in cvxpy."""

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import iarqp_con as iq

rng = np.random.default_rng(0)
scenarios, assets, cap = 300, 12, 0.25
means = np.linspace(0.02, 0.12, assets)
shocks = 0.1 * rng.standard_t(5, (scenarios, 1)) + 2 * means * rng.standard_t(5, (scenarios, assets))
shocks -= shocks.mean(axis=0)

weights = cp.Variable(assets, bounds=[0, cap])
z = shocks @ weights
risk = cp.sum(z**2 - 4 * z**3 + z**4) / scenarios
problem = cp.Problem(cp.Maximize(means @ weights - risk), [cp.sum(weights) == 1])

result = iq.solve(problem)

print("weights:", weights.value.round(3))
print(result)

# Check: by a gradient worked out here, no other portfolio lies uphill.
slope = means - shocks.T @ (2 * z.value - 12 * z.value**2 + 4 * z.value**3) / scenarios
steepest = linprog(-slope, A_eq=np.ones((1, assets)), b_eq=[1], bounds=(0, cap)).x
assert result.success
assert slope @ (steepest - weights.value) < 1e-5
