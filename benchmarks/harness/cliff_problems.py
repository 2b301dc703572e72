"""Close neighbours of the other benchmarks' problems, each with the tool that is usual for it.

Each takes a size and a seed. Models are built before the clock starts, and translated or compiled on it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import cvxpy as cp
import numpy as np
from scipy import optimize, sparse

import iarqp_con as iq
from harness import row_problems
from harness.problem import Polyhedron, Problem
from harness.solvers import SOLVERS, Limits, scipy_set

ITERATIONS = 5000


@dataclass(frozen=True)
class Case:
    ours: Callable[..., iq.Result]
    """It takes the solver's options."""
    peer: Callable[[], float] | None
    sign: float = 1.0
    """-1 for a maximisation."""


def _of_rows(problem: Problem, peer: Callable) -> Case:
    given = {"jac": problem.grad, "hess": problem.hess, "maxiter": ITERATIONS, **scipy_set(problem.region)}
    ours = partial(iq.minimize, problem.fun, problem.start, **given)
    return Case(ours, lambda: problem.fun(peer(problem, Limits(ITERATIONS, 60.0))))


def _of_cvxpy(build: Callable[[], cp.Problem], peer: Callable[[], float] | None = None) -> Case:
    problem = build()
    sign = -1.0 if isinstance(problem.objective, cp.Maximize) else 1.0
    return Case(partial(iq.solve, problem), peer or partial(build().solve, cp.CLARABEL), sign)


def trajectory(steps: int, seed: int) -> Case:
    """That of ``rows.py``, started from zeros, outside the set."""
    problem = row_problems.obstacles(steps, seed)
    return _of_rows(replace(problem, start=0 * problem.start), lambda *given: SOLVERS["ipopt"](*given).x)


def order_sizes(items: int, seed: int) -> Case:
    """Ordering and holding costs under a limit on the number of orders, in Pyomo, started far outside."""
    import pyomo.environ as pyo

    a, b, c = np.random.default_rng(seed).uniform(1, 5, (3, items)) * [[1000], [1], [100]]
    model, q = pyo.ConcreteModel(), cp.Variable(items)
    model.q = pyo.Var(range(items), bounds=(1e-3, None), initialize=1.0)
    model.cost = pyo.Objective(expr=sum(a[i] / model.q[i] + b[i] * model.q[i] for i in range(items)))
    model.orders = pyo.Constraint(expr=sum(c[i] / model.q[i] for i in range(items)) <= 1)
    twin = cp.Problem(cp.Minimize(a @ cp.inv_pos(q) + b @ q), [c @ cp.inv_pos(q) <= 1])
    return Case(partial(iq.solve, model), partial(twin.solve, cp.CLARABEL))


def factorisation(height: int, seed: int) -> Case:
    """That of ``rows.py``, which has a gradient only."""
    problem = row_problems.factorisation(height, seed=seed)
    return _of_rows(problem, lambda *given: SOLVERS["l-bfgs-b"](*given, gtol=1e-7).x)


def _onto_simplex(x: np.ndarray) -> np.ndarray:
    falling = np.sort(x)[::-1]
    return np.maximum(x - ((falling.cumsum() - 1) / np.arange(1, len(x) + 1)).max(), 0.0)


def _accelerated(problem: Problem, limits: Limits) -> np.ndarray:
    """Nesterov's projected gradients on the simplex, with backtracking and restarts."""
    x, y, t, count = problem.start, problem.start, 1.0, 0
    for _ in range(limits.iterations):
        value, slope = problem.fun(y), problem.grad(y)
        while True:
            new = _onto_simplex(y - t * slope)
            d = new - y
            if problem.fun(new) <= value + slope @ d + d @ d / (2 * t) + 1e-15 * abs(value):
                break
            t /= 2
        if np.linalg.norm(d) <= 1e-6 * t:
            return new
        count = 0 if d @ (new - x) < 0 else count + 1
        x, y, t = new, new + count / (count + 3) * (new - x), 1.1 * t
    return x


def simplex(size: int, seed: int) -> Case:
    """A mixture that fits noisy data under Cauchy's loss, with a gradient only."""
    rng = np.random.default_rng(seed)
    parts = rng.standard_normal((100, size))
    data = parts @ rng.dirichlet(np.full(size, 0.003)) + 0.3 * rng.standard_t(3, len(parts))
    row = sparse.csr_array(np.ones((1, size)))
    region = Polyhedron(np.zeros(size), np.full(size, np.inf), row, np.ones(1), np.ones(1))

    def grad(x):
        misfit = parts @ x - data
        return (2 * misfit / (1 + misfit**2)) @ parts + 2 * x

    def fun(x):
        return np.log1p((parts @ x - data) ** 2).sum() + x @ x

    return _of_rows(Problem(region, np.full(size, 1 / size), fun, grad, None, None), _accelerated)


