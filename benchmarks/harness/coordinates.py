"""Ordinary fits in the units that instruments give, each with its twin in centred units as the judge."""

from collections.abc import Callable
from dataclasses import dataclass
from math import comb

import numpy as np
from scipy.optimize import OptimizeResult, least_squares

POINTS, NOISE = 40, 0.05
SLACK = 1.01  # a cost within this factor of another is as good

# Each shape takes u in [0, 1]. Beside it: for each parameter, its powers of the units of y and of x.
SHAPES = {
    "decay": (lambda u, a, b, c: a * np.exp(-b * u) + c, (2.0, 4.0, 0.5), [(1, 0), (0, -1), (1, 0)]),
    "peak": (
        lambda u, a, m, w, c: a * np.exp(-0.5 * ((u - m) / w) ** 2) + c,
        (2.0, 0.45, 0.15, 0.4),
        [(1, 0), (0, 1), (0, 1), (1, 0)],
    ),
    "saturation": (lambda u, a, k: a * u / (k + u), (2.0, 0.25), [(1, 0), (0, 1)]),
    "wave": (
        lambda u, a, w, p, c: a * np.sin(w * u + p) + c,
        (1.5, 6.0, 0.8, 0.5),
        [(1, 0), (0, -1), (0, 0), (1, 0)],
    ),
}


@dataclass(frozen=True)
class Fit:
    kind: str
    residuals: Callable[[np.ndarray], np.ndarray]
    jacobian: Callable[[np.ndarray], np.ndarray]
    """Exact for a polynomial, and by complex steps otherwise."""
    has_jacobian: bool
    start: np.ndarray
    least: float
    polished: Callable[[np.ndarray], float]
    """The cost that the fit in centred units reaches from these parameters."""

    def cost(self, p: np.ndarray) -> float:
        return 0.5 * float(np.sum(self.residuals(p) ** 2))

    def gradient(self, p: np.ndarray) -> np.ndarray:
        return self.jacobian(p).T @ self.residuals(p)

    def hessian(self, p: np.ndarray) -> np.ndarray:
        """By differences of the Jacobian where the residuals are curved."""
        jacobian, steps = self.jacobian(p), 1e-6 * np.where(p == 0, 1.0, abs(p))
        turns = [(self.jacobian(p + d) - self.jacobian(p - d)).T @ self.residuals(p) for d in np.diag(steps)]
        own = np.array(turns) / (2 * steps[:, None])
        return jacobian.T @ jacobian + (own + own.T) / 2

    @property
    def callbacks(self) -> tuple[Callable, ...]:
        return self.cost, self.gradient, self.hessian

    def judge(self, result: OptimizeResult) -> str:
        p, is_claimed, cost = result.x, result.success, self.cost(result.x)
        if str(result.status) in ("unbounded", "infeasible"):
            return "false"
        if cost <= SLACK * self.least:
            return "solved" if is_claimed else "unclaimed"
        if not is_claimed:
            return "failed"
        return "false" if SLACK * self.polished(p) < cost else "elsewhere"


def make(seed: int, index: int) -> Fit:
    rng = np.random.default_rng([seed, index])
    y_unit = 10 ** rng.uniform(-20, 20)
    return _polynomial(rng, y_unit) if index % 3 == 0 else _curve(rng, y_unit)


def _polynomial(rng: np.random.Generator, y_unit: float) -> Fit:
    degree, u = int(rng.integers(1, 4)), np.linspace(0, 1, POINTS)
    x = (u + 10 ** rng.uniform(0, 10 / degree)) * 10 ** rng.uniform(-6, 6)
    centred, powers = np.vander(u, degree + 1), np.vander(x, degree + 1)
    clean = centred @ (rng.uniform(0.5, 2, degree + 1) * [comb(degree, k) for k in range(degree + 1)])
    y = y_unit * (clean + NOISE * np.ptp(clean) * rng.standard_normal(POINTS))
    least = 0.5 * y_unit**2 * float(np.linalg.lstsq(centred, y / y_unit)[1][0])
    return Fit(
        f"degree {degree}",
        lambda p: powers @ p - y,
        lambda p: powers,
        bool(rng.integers(2)),
        np.ones(degree + 1),
        least,
        lambda p: least,
    )


def _curve(rng: np.random.Generator, y_unit: float) -> Fit:
    kind = list(SHAPES)[rng.integers(len(SHAPES))]
    shape, typical, powers = SHAPES[kind]
    u, x_unit = np.linspace(0, 1, POINTS), 10 ** rng.uniform(-9, 9)
    truth = np.array(typical) * rng.uniform(0.8, 1.2, len(typical))
    units = np.array([y_unit**of_y * x_unit**of_x for of_y, of_x in powers])
    clean = shape(u, *truth)
    y = clean + NOISE * np.ptp(clean) * rng.standard_normal(POINTS)
    start = truth * units * rng.uniform(0.75, 1.25, len(truth))
    if rng.integers(2):
        start[[of_y == 1 for of_y, _ in powers]] = 1.0

    def residuals(p: np.ndarray) -> np.ndarray:
        return shape(u * x_unit, *p) - y * y_unit

    def jacobian(p: np.ndarray) -> np.ndarray:
        steps = 1e-30 * np.maximum(abs(p), units)
        return np.array([residuals(p + 1j * move).imag for move in np.diag(steps)]).T / steps

    def polished(p: np.ndarray) -> float:
        return y_unit**2 * least_squares(lambda q: shape(u, *q) - y, p / units, x_scale="jac").cost

    return Fit(kind, residuals, jacobian, False, start, polished(truth * units), polished)
