"""A polyhedron that a front end built itself, joined to a set that came from cvxpy."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Matrix, stack
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.modeling.linear_set import LazyLabels


def widened(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """With zeros for the auxiliary variables."""
    if matrix.shape != shape:
        matrix = sp.csr_array(matrix, copy=True)
        matrix.resize(shape)
    return matrix


def chained(first: Sequence[object], second: Sequence[object]) -> LazyLabels:
    """The labels one after the other, still lazily."""
    return LazyLabels(
        len(first) + len(second), lambda i: first[i] if i < len(first) else second[i - len(first)]
    )


def intersection(polyhedron: ConvexSet, other: ConvexSet) -> ConvexSet:
    """The polyhedron has no auxiliary variables. Its rows come first."""
    n, mine, theirs = polyhedron.n, polyhedron.labels, other.labels
    lower, upper = other.lower.copy(), other.upper.copy()
    lower[:n], upper[:n] = np.maximum(polyhedron.lower, lower[:n]), np.minimum(polyhedron.upper, upper[:n])
    labels = replace(
        theirs,
        lower=LazyLabels(
            other.size, lambda i: (mine if i < n and lower[i] == polyhedron.lower[i] else theirs).lower[i]
        ),
        upper=LazyLabels(
            other.size, lambda i: (mine if i < n and upper[i] == polyhedron.upper[i] else theirs).upper[i]
        ),
        rows=chained(mine.rows, theirs.rows),
    )
    return replace(
        other,
        lower=lower,
        upper=upper,
        rows=stack([widened(polyhedron.rows, (len(polyhedron.row_lower), other.size)), other.rows]),
        row_lower=np.concatenate([polyhedron.row_lower, other.row_lower]),
        row_upper=np.concatenate([polyhedron.row_upper, other.row_upper]),
        labels=labels,
    )


def shares(
    polyhedron: ConvexSet, other: ConvexSet, multipliers: Multipliers
) -> tuple[Multipliers, Multipliers]:
    """The intersection's multipliers, as those of its two parts."""
    n, count, bounds = polyhedron.n, len(polyhedron.row_lower), multipliers.bounds
    is_mine = np.where(
        bounds[:n] > 0, polyhedron.upper <= other.upper[:n], polyhedron.lower >= other.lower[:n]
    )
    mine = np.where(is_mine, bounds[:n], 0.0)
    rest = replace(multipliers, bounds=np.r_[bounds[:n] - mine, bounds[n:]], rows=multipliers.rows[count:])
    return Multipliers(mine, multipliers.rows[:count], np.empty(0)), rest
