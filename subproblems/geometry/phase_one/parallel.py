"""Parallel rows that leave no room between them are one equality."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import ROUNDING

ALIKE = 8 * EPS  # entries of parallel rows agree to this, relative to each, once the common factor is out


@dataclass(frozen=True)
class Merging:
    """Row i of ``set`` stands for the old row tops[i] on its upper side, and for bottoms[i] on its lower."""

    set: ConvexSet
    tops: Array
    bottoms: Array
    kept: Array
    pivots: Array
    """For each old row, the entry by which it differs from those parallel to it."""

    def restore(self, duals: Duals) -> Duals:
        y, curved = np.split(duals.rows, [len(self.kept)])
        sources = np.where(y > 0, self.tops, self.bottoms)
        rows = np.zeros(len(self.pivots))
        rows[sources] = y * self.pivots[self.kept] / self.pivots[sources]
        return replace(duals, rows=np.append(rows, curved))


def merge_parallel(convex_set: ConvexSet) -> Merging | None:
    """None if there is nothing to merge, which a sort of one number for each row mostly shows."""
    rows, count = convex_set.rows, len(convex_set.row_lower)
    if count < 2:
        return None
    # Two irregular vectors, of which the positive one measures a row, and the other tells rows apart.
    steps = np.arange(1.0, convex_set.size + 1)
    sizes, marks = abs(rows) @ (1 + np.sqrt(steps + 0.5) % 1), rows @ (np.sqrt(3 * steps + 0.1) % 1 + 0.1)
    keys = np.abs(marks) / np.where(sizes > 0, sizes, np.nan)
    order = np.argsort(keys)
    is_near = np.diff(keys[order]) <= ROUNDING
    if not is_near.any():
        return None
    leaders = np.empty(count, int)
    leaders[order] = order[np.maximum.accumulate(np.where(np.append(False, is_near), 0, np.arange(count)))]
    matrix = sp.csr_array(rows, copy=True)
    matrix.eliminate_zeros()
    matrix.sort_indices()
    pivots = np.where(sizes > 0, np.append(matrix.data, 1.0)[matrix.indptr[:-1]], 1.0)
    matrix.data = matrix.data / np.repeat(pivots, np.diff(matrix.indptr))
    differs = (abs(matrix - matrix[leaders]) > ALIKE * abs(matrix)).sum(axis=1) > 0
    return _merged(convex_set, np.where(differs, np.arange(count), leaders), pivots)


def _merged(convex_set: ConvexSet, leaders: Array, pivots: Array) -> Merging | None:
    own, ratios = np.arange(len(leaders)), pivots[leaders] / pivots
    sides = convex_set.row_lower * ratios, convex_set.row_upper * ratios
    lower, upper = np.where(ratios > 0, sides, sides[::-1])
    tops, bottoms = own.copy(), own.copy()
    for best, limits in ((tops, upper), (bottoms, -lower)):
        order = np.lexsort((limits, leaders))
        groups, firsts = np.unique(leaders[order], return_index=True)
        best[groups] = order[firsts]
    width = upper[tops] - lower[bottoms]
    is_flat = np.isfinite(width) & (np.abs(width) <= ALIKE * np.abs(upper[tops])) & (leaders == own)
    kept = np.flatnonzero(~is_flat[leaders] | (leaders == own))
    if len(kept) == len(own):
        return None
    level = (upper[tops] + lower[bottoms]) / 2
    lower, upper = (
        np.where(is_flat, level, side)[kept] for side in (convex_set.row_lower, convex_set.row_upper)
    )
    merged = replace(convex_set, rows=convex_set.rows[kept], row_lower=lower, row_upper=upper)
    return Merging(
        merged, np.where(is_flat, tops, own)[kept], np.where(is_flat, bottoms, own)[kept], kept, pivots
    )
