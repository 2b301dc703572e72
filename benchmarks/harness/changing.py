"""Seeded problems with parameters in the objective, the constraints and the bounds, on every kind of set.

Each minimises ½ (x − a)ᵀQ(x − a) + w Σ cos x, which is convex for w = 0. The parameter ``a`` is in the
objective, and ``b`` in the set.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, NonlinearConstraint

import iarqp_con as iq

N = 4
CVXPY_SETS: dict[str, Callable] = {
    "box": lambda x, b, m: [x >= -b[0], x <= b[1]],
    "simplex": lambda x, b, m: [x >= 0, cp.sum(x) == b[0], x <= b[0] + b[1]],
    "polyhedron": lambda x, b, m: [m @ x <= b[0], b[1] * x[0] + cp.sum(x[1:]) == 0.1],
    "ball": lambda x, b, m: [cp.sum_squares(x - 0.3 * b[1]) <= b[0]],
    "cone": lambda x, b, m: [cp.norm(b[1] * (m @ x)) <= 0.1 * x[0] + b[0], x[1] >= -0.2],
    "exponential": lambda x, b, m: [cp.log_sum_exp(b[1] * x) <= 1 + b[0] / 2],
    "power": lambda x, b, m: [cp.pnorm(x - 0.1 * b[1], 3, approx=False) <= b[0]],
    "diamond": lambda x, b, m: [cp.norm1(x) <= b[0], x[0] <= 0.5 * b[1]],
    "semidefinite": lambda x, b, m: [
        cp.bmat([[b[0], x[0], x[1]], [x[0], b[1], x[2]], [x[1], x[2], 1 + x[3]]]) >> 0
    ],
    "slack diamond": lambda x, b, m: [cp.norm1(x) <= 100 * b[0], x[0] <= b[1]],
}
PYOMO_SETS: dict[str, Callable] = {
    "rows": lambda x, b: [sum(x) == b[0], x[0] - b[1] * x[1] <= 0.2],
    "ball": lambda x, b: [sum((v - 0.3 * b[1]) ** 2 for v in x) <= b[0]],
    "exponential": lambda x, b: [sum(pyo.exp(b[1] * v) for v in x) <= 3 + b[0]],
}


@dataclass
class Changing:
    """``prepare`` gives a problem that reads ``values``; ``exact`` the same with exact derivatives."""

    values: dict[str, np.ndarray]
    prepare: Callable[[], Any]
    exact: Callable[[], Any]
    wrt: dict[str, Any]
    assign: Callable[[], dict[str, Any]]
    """Puts the values into the model, and gives the keywords of the next solve."""

    def solve(self, problem: Any, **options: Any) -> iq.Result:
        return problem.solve(**self.assign(), **options)


class Data:
    def __init__(self, seed: int, wave: float) -> None:
        rng = np.random.default_rng(seed)
        root = rng.standard_normal((N, N)) / 2
        self.q, self.m, self.wave = root @ root.T + np.eye(N), rng.standard_normal((N + 1, N)), wave
        self.values = {"a": 1.5 * rng.standard_normal(N), "b": rng.uniform(0.6, 1.4, 2)}

    def value(self, x: np.ndarray, a: np.ndarray) -> float:
        return 0.5 * (x - a) @ self.q @ (x - a) + self.wave * np.cos(x).sum()

    def gradient(self, x: np.ndarray, a: np.ndarray) -> np.ndarray:
        return self.q @ (x - a) - self.wave * np.sin(x)


def in_cvxpy(kind: str, objective: str, seed: int, wave: float) -> Changing:
    """The objective is "cvxpy", "lasso", or a Python function with a "gradient" or "values" alone."""
    data, x, a, b = Data(seed, wave), cp.Variable(N), cp.Parameter(N), cp.Parameter(2, nonneg=True)

    def assign() -> dict[str, Any]:
        a.value, b.value = data.values["a"], data.values["b"]
        return {}

    def prepare(objective: str) -> Any:
        assign()
        x.value, constraints = None, CVXPY_SETS[kind](x, b, data.m)
        if objective in ("cvxpy", "lasso"):
            goal = 0.5 * cp.quad_form(x - a, data.q) - 0.05 * wave * cp.sum_squares(x)
            goal += b[1] * cp.norm1(x - 0.1 * b[0]) / 2 if objective == "lasso" else 0
            return iq.prepare(cp.Problem(cp.Maximize(-goal) if seed % 2 else cp.Minimize(goal), constraints))
        jac = (lambda v: data.gradient(v, a.value)) if objective == "gradient" else None
        return iq.prepare(
            constraints, objective=iq.Function(lambda v: data.value(v, a.value), jac), variables=x
        )

    exact = partial(prepare, "gradient" if objective == "values" else objective)
    return Changing(data.values, partial(prepare, objective), exact, {"a": a, "b": b}, assign)


def in_pyomo(kind: str, seed: int, wave: float) -> Changing:
    data, model = Data(seed, wave), pyo.ConcreteModel()
    model.a, model.b = (pyo.Param(range(size), initialize=1.0, mutable=True) for size in (N, 2))
    model.x = pyo.Var(range(N), bounds=(-model.b[0], 2))
    x, model.limits = list(model.x.values()), pyo.ConstraintList()
    for constraint in PYOMO_SETS[kind](x, model.b):
        model.limits.add(constraint)
    gaps = [x[i] - model.a[i] for i in range(N)]
    squares = sum(data.q[i, j] * gaps[i] * gaps[j] for i in range(N) for j in range(N))
    model.cost = pyo.Objective(expr=squares / 2 + wave * sum(map(pyo.cos, x)))

    def assign() -> dict[str, Any]:
        for name, values in data.values.items():
            model.component(name).store_values(dict(enumerate(values.tolist())))
        return {}

    def prepare() -> Any:
        assign()
        model.x.set_values(dict.fromkeys(range(N), 0.0))
        return iq.prepare(model)

    return Changing(data.values, prepare, prepare, {"a": model.a, "b": model.b}, assign)


def in_scipy(kind: str, objective: str, seed: int, wave: float) -> Changing:
    data = Data(seed, wave)
    root, constraints = (
        np.linalg.cholesky(data.q).T,
        {
            "bounds": [],
            "rows": [LinearConstraint(data.m, ub=1), LinearConstraint(np.ones(N), 0.1, 0.1)],
            "ball": [NonlinearConstraint(lambda x: x @ x, -np.inf, 1)],
        }[kind],
    )

    def residuals(x: np.ndarray, a: np.ndarray) -> np.ndarray:
        return root @ (x - a + 0.3 * wave * np.sin(x))

    def jacobian(x: np.ndarray, a: np.ndarray) -> np.ndarray:
        return root * (1 + 0.3 * wave * np.cos(x))

    def assign() -> dict[str, Any]:
        return {"args": (data.values["a"],), "bounds": (-data.values["b"][0], data.values["b"][1])}

    def prepare(is_exact: bool) -> Any:
        if objective == "residuals":
            function = iq.LeastSquares(residuals, jacobian if is_exact else None)
        else:
            function = iq.Function(data.value, data.gradient if is_exact else None)
        return iq.prepare(function, np.zeros(N), constraints=constraints, **assign())

    own = partial(prepare, objective == "gradient")
    return Changing(data.values, own, partial(prepare, True), {"a": 0}, assign)


KINDS: dict[str, Callable[[int, float], Changing]] = {
    **{
        f"cvxpy, {kind}, {objective}": partial(in_cvxpy, kind, objective)
        for objective in ("cvxpy", "gradient", "values", "lasso")
        for kind in CVXPY_SETS
    },
    **{f"Pyomo, {kind}": partial(in_pyomo, kind) for kind in PYOMO_SETS},
    **{
        f"SciPy, {kind}, {objective}": partial(in_scipy, kind, objective)
        for objective in ("gradient", "values", "residuals")
        for kind in ("bounds", "rows", "ball")
    },
}


def slope_error(name: str, seed: int, step: float = 3e-4) -> float:
    """Against central differences of whole solves, along a random change of each parameter.

    It is relative to the larger of the slope and 1, and infinite if a slope is not called two-sided.
    """
    case, rng, errors = KINDS[name](seed, 0.5), np.random.default_rng(seed), []
    case.solve(problem := case.prepare())
    slopes, exact = {key: problem.sensitivity(wrt) for key, wrt in case.wrt.items()}, case.exact()
    for key, slope in slopes.items():
        centre, ends = case.values[key], []
        change = rng.standard_normal(centre.shape)
        for sign in (1, -1):
            case.values[key] = centre + sign * step * change
            result = case.solve(exact, warm=False, tol=1e-11)
            ends.append(np.append(result.x, result.fun))
        case.values[key], expected = centre, (ends[0] - ends[1]) / (2 * step)
        error = abs(np.vstack([slope.x, slope.fun]) @ change - expected).max() / max(1, abs(expected).max())
        errors.append(error if slope.differentiable else np.inf)
    return max(errors)


def disagreements(name: str, seed: int, count: int) -> list[float]:
    """Between warm and cold values, over changes of all sizes; infinite where only one of them succeeds."""
    case, other, rng = KINDS[name](seed, 0.0), KINDS[name](seed, 0.0), np.random.default_rng(seed)
    case.solve(problem := case.prepare())
    gaps = []
    for _ in range(count):
        size = 10.0 ** rng.choice([-8, -4, -2, -1, 0, 1, 3])
        a = case.values["a"] / max(1, abs(case.values["a"]).max() / 5) + size * rng.standard_normal(N)
        b = np.clip(
            case.values["b"] * np.exp(min(size, 1) * rng.standard_normal(2) * rng.integers(2)), 0.1, 10
        )
        for one in (case, other):
            one.values.update(a=a, b=b)
        warm, cold = case.solve(problem), other.solve(other.prepare())
        gap = abs(warm.fun - cold.fun) / max(1, abs(cold.fun)) if cold.success else 0.0
        gaps.append(gap if warm.success == cold.success else np.inf)
    return gaps


def is_kink_flagged(name: str, seed: int) -> bool | None:
    """With the target moved to the last answer, whose inequalities then hold with multipliers of zero.

    None if that answer is the target already. The kind must have no equality.
    """
    case = KINDS[name](seed, 0.0)
    x = case.solve(case.exact(), tol=1e-11).x
    if abs(x - case.values["a"]).max() < 1e-3:
        return None
    case.values["a"] = x
    return (
        case.solve(problem := case.prepare()).success
        and not problem.sensitivity(case.wrt["a"]).differentiable
    )
