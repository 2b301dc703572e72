"""The one internal form of a convex set: data and membership, and no solver.

A point is z = (x, auxiliary): the ``n`` variables of the user, then any that a translation added.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, any_of, scale_columns, scale_rows, stack
from iarqp_con.cones import Cones

MARGIN = 4 * EPS
"""Inequalities other than bounds hold with this much to spare, relative to their terms."""
EQUALITY_TOLERANCE = 1e-10
"""Equalities hold to this, relative to their terms."""


class Curved(Protocol):
    """A block of smooth convex constraints c(z) ≤ 0."""

    @property
    def count(self) -> int: ...

    def values(self, z: Array) -> Array:
        """c(z), with NaN where it is undefined."""

    def terms(self, z: Array) -> Array:
        """The size of the numbers that each value is computed from, which sets its rounding error."""

    def jacobian(self, z: Array) -> Matrix: ...

    def hessian(self, z: Array, weights: Array) -> Matrix:
        """Σ weights_i ∇²c_i(z), both triangles."""


@dataclass(frozen=True)
class Quadratics:
    """Balls, ellipsoids and paraboloids: ‖(factor @ z + offset)[group == i]‖² + linear[i] @ z ≤ bound[i]."""

    factor: Matrix
    offset: Array
    group: Array
    linear: Matrix
    bound: Array

    @cached_property
    def count(self) -> int:
        return len(self.bound)

    def values(self, z: Array) -> Array:
        inner = self.factor @ z + self.offset
        return np.bincount(self.group, inner * inner, self.count) + self.linear @ z - self.bound

    def terms(self, z: Array) -> Array:
        inner, size = self.factor @ z + self.offset, np.abs(z)
        products = np.abs(inner) * (self._magnitudes[0] @ size + np.abs(self.offset))
        squares = 2 * np.bincount(self.group, products, self.count)
        return squares + self._magnitudes[1] @ size + np.abs(self.bound)

    def jacobian(self, z: Array) -> Matrix:
        return self._sums @ scale_rows(self.factor, 2 * (self.factor @ z + self.offset)) + self.linear

    def hessian(self, z: Array, weights: Array) -> Matrix:
        return self.factor.T @ scale_rows(self.factor, 2 * weights[self.group])

    def scaled(self, lengths: Array) -> "Quadratics":
        factor, linear = scale_columns(self.factor, lengths), scale_columns(self.linear, lengths)
        return Quadratics(factor, self.offset, self.group, linear, self.bound)

    def chosen(self, mask: Array) -> "Quadratics":
        members, rows = mask[self.group].nonzero()[0], mask.nonzero()[0]
        group = (mask.cumsum() - 1)[self.group[members]]
        return Quadratics(
            self.factor[members], self.offset[members], group, self.linear[rows], self.bound[rows]
        )

    @cached_property
    def _magnitudes(self) -> tuple[Matrix, Matrix]:
        return abs(self.factor), abs(self.linear)

    @cached_property
    def _sums(self) -> Matrix:
        size = len(self.group)
        if isinstance(self.factor, np.ndarray):
            return (np.arange(self.count)[:, None] == self.group).astype(float)
        return sp.csr_array((np.ones(size), (self.group, np.arange(size))), shape=(self.count, size))


@dataclass(frozen=True)
class ScaledCurved:
    """Any block, as a function of y = z / lengths."""

    block: Curved
    lengths: Array

    @property
    def count(self) -> int:
        return self.block.count

    def values(self, z: Array) -> Array:
        return self.block.values(z * self.lengths)

    def terms(self, z: Array) -> Array:
        return self.block.terms(z * self.lengths)

    def jacobian(self, z: Array) -> Matrix:
        return scale_columns(self.block.jacobian(z * self.lengths), self.lengths)

    def hessian(self, z: Array, weights: Array) -> Matrix:
        hessian = self.block.hessian(z * self.lengths, weights)
        return scale_rows(scale_columns(hessian, self.lengths), self.lengths)


@dataclass(frozen=True)
class Labels:
    """The user's own names, for messages. ``str`` is applied only to those that are shown.

    Items with equal text count as one constraint. A sequence may be empty, or lazy.
    """

    lower: Sequence[object] = ()
    upper: Sequence[object] = ()
    rows: Sequence[object] = ()
    curved: Sequence[object] = ()
    """One for each constraint, through all the blocks in order."""
    cones: Sequence[object] = ()
    """One for each block."""


@dataclass(frozen=True)
class ConvexSet:
    """lower ≤ z ≤ upper, row_lower ≤ rows @ z ≤ row_upper, smooth constraints, and cones."""

    n: int
    lower: Array
    upper: Array
    rows: Matrix
    row_lower: Array
    row_upper: Array
    curved: tuple[Curved, ...] = ()
    """A block that is not a ``Quadratics`` is convex only on the user's word."""
    cones: tuple[Cones, ...] = ()
    cost: Array | None = None
    """The cost of each auxiliary variable, where the set holds the epigraph of a term of the objective."""
    labels: Labels = field(default_factory=Labels)

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "ConvexSet":
        return cls(len(lower), lower, upper, np.empty((0, len(lower))), np.empty(0), np.empty(0))

    @cached_property
    def size(self) -> int:
        return len(self.lower)

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.rows)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix]:
        """Of the rows and their magnitudes. SciPy takes longer to transpose than to multiply."""
        return self.rows.T, self.magnitudes.T

    @cached_property
    def curved_count(self) -> int:
        return sum(block.count for block in self.curved)

    @cached_property
    def quadratics(self) -> tuple[Quadratics, ...]:
        return tuple(block for block in self.curved if isinstance(block, Quadratics))

    @property
    def is_assumed_convex(self) -> bool:
        return len(self.quadratics) < len(self.curved)

    @cached_property
    def is_polyhedron(self) -> bool:
        return not (self.curved or self.cones)

    @cached_property
    def is_box(self) -> bool:
        return self.is_polyhedron and not len(self.row_lower)

    @cached_property
    def is_whole_space(self) -> bool:
        return self.is_box and not any_of((self.lower > -np.inf) | (self.upper < np.inf))

    @cached_property
    def is_crossed(self) -> bool:
        return any_of(self.lower > self.upper) or any_of(self.row_lower > self.row_upper)

    @property
    def auxiliary_cost(self) -> Array:
        return np.zeros(self.size - self.n) if self.cost is None else self.cost

    def clip(self, z: Array) -> Array:
        """Into the bounds. On short vectors ``np.clip`` takes several times as long."""
        return np.minimum(np.maximum(z, self.lower), self.upper)

    def split(self, multipliers: Array) -> list[Array]:
        """Those of the linear and curved rows, and then those of each block of cones."""
        sizes = [len(self.row_lower) + self.curved_count, *(len(cone.offset) for cone in self.cones)]
        return np.split(multipliers, np.cumsum(sizes)[:-1])

    def scaled(self, lengths: Array) -> "ConvexSet":
        """The same set in y = z / lengths. With powers of two, each constraint keeps its value to the bit.

        Auxiliary variables stay as they are, unless ``lengths`` covers them too.
        """
        d = np.concatenate([lengths, np.ones(self.size - len(lengths))])
        curved = tuple(b.scaled(d) if isinstance(b, Quadratics) else ScaledCurved(b, d) for b in self.curved)
        cones = tuple(cone.mapped(scale_columns(cone.matrix, d)) for cone in self.cones)
        linear = self.lower / d, self.upper / d, scale_columns(self.rows, d), self.row_lower, self.row_upper
        cost = None if self.cost is None else self.cost * d[self.n :]
        return ConvexSet(self.n, *linear, curved, cones, cost, self.labels)

    def lifted(self, most: float, columns: Sequence[Array]) -> "ConvexSet":
        """The bounds, rows and cones with one more variable, up to ``most``, and its column in each cone."""
        cones = tuple(
            c.mapped(widen(c.matrix, column)) for c, column in zip(self.cones, columns, strict=True)
        )
        lower, upper, rows = np.append(self.lower, -np.inf), np.append(self.upper, most), widen(self.rows)
        return ConvexSet(self.n, lower, upper, rows, self.row_lower, self.row_upper, cones=cones)

    def curved_values(self, z: Array) -> Array:
        return _joined([block.values(z) for block in self.curved])

    def curved_terms(self, z: Array) -> Array:
        return _joined([block.terms(z) for block in self.curved])

    def curved_jacobian(self, z: Array) -> Matrix:
        return stack([block.jacobian(z) for block in self.curved])

    def curved_hessian(self, z: Array, weights: Array) -> Matrix:
        total, first = None, 0
        for block in self.curved:
            part = block.hessian(z, weights[first : (first := first + block.count)])
            total = part if total is None else total + part
        return total


