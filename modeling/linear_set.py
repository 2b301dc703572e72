"""Bounds and linear rows as a front end reads them, and the set that they make."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import SMALL_WIDTH, Array, Matrix
from iarqp_con.convex_set import ConvexSet, Labels

INWARD = 4e-15
"""A bound that is worked out through a function is moved inside by this share, to cover its rounding."""
TOUCHING = 1e-13
"""Such a bound gives way to one that it crosses by no more than this share: sqrt(x) ≥ 2 meets x ≤ 4."""


@dataclass(slots=True)
class LazyLabels(Sequence[object]):
    """Names that are made only when a message asks for them."""

    length: int
    name: Callable[[int], object]

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: Any) -> Any:
        chosen = range(self.length)[index]
        return [self.name(i) for i in chosen] if isinstance(chosen, range) else self.name(chosen)


class LinearSet(NamedTuple):
    """A polyhedron whose rows on one variable have become bounds, and which row went where."""

    set: ConvexSet
    kept: Array
    """The given index of each row of ``set``."""
    lower_rows: dict[int, tuple[int, float]]
    """For a variable whose lower bound came from a row, that row's given index and its coefficient."""
    upper_rows: dict[int, tuple[int, float]]
    row_count: int
    """Of those that were given."""

    def multipliers(self, bounds: Array, kept: Array) -> tuple[Array, Array]:
        """From those of the set's bounds and rows, those of the bounds and rows that were given."""
        bounds, rows = bounds.copy(), np.zeros(self.row_count)
        rows[self.kept] = kept
        for sign, singletons in ((-1, self.lower_rows), (1, self.upper_rows)):
            for column, (row, coefficient) in singletons.items():
                if not sign * bounds[column] <= 0:
                    rows[row], bounds[column] = bounds[column] / coefficient, 0.0
        return bounds, rows


def is_small(height: int, width: int) -> bool:
    return width <= SMALL_WIDTH and height * width <= SMALL_WIDTH**2


def linear_set(
    bounds: tuple[Array, Array],
    rows: Matrix,
    row_bounds: tuple[Array, Array],
    bound_name: Callable[[str, int], object],
    row_name: Callable[[int], object],
) -> LinearSet:
    """The polyhedron. ``bound_name`` takes "lower" or "upper" and a variable's index."""
    (lower, upper), (row_lower, row_upper) = bounds, row_bounds
    lower_rows: dict[int, tuple[int, float]] = {}
    upper_rows: dict[int, tuple[int, float]] = {}
    kept = np.arange(len(row_lower))
    if singletons := _singletons(rows):
        lower, upper = lower.copy(), upper.copy()
        for row, column, coefficient in singletons:
            low, high = row_lower[row] / coefficient, row_upper[row] / coefficient
            if coefficient < 0:
                low, high = high, low
            if low >= lower[column] and low > -np.inf:
                lower[column], lower_rows[column] = low, (row, coefficient)
            if high <= upper[column] and high < np.inf:
                upper[column], upper_rows[column] = high, (row, coefficient)
        kept = np.delete(kept, [row for row, _, _ in singletons])
        rows, row_lower, row_upper = rows[kept], row_lower[kept], row_upper[kept]

    n = len(lower)
    labels = Labels(
        LazyLabels(n, lambda i: row_name(lower_rows[i][0]) if i in lower_rows else bound_name("lower", i)),
        LazyLabels(n, lambda i: row_name(upper_rows[i][0]) if i in upper_rows else bound_name("upper", i)),
        LazyLabels(len(kept), lambda i: row_name(int(kept[i]))),
    )
    polyhedron = ConvexSet(n, lower, upper, rows, row_lower, row_upper, labels=labels)
    return LinearSet(polyhedron, kept, lower_rows, upper_rows, len(row_bounds[0]))


def reconciled(lower: Array, upper: Array, may_move: Any, keeps_lower: Any) -> tuple[Array, Array]:
    """Bounds that cross only by rounding fix the variable, where one of them may move."""
    with np.errstate(invalid="ignore"):
        touching = may_move & (lower > upper) & (lower - upper < TOUCHING * abs(lower))
    fixed = np.where(keeps_lower, lower, upper)
    return np.where(touching, fixed, lower), np.where(touching, fixed, upper)


def _singletons(rows: Matrix) -> list[tuple[int, int, float]]:
    """(row, column, coefficient) where a row's only entry is a power of two, so that dividing is exact."""
    if not rows.shape[0]:
        return []
    if isinstance(rows, np.ndarray):
        (single,) = ((rows != 0).sum(axis=1) == 1).nonzero()
        if not len(single):
            return []
        columns = rows[single].nonzero()[1]
        entries = rows[single, columns]
    else:
        (single,) = (np.diff(rows.indptr) == 1).nonzero()
        columns, entries = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    exact = np.abs(np.frexp(entries)[0]) == 0.5
    return list(zip(single[exact].tolist(), columns[exact].tolist(), entries[exact].tolist(), strict=True))
