"""Two sets over the same x, such as a front end's polyhedron and what came from cvxpy, joined into one."""

from collections.abc import Sequence
from dataclasses import fields, is_dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, stack
from iarqp_con.convex_set import ConvexSet, Labels, Multipliers, Quadratics
from iarqp_con.modeling.linear_set import LazyLabels, is_small, reconciled


def widened(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """With zeros for the auxiliary variables."""
    if matrix.shape == shape:
        return matrix
    if isinstance(matrix, np.ndarray) and is_small(*shape):
        wide = np.zeros(shape)
        wide[: len(matrix), : matrix.shape[1]] = matrix
        return wide
    matrix = sp.csr_array(matrix, copy=True)
    matrix.resize(shape)
    return matrix


def are_same(first: Any, second: Any) -> bool:
    """Whether two sets, or parts of them, hold the same numbers."""
    if first is second or isinstance(first, Labels):
        return True
    if type(first) is not type(second):
        return False
    if is_dataclass(first):
        return all(are_same(getattr(first, one.name), getattr(second, one.name)) for one in fields(first))
    if isinstance(first, tuple):
        return len(first) == len(second) and all(map(are_same, first, second))
    if sp.issparse(first):
        return first.shape == second.shape and not (first != second).nnz
    return np.array_equal(first, second)


def chained(first: Sequence[object], second: Sequence[object]) -> LazyLabels:
    """The labels one after the other, still lazily."""
    return LazyLabels(
        len(first) + len(second), lambda i: first[i] if i < len(first) else second[i - len(first)]
    )


def intersection(first: ConvexSet, second: ConvexSet) -> ConvexSet:
    """The first set's auxiliary variables, rows and blocks come first."""
    size = first.size + second.size - first.n
    one, other = _spread(first, first.n, size), _spread(second, first.size, size)
    lower, upper = np.maximum(one.lower, other.lower), np.minimum(one.upper, other.upper)

    def bound_labels(side: str, is_first: Array) -> LazyLabels:
        def label(i: int) -> object:
            if i < first.size and is_first[i]:
                return getattr(first.labels, side)[i]
            return getattr(second.labels, side)[i if i < first.n else i - first.size + first.n]

        return LazyLabels(size, label)

    costs = [part.cost for part in (one, other) if part.cost is not None]
    is_first = lower == one.lower, upper == one.upper
    lower, upper = reconciled(lower, upper, is_first[0] != is_first[1], is_first[0])
    return replace(
        first,
        lower=lower,
        upper=upper,
        rows=stack([one.rows, other.rows]) if len(other.row_lower) else one.rows,
        row_lower=np.concatenate([one.row_lower, other.row_lower]),
        row_upper=np.concatenate([one.row_upper, other.row_upper]),
        curved=one.curved + other.curved,
        cones=one.cones + other.cones,
        cost=np.sum(costs, axis=0) if costs else None,
        labels=Labels(
            bound_labels("lower", is_first[0]),
            bound_labels("upper", is_first[1]),
            chained(first.labels.rows, second.labels.rows),
            chained(first.labels.curved, second.labels.curved),
            chained(first.labels.cones, second.labels.cones),
        ),
    )


def _spread(part: ConvexSet, start: int, size: int) -> ConvexSet:
    """The same set among ``size`` variables, of which its auxiliary ones begin at ``start``."""
    if part.size == size:
        return part
    places = np.r_[: part.n, start : start + part.size - part.n]

    def moved(matrix: Matrix) -> Matrix:
        if start == part.n:
            return widened(matrix, (matrix.shape[0], size))
        rows = sp.csr_array(matrix)
        return sp.csr_array((rows.data, places[rows.indices], rows.indptr), (rows.shape[0], size))

    lower, upper, cost = np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size)
    lower[places], upper[places] = part.lower, part.upper
    cost[places[part.n :]] = 0.0 if part.cost is None else part.cost
    return replace(
        part,
        lower=lower,
        upper=upper,
        rows=moved(part.rows),
        curved=tuple(  # any other block reads only x
            replace(b, factor=moved(b.factor), linear=moved(b.linear)) if isinstance(b, Quadratics) else b
            for b in part.curved
        ),
        cones=tuple(cone.mapped(moved(cone.matrix)) for cone in part.cones),
        cost=None if part.cost is None else cost[part.n :],
    )


def shares(
    first: ConvexSet, second: ConvexSet, multipliers: Multipliers, ties_to_second: bool = False
) -> tuple[Multipliers, Multipliers]:
    """The intersection's multipliers, as those of its two parts. A NaN goes to the second's bound, if any."""
    n, bounds, rows, curved = first.n, multipliers.bounds, multipliers.rows, multipliers.curved
    is_tighter, lower, upper = (
        np.less if ties_to_second else np.less_equal,
        second.lower[:n],
        second.upper[:n],
    )
    has_upper = is_tighter(first.upper[:n], upper) | (upper == np.inf)
    has_lower = is_tighter(lower, first.lower[:n]) | (lower == -np.inf)
    is_first = np.where(bounds[:n] > 0, has_upper, has_lower & (has_upper | ~np.isnan(bounds[:n])))
    mine = np.append(np.where(is_first, bounds[:n], 0.0), bounds[n : first.size])
    theirs = np.append(np.where(is_first, 0.0, bounds[:n]), bounds[first.size :])
    row, block, cone = len(first.row_lower), first.curved_count, len(first.cones)
    return (
        Multipliers(mine, rows[:row], curved[:block], multipliers.cones[:cone]),
        Multipliers(theirs, rows[row:], curved[block:], multipliers.cones[cone:]),
    )


def ray_parts(convex_set: ConvexSet, multipliers: Multipliers) -> list[Multipliers]:
    """Multipliers that add up to a proof of emptiness. Crossed bounds need two, one for each bound."""
    crossed = np.flatnonzero(convex_set.lower > convex_set.upper)
    if not len(crossed):
        return [multipliers]
    unit = (np.arange(convex_set.size) == crossed[0]).astype(float)
    rows, curved = np.zeros(len(convex_set.row_lower)), np.zeros(convex_set.curved_count)
    cones = tuple(np.zeros(len(cone.offset)) for cone in convex_set.cones)
    return [Multipliers(sign * unit, rows, curved, cones) for sign in (1.0, -1.0)]