def _joined(parts: list[Array]) -> Array:
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0), *parts])


def widen(matrix: Matrix, column: Array | None = None) -> Matrix:
    column = np.zeros(matrix.shape[0]) if column is None else column
    if isinstance(matrix, np.ndarray):
        return np.column_stack([matrix, column])
    return sp.hstack([sp.csr_array(matrix), sp.csr_array(column[:, None])], format="csr")


def homogeneous(limits: Array) -> Array:
    """The limits that a ray of the set obeys: zero where they were finite."""
    return np.where(np.isinf(limits), limits, 0.0)


@dataclass(frozen=True)
class Multipliers:
    """Lagrange multipliers for a minimisation, in the order and scaling of one ``ConvexSet``.

    At a solution, gradient + bounds + rowsᵀ·rows + jacobianᵀ·curved − Σ matrixᵀ·cones = 0. A multiplier of a
    bound or row is positive on its upper side and negative on its lower one; ``curved`` is nonnegative, and
    ``cones`` lie in the dual cones.
    """

    bounds: Array
    rows: Array
    curved: Array
    cones: tuple[Array, ...] = ()


@dataclass(frozen=True)
class Ray:
    """Multipliers whose combination of the constraints no point within the bounds can meet."""

    multipliers: Multipliers
    at: Array
    """Where the curved rows are replaced by their tangents."""


class Geometry(Protocol):
    """What an objective may ask of the set, in order to place probes inside it."""

    @property
    def set(self) -> ConvexSet: ...

    @property
    def is_projected(self) -> bool:
        """Whether it is a large curved set with a closed-form projection."""

    def contains(self, z: Array) -> bool:
        """Whether the feasibility promise allows a call at z."""

    def settle(self, z: Array) -> Array | None:
        """A point that ``contains`` accepts, near a z that is nearly feasible; None if none is found."""

    def project(self, x: Array) -> Array:
        """The accepted point z whose first ``n`` entries are nearest to x. It may cost a conic solve."""

    def interior(self) -> Array:
        """An accepted point of the relative interior. The first call may cost a conic solve."""

    def inside_near(self, z: Array, lengths: Array) -> Array:
        """The same, or one that lies deeper inside as seen from z in these lengths."""

    def hull_normals(self) -> Matrix:
        """Rows N, maybe dependent, for the stated and implied equalities: N @ d = 0 along the set."""
