"""A callback's derivatives by differences within the bounds, and a test of its slopes."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback

LEAST_SIZE, LEAST_NOISY_SIZE = 1e-2, 0.3
"""A variable near zero is still moved in proportion to this share of its typical size; more, under noise."""
SLOPE_TOLERANCE = 1e-3
"""A slope is contradicted when a short difference misses it by this much, relative to its terms."""
DIRECTIONS = 8
"""How many directions try the slopes at a point."""


def differenced(callback: Callback, function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """The Jacobian of a function with ``size`` values, to second order, from within the bounds."""
    region, centre, columns = callback.region, cache(lambda: function(x)), np.zeros((len(x), size))
    steps = region.steps(x, callback.noise ** (1 / 3) * sizes_at(callback, x))

    def moved(k: int, step: float) -> Array:
        y = x.copy()
        y[k] += step
        return function(y) if region.lower[k] <= y[k] <= region.upper[k] else np.full(size, np.nan)

    for k in steps.nonzero()[0].tolist():
        step = steps[k]
        ahead, behind = moved(k, step), moved(k, -step)
        columns[k] = (ahead - behind) / (2 * step)
        for near, side in ((ahead, step), (behind, -step)):
            if (lost := ~np.isfinite(columns[k]) & np.isfinite(near)).any():
                columns[k, lost] = ((4 * near - 3 * centre() - moved(k, 2 * side)) / (2 * side))[lost]
    return columns.T


def sizes_at(callback: Callback, x: Array) -> Array:
    share = LEAST_NOISY_SIZE if callback.roughness else LEAST_SIZE
    return np.maximum(np.abs(x), share * callback.region.sizes)


def jacobian_of(callback: Callback, x: Array) -> Matrix:
    if callback.jac is not None:
        return callback.jacobian(x)
    return differenced(callback, callback.values, x, callback.size)


def shortfalls(callback: Callback, x: Array) -> tuple[Array, Array]:
    """For each row, whether its values just beside x fall below its tangent; and whether they rise above."""
    region, jacobian, value = callback.region, jacobian_of(callback, x), callback.values(x)
    moves = np.random.default_rng(0).uniform(-1, 1, (DIRECTIONS, len(x))) * sizes_at(callback, x)
    below, above = np.ones((2, callback.size), bool)
    for share in callback.noise ** np.array([1 / 2, 1 / 3]):  # noise fails one, curvature the other
        points = region.clipped(x + share * np.vstack([moves, -moves]))
        gaps = callback.table(points) - value - (jacobian @ (points - x).T).T
        terms = abs(jacobian) @ sizes_at(callback, x)
        allowed = SLOPE_TOLERANCE * share * terms + 16 * callback.noise * (np.abs(value) + terms)
        below, above = below & (gaps < -allowed).any(axis=0), above & (gaps > allowed).any(axis=0)
    return below, above


def second_differences(callback: Callback, function: Callable[[Array], Any], x: Array) -> Array:
    """One-sided. A variable's products are skipped if it has none with all the earlier ones together."""
    steps = callback.region.steps(x, callback.noise ** (1 / 4) * sizes_at(callback, x))
    weights, matrix = np.random.default_rng(0).uniform(0.5, 1.0, len(x)), np.zeros((len(x), len(x)))

    def change(*moves: tuple[int | slice, float | Array]) -> float:
        y = x.copy()
        for place, move in moves:
            y[place] += move
        return function(y) - centre

    centre, (free,) = function(x), steps.nonzero()
    alone = np.zeros(len(x))
    alone[free] = [change((k, steps[k])) for k in free.tolist()]
    noise = 16 * callback.noise * (abs(centre) + np.abs(alone[free] * x[free] / steps[free]).sum())
    for k in free.tolist():
        matrix[k, k] = (change((k, 2 * steps[k])) - 2 * alone[k]) / steps[k] ** 2
        earlier = slice(k), (weights * steps)[:k]
        if abs(change(earlier, (k, steps[k])) - change(earlier) - alone[k]) > noise:
            for j in free[free < k].tolist():
                mixed = change((j, steps[j]), (k, steps[k])) - alone[j] - alone[k]
                matrix[j, k] = matrix[k, j] = mixed / (steps[j] * steps[k])
    return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
