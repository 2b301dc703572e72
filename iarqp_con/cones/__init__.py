"""Conic constraints. A kind of cone is one file here, and one line of ``ConeKind``."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, row_norms, scale_columns
from iarqp_con.cones.exponential import Exponential
from iarqp_con.cones.power import Power
from iarqp_con.cones.second_order import SecondOrder
from iarqp_con.cones.semidefinite import Semidefinite, matrix_side, pack, unpack
from iarqp_con.cones.shape import Shape
from iarqp_con.tolerances import TINY

__all__ = ["Balance", "ConeKind", "Cones", "matrix_side", "pack", "unpack"]

EVEN = 12  # a piece whose entries are within 2^EVEN of even is left as it is
STEEPEST = 200  # an entry of size zero counts as 2^-STEEPEST of its piece's largest


class ConeKind(Enum):
    """The conventions, and the order, are Clarabel's."""

    SECOND_ORDER = "second-order", SecondOrder
    SEMIDEFINITE = "semidefinite", Semidefinite
    EXPONENTIAL = "exponential", Exponential
    POWER = "power", Power
    shape: type[Shape]

    def __new__(cls, name: str, shape: type[Shape]) -> "ConeKind":
        member = object.__new__(cls)
        member._value_, member.shape = name, shape
        return member


@dataclass(frozen=True)
class Cones:
    """``matrix @ z + offset``, cut into consecutive pieces of length ``size``, each of them in a cone."""

    kind: ConeKind
    size: int
    matrix: Matrix
    offset: Array
    exponents: Array | None = None
    """For power cones, one row of ``size - 1`` exponents for each piece."""

    @cached_property
    def shape(self) -> Shape:
        return self.kind.shape(self.size, self.exponents)

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix]:
        """Of the matrix and its magnitudes."""
        return self.matrix.T, self.magnitudes.T

    @cached_property
    def joined(self) -> tuple[int, Matrix]:
        """How many entries share one scale, as all of a symmetric cone's do; and their summed magnitudes."""
        size, height = self.size if self.shape.is_symmetric else 1, len(self.offset)
        sums = sp.csr_array((np.ones(height), np.arange(height), np.arange(0, height + 1, size)))
        return size, sums @ self.magnitudes

    @cached_property
    def has_constant(self) -> Array:
        """Whether each piece has a constant entry other than zero. That gives it a scale, and no tip."""
        is_constant = self.magnitudes @ np.ones(self.matrix.shape[1]) == 0
        return (is_constant & (self.offset != 0)).reshape(-1, self.size).any(axis=1)

    @property
    def count(self) -> int:
        return len(self.offset) // self.size

    def mapped(self, matrix: Matrix, offset: Array | None = None) -> "Cones":
        """The same cones, of another affine function."""
        return replace(self, matrix=matrix, offset=self.offset if offset is None else offset)

    def chosen(self, pieces: Array) -> "Cones":
        """Those that a mask picks."""
        rows = np.flatnonzero(np.repeat(pieces, self.size))
        exponents = None if self.exponents is None else self.exponents[pieces]
        return Cones(self.kind, self.size, self.matrix[rows], self.offset[rows], exponents)

    def slack(self, z: Array) -> Array:
        return self.matrix @ z + self.offset

    def norms(self, vector: Array) -> Array:
        """The norm of each piece of a slack or a dual."""
        return np.linalg.norm(vector.reshape(-1, self.size), axis=1)

    def largest_rows(self, columns: Array | None = None) -> Array:
        """For each piece, the norm of its largest row, with the variables in units of ``columns``."""
        return (
            row_norms(self.matrix if columns is None else scale_columns(self.matrix, columns))
            .reshape(-1, self.size)
            .max(axis=1)
        )

    def terms(self, z: Array) -> Array:
        """For each piece, the size of the numbers that its slack is summed from."""
        return self.norms(self.magnitudes @ np.abs(z) + np.abs(self.offset))

    def axis(self, lengths: Array | None = None) -> Array:
        """That of every piece, end to end, each times its entry of ``lengths``."""
        axis = self.shape.axis()
        return np.tile(axis, self.count) if lengths is None else np.outer(lengths, axis).ravel()

    def depth(self, slack: Array, dual: bool = False) -> Array:
        """For each piece, the largest t that keeps ``slack - t * axis`` in the cone, or in its dual."""
        return self.shape.depth(slack.reshape(-1, self.size), dual)

    def depth_at(self, z: Array) -> Array:
        return self.depth(self.slack(z))

    @cached_property
    def _framed(self) -> tuple[Matrix | None, "Cones"]:
        frame = self.shape.frame(self.matrix)
        return frame, self if frame is None else self.mapped(frame @ self.matrix, frame @ self.offset)

    def balance(self, z: Array, moves: Array | None = None, even: int = EVEN) -> "Balance":
        """The same constraints, each through a map of its cone onto itself that evens its entries out.

        The sizes are those of their terms at z, or those that they reach within ``moves`` of z. Only then do
        a depth and a norm speak of the constraint, and not of its largest entry.
        """
        frame, entries = self._framed
        if moves is None:
            sizes = entries.magnitudes @ np.abs(z) + np.abs(entries.offset)
        else:
            sizes = entries.magnitudes @ moves + np.abs(entries.slack(z))
        logs = np.log2(np.maximum(sizes, TINY)).reshape(-1, self.size)
        tilts = self.shape.tilts(np.maximum(logs, logs.max(axis=1)[:, None] - STEEPEST), frame)
        is_uneven = np.ptp(tilts, axis=1) > even
        if not is_uneven.any():
            return Balance(self, self, None)
        tilts = np.where(is_uneven[:, None], tilts, 0.0)
        turn = self.shape.turn(tilts, frame)
        return Balance(self, self.mapped(turn @ entries.matrix, turn @ entries.offset), tilts)


@dataclass(frozen=True)
class Balance:
    """``cones`` hold where ``original`` do. Without ``tilts`` they are the same."""

    original: Cones
    cones: Cones
    tilts: Array | None

    def restore(self, dual: Array) -> Array:
        """A dual of ``cones`` as one of ``original``."""
        return dual if self.tilts is None else self._unframed(self._back @ dual)

    def carry(self, dual: Array) -> Array:
        """The inverse of ``restore``."""
        return dual if self.tilts is None else self._unframed(self._transposed(-self.tilts) @ dual)

    @cached_property
    def _back(self) -> Matrix:
        return self._transposed(self.tilts)

    def _transposed(self, tilts: Any) -> Matrix:
        return self.original.shape.turn(tilts, self.original._framed[0]).T

    def _unframed(self, dual: Array) -> Array:
        frame = self.original._framed[0]
        return dual if frame is None else frame.T @ dual
