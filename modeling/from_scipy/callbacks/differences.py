"""A callback's derivatives by differences within the bounds, a test of its slopes, and its noise.

The step rule and the measure of noise are the objective's. The stencil is not: in a box it needs no plan,
and one row of a constraint may be undefined where another is not.
"""

from collections import deque
from collections.abc import Callable
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.objectives.estimation.differences import best_step
from iarqp_con.objectives.estimation.noise import SHARES, scatter
from iarqp_con.tolerances import ROUNDING

LEAST_SIZE, LEAST_NOISY_SIZE = 1e-2, 0.3
"""A variable near zero is still moved in proportion to this share of its typical size; more, under noise."""
SLOPE_TOLERANCE = 1e-3
"""A slope is contradicted when a short difference misses it by this much, relative to its terms."""
TRIAL_DIRECTIONS = 8
"""How many directions try the slopes at a point."""
SPANS = (1e-3, 3e-5)
"""Of the points that show the noise, relative to the variables. Unlike curvature, it is the same at both."""
SAME_NOISE = 10.0
"""The ratio within which two estimates of the noise are the same."""
DEGREE = 4  # of the polynomial that they scatter about
MOST_NOISE = 1e-5
"""Relative to a row's terms. More is taken for a feature of the function, and excuses nothing."""
MOST_ENTRIES = 1e5
"""Of the Hessians of all the rows at one point."""
MOST_EXPANSIONS = 100
"""Expansions, of which the oldest is dropped."""


def differenced(callback: Callback, function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """The Jacobian of a function with ``size`` values, to second order, from within the bounds."""
    region, centre, columns = callback.region, cache(lambda: function(x)), np.zeros((len(x), size))
    steps = region.steps(x, best_step(callback.noise, 1.0, 2) * sizes_at(callback, x))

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
    """For each row, whether its values just beside x lie below its tangent; and whether they lie above."""
    region, jacobian, value = callback.region, jacobian_of(callback, x), callback.values(x)
    moves = np.random.default_rng(0).uniform(-1, 1, (TRIAL_DIRECTIONS, len(x))) * sizes_at(callback, x)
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
    steps = callback.region.steps(x, best_step(callback.noise, 1.0, 3) * sizes_at(callback, x))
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


def measured_noise(callback: Callback, rows: Array) -> float:
    """Of the noisiest row, relative to its terms; zero if it is only rounding (Moré and Wild, 2011)."""
    first, last = callback.region.few[1:3]
    noises, shares = [], np.append(0.0, SHARES)
    for span in SPANS:
        values = callback.table(first + span * shares[:, None] * (last - first))[:, rows]
        noises.append(scatter(shares, values - values[0], DEGREE))
    terms = np.abs(values[0]) + abs(jacobian_of(callback, first)[rows]) @ sizes_at(callback, first)
    least, most = np.sort(noises, axis=0) / terms
    is_noise = (most < SAME_NOISE * least) & (most > ROUNDING) & (most < MOST_NOISE)
    return float(most.max(initial=0.0, where=is_noise))


class Expansion:
    """The quadratic about a point. Its derivatives are differenced when they are first needed.

    Newton's method never settles on a noisy function, such as a simulation or one in single precision. But
    near a point that was called, this is as near to it as its own values are, so steps are solved against it.
    """

    def __init__(self, callback: Callback, x: Array) -> None:
        self._callback, self.centre, self._values = callback, x, callback.values(x)
        self.radius = best_step(callback.noise, 1.0, 2) * sizes_at(callback, x) / 5
        """Within this the quadratic errs by less than the noise."""

    @cached_property
    def _slopes(self) -> Array:
        return jacobian_of(self._callback, self.centre)

    @cached_property
    def hessians(self) -> Array:
        """A Hessian for each row."""
        callback = self._callback
        values = lru_cache(None)(lambda key: callback.values(np.frombuffer(key)))

        def of_row(row: int) -> Array:
            return second_differences(callback, lambda y: values(y.tobytes())[row], self.centre)

        return np.array([of_row(row) for row in range(callback.size)])

    def values(self, x: Array) -> Array:
        d = x - self.centre
        return self._values + (self._slopes + self.hessians @ d / 2) @ d if d.any() else self._values

    def jacobian(self, x: Array) -> Array:
        d = x - self.centre
        return self._slopes + self.hessians @ d if d.any() else self._slopes

    def covers(self, x: Array) -> bool:
        is_near = bool((np.abs(x - self.centre) <= self.radius).all())
        return is_near and bool(np.isfinite(self._values).all() and np.isfinite(self._slopes).all())


class Expansions:
    """The oldest that covers a point speaks for it, so that the point keeps its value."""

    def __init__(self, callback: Callback) -> None:
        self._callback, self._known = callback, deque[Expansion](maxlen=MOST_EXPANSIONS)

    @classmethod
    def of(cls, callback: Callback) -> "Expansions | None":
        is_wanted = callback.noise > ROUNDING and callback.jac is None
        return cls(callback) if is_wanted and callback.size * callback.n**2 <= MOST_ENTRIES else None

    def at(self, x: Array) -> Expansion:
        found = next((known for known in tuple(self._known) if known.covers(x)), None)
        if found is None:
            self._known.append(found := Expansion(self._callback, x))
        return found
