"""Split a measured decay into two exponentials: a nonconvex fit over a polyhedron, in cvxpy.

The start treats both components alike, so every gradient does too, and plain descent ends at a saddle.
"""

import cvxpy as cp
import numpy as np

import iarqp_con as iq

times = np.linspace(0, 6, 25)
measured = np.round(0.7 * np.exp(-0.5 * times) + 0.3 * np.exp(-3.0 * times), 3)

shares = cp.Variable(2, nonneg=True, value=np.array([0.5, 0.5]))
rates = cp.Variable(2, bounds=[0.1, 10], value=np.array([1.0, 1.0]))
fitted = shares[0] * cp.exp(-rates[0] * times) + shares[1] * cp.exp(-rates[1] * times)
problem = cp.Problem(cp.Minimize(cp.sum_squares(fitted - measured)), [cp.sum(shares) == 1])

result = iq.solve(problem)

for share, rate in zip(shares.value, rates.value, strict=True):
    print(f"{share:.0%} of the signal decays at the rate {rate:.2f}")
print()
print(result)

assert result.success
assert np.allclose(np.sort(rates.value), [0.5, 3.0], rtol=0.02)  # the rates that made the data
