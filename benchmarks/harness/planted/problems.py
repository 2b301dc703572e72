"""A problem in plain units, built around its answer.

With t = y - answer, the objective is value + slope @ t + Σ weights log(1 + t²) + stiffness t², which is not
convex. The slope is minus a positive combination of the active constraints' gradients, so the objective rises
along every feasible ray from the answer, and there is no other stationary point. An empty problem also asks
slope @ t < 0. An unbounded one has a ray of the set along which the slope is negative everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

SIZES = (2, 3, 4, 6, 10, 25, 60, 99, 101, 299, 301, 1499, 1501)
"""The solver changes its methods at 100, 300 and 1,500 variables."""
SHARES = np.array([18, 18, 14, 14, 12, 8, 4, 2, 2, 3, 3, 1, 1]) / 100
VERDICTS = ("minimiser",) * 6 + ("infeasible", "unbounded")

SHAPES: dict[str, tuple[Callable, Callable]] = {
    "ball": (lambda t, m: sum(e**2 for e in t), lambda t: 2 * t),
    "quartic": (lambda t, m: sum(e**4 for e in t), lambda t: 4 * t**3),
    "exponential": (lambda t, m: sum(m.exp(e) for e in t), np.exp),
    "logarithm": (lambda t, m: -sum(m.log(e) for e in t), lambda t: -1 / t),
    "reciprocal": (lambda t, m: sum(m.inverse(e) for e in t), lambda t: -1 / t**2),
    "paraboloid": (lambda t, m: sum(e**2 for e in t[1:]) - t[0], lambda t: np.r_[-1, 2 * t[1:]]),
    "cone": (lambda t, m: m.norm(t[1:]) - t[0], lambda t: np.r_[-1, t[1:] / np.linalg.norm(t[1:])]),
}
"""A convex function of a list of terms, in the language ``m``; and its gradient."""


class Numbers:
    exp, log, norm = np.exp, np.log, np.linalg.norm

    @staticmethod
    def inverse(e: float) -> float:
        return 1 / e if e > 0 else np.inf


@dataclass(frozen=True)
class Curve:
    """factor * shape(y[variables] - centre) ≤ factor * limit."""

    shape: str
    variables: np.ndarray
    centre: np.ndarray
    limit: float
    factor: float = 1.0

    def body(self, y: Any, language: Any = Numbers) -> Any:
        terms = [y[int(i)] - float(c) for i, c in zip(self.variables, self.centre, strict=True)]
        return SHAPES[self.shape][0](terms, language)

    def gradient(self, y: np.ndarray) -> np.ndarray:
        gradient = np.zeros(len(y))
        gradient[self.variables] = SHAPES[self.shape][1](y[self.variables] - self.centre)
        return gradient


@dataclass(frozen=True)
class Planted:
    verdict: str
    answer: np.ndarray
    value: float
    slope: np.ndarray
    weights: np.ndarray
    stiffness: np.ndarray
    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    rows: sp.csr_array
    row_lower: np.ndarray
    row_upper: np.ndarray
    curves: tuple[Curve, ...]

    def fun(self, y: np.ndarray) -> float:
        t = y - self.answer
        return float(self.value + self.slope @ t + self.weights @ np.log1p(t * t) + self.stiffness @ (t * t))

    def gradient(self, y: np.ndarray) -> np.ndarray:
        t = y - self.answer
        return self.slope + 2 * t * (self.weights / (1 + t * t) + self.stiffness)

    def curvatures(self, y: np.ndarray) -> np.ndarray:
        share = 1 / (1 + (y - self.answer) ** 2)
        return 2 * (self.weights * share * (2 * share - 1) + self.stiffness)


def plant(seed: int, largest: int = max(SIZES)) -> Planted:
    rng = np.random.default_rng([seed, 0])
    n, verdict = int(rng.choice(SIZES, p=SHARES)), str(rng.choice(VERDICTS))
    n = n if n <= largest else int(rng.integers(2, largest + 1))
    answer, ray = rng.uniform(-2, 2, n), np.zeros(n)
    if verdict == "unbounded":
        moving = rng.permutation(n)[: rng.integers(1, min(n, 4) + 1)]
        ray[moving] = rng.choice([-2.0, -1.0, 1.0, 2.0], len(moving))
    lower, upper, pressure = _bounds(rng, answer, ray)
    rows, row_lower, row_upper, multipliers = _rows(rng, answer, ray)
    count = rng.choice([0, 0, 1, 2]) if (ray == 0).sum() > 1 else 0
    curves = tuple(curve(rng, answer, np.flatnonzero(ray == 0), 0.0) for _ in range(count))
    if curves and not _has_room(answer, lower, upper, rows, row_lower, row_upper, curves):
        curves = ()
    slope = -pressure - rows.T @ multipliers - sum(rng.uniform(0.2, 2) * c.gradient(answer) for c in curves)
    weights, stiffness = rng.uniform(0.5, 2, n), rng.uniform(0.02, 0.1, n) * (ray == 0)
    if verdict == "unbounded":
        slope -= ray * (slope @ ray + 1 + weights @ abs(ray)) / (ray @ ray)
    start = answer + rng.choice([0.5, 3.0]) * rng.standard_normal(n)
    data = slope, weights, stiffness, start, lower, upper, rows, row_lower, row_upper, curves
    problem = Planted(verdict, answer, rng.uniform(-2, 2), *data)
    return _emptied(rng, problem) if verdict == "infeasible" else problem


def curve(rng: np.random.Generator, answer: np.ndarray, among: np.ndarray, slack: float) -> Curve:
    variables = rng.permutation(among)[: rng.integers(2, 5)]
    centre = answer[variables] - rng.uniform(0.5, 1.5, len(variables))
    found = Curve(str(rng.choice(list(SHAPES))), variables, centre, 0.0)
    return replace(found, limit=float(found.body(answer)) + slack)


def _bounds(rng: np.random.Generator, answer: np.ndarray, ray: np.ndarray) -> tuple[np.ndarray, ...]:
    """With the multiplier of each. One in ten of the active ones has none."""
    n = len(answer)
    side = rng.choice([-1, 0, 0, 0, 0, 1], n) * (ray == 0)
    below, above = np.where(
        rng.random((2, n)) < rng.choice([0.0, 0.5, 1.0]), rng.uniform(1, 5, (2, n)), np.inf
    )
    lower = np.where(ray < 0, -np.inf, answer - np.where(side < 0, 0.0, below))
    upper = np.where(ray > 0, np.inf, answer + np.where(side > 0, 0.0, above))
    return lower, upper, side * rng.uniform(0.2, 2, n) * (rng.random(n) < 0.9)


def _rows(rng: np.random.Generator, answer: np.ndarray, ray: np.ndarray) -> tuple[Any, ...]:
    """Equalities, active inequalities and slack ones, with their multipliers."""
    n = len(answer)
    counts = [rng.integers(0, n // 3 + 1), rng.integers(0, n // 3 + 2), rng.integers(0, n // 2 + 2)]
    kind, rows = np.repeat([0, 1, 2], counts), np.zeros((sum(counts), n))
    for row in rows:
        columns = (rng.integers(n) + rng.permutation(min(n, 12))[: rng.integers(2, 6)]) % n
        row[columns] = rng.choice([-1, 1], len(columns)) * rng.uniform(0.3, 2, len(columns))
    if ray.any():
        pivot = np.flatnonzero(ray)[0]
        rows[kind == 0, pivot] = 0.0
        rows[kind == 0, pivot] = -(rows[kind == 0] @ ray) / ray[pivot]
        rows[(kind > 0) & (rows @ ray > 0)] *= -1
    level, sizes = rows @ answer, rng.uniform(0.2, 2, len(kind))
    multipliers = sizes * np.where(kind == 0, rng.choice([-1, 1], len(kind)), kind == 1)
    return sp.csr_array(rows), np.where(kind == 0, level, -np.inf), level + (kind == 2) * sizes, multipliers


def _has_room(
    answer: np.ndarray, lower: Any, upper: Any, rows: Any, row_lower: Any, row_upper: Any, curves: Any
) -> bool:
    """Whether a direction leads strictly inside the curves. If none did, rounding could empty the set."""
    active = rows[np.flatnonzero(row_upper <= rows @ answer + 1e-9)]
    equal = rows[np.flatnonzero(row_lower == row_upper)]
    normals = sp.vstack([active, -equal, sp.csr_array([c.gradient(answer) for c in curves])])
    limits = np.r_[np.zeros(normals.shape[0] - len(curves)), np.full(len(curves), -0.05)]
    box = np.c_[np.maximum(lower - answer, -1), np.minimum(upper - answer, 1)]
    return linprog(np.zeros(len(answer)), normals, limits, bounds=box).success


def _emptied(rng: np.random.Generator, problem: Planted) -> Planted:
    slope = problem.slope
    if not slope.any():
        return replace(problem, verdict="minimiser")
    limit = slope @ problem.answer - 10 ** rng.uniform(-2, 0) * abs(slope).sum()
    return replace(
        problem,
        rows=sp.vstack([problem.rows, sp.csr_array(slope[None])], format="csr"),
        row_lower=np.append(problem.row_lower, -np.inf),
        row_upper=np.append(problem.row_upper, limit),
    )
