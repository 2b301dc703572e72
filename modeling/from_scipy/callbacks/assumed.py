"""Rows of a callback that are convex on the user's word, with its own derivatives or with differences."""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, dense, scale_rows
from iarqp_con.errors import Escape, ModelError
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.from_scipy.callbacks.differences import (
    SLOPE_TOLERANCE,
    Expansions,
    differenced,
    jacobian_of,
    second_differences,
    shortfalls,
)
from iarqp_con.modeling.intersection import widened

LOOK_EVERY, MOST_KINKS = 200, 6
"""A smooth step needs some tens of Jacobians, and one on a kink thousands. So many sightings end a run."""


class KinkError(ModelError):
    """The steps keep coming back to a place where a constraint has no derivative."""


def kink_message(callback: Callback, row: int) -> str:
    return (
        f"{callback.row_name(row)} is not smooth where it holds the point back, so nothing can be proved. "
        "Give each smooth piece as a constraint of its own, or write the constraint in cvxpy."
    )


class AssumedRows:
    """signs * (fun(x)[rows] - limits) ≤ 0: a ``Curved`` block."""

    def __init__(self, callback: Callback, rows: Array) -> None:
        upper, lower = rows[callback.upper[rows] < np.inf], rows[callback.lower[rows] > -np.inf]
        self.callback, self.rows = callback, np.concatenate([upper, lower])
        self.signs = np.repeat([1.0, -1.0], [len(upper), len(lower)])
        self.limits, self._n = np.append(callback.upper[upper], callback.lower[lower]), callback.n
        self._jacobians = self._kinks = 0
        self._expansions = Expansions.of(callback)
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
            source = self.callback if self._expansions is None else self._expansions.at(x)
            values = self.signs * (source.values(x)[self.rows] - self.limits)
            self._last_values = x.tobytes(), values
        if (beyond := z[: self._n] - x).any():
            values = values + self.jacobian(x) @ beyond
        return np.where(np.isfinite(values), values, np.nan)

    def terms(self, z: Array) -> Array:
        reach = np.abs(z)
        if self.callback.is_noisy:  # noise does not vanish with the variables
            reach[: self._n] = np.maximum(reach[: self._n], self.callback.region.sizes)
        sensitivity = np.nan_to_num(abs(self.jacobian(z)) @ reach, posinf=0.0)
        sizes = sensitivity + np.abs(np.nan_to_num(self.values(z))) + 2 * np.abs(self.limits)
        return sizes * (self.callback.noise / EPS)

    def jacobian(self, z: Array) -> Matrix:
        x, (key, matrix) = self._within(z), self._last
        if key != x.tobytes():
            near = self._expansions and self._expansions.at(x)
            whole = near.jacobian(x) if near else jacobian_of(self.callback, x)
            matrix = scale_rows(whole[self.rows], self.signs)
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
        elif self._expansions is not None:
            matrix = np.tensordot(signed, self._expansions.at(x).hessians, 1)
        elif callback.jac is not None:
            matrix = differenced(
                callback, lambda y: signed[used] @ dense(callback.jacobian(y)[used]), x, len(x)
            )
        else:
            matrix = second_differences(callback, lambda y: signed[used] @ callback.values(y)[used], x)
        return widened((matrix + matrix.T) / 2, (len(z), len(z)))
