"""Conic constraints. A kind of cone is one file here, and one line of ``ConeKind``."""

from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property

import numpy as np

from iarqp_con.arrays import Array, Matrix, row_norms
from iarqp_con.cones.exponential import Exponential
from iarqp_con.cones.power import Power
from iarqp_con.cones.second_order import SecondOrder
from iarqp_con.cones.semidefinite import Semidefinite, matrix_side, pack, unpack
from iarqp_con.cones.shape import Shape

__all__ = ["ConeKind", "Cones", "matrix_side", "pack", "unpack"]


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

    @property
    def count(self) -> int:
        return len(self.offset) // self.size

    def mapped(self, matrix: Matrix, offset: Array | None = None) -> "Cones":
        """The same cones, of another affine function."""
        return replace(self, matrix=matrix, offset=self.offset if offset is None else offset)

    def slack(self, z: Array) -> Array:
        return self.matrix @ z + self.offset

    def norms(self, vector: Array) -> Array:
        """The norm of each piece of a slack or a dual."""
        return np.linalg.norm(vector.reshape(-1, self.size), axis=1)

    def largest_rows(self, columns: Array | float = 1.0) -> Array:
        """For each piece, the norm of its largest row, with the variables in units of ``columns``."""
        return row_norms(self.matrix * columns).reshape(-1, self.size).max(axis=1)

    def terms(self, z: Array) -> Array:
        """For each piece, the size of the numbers that its slack is summed from."""
        return self.norms(abs(self.matrix) @ np.abs(z) + np.abs(self.offset))

    def axis(self) -> Array:
        return np.tile(self.shape.axis(), self.count)

    def depth(self, slack: Array, dual: bool = False) -> Array:
        """For each piece, the largest t that keeps ``slack - t * axis`` in the cone, or in its dual."""
        return self.shape.depth(slack.reshape(-1, self.size), dual)
