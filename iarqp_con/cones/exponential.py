"""(x, y, z) with y exp(x / y) ≤ z and y ≥ 0."""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.cones.shape import VANISHED, Shape, along


class Exponential(Shape):
    bases = slice(1, None)

    def axis(self) -> Array:
        return np.array([-1.0, 0.5, 1.25])

    def layout(self, count: int) -> tuple[str, int]:
        return "exp", count

    def tilts(self, logs: Array, frame: Matrix | None) -> Array:
        return np.round(logs[:, 1] - logs[:, 2])[:, None] * np.array([0.0, 0.0, 1.0])

    def turn(self, tilts: Array, frame: Matrix | None) -> Matrix:
        """(x + y log k, y, k z)."""
        entries, places = np.ones((len(tilts), 4)), np.arange(len(tilts))[:, None]
        entries[:, 1], entries[:, 3] = np.log(2) * tilts[:, 2], np.exp2(tilts[:, 2])
        columns, ends = 3 * places + np.array([0, 1, 1, 2]), 4 * places + np.array([2, 3, 4])
        return sp.csr_array((entries.ravel(), columns.ravel(), np.append(0, ends)), (tilts.size,) * 2)

    def holds(self, pieces: Array, dual: bool) -> Array:
        x, y, z = pieces[..., 0], pieces[..., 1], pieces[..., 2]
        if dual:  # (u, v, w) is in the dual when (u - v, -u, w) is in the cone
            x, y = x - y, -x
        return (y > 0) & (z > 0) & (x <= y * np.log(z / y))

    def sheets(self, bases: Array) -> tuple[Array, Array]:
        y, ratio, one = bases[:, :1], bases[:, 0] / bases[:, 1], np.ones(len(bases))
        normal = np.column_stack([-one, -np.log(ratio) - 1, ratio])
        root = np.column_stack([0 * one, one, -ratio])
        return normal[:, None], (root / np.sqrt(y))[:, None]

    def facing(self, index: int, dual: Array, least: float) -> tuple[Array, Array]:
        if abs(dual[0]) > VANISHED * norm(dual):
            return along(np.array([1 - dual[1] / dual[0], 1.0, -dual[0] / dual[2]]))
        zero = np.array([False, True, dual[2] > least])
        return np.eye(3)[zero], np.diag([-1.0, 1.0, 1.0])[~zero]
