"""Problems with many local minimisers."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from harness.problem import Polyhedron, Problem

SIZES = (20, 30, 40, 50, 60, 70, 80, 90, 100, 125)


def box_quadratic(seed: int) -> Problem:
    """An indefinite quadratic with whole coefficients on the unit cube, from its centre."""
    rng, n = np.random.default_rng(seed), SIZES[seed % len(SIZES)]
    half = np.triu(rng.integers(-50, 51, (n, n)) * (rng.random((n, n)) < rng.uniform(0.25, 1.0)))
    matrix, slope = 1.0 * (half + np.triu(half, 1).T), 1.0 * rng.integers(-100, 101, n)
    return Problem(
        Polyhedron.box(np.zeros(n), np.ones(n)),
        np.full(n, 0.5),
        fun=lambda x: (0.5 * (matrix @ x) + slope) @ x,
        grad=lambda x: matrix @ x + slope,
        hess=lambda x: matrix,
        pattern=np.tril_indices(n),
    )


def lowest_on_cube(problem: Problem, runs: int = 1000) -> float:
    """The best of many runs of exact coordinate descent, each shaken less and less. It is no proof."""
    rng, n = np.random.default_rng(0), problem.start.size
    matrix, slope = problem.hess(problem.start), problem.grad(np.zeros(n))
    x = rng.random((n, runs))
    for heat in np.append(np.linspace(0.5, 0, 15), np.zeros(15)) * np.linalg.norm(matrix) / n**0.5:
        for i, own in enumerate(matrix.diagonal()):
            pull = matrix[i] @ x - own * x[i] + slope[i] + (heat and heat * rng.standard_normal(runs))
            x[i] = np.clip(-pull / own, 0, 1) if own > 0 else pull + own / 2 < 0
    return float(((0.5 * matrix @ x + slope[:, None]) * x).sum(axis=0).min())


@dataclass(frozen=True)
class Landscape:
    """A function of points in the last axis, on a cube, with its lowest value."""

    fun: Callable
    n: int
    low: float
    high: float
    lowest: float


def _wells(n: int, count: int, shape: Callable, seed: int) -> Landscape:
    """Wells of unlike depths and widths on the unit cube. The lowest value is found from their centres."""
    rng = np.random.default_rng(seed)
    centres, rates = rng.uniform(0.2, 0.8, (count, n)), rng.uniform(0.1, 1, (count, n)) ** 2
    depths = np.linspace(1, 0.3, count)

    def fun(x):
        return -shape((rates * (x[..., None, :] - centres) ** 2).sum(axis=-1)) @ depths

    return Landscape(fun, n, 0.0, 1.0, min(minimize(fun, centre).fun for centre in centres))


def _gaussian(squares):
    return np.exp(-25 * squares)


def _spike(squares):
    return 1 / (1 + 1500 * squares)


def _rastrigin(x):
    return (x * x + 10 - 10 * np.cos(2 * np.pi * x)).sum(axis=-1)


def _styblinski_tang(x):
    return (x**4 - 16 * x * x + 5 * x).sum(axis=-1) / 2


def _ackley(x):
    return (
        20
        + np.e
        - 20 * np.exp(-0.2 * (x * x).mean(axis=-1) ** 0.5)
        - np.exp(np.cos(2 * np.pi * x).mean(axis=-1))
    )


def _griewank(x):
    return 1 + (x * x).sum(axis=-1) / 4000 - np.cos(x / np.arange(1, x.shape[-1] + 1) ** 0.5).prod(axis=-1)


def _levy(x):
    w = 1 + (x - 1) / 4
    inner = (w[..., :-1] - 1) ** 2 * (1 + 10 * np.sin(np.pi * w[..., :-1] + 1) ** 2)
    last = (w[..., -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * w[..., -1]) ** 2)
    return np.sin(np.pi * w[..., 0]) ** 2 + inner.sum(axis=-1) + last


def landscapes() -> dict[str, Landscape]:
    return {
        "Gaussian wells, 3": _wells(3, 5, _gaussian, 0),
        "Gaussian wells, 6": _wells(6, 4, _gaussian, 1),
        "Narrow wells, 4": _wells(4, 7, _spike, 2),
        "Rastrigin, 2": Landscape(_rastrigin, 2, -5.12, 5.12, 0.0),
        "Rastrigin, 5": Landscape(_rastrigin, 5, -5.12, 5.12, 0.0),
        "Styblinski-Tang, 10": Landscape(_styblinski_tang, 10, -5.0, 5.0, -391.661657),
        "Ackley, 3": Landscape(_ackley, 3, -15.0, 15.0, 0.0),
        "Griewank, 2": Landscape(_griewank, 2, -50.0, 50.0, 0.0),
        "Levy, 6": Landscape(_levy, 6, -10.0, 10.0, 0.0),
    }


def waves(n: int, seed: int, width: float) -> Callable:
    """A sum of plane waves, of which about two fit in ``width``. It has its ``gradient`` as an attribute."""
    rng = np.random.default_rng(seed)
    numbers, phases = rng.normal(0, 12 / width / n**0.5, (n, 12)), rng.uniform(0, 2 * np.pi, 12)

    def fun(x):
        return np.sin(x @ numbers + phases).sum(axis=-1)

    fun.gradient = lambda x: numbers @ np.cos(x @ numbers + phases)
    return fun


@dataclass(frozen=True)
class Shape:
    bounds: tuple[float, float]
    constraint: LinearConstraint | NonlinearConstraint
    points: np.ndarray
    """Many, uniform in it."""
    width: float

    def holds(self, x: np.ndarray) -> bool:
        own, (low, high) = self.constraint, self.bounds
        values = own.A @ x if isinstance(own, LinearConstraint) else own.fun(x)
        is_boxed = low - 1e-8 <= x.min() and x.max() <= high + 1e-8
        return bool(is_boxed and np.all((own.lb - 1e-6 <= values) & (values <= own.ub + 1e-6)))


def shapes(n: int = 4) -> dict[str, Shape]:
    """The simplex is solid, since ``differential_evolution`` cannot meet an equality."""
    rng = np.random.default_rng(0)
    cube, rows = rng.uniform(-1, 1, (100_000, n)), rng.standard_normal((2 * n, n))
    corner = rng.dirichlet(np.ones(n + 1), 30_000)[:, :n]
    ball, inside = NonlinearConstraint(lambda x: x @ x, -np.inf, 1), (cube * cube).sum(axis=1) <= 1
    return {
        "simplex": Shape((0, 1), LinearConstraint(np.ones((1, n)), -np.inf, 1), corner, 1.0),
        "ball": Shape((-1, 1), ball, cube[inside], 2.0),
        "polyhedron": Shape(
            (-1, 1), LinearConstraint(rows, -np.inf, 1), cube[(cube @ rows.T <= 1).all(axis=1)], 2.0
        ),
    }
