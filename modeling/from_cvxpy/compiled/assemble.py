"""Presolved rows as a ``ConvexSet``, and that set's multipliers as the rows' own."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, scale_rows
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Labels, Multipliers, Quadratics
from iarqp_con.modeling.from_cvxpy.compiled.rows import CONSTANT, Kind, Rows, Triplets, grouped, where
from iarqp_con.modeling.linear_set import LazyLabels, is_small, reconciled

CONE_KINDS = {getattr(Kind, kind.name): kind for kind in ConeKind}
MAX_BLOCKS = 100
"""Beyond this, cones of one kind and size share a block and a label, whichever constraints they come from."""


class Assembly:
    """``name(owner, column)`` is the label of a row, given its first variable."""

    def __init__(self, rows: Rows, name: Callable[[int, int], str]) -> None:
        self._rows, self._name = rows, name
        entries, offset = rows.matrix.where(rows.matrix.column != CONSTANT), rows.matrix.offset
        is_used = rows.cost != 0
        is_used[: rows.n] = is_used[entries.column] = True
        places, cost = is_used.cumsum() - 1, rows.cost[is_used]
        self._matrix = matrix = _as_matrix(entries, places[entries.column], len(cost))

        singles, is_equality = rows.singletons(), rows.kind == Kind.ZERO
        self._sides = [_Bounds(rows, places, rows.tightest(singles, side), side) for side in (1, -1)]
        low, high = self._sides
        is_exact = [(abs(side.factor) == 1) & ~rows.is_rounded[side.row] for side in self._sides]
        lower, upper = reconciled(low.value, high.value, ~(is_exact[0] & is_exact[1]), is_exact[0])
        is_linear = (rows.kind <= Kind.NONNEG) & (rows.weights.counts == 0)
        is_idle = (rows.matrix.lengths == 0) & np.where(is_equality, offset == 0, offset >= 0)
        self._linear = where(is_linear & ~is_idle & ~rows.mask(singles))
        self._curved = where(rows.weights.counts)
        self._cones = _cone_blocks(rows)

        row_upper = offset[self._linear]
        self.set = ConvexSet(
            n=rows.n,
            lower=lower,
            upper=upper,
            rows=-matrix[self._linear],
            row_lower=np.where(is_equality[self._linear], row_upper, -np.inf),
            row_upper=row_upper,
            curved=(self._quadratics(offset),) if len(self._curved) else (),
            cones=tuple(self._cone(block, offset) for block in self._cones),
            labels=Labels(
                lower=self._labels(self._sides[0].row),
                upper=self._labels(self._sides[1].row),
                rows=self._labels(self._linear),
                curved=self._labels(self._curved),
                cones=LazyLabels(len(self._cones), lambda i: self._block_label(self._cones[i])),
            ),
            cost=cost[rows.n :] if cost.any() else None,
        )

    def original_multipliers(self, x: Array, multipliers: Multipliers) -> Array:
        """The multipliers of the rows as they were compiled."""
        y = np.zeros(self._rows.count)
        for bounds in self._sides:
            active = ~(bounds.side * multipliers.bounds >= 0) & (bounds.row >= 0)
            y[bounds.row[active]] = -multipliers.bounds[active] / bounds.factor[active]
        y[self._linear], y[self._curved] = multipliers.rows, multipliers.curved
        for block, values in zip(self._cones, multipliers.cones, strict=True):
            y[block] = values
        return self._rows.original_multipliers(x, y)

    def _quadratics(self, offset: Array) -> Quadratics:
        group, squared, weights = self._rows.weights.take(self._curved).entries
        roots, linear = np.sqrt(weights), -self._matrix[self._curved]
        return Quadratics(
            scale_rows(self._matrix[squared], roots),
            roots * offset[squared],
            group,
            linear,
            offset[self._curved],
        )

    def _cone(self, block: Array, offset: Array) -> Cones:
        kind, size = self._rows.kind[block[0]], int(self._rows.cone_size[block[0]])
        exponents = self._rows.exponent[block].reshape(-1, size)[:, :-1] if kind == Kind.POWER else None
        return Cones(CONE_KINDS[kind], size, self._matrix[block], offset[block], exponents)

    def _labels(self, rows: Array) -> LazyLabels:
        return LazyLabels(len(rows), lambda i: self._label(rows[i]))

    def _label(self, row: int) -> str:
        if row < 0:
            return ""
        columns = self._rows.matrix.take(np.array([row])).column
        columns = columns[columns != CONSTANT]
        return self._name(self._rows.owner[row], columns[0] if len(columns) else -1)

    def _block_label(self, block: Array) -> str:
        firsts = block[np.unique(self._rows.owner[block], return_index=True)[1]]
        more = f" or one of {len(firsts) - 1} more cones like it" if len(firsts) > 1 else ""
        return self._label(firsts[0]) + more


def _as_matrix(entries: Triplets, columns: Array, width: int) -> Matrix:
    shape = entries.count, width
    if not is_small(*shape):
        return sp.csr_array((entries.value, columns.astype(np.int32), entries.starts.astype(np.int32)), shape)
    matrix = np.zeros(shape)
    matrix[entries.row, columns] = entries.value
    return matrix


class _Bounds:
    """The lower (side 1) or upper (side -1) bound of each variable, and the row that gives it, or -1."""

    def __init__(self, rows: Rows, places: Array, chosen: Array, side: int) -> None:
        columns, factors = rows.last_entries(chosen)
        offset, size = rows.matrix.offset[chosen], places[-1] + 1
        self.side, self.row, self.factor = side, np.full(size, -1), np.ones(size)
        self.value, columns, nearest = np.full(size, -side * np.inf), places[columns], -offset / factors + 0.0
        # The row must hold as it is computed: an entry of a symmetric matrix is a rounded multiple of x.
        outside = side * np.sign(factors) * (factors * nearest + offset) < 0
        nearest[outside] = np.nextafter(nearest[outside], side * np.inf)
        self.row[columns], self.factor[columns], self.value[columns] = chosen, factors, nearest


def _cone_blocks(rows: Rows) -> list[Array]:
    """The rows of each block: the cones of one kind and size, from one constraint."""
    members = where((rows.kind >= Kind.SECOND_ORDER) & (rows.kind <= Kind.POWER))
    if not len(members):
        return []
    shapes, owners = rows.kind[members] * 2**27 + rows.cone_size[members], rows.owner[rows.head[members]]
    order, firsts = grouped(shapes, owners)
    if len(firsts) > MAX_BLOCKS:
        order, firsts = grouped(shapes, 0 * owners)
    return np.split(members[order], firsts[1:])
