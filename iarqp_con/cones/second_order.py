"""(t, u) with ‖u‖ ≤ t."""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, norm, scale_columns
from iarqp_con.cones.shape import Shape, along


class SecondOrder(Shape):
    is_symmetric, bases = True, slice(1)

    def axis(self) -> Array:
        return np.eye(1, self.size)[0]

    def layout(self, count: int) -> tuple[str, list[int]]:
        return "soc", [int(self.size)] * count

    def frame(self, matrix: Matrix) -> Matrix | None:
        """Where t = a + b and some u_k = a − b, as in a rotated cone, the entries are 2a and 2b."""
        matrix, height = sp.csr_array(matrix), matrix.shape[0]
        rows = np.repeat(np.arange(height), np.diff(matrix.indptr))
        places = rows % self.size
        if not (places == 0).any():
            return None
        is_echo = np.abs(matrix[rows - places, matrix.indices]) == np.abs(matrix.data)
        echoes = np.bincount(rows, is_echo & (places > 0) & (matrix.data != 0), height).reshape(-1, self.size)
        pieces = np.flatnonzero(echoes.any(axis=1))
        if not len(pieces):
            return None
        heads, diagonal = pieces * self.size, np.ones(height)
        partners = heads + echoes[pieces].argmax(axis=1)
        diagonal[partners] = -1.0
        pairs = sp.csr_array((np.ones(len(heads)), (heads, partners)), shape=(height, height))
        return sp.csr_array(pairs + pairs.T + sp.diags_array(diagonal))

    def tilts(self, logs: Array, frame: Matrix | None) -> Array:
        tilts = np.zeros(logs.size)
        if frame is not None:
            partners = np.flatnonzero(frame.diagonal() < 0)
            heads = partners - partners % self.size
            tilts[heads] = np.round((logs.flat[partners] - logs.flat[heads]) / 2)
            tilts[partners] = -tilts[heads]
        return tilts.reshape(logs.shape)

    def turn(self, tilts: Array, frame: Matrix | None) -> Matrix:
        assert frame is not None
        return scale_columns(frame, np.exp2(tilts).ravel() / np.diff(frame.indptr))

    def depth(self, pieces: Array, dual: bool = False) -> Array:
        return pieces[:, 0] - np.linalg.norm(pieces[:, 1:], axis=1)

    def is_smooth(self, slack: Array) -> bool:
        return super().is_smooth(slack) and bool(slack[1:].any())

    def boundary(self, index: int, slack: Array) -> tuple[Array, Array]:
        length = norm(slack[1:])
        unit = np.append(0.0, slack[1:] / length)
        return np.append(1.0, -unit[1:]), (np.eye(self.size) - np.outer(unit, unit))[1:] / length**0.5

    def facing(self, index: int, dual: Array, least: float) -> tuple[Array, Array]:
        return along(np.append(norm(dual[1:]), -dual[1:]))