def design(count: int, seed: int) -> Case:
    """The D-optimal weights of experiments on eight coefficients."""
    points = np.random.default_rng(seed).standard_normal((count, 8))

    def build() -> cp.Problem:
        w = cp.Variable(count, nonneg=True)
        return cp.Problem(cp.Maximize(cp.log_det(points.T @ cp.diag(w) @ points)), [cp.sum(w) == 1])

    return _of_cvxpy(build)


def _trading(assets: int, seed: int, power: float, is_in_ratio: bool) -> Case:
    """A Sharpe ratio, less the cost of trades. The peer has a variable for each purchase and each sale."""
    rng = np.random.default_rng(seed)
    returns = rng.normal(0, 0.1, (120, 4)) @ rng.uniform(0, 1, (4, assets))
    root = np.linalg.cholesky(np.cov(returns.T) + np.diag(rng.uniform(0.01, 0.05, assets))).T
    means, held = rng.uniform(0.02, 0.15, assets), rng.dirichlet(np.ones(assets))
    price = (0.02 if is_in_ratio else 0.15) * 4 ** (power - 1)

    def build() -> cp.Problem:
        w = cp.Variable(assets, nonneg=True, value=held)
        cost = price * (cp.norm1(w - held) if power == 1 else cp.sum(cp.abs(w - held) ** power))
        risk = cp.norm(root @ w)
        goal = (means @ w - cost) / risk if is_in_ratio else means @ w / risk - cost
        return cp.Problem(cp.Maximize(goal), [cp.sum(w) == 1])

    def split(trades: np.ndarray) -> tuple[float, np.ndarray]:
        w, cost = held + trades[:assets] - trades[assets:], price * np.sum(np.abs(trades) ** power)
        risk = np.linalg.norm(root @ w)
        ratio, weight = (means @ w - is_in_ratio * cost) / risk, 1 / risk if is_in_ratio else 1.0
        slope = (ratio * (root.T @ (root @ w)) / risk - means) / risk
        rates = weight * price * power * np.abs(trades) ** (power - 1)
        return weight * cost - means @ w / risk, np.append(slope, -slope) + rates

    def peer() -> float:
        budget = optimize.LinearConstraint(np.repeat([1.0, -1.0], assets), 0, 0)
        given = {"bounds": optimize.Bounds(0, np.append(1 - held, held)), "constraints": budget}
        return -optimize.minimize(
            split, np.zeros(2 * assets), jac=True, method="SLSQP", tol=1e-10, **given
        ).fun

    return _of_cvxpy(build, peer)


trades = partial(_trading, power=1.0, is_in_ratio=False)
trades_in_ratio = partial(_trading, power=1.0, is_in_ratio=True)
impact = partial(_trading, power=1.5, is_in_ratio=False)


def correlation(side: int, seed: int, least: float | None = None) -> Case:
    """The correlation matrix nearest to a noisy one under Cauchy's loss. The peer works on a factor."""
    rng = np.random.default_rng(seed)
    noise = np.triu(0.2 * rng.standard_t(3, (side, side)), 1)
    target = np.corrcoef(rng.standard_normal((side, 4))) + noise + noise.T

    def build() -> cp.Problem:
        x = cp.Variable((side, side), symmetric=True, value=np.eye(side))
        limits = [x >> 0, cp.diag(x) == 1, *([] if least is None else [x >= least])]
        return cp.Problem(cp.Minimize(cp.sum(cp.log1p(cp.square(x - target)))), limits)

    def factored(flat: np.ndarray) -> tuple[float, np.ndarray]:
        lengths = np.linalg.norm(flat.reshape(side, side), axis=1, keepdims=True)
        units = flat.reshape(side, side) / lengths
        misfit = units @ units.T - target
        slope = 4 * misfit / (1 + misfit**2) @ units
        slope -= units * (slope * units).sum(axis=1, keepdims=True)
        return np.log1p(misfit**2).sum(), (slope / lengths).ravel()

    def peer() -> float:
        return optimize.minimize(factored, np.eye(side).ravel(), jac=True, method="L-BFGS-B", tol=1e-12).fun

    return replace(_of_cvxpy(build, peer), peer=peer if least is None else None)


bounded_correlation = partial(correlation, least=-0.9)


def tomography(side: int, seed: int) -> Case:
    """The most likely density matrix, from counts in random bases."""
    rng = np.random.default_rng(seed)
    shape = 3 * side + 3, side, side
    vectors = np.linalg.qr(rng.standard_normal(shape) + 1j * rng.standard_normal(shape))[0]
    chances = 0.95 * np.abs(vectors[..., 0]) ** 2 + 0.05 / side
    counts = rng.multinomial(200, chances).ravel() / (200 * len(chances))
    effects = np.einsum("bki,bkj->bkij", vectors.conj(), vectors).reshape(len(counts), -1)

    def build() -> cp.Problem:
        state = cp.Variable((side, side), hermitian=True)
        likelihood = counts @ cp.log(cp.real(effects @ cp.vec(state, order="C")))
        return cp.Problem(cp.Maximize(likelihood), [state >> 0, cp.real(cp.trace(state)) == 1])

    return _of_cvxpy(build)
