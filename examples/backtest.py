"""Rebalance a portfolio every month for its Sharpe ratio, and ask what the cap on each holding costs."""

import cvxpy as cp
import numpy as np

import iarqp_con as iq

ASSETS, WINDOW, MONTHS = 12, 36, 24
rng = np.random.default_rng(0)
market = rng.normal(0.0, 0.03, (WINDOW + MONTHS, 1))
returns = rng.uniform(0.002, 0.02, ASSETS) + market + rng.normal(0.0, 0.04, (WINDOW + MONTHS, ASSETS))

weights = cp.Variable(ASSETS)
mean, deviations = cp.Parameter(ASSETS, value=np.ones(ASSETS)), cp.Parameter((WINDOW, ASSETS))
deviations.value, cap = returns[:WINDOW], cp.Parameter(value=0.22)
sharpe = (mean @ weights) / cp.sqrt(cp.sum_squares(deviations @ weights) / WINDOW)
problem = iq.prepare(cp.Problem(cp.Maximize(sharpe), [cp.sum(weights) == 1, weights >= 0, weights <= cap]))

wealth, iterations = 1.0, []
for month in range(WINDOW, WINDOW + MONTHS):
    past = returns[month - WINDOW : month]
    mean.value = past.mean(axis=0)
    deviations.value = past - mean.value
    result = problem.solve()
    assert result.success
    wealth *= 1 + returns[month] @ weights.value
    iterations.append(result.nit)

even = np.prod(1 + returns[WINDOW:].mean(axis=1))
print(f"Wealth after {MONTHS} months: {wealth:.3f}, against {even:.3f} with equal weights")
print(f"Iterations: {iterations[0]} for the first solve, then {np.mean(iterations[1:]):.1f} on average")
slope = problem.sensitivity(cap)
print(
    f"A cap one point higher would raise the last Sharpe ratio of {result.fun:.3f} by {0.01 * slope.fun:.4f}"
)
