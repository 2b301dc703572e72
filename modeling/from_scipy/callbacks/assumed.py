"""Rows of a callback that are convex on the user's word, with its own derivatives or with differences."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, dense, scale_rows
from iarqp_con.errors import Escape, ModelError
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.intersection import widened

LEAST_SIZE = 1e-2
"""A variable near zero is still moved in proportion to this share of its typical size."""
SLOPE_TOLERANCE = 1e-3
"""A slope is contradicted when a short difference misses it by this much, relative to its terms."""
DIRECTIONS = 8
"""How many directions try the slopes at a point."""
LOOK_EVERY, MOST_KINKS = 200, 6
"""A smooth step needs some tens of Jacobians, and one on a kink thousands. So many sightings end a run."""


class KinkError(ModelError):
    """The steps keep coming back to a place where a constraint has no derivative."""


def kink_message(callback: Callback, row: int) -> str:
    return (
        f"{callback.row_name(row)} is not smooth where it holds the point back, so nothing can be proved. "
        "Give each smooth piece as a constraint of its own, or write the constraint in cvxpy."
    )


def differenced(callback: Callback, function: Callable[[Array], Array], x: Array, size: int) -> Array:
    """The Jacobian of a function with ``size`` values, to second order, from within the bounds."""
    region, centre, columns = callback.region, cache(lambda: function(x)), np.zeros((len(x), size))
    steps = region.steps(x, callback.rounding ** (1 / 3) * _sizes(callback, x))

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


def _sizes(callback: Callback, x: Array) -> Array:
    return np.maximum(np.abs(x), LEAST_SIZE * callback.region.sizes)


def jacobian_of(callback: Callback, x: Array) -> Matrix:
    if callback.jac is not None:
        return callback.jacobian(x)
    return differenced(callback, callback.values, x, callback.size)


def shortfalls(callback: Callback, x: Array) -> tuple[Array, Array]:
    """For each row, whether its values just beside x fall below its tangent; and whether they rise above."""
    region, jacobian, value = callback.region, jacobian_of(callback, x), callback.values(x)
    moves = np.random.default_rng(0).uniform(-1, 1, (DIRECTIONS, len(x))) * _sizes(callback, x)
    below, above = np.ones((2, callback.size), bool)
    for share in callback.rounding ** np.array([1 / 2, 1 / 3]):  # noise fails one, curvature the other
        points = region.clipped(x + share * np.vstack([moves, -moves]))
        gaps = callback.table(points) - value - (jacobian @ (points - x).T).T
        terms = abs(jacobian) @ _sizes(callback, x)
        allowed = SLOPE_TOLERANCE * share * terms + 16 * callback.rounding * (np.abs(value) + terms)
        below, above = below & (gaps < -allowed).any(axis=0), above & (gaps > allowed).any(axis=0)
    return below, above


class AssumedRows:
    """signs * (fun(x)[rows] - limits) ≤ 0: a ``Curved`` block."""

    def __init__(self, callback: Callback, rows: Array) -> None:
        upper, lower = rows[callback.upper[rows] < np.inf], rows[callback.lower[rows] > -np.inf]
        self.callback, self.rows = callback, np.concatenate([upper, lower])
        self.signs = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        self.limits, self._n = np.append(callback.upper[upper], callback.lower[lower]), callback.n
        self._jacobians = self._kinks = 0
        self._last: tuple[bytes, Matrix] = b"", None
        self._last_values = b"", np.empty(0)

    @property
    def count(self) -> int:
        return len(self.rows)

    def _within(self, z: Array) -> Array:
        return self.callback.region.clipped(z[: self._n])

    def values(self, z: Array) -> Array:
        """Beyond the bounds it goes on along its tangent, so that the callback is not called there."""
        x, (key, values) = self._within(z), self._last_values
        if key != x.tobytes():
            values = self.signs * (self.callback.values(x)[self.rows] - self.limits)
            self._last_values = x.tobytes(), values
        if (beyond := z[: self._n] - x).any():
            values = values + self.jacobian(x) @ beyond
        return np.where(np.isfinite(values), values, np.nan)

    def terms(self, z: Array) -> Array:
        sensitivity = np.nan_to_num(abs(self.jacobian(z)) @ np.abs(z), posinf=0.0)
        sizes = sensitivity + np.abs(np.nan_to_num(self.values(z))) + 2 * np.abs(self.limits)
        return sizes * (self.callback.rounding / EPS)

    def jacobian(self, z: Array) -> Matrix:
        x, (key, matrix) = self._within(z), self._last
        if key != x.tobytes():
            matrix = scale_rows(jacobian_of(self.callback, x)[self.rows], self.signs)
            self._last, self._jacobians = (x.tobytes(), matrix), self._jacobians + 1
            if not self._jacobians % LOOK_EVERY:
                self._look_for_a_kink(x)
        return widened(matrix, (self.count, len(z)))

    def _look_for_a_kink(self, x: Array) -> None:
        below, above = shortfalls(self.callback, x)
        is_active = np.abs(self.values(x)) <= SLOPE_TOLERANCE * self.terms(x)
        if len(rows := self.rows[(below | above)[self.rows] & is_active]):
            self._kinks += 1
            if self._kinks >= MOST_KINKS:
                raise Escape(KinkError(kink_message(self.callback, rows[0])))

    def hessian(self, z: Array, weights: Array) -> Matrix:
        callback, x = self.callback, self._within(z)
        signed = np.bincount(self.rows, self.signs * weights, callback.size)
        (used,) = signed.nonzero()
        if not len(used):
            return sp.csr_array((len(z), len(z)))
        if callback.hess is not None:
            matrix = callback.hessian(x, signed)
        elif callback.jac is not None:
            matrix = differenced(
                callback, lambda y: signed[used] @ dense(callback.jacobian(y)[used]), x, len(x)
            )
        else:
            matrix = _second_differences(callback, lambda y: signed[used] @ callback.values(y)[used], x)
        return widened((matrix + matrix.T) / 2, (len(z), len(z)))


def _second_differences(callback: Callback, function: Callable[[Array], Any], x: Array) -> Array:
    """One-sided. A variable's products are skipped if it has none with all the earlier ones together."""
    steps = callback.region.steps(x, callback.rounding ** (1 / 4) * _sizes(callback, x))
    weights, matrix = np.random.default_rng(0).uniform(0.5, 1.0, len(x)), np.zeros((len(x), len(x)))

    def change(*moves: tuple[int | slice, float | Array]) -> float:
        y = x.copy()
        for place, move in moves:
            y[place] += move
        return function(y) - centre

    centre, (free,) = function(x), steps.nonzero()
    alone = np.zeros(len(x))
    alone[free] = [change((k, steps[k])) for k in free.tolist()]
    noise = 16 * callback.rounding * (abs(centre) + np.abs(alone[free] * x[free] / steps[free]).sum())
    for k in free.tolist():
        matrix[k, k] = (change((k, 2 * steps[k])) - 2 * alone[k]) / steps[k] ** 2
        earlier = slice(k), (weights * steps)[:k]
        if abs(change(earlier, (k, steps[k])) - change(earlier) - alone[k]) > noise:
            for j in free[free < k].tolist():
                mixed = change((j, steps[j]), (k, steps[k])) - alone[j] - alone[k]
                matrix[j, k] = matrix[k, j] = mixed / (steps[j] * steps[k])
    return np.nan_to_num(matrix, posinf=0.0, neginf=0.0)
