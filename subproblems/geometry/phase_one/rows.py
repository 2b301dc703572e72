"""Bounds and rows in any scale: a point that meets them, the least change that allows one, or a ray.

Parallel rows that leave no slack between them are merged into one equality first.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, dense, row_norms, scale_columns, scale_rows, stack
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.backends.equilibration import column_units
from iarqp_con.subproblems.backends.linear import least_violation
from iarqp_con.subproblems.geometry.working_set import DENSE_ENTRIES, ConicView, Duals
from iarqp_con.tolerances import ROUNDING, TINY

EIGHTH_DIGIT = 1e-7  # the most that a row's limit is moved to reconcile it, relative to the row's data
EXACT_BITS = 20  # a coefficient with no more significant bits than this, such as 3 or 0.75, is exact
CHEAPEST = 1e-5  # the least cost of a change, relative to the greatest, that the simplex method still sees
PARALLEL = 1e-13  # rows at a smaller angle than this meet only through rounding
LEFTOVER = 1e-9  # an entry this small, relative to the move that left it, is zero
ROUNDS = 8  # each of which gains as many digits as the simplex method has
ALIKE = 8 * EPS  # entries of parallel rows agree to this, relative to each, once the common factor is out


def natural_sizes(convex_set: ConvexSet) -> Array:
    """For each variable, the size at which it weighs as much as the other terms of its constraints."""
    conic = ConicView(convex_set).set
    counts = [np.ones(len(conic.row_lower), int), *(np.full(cone.count, cone.size) for cone in conic.cones)]
    groups = np.repeat(np.arange(sum(map(len, counts))), np.concatenate(counts))
    matrix = stack([conic.rows, *(cone.matrix for cone in conic.cones)])
    constants = np.concatenate([_largest(conic.row_lower, conic.row_upper), *(c.offset for c in conic.cones)])
    sizes = column_units(matrix, constants, _largest(conic.lower, conic.upper), groups)
    widest = np.maximum(np.abs(conic.lower), np.abs(conic.upper))
    return np.where(widest > 0, np.minimum(sizes, widest), sizes)


def _largest(lower: Array, upper: Array) -> Array:
    """The size of the larger finite limit."""
    return np.nan_to_num(np.abs([lower, upper]), posinf=0.0).max(axis=0)


@dataclass(frozen=True)
class Attempt:
    z: Array
    multipliers: Array
    """Of the least violation. They are a ray, if that is not zero."""


def attempts(convex_set: ConvexSet, z: Array, sizes: Array, deadline: float) -> Iterator[Attempt]:
    """Points that miss the rows by ever less. Each round works in the units of what the last one left."""
    left = np.inf
    for _ in range(ROUNDS):
        z = convex_set.clip(z)
        local = _Local(convex_set, z, sizes)
        if not local.unit:
            yield Attempt(z, np.zeros(len(local.weights)))
        if not 0 < local.unit < 0.5 * left or (left < np.inf and monotonic() > deadline):
            return
        found = local.solve(np.ones(len(local.weights)), np.full(len(local.weights), np.inf), deadline)
        if found is None:
            return
        yield found
        z, left = found.z, local.unit


def meeting_point(convex_set: ConvexSet, last: Attempt, sizes: Array) -> Array | None:
    """Where the rows that seem to conflict meet, if they are only nearly dependent. That is far away."""
    local, rows = _Local(convex_set, last.z, sizes), np.flatnonzero(last.multipliers)
    columns = np.unique(local.matrix[rows].indices)
    if not 0 < len(rows) * len(columns) <= DENSE_ENTRIES / 10:
        return None
    sides = np.where(last.multipliers > 0, local.above, local.below)[rows]
    z, matrix = last.z.copy(), dense(local.matrix[rows][:, columns])
    z[columns] += local.columns[columns] * np.linalg.lstsq(matrix, np.nan_to_num(sides), PARALLEL)[0]
    return z


class _Local:
    """The rows as seen from z, equilibrated, and magnified until the largest violation is one."""

    def __init__(self, convex_set: ConvexSet, z: Array, sizes: Array) -> None:
        self.set, self.z = convex_set, z
        matrix = scale_columns(sp.csr_array(convex_set.rows), sizes * (convex_set.lower < convex_set.upper))
        self.weights = _inverse(row_norms(matrix))
        matrix = scale_rows(matrix, self.weights)
        gains = _inverse(row_norms(matrix.T))
        self.matrix, self.columns = scale_columns(matrix, gains), sizes * gains
        values, blur = convex_set.rows @ z, 4 * EPS * (abs(convex_set.rows) @ np.abs(z))
        sides = convex_set.row_lower - values, convex_set.row_upper - values
        self.below, self.above = (np.where(np.abs(side) <= blur, 0.0, side) * self.weights for side in sides)
        self.unit = float(np.maximum(self.below, -self.above).max(initial=0.0))

    def solve(self, costs: Array, most: Array, deadline: float) -> Attempt | None:
        lower, upper, steps = self.set.lower, self.set.upper, self.columns * self.unit
        sides = self.below / self.unit, self.above / self.unit
        bounds = (lower - self.z) / steps, (upper - self.z) / steps
        found = least_violation(self.matrix, sides, bounds, costs, most * self.weights / self.unit, deadline)
        if found is None:
            return None
        d, z = found[0], self.z + found[0] * steps
        z[np.abs(z) <= LEFTOVER * np.abs(d * steps)] = 0.0
        z = np.where(d <= bounds[0], lower, np.where(d >= bounds[1], upper, np.clip(z, lower, upper)))
        return Attempt(z, found[1] * self.weights)


def _inverse(sizes: Array) -> Array:
    return 1 / np.where(sizes > 0, sizes, 1.0)


@dataclass(frozen=True)
class Reconciliation:
    """``set`` has a limit of some rows moved by ``shifts``. Its multipliers are those of the set before."""

    set: ConvexSet
    shifts: Array

    @property
    def relative(self) -> float:
        """No less than the largest shift, relative to the terms that its row has where it binds."""
        limits = np.where(self.shifts > 0, self.set.row_upper, self.set.row_lower)
        shares = np.abs(self.shifts) / np.maximum(np.abs(limits), TINY)
        return min(float(shares.max()), EIGHTH_DIGIT)

    def restore(self, duals: Duals) -> Duals:
        return duals


def uncrossed(convex_set: ConvexSet) -> Reconciliation | None:
    """For rows whose own two limits cross."""
    lower, upper = convex_set.row_lower, convex_set.row_upper
    changes, data = np.where(lower > upper, (lower - upper) / 2, 0.0), _largest(lower, upper)
    if not (changes.any() and (changes <= EIGHTH_DIGIT * data).all()):
        return None
    lower = lower - changes
    moved = replace(convex_set, row_lower=lower, row_upper=np.where(changes > 0, lower, upper))
    return Reconciliation(moved, changes)


def reconcile(
    convex_set: ConvexSet, z: Array, sizes: Array, deadline: float
) -> tuple[Reconciliation, Array] | None:
    """The least sum of relative changes to the rows' limits that lets a point meet them, and that point.

    z is one of least violation. A row's data are its limit, and the terms whose coefficients look rounded.
    """
    local, lower, upper = _Local(convex_set, z, sizes), convex_set.row_lower, convex_set.row_upper
    values = convex_set.rows @ z
    rounded = abs(sp.csr_array(convex_set.rows))
    rounded.data *= _is_rounded(rounded.data)
    nearest = np.where(values - lower < upper - values, lower, upper)
    data = np.maximum(np.nan_to_num(np.abs(nearest), posinf=0.0), rounded @ np.abs(z))
    if not (local.unit and data.any()):
        return None
    costs = _inverse(data * local.weights) * (data > 0)
    costs = np.maximum(costs / costs.max(), CHEAPEST)
    if (found := local.solve(costs, EIGHTH_DIGIT * data, deadline)) is None:
        return None
    values, blur = convex_set.rows @ found.z, ROUNDING * (abs(convex_set.rows) @ np.abs(found.z))
    changes = np.maximum(np.maximum(lower - values, values - upper), 0.0)
    changes = np.where((changes > blur) & (data > 0), np.minimum(changes, EIGHTH_DIGIT * data), 0.0)
    is_equal, shifts = lower == upper, np.where(values > upper, changes, -changes)
    lower, upper = lower + shifts * (is_equal | (shifts < 0)), upper + shifts * (is_equal | (shifts > 0))
    moved = replace(convex_set, row_lower=lower, row_upper=upper)
    return (Reconciliation(moved, shifts), found.z) if changes.any() else None


def _is_rounded(entries: Array) -> Array:
    """Whether each number, however it was scaled by two, has so many digits that the last may be rounded."""
    return np.ldexp(np.frexp(entries)[0], EXACT_BITS) % 1 != 0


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
