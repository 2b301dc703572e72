"""Regression that ignores outliers: the nonconvex Cauchy loss over a ball, in cvxpy."""

import cvxpy as cp
import numpy as np

import iarqp_con as iq

rng = np.random.default_rng(0)
features = rng.standard_normal((200, 6))
truth = np.array([2.0, -1.0, 0.5, 0.0, 0.0, 1.0])
targets = features @ truth + 0.1 * rng.standard_normal(200)
targets[:40] = -10 * features[:40, 0]  # a fifth of the data follow another law
scale, radius = 0.3, 2.4

coefficients = cp.Variable(6)
residuals = (features @ coefficients - targets) / scale
problem = cp.Problem(cp.Minimize(cp.mean(cp.log1p(residuals**2))), [cp.norm(coefficients) <= radius])

result = iq.solve(problem)

print("truth:        ", truth)
print("robust fit:   ", coefficients.value.round(2))
print("least squares:", np.linalg.lstsq(features, targets)[0].round(2))
print(result)

# Check: the fit is near the truth, and is the point of the ball that lies farthest downhill.
slope = features.T @ (2 * residuals.value / (1 + residuals.value**2)) / (scale * targets.size)
assert result.success
assert np.linalg.norm(coefficients.value - truth) < 0.15
assert slope @ coefficients.value + radius * np.linalg.norm(slope) < 1e-5
