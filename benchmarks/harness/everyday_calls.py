"""Eleven small calls of the kind that SciPy is used for every day, with seeded starts and data."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import optimize

Generator = np.random.Generator


@dataclass(frozen=True)
class Call:
    entry: str
    """The name of the function, in both packages."""
    arguments: tuple
    keywords: dict[str, Any]
    value: Callable[[np.ndarray], float]
    """The objective, by which the answers are compared."""
    violation: Callable[[np.ndarray], float] = lambda x: 0.0
    for_scipy: dict[str, Any] = field(default_factory=dict)

    @property
    def start(self) -> np.ndarray:
        return np.asarray(self.keywords["p0"] if self.entry == "curve_fit" else self.arguments[1])


def _minimize(fun: Callable, start: np.ndarray, violation: Callable, **keywords: Any) -> Call:
    return Call("minimize", (fun, start), keywords, fun, violation)


def _beyond(lower: Any, upper: Any) -> Callable[[np.ndarray], float]:
    return lambda x: float(np.max(np.maximum(lower - x, x - upper)))


def _valley(x: np.ndarray) -> float:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _valley_gradient(x: np.ndarray) -> np.ndarray:
    off = x[1] - x[0] ** 2
    return np.array([-400 * x[0] * off - 2 * (1 - x[0]), 200 * off])


def _valley_hessian(x: np.ndarray) -> np.ndarray:
    return np.array([[1200 * x[0] ** 2 - 400 * x[1] + 2, -400 * x[0]], [-400 * x[0], 200.0]])


def _valley_start(rng: Generator) -> np.ndarray:
    return np.array([-1.2, 1.0]) + rng.uniform(-0.2, 0.2, 2)


def box_values(rng: Generator) -> Call:
    return _minimize(_valley, _valley_start(rng), _beyond(-2, 2), bounds=[(-2, 2)] * 2)


def box_gradient(rng: Generator) -> Call:
    return _minimize(_valley, _valley_start(rng), _beyond(-2, 2), jac=_valley_gradient, bounds=[(-2, 2)] * 2)


def hessian(rng: Generator) -> Call:
    keywords = {"jac": _valley_gradient, "hess": _valley_hessian}
    return Call(
        "minimize", (_valley, _valley_start(rng)), keywords, _valley, for_scipy={"method": "trust-exact"}
    )


def disc(rng: Generator) -> Call:
    inside = {"type": "ineq", "fun": lambda x: 1 - x[0] ** 2 - x[1] ** 2}
    start = rng.uniform(-0.5, 0.5, 2)
    return _minimize(_valley, start, lambda x: x @ x - 1, jac=_valley_gradient, constraints=inside)


def sharpe(rng: Generator, size: int = 10) -> Call:
    loadings = rng.normal(0, 0.1, (size, 3))
    covariance = loadings @ loadings.T + np.diag(rng.uniform(0.01, 0.05, size))
    returns = rng.uniform(0.02, 0.15, size)
    return _minimize(
        lambda w: -(returns @ w) / np.sqrt(w @ covariance @ w),
        np.full(size, 1 / size),
        lambda w: max(abs(w.sum() - 1), -w.min()),
        bounds=[(0, 1)] * size,
        constraints={"type": "eq", "fun": lambda w: np.sum(w) - 1},
    )


def weibull(rng: Generator) -> Call:
    lives = rng.uniform(2, 5) * rng.weibull(rng.uniform(1.3, 2.5), 200)

    def negative_log_likelihood(p: np.ndarray) -> float:
        shape, scale = p
        reduced = lives / scale
        return -np.sum(np.log(shape / scale) + (shape - 1) * np.log(reduced) - reduced**shape)

    return _minimize(negative_log_likelihood, np.ones(2), _beyond(0.1, 20), bounds=[(0.1, 20)] * 2)


def rows(rng: Generator, size: int = 12, count: int = 8) -> Call:
    matrix, limits = rng.normal(size=(count, size)), rng.uniform(0.5, 1.5, count)
    target, mixing = rng.normal(0, 1.5, size), rng.normal(0, 0.3, (size, size))
    curvature = mixing @ mixing.T + 0.1 * np.eye(size)
    return _minimize(
        lambda x: 0.5 * x @ curvature @ x + np.sum(np.logaddexp(x - target, target - x)),
        np.zeros(size),
        lambda x: np.max(matrix @ x - limits),
        jac=lambda x: curvature @ x + np.tanh(x - target),
        constraints=optimize.LinearConstraint(matrix, -np.inf, limits),
    )


def _decay(t: np.ndarray, height: float, rate: float, floor: float) -> np.ndarray:
    return height * np.exp(-rate * t) + floor


def _peak(t: np.ndarray, height: float, centre: float, width: float, floor: float) -> np.ndarray:
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def _fit(rng: Generator, model: Callable, typical: list[float], start: list[float], **keywords: Any) -> Call:
    t = np.linspace(0, 5, 60)
    y = model(t, *(typical * rng.uniform(0.85, 1.15, len(typical)))) + rng.normal(0, 0.05, t.size)
    return Call(
        "curve_fit",
        (model, t, y),
        {"p0": start, **keywords},
        lambda p: float(np.sum((model(t, *p) - y) ** 2)),
        _beyond(*keywords.get("bounds", (-np.inf, np.inf))),
    )


def decay(rng: Generator) -> Call:
    return _fit(rng, _decay, [2.5, 1.3, 0.5], [1.0, 1.0, 1.0])


def peak(rng: Generator) -> Call:
    return _fit(rng, _peak, [3.0, 2.3, 0.5, 0.4], [2.0, 2.5, 0.8, 0.0])


def bounded_decay(rng: Generator) -> Call:
    return _fit(rng, _decay, [2.5, 1.3, 0.5], [1.0, 0.5, 0.3], bounds=(0, np.array([4.0, 1.0, 1.0])))


def soft_l1(rng: Generator) -> Call:
    t, scale = np.linspace(0, 5, 60), 0.1
    y = _decay(t, *rng.uniform([2, 1, 0.3], [3, 1.6, 0.7])) + rng.normal(0, 0.05, t.size)
    y[rng.choice(t.size, 5, replace=False)] += rng.normal(0, 2, 5)

    def residuals(p: np.ndarray) -> np.ndarray:
        return _decay(t, *p) - y

    return Call(
        "least_squares",
        (residuals, np.ones(3)),
        {"loss": "soft_l1", "f_scale": scale},
        lambda p: float(np.sum(np.sqrt(1 + (residuals(p) / scale) ** 2) - 1)),
    )


_MAKERS = box_values, box_gradient, hessian, disc, sharpe, weibull, rows, decay, peak, bounded_decay, soft_l1
CALLS: dict[str, Callable[[Generator], Call]] = {make.__name__: make for make in _MAKERS}
