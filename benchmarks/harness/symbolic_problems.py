"""Pyomo models of many kinds: curved valleys, singular minimisers, fits, entropies and a quadratic.

The names that begin with "hs" are the numbered problems of Hock and Schittkowski's collection.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from math import prod
from typing import Any

import numpy as np
import pyomo.environ as pyo


def _model(
    start: Sequence[float],
    objective: Callable[[list], Any],
    bounds: tuple[float | None, float | None] = (None, None),
    constraints: Callable[[list], list] = lambda x: [],
) -> pyo.ConcreteModel:
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(len(start)), bounds=bounds, initialize=dict(enumerate(map(float, start))))
    x = list(model.x.values())
    model.objective = pyo.Objective(expr=objective(x))
    model.rows = pyo.ConstraintList()
    for constraint in constraints(x):
        model.rows.add(constraint)
    return model


def _dot(numbers: Sequence[float], x: list) -> Any:
    return pyo.quicksum(float(number) * entry for number, entry in zip(numbers, x, strict=True))


def _squares(terms: Any) -> Any:
    return pyo.quicksum(term**2 for term in terms)


def _normal(*shape: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal(shape)


def _rosenbrock(x: list) -> Any:
    return sum(100 * (b - a**2) ** 2 + (1 - a) ** 2 for a, b in pairwise(x))


def _wood(x: list) -> Any:
    a, b, c, d = x
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return _rosenbrock([a, b]) + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _powell_singular(x: list) -> Any:
    a, b, c, d = x
    return (a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4


def _two_decays(x: list) -> Any:
    return _squares(
        x[0] * pyo.exp(-t * x[1]) + x[2] * pyo.exp(-t * x[3]) - float(2 * np.exp(-t / 2) + np.exp(-3 * t))
        for t in np.linspace(0, 4, 20).tolist()
    )


def _double_well(x: list) -> Any:
    wells = _squares(u**2 - 1 for u in x) / 4
    return _squares(b - a for a, b in pairwise(x)) / 2 + wells - _dot(0.3 * _normal(len(x)), x)


def _higher_moments(x: list) -> Any:
    returns = [_dot(0.3 * row, x) for row in _normal(60, len(x))]
    return sum(z**2 - 4 * z**3 + z**4 for z in returns) / 60 - _dot(np.linspace(0, 0.1, len(x)), x)


def _mixing_energy(x: list) -> Any:
    return sum(a * pyo.log(a) for a in x) + _dot(_normal(len(x)), x) + 3 * sum(a * b for a, b in pairwise(x))


def _cauchy_loss(x: list) -> Any:
    data = _normal(40, len(x) + 1)
    return sum(pyo.log(1 + (_dot(row[1:], x) - float(row[1:4].sum() + row[0] ** 3)) ** 2) for row in data)


def _sigmoid_loss(x: list) -> Any:
    data = _normal(40, len(x) + 1)
    return _squares(1 / (1 + pyo.exp(-_dot(row[1:], x))) - float(row[:3].sum() > 0) for row in data)


def _simplex(x: list) -> list:
    return [sum(x) == 1]


def _ball(radius: float) -> Callable[[list], list]:
    return lambda x: [_squares(x) <= radius**2]


MODELS: dict[str, Callable[[], pyo.ConcreteModel]] = {
    "rosenbrock-2": lambda: _model([-1.2, 1], _rosenbrock, (-2, 2)),
    "rosenbrock-20": lambda: _model([-1.2, 1] * 10, _rosenbrock, (-2, 2)),
    "rosenbrock-disc": lambda: _model([-0.6, 0.5], _rosenbrock, constraints=_ball(1)),
    "beale": lambda: _model(
        [1, 1],
        lambda x: _squares(y - x[0] * (1 - x[1] ** k) for k, y in enumerate([1.5, 2.25, 2.625], 1)),
        (-4.5, 4.5),
    ),
    "powell-singular": lambda: _model([3, -1, 0, 1], _powell_singular, (-4, 5)),
    "hs24": lambda: _model(
        [1, 0.5],
        lambda x: ((x[0] - 3) ** 2 - 9) * x[1] ** 3 / 27 / 3**0.5,
        (0, None),
        lambda x: [x[0] / 3**0.5 >= x[1], x[0] + 3**0.5 * x[1] <= 6],
    ),
    "hs37": lambda: _model([10] * 3, lambda x: -prod(x), (0, 42), lambda x: [_dot([1, 2, 2], x) <= 72]),
    "hs38": lambda: _model([-3, -1, -3, -1], _wood, (-10, 10)),
    "hs49": lambda: _model(
        [10, 7, 2, -3, 0.8],
        lambda x: (x[0] - x[1]) ** 2 + (x[2] - 1) ** 2 + (x[3] - 1) ** 4 + (x[4] - 1) ** 6,
        constraints=lambda x: [_dot([1, 1, 1, 4, 0], x) == 7, x[2] + 5 * x[4] == 6],
    ),
    "hs110": lambda: _model(
        [9] * 10,
        lambda x: sum(pyo.log(a - 2) ** 2 + pyo.log(10 - a) ** 2 for a in x) - prod(x) ** 0.2,
        (2.001, 9.999),
    ),
    "trigonometric-10": lambda: _model(
        [0.1] * 10,
        lambda x: _squares(
            10 - sum(map(pyo.cos, x)) + k * (1 - pyo.cos(a)) - pyo.sin(a) for k, a in enumerate(x, 1)
        ),
        (-1, 1),
    ),
    "two-decays": lambda: _model([1, 0.1, 0.5, 1], _two_decays, (0, 10)),
    "cauchy-regression": lambda: _model([0] * 8, _cauchy_loss, constraints=_ball(1.5)),
    "sigmoid-fit": lambda: _model([0] * 8, _sigmoid_loss, (-3, 3)),
    "mixing-energy": lambda: _model([0.1] * 10, _mixing_energy, (1e-9, 1), _simplex),
    "portfolio-20": lambda: _model([0.05] * 20, _higher_moments, (0, 1), _simplex),
    "double-well-500": lambda: _model([0] * 500, _double_well, (-0.9, 0.9)),
    "indefinite-quadratic": lambda: _model(
        [0.5] * 15, lambda x: sum(a * _dot(row, x) for a, row in zip(x, _normal(15, 15), strict=True)), (0, 1)
    ),
}
