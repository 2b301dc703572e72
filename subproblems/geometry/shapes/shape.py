"""What every shape offers: its projection, and the Jacobian of that projection."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix


class DisjointRows(NamedTuple):
    """Rows of which no two share a column: each entry, with its row and its column. A row may be empty."""

    entries: Array
    rows: Array
    columns: Array


@dataclass(frozen=True)
class Tangent:
    """The Jacobian of a projection, in coordinates where it is diagonal but for a few rows.

    With W = diag(weights) and N = rows, it is up ∘ (W − W Nᵀ(N W Nᵀ)⁻¹N W) ∘ down. ``up`` is the adjoint of
    ``down`` and keeps lengths. A weight is 1 along a flat face, less where the face curves, and 0 off it.
    """

    down: Callable[[Array], Array]
    up: Callable[[Array], Array]
    weights: Array
    rows: DisjointRows
    takes_stacks: bool = False
    """Whether ``down`` also takes displacements along a first axis, and joins their coordinates."""


class Factors(NamedTuple):
    """Matrices as left diag(values) rightᴴ, with the values before and after the projection."""

    left: Array
    before: Array
    after: Array
    right: Array


@dataclass(frozen=True)
class Nearest:
    """A projection: ``target - point`` is normal to the shape."""

    target: Array
    point: Array
    multipliers: Array
    """Of the shape's sums: positive on the upper limit, negative on the lower."""
    is_exact: bool
    """False if some sum cannot meet its limits."""
    tangent: Callable[[], Tangent]
    pressure: Array | None = None
    """What a matrix's bounds took off each of its values, or a cone off each entry of its vector."""
    factors: Factors | None = None


class Inset(NamedTuple):
    """How far to stay inside a shape: a share of each inequality's terms, at a point near it."""

    share: float
    terms: Array
    """For each of the shape's variables, the size of the numbers that it is computed from."""
    least: float
    """If positive, a true interior is asked for, and this stands in for terms that vanish."""


class Shape(Protocol):
    def project(self, target: Array) -> Nearest: ...

    def inset(self, near: Array, by: Inset) -> "Shape": ...


@dataclass(frozen=True)
class Frame:
    """A shape's own variables, ``matrix @ x + shift``. Distances are the same in both."""

    matrix: Matrix
    """A partial isometry, sparse and maybe complex."""
    shift: Array

    @classmethod
    def selection(cls, columns: Array, n: int) -> "Frame":
        count = len(columns)
        return cls(sp.csr_array((np.ones(count), columns, np.arange(count + 1)), (count, n)), np.zeros(count))

    @cached_property
    def _adjoint(self) -> Matrix:
        return sp.csr_array(self.matrix.conj().T)

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def _is_identity(self) -> bool:
        matrix, n = self.matrix, self.matrix.shape[1]
        if self.shift.shape != (n,) or matrix.nnz != n:
            return False
        return bool((matrix.diagonal() == 1).all())

    def push(self, d: Array) -> Array:
        """A displacement of x, in the shape's variables."""
        return d if self._is_identity else (self.matrix @ d).reshape(self.shift.shape)

    def push_all(self, rows: Array) -> Array:
        return (self.matrix @ rows.T).T.reshape(len(rows), *self.shift.shape)

    def inset(self, x: Array, share: float, least: float) -> Inset:
        terms = (self._magnitudes @ np.abs(x)).reshape(self.shift.shape) + np.abs(self.shift)
        return Inset(share, terms, least)

    def pull(self, u: Array) -> Array:
        """The adjoint of ``push``."""
        return u if self._is_identity else (self._adjoint @ u.ravel()).real
