"""Five kinds of problem that are solved again and again as their data drift, by iarqp_con and by a peer.

Each maker gives two functions of the period, which return the optimal value.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy import optimize

import iarqp_con as iq

ASSETS, INPUTS, PERIODS = 25, 30, 41
Pair = tuple[Callable[[int], float], Callable[[int], float]]
BUDGET = optimize.LinearConstraint(np.ones(ASSETS), 1, 1)


def from_last(start: np.ndarray, solve: Callable) -> Callable[[int], float]:
    """SciPy's solves, each from the last answer."""
    x = start.copy()

    def again(period: int) -> float:
        result = solve(x.copy(), period)
        x[:] = result.x
        return result.fun

    return again


def market(rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The expected returns of each period, and the covariance."""
    loads = rng.normal(0, 0.1, (ASSETS, 4))
    returns = rng.uniform(0.02, 0.12, ASSETS) + np.cumsum(rng.normal(0, 0.002, (PERIODS, ASSETS)), axis=0)
    return returns, loads @ loads.T + np.diag(rng.uniform(0.01, 0.05, ASSETS))


def loss(w: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> float:
    return -(mean @ w) / np.sqrt(w @ covariance @ w)


def loss_gradient(w: np.ndarray, mean: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    pull = covariance @ w
    return ((mean @ w) * pull / (w @ pull) - mean) / np.sqrt(w @ pull)


def sharpe_by_slsqp(returns: np.ndarray, covariance: np.ndarray) -> Callable[[int], float]:
    fixed = {"jac": loss_gradient, "bounds": [(0, 0.2)] * ASSETS, "constraints": BUDGET, "tol": 1e-9}
    return from_last(
        np.full(ASSETS, 1 / ASSETS),
        lambda x, t: optimize.minimize(loss, x, (returns[t], covariance), "SLSQP", **fixed),
    )


def sharpe(rng: np.random.Generator) -> Pair:
    returns, covariance = market(rng)
    start = np.full(ASSETS, 1 / ASSETS)
    problem = iq.prepare(loss, start, jac=loss_gradient, bounds=(0, 0.2), constraints=BUDGET)
    return lambda t: problem.solve(args=(returns[t], covariance)).fun, sharpe_by_slsqp(returns, covariance)


def sharpe_in_cvxpy(rng: np.random.Generator) -> Pair:
    returns, covariance = market(rng)
    w, mean = cp.Variable(ASSETS), cp.Parameter(ASSETS, value=returns[0])
    ratio = (mean @ w) / cp.sqrt(cp.quad_form(w, covariance))
    problem = iq.prepare(cp.Problem(cp.Maximize(ratio), [cp.sum(w) == 1, w >= 0, w <= 0.2]))

    def ours(t: int) -> float:
        mean.value = returns[t]
        return -problem.solve().fun

    return ours, sharpe_by_slsqp(returns, covariance)


def risk_cap(rng: np.random.Generator) -> Pair:
    returns, covariance = market(rng)
    caps, root = 0.06 + np.cumsum(rng.normal(0, 0.0005, PERIODS)), np.linalg.cholesky(covariance).T

    def solver(is_ours: bool) -> Callable[[int], float]:
        w, mean = cp.Variable(ASSETS), cp.Parameter(ASSETS, value=returns[0])
        cap = cp.Parameter(nonneg=True, value=caps[0])
        model = cp.Problem(cp.Minimize(-mean @ w), [cp.sum(w) == 1, w >= 0, cp.norm(root @ w) <= cap])
        problem = iq.prepare(model) if is_ours else None

        def solve(t: int) -> float:
            mean.value, cap.value = returns[t], caps[t]
            return problem.solve().fun if problem else model.solve(cp.CLARABEL)

        return solve

    return solver(True), solver(False)


def tracking(rng: np.random.Generator) -> Pair:
    """An actuator that saturates follows a moving reference."""
    references = 0.8 * np.sin(0.25 * np.arange(INPUTS + PERIODS) + rng.uniform(0, 6))
    model, steps = pyo.ConcreteModel(), range(INPUTS)
    model.u = u = pyo.Var(steps, bounds=(-1, 1), initialize=0.0)
    model.reference = pyo.Param(steps, mutable=True, initialize=0.0)
    model.rate = pyo.Constraint(steps[1:], rule=lambda _, k: (-0.2, u[k] - u[k - 1], 0.2))
    model.cost = pyo.Objective(
        expr=sum((pyo.tanh(u[k]) - model.reference[k]) ** 2 + 0.01 * u[k] ** 2 for k in steps)
    )
    problem, rates = iq.prepare(model), optimize.LinearConstraint(np.diff(np.eye(INPUTS), axis=0), -0.2, 0.2)

    def ours(t: int) -> float:
        model.reference.store_values(dict(enumerate(references[t : t + INPUTS].tolist())))
        return problem.solve().fun

    def cost(x: np.ndarray, reference: np.ndarray) -> tuple[float, np.ndarray]:
        gaps = np.tanh(x) - reference
        return gaps @ gaps + 0.01 * x @ x, 2 * gaps / np.cosh(x) ** 2 + 0.02 * x

    fixed = {"jac": True, "bounds": [(-1, 1)] * INPUTS, "constraints": rates, "tol": 1e-9}
    return ours, from_last(
        np.zeros(INPUTS),
        lambda x, t: optimize.minimize(cost, x, references[t : t + INPUTS], "SLSQP", **fixed),
    )


def likelihood(rng: np.random.Generator) -> Pair:
    """A line with noise of unknown size, fitted to resamples of its data."""
    t = rng.uniform(-1, 1, 200)
    samples = np.array([t, 1 + 2 * t + 0.5 * rng.standard_normal(200)]).T[
        rng.integers(200, size=(PERIODS, 200))
    ]

    def nll(p: np.ndarray, data: np.ndarray) -> float:
        scores = (data[:, 1] - p[0] - p[1] * data[:, 0]) / p[2]
        return 0.5 * scores @ scores + len(scores) * np.log(p[2])

    start, bounds = np.array([0.0, 0.0, 1.0]), [(None, None), (None, None), (1e-3, None)]
    problem = iq.prepare(nll, start, bounds=bounds)
    return lambda k: problem.solve(args=(samples[k],)).fun, from_last(
        start, lambda x, k: optimize.minimize(nll, x, (samples[k],), "L-BFGS-B", bounds=bounds)
    )


REPEATED = {maker.__name__: maker for maker in (sharpe, sharpe_in_cvxpy, risk_cap, tracking, likelihood)}
