"""Small cones as rows, all pieces of a block at once.

Each piece has a frame of a few directions, and a give along each. In the frame, Newton's equations for a cone
are those for rows:  frame @ slack(z + d) = target − give · u,  where the dual changes by frameᵀu.
"""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, row_norms
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import MARGIN
from iarqp_con.tolerances import TINY

WIDEST = 24  # entries of a cone whose frame is dense. A wider one must be of second order
SPARE = 3 * MARGIN  # a step ends this far inside, relative to the terms, so that its end is admitted


class Frame:
    """For one block of cones. Arrays hold one piece to a row."""

    axes: Array
    give: Array
    extra = 0
    """The rows that it adds at the end of the system, which have a negative give and no shortfall."""

    def __init__(self, cones: Cones) -> None:
        self.cones, self.shape = cones, (cones.count, cones.size)
        self._matrix = matrix = sp.coo_array(cones.matrix)
        keys = (matrix.row // cones.size).astype(int) * matrix.shape[1] + matrix.col
        keys, self._reads = np.unique(keys, return_inverse=True)
        self._pieces, self._columns = np.divmod(keys, matrix.shape[1])  # each variable that a piece reads
        self.lengths = row_norms(cones.matrix).reshape(self.shape)
        if cones.size <= WIDEST:
            self._local = np.zeros((len(keys), cones.size))
            np.add.at(self._local, (self._reads, matrix.row % cones.size), matrix.data)

    def spare(self, z: Array) -> Array:
        cones = self.cones
        return SPARE * cones.size**0.5 * cones.terms(z)[:, None] * cones.shape.axis()

    def slack(self, z: Array) -> Array:
        return self.cones.slack(z).reshape(self.shape) - self.spare(z)

    def along_rays(self, unit: Array) -> None:
        """Of a second-order cone: the ray whose tail is ``unit``, the opposite one, and what lies across."""
        count, size = self.shape
        axes = np.zeros((count, size + 1, size))
        axes[:, :2, 0], axes[:, 0, 1:], axes[:, 1, 1:] = 0.5**0.5, 0.5**0.5 * unit, -(0.5**0.5) * unit
        axes[:, 2:, 1:] = np.eye(size - 1) - unit[:, :, None] * unit[:, None]
        self._turn(axes)

    def along_sheets(self, bases: Array) -> slice:
        """Of a smooth cone: its bases, its sheets' normals, whose place is returned, and their curvature."""
        normals, roots = self.cones.shape.sheets(bases)
        own = np.eye(self.cones.size)[self.cones.shape.bases]
        self._turn(np.hstack([np.broadcast_to(own, (len(bases), *own.shape)), normals, roots]))
        return slice(len(own), len(own) + normals.shape[1])

    def pressures(self, dual: Array, sheets: slice) -> Array:
        """The multiplier of each sheet, which the one entry that is no base shows."""
        height = np.delete(np.arange(self.cones.size), self.cones.shape.bases)[0]
        return np.maximum(dual[:, height, None] * self.axes[:, sheets, height], 0.0)

    def _turn(self, axes: Array) -> None:
        """Finds the frame's rows on the variables, and their squared lengths."""
        self.axes, (count, depth) = axes, axes.shape[:2]
        self._rows = np.einsum("eks,es->ek", axes[self._pieces], self._local)
        self._places = self._pieces[:, None] * depth + np.arange(depth)
        squares = np.bincount(self._places.ravel(), self._rows.ravel() ** 2, count * depth)
        self.squares, self.give = squares.reshape(count, depth), np.empty((count, depth))

    def entries(self, first: int, last: int, order: int) -> tuple[Array, Array]:
        """The system's keys and values. The frame's rows start at ``first``, and the extra at ``last``."""
        return ((first + self._places) * order + self._columns[:, None]).ravel(), -self._rows.ravel()

    def into(self, vectors: Array) -> Array:
        return np.einsum("cks,cs->ck", self.axes, vectors)

    def out(self, parts: Array) -> Array:
        return np.einsum("cks,ck->cs", self.axes, parts)

    def padded(self, parts: Array) -> Array:
        """With zeros for the frame's later directions."""
        whole = np.zeros(self.give.shape)
        whole[:, : parts.shape[1]] = parts
        return whole


class WideFrame(Frame):
    """For second-order cones whose dense frame would fill the system.

    What lies across the rays is the whole tail, less its part along them, which is the extra row.
    """

    def along_rays(self, unit: Array) -> None:
        matrix, (count, size), self._unit = self._matrix, self.shape, unit
        self.extra = count
        along = np.hstack([np.zeros((count, 1)), unit]).ravel()[matrix.row] * matrix.data
        heads = np.bincount(self._reads, matrix.data * (matrix.row % size == 0), len(self._pieces))
        self._along = along = np.bincount(self._reads, along, len(self._pieces))
        self._rows = 0.5**0.5 * np.column_stack([heads + along, heads - along])
        self.squares = np.repeat(self.lengths.max(axis=1, keepdims=True) ** 2, size + 1, axis=1)
        self.give = np.empty(self.squares.shape)

    def entries(self, first: int, last: int, order: int) -> tuple[Array, Array]:
        matrix, size = self._matrix, self.cones.size
        rays = (first + self._pieces[:, None] * (size + 1) + [0, 1]) * order + self._columns[:, None]
        rows, is_tail = matrix.row.astype(int), matrix.row % size > 0
        tails = ((first + rows + rows // size + 1) * order + matrix.col)[is_tail]
        keys = rays.ravel(), tails, (last + self._pieces) * order + self._columns
        return np.concatenate(keys), -np.concatenate([self._rows.ravel(), matrix.data[is_tail], self._along])

    def into(self, vectors: Array) -> Array:
        heads, tails = vectors[:, :1], vectors[:, 1:]
        along = dots(tails, self._unit)
        return np.hstack([0.5**0.5 * (heads + along), 0.5**0.5 * (heads - along), tails - along * self._unit])

    def out(self, parts: Array) -> Array:
        one, other, across = 0.5**0.5 * parts[:, :1], 0.5**0.5 * parts[:, 1:2], parts[:, 2:]
        return np.hstack([one + other, across + (one - other - dots(across, self._unit)) * self._unit])


def has_frame(cones: Cones) -> bool:
    if cones.kind is ConeKind.SECOND_ORDER:
        return cones.size > 1
    return cones.kind in (ConeKind.EXPONENTIAL, ConeKind.POWER) and cones.size <= WIDEST


def frame_of(cones: Cones) -> Frame:
    return Frame(cones) if cones.size <= WIDEST else WideFrame(cones)


def dots(one: Array, other: Array) -> Array:
    return np.einsum("cs,cs->c", one, other)[:, None]


def tail_lengths(vectors: Array) -> Array:
    return np.sqrt(dots(vectors[:, 1:], vectors[:, 1:]))


def polar(vectors: Array) -> tuple[Array, Array]:
    """The length of each tail, and its direction, which is the first axis if it has none."""
    length = tail_lengths(vectors)
    return length, np.where(length > 0, vectors[:, 1:] / (length + TINY), np.eye(1, vectors.shape[1] - 1))
