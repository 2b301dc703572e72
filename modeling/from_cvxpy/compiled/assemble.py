"""Presolved rows as a ``ConvexSet``, and that set's multipliers as the rows' own."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, scale_rows
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Labels, Multipliers, Quadratics
from iarqp_con.modeling.from_cvxpy.compiled.conic import Kind
from iarqp_con.modeling.from_cvxpy.compiled.rows import Rows
from iarqp_con.modeling.linear_set import LazyLabels, reconciled

MAX_BLOCKS = 100
"""Beyond this, cones of one kind and size share a block and a label, whichever constraints they come from."""


class Assembly:
    """``name(owner, column)`` is the label of a row, given its first variable."""

    def __init__(self, rows: Rows, name: Callable[[int, int], str]) -> None:
        self._rows, self._name = rows, name
        used = np.union1d(rows.matrix.indices, np.flatnonzero(rows.cost))
        used = np.r_[np.arange(rows.n), used[(used >= rows.n) & (used < len(rows.cost) - 1)]]
        matrix, offset, cost = sp.csr_array(rows.matrix[:, used]), rows.offset, rows.cost[used]
        matrix.sort_indices()
        self._matrix = matrix

        singles, is_equality = rows.singletons(), rows.kind == Kind.ZERO
        self._sides = [_Bounds(matrix, offset, rows.tightest(singles, side), side) for side in (1, -1)]
        low, high = self._sides
        is_exact = [(abs(side.factor) == 1) & ~rows.is_rounded[side.row] for side in self._sides]
        lower, upper = reconciled(low.value, high.value, ~(is_exact[0] & is_exact[1]), is_exact[0])
        is_linear = (rows.kind <= Kind.NONNEG) & (rows.square_counts == 0)
        is_idle = (rows.lengths == 0) & np.where(is_equality, offset == 0, offset >= 0)
        self._linear = np.flatnonzero(is_linear & ~is_idle & ~rows.mask(singles))
        self._curved = np.flatnonzero(rows.square_counts)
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
        weights = self._rows.weights[self._curved].tocoo()
        roots = np.sqrt(weights.data)
        return Quadratics(
            factor=scale_rows(self._matrix[weights.col], roots),
            offset=roots * offset[weights.col],
            group=weights.row.astype(int),
            linear=-self._matrix[self._curved],
            bound=offset[self._curved],
        )

    def _cone(self, block: Array, offset: Array) -> Cones:
        kind, size = Kind(self._rows.kind[block[0]]), int(self._rows.cone_size[block[0]])
        exponents = self._rows.exponent[block].reshape(-1, size)[:, :-1] if kind is Kind.POWER else None
        return Cones(ConeKind[kind.name], size, self._matrix[block], offset[block], exponents)

    def _labels(self, rows: Array) -> LazyLabels:
        return LazyLabels(len(rows), lambda i: self._label(rows[i]))

    def _label(self, row: int) -> str:
        if row < 0:
            return ""
        columns = self._matrix[[row]].indices
        return self._name(self._rows.owner[row], columns[0] if len(columns) else -1)

    def _block_label(self, block: Array) -> str:
        firsts = block[np.unique(self._rows.owner[block], return_index=True)[1]]
        more = f" or one of {len(firsts) - 1} more cones like it" if len(firsts) > 1 else ""
        return self._label(firsts[0]) + more


class _Bounds:
    """The lower (side 1) or upper (side -1) bound of each variable, and the row that gives it, or -1."""

    def __init__(self, matrix: Matrix, offset: Array, rows: Array, side: int) -> None:
        singles, size = matrix[rows], matrix.shape[1]
        self.side, self.row, self.factor = side, np.full(size, -1), np.ones(size)
        self.row[singles.indices], self.factor[singles.indices] = rows, singles.data
        nearest = -offset[rows] / singles.data + 0.0
        # The row must hold as it is computed: an entry of a symmetric matrix is a rounded multiple of x.
        outside = side * np.sign(singles.data) * (singles.data * nearest + offset[rows]) < 0
        self.value = np.full(size, -side * np.inf)
        self.value[singles.indices] = np.where(outside, np.nextafter(nearest, side * np.inf), nearest)


def _cone_blocks(rows: Rows) -> list[Array]:
    """The rows of each block: the cones of one kind and size, from one constraint."""
    members = np.flatnonzero((rows.kind >= Kind.SECOND_ORDER) & (rows.kind <= Kind.POWER))
    if not len(members):
        return []
    keys = np.column_stack([rows.kind, rows.cone_size, rows.owner[rows.head]])[members]
    block = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if block.max() >= MAX_BLOCKS:
        block = np.unique(keys[:, :2], axis=0, return_inverse=True)[1].ravel()
    return np.split(members[np.argsort(block, kind="stable")], np.cumsum(np.bincount(block))[:-1])
