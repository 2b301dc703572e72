"""A search for negative curvature within a polyhedral cone. To decide whether there is any is NP-hard.

Projected gradients on the unit sphere run from many starts at once, as the columns of one array.
"""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, is_explicit, row_norms, scale_rows
from iarqp_con.subproblems.backends.secular import estimated_norm
from iarqp_con.tolerances import TINY, TINY_ROOT

STARTS = 16  # of each sort: random ones, and the best pairs of edges
ROUNDS = 80  # with momentum, they resolve curvatures of a thousandth of the largest
PENALTIES = (3.0, 30.0, 300.0, 3000.0)  # on a broken row, relative to the largest curvature, in turn
SAME = 0.999  # two unit vectors with a larger product are one answer


def negative_directions(matrix: Matrix, signs: Array, rows: Matrix) -> Array:
    """Columns w with wᵀ matrix w < 0, signs · w ≥ 0 and, nearly, rows @ w ≤ 0. The most negative is first."""
    rng, size = np.random.default_rng(0), len(signs)
    units, count = np.ones(size), STARTS if is_explicit(matrix) else 2
    starts = rng.standard_normal((size, count)) ** 3  # heavy tails start near many different faces
    starts = np.where(signs[:, None] == 0, starts, np.abs(starts) * signs[:, None])
    if is_explicit(matrix):  # a cone keeps its shape in any units, and these balance the curvatures
        lengths = row_norms(matrix)
        units = 1 / np.sqrt(np.where(lengths > 0, lengths, lengths.max() or 1.0))
        matrix = scale_rows(scale_rows(matrix, units).T, units)
        starts = np.hstack([_best_pairs(sp.coo_array(matrix), signs), starts])
    crowding = 0.0
    if rows.shape[0]:
        rows = scale_rows(rows.T, units).T
        rows = scale_rows(rows, 1 / np.maximum(row_norms(rows), TINY_ROOT))
        crowding = estimated_norm(lambda v: rows.T @ (rows @ v), rng.standard_normal(size))
    w, largest = _unit(starts), estimated_norm(lambda v: matrix @ v, starts[:, -1])
    for penalty in PENALTIES if crowding else (0.0,):
        w = _descend(matrix, signs, rows, w, penalty * largest, 0.5 / (largest * (1 + penalty * crowding)))
    values = (w * (matrix @ w)).sum(axis=0) + penalty * largest * (np.maximum(rows @ w, 0) ** 2).sum(axis=0)
    w = w[:, np.argsort(values)[: np.count_nonzero(values < 0)]]
    return w[:, ~np.triu(w.T @ w > SAME, 1).any(axis=0)] * units[:, None]


def _descend(matrix: Matrix, signs: Array, rows: Matrix, w: Array, penalty: float, rate: float) -> Array:
    """Accelerated projected gradients. A column that would leave the cone altogether stays where it is."""
    last, signs = w, signs[:, None]
    for k in range(ROUNDS):
        ahead = w + (w - last) * (k / (k + 4))
        pull = matrix @ ahead
        if penalty:
            pull += rows.T @ (penalty * np.maximum(rows @ ahead, 0.0))
        moved = ahead - rate * pull
        moved *= moved * signs >= 0
        last, w = w, _unit(moved + TINY_ROOT * w)
    return w


def _best_pairs(matrix: sp.coo_array, signs: Array) -> Array:
    """The edges of least curvature, each mixed with the one that lowers it most."""
    diagonal, size = matrix.diagonal(), len(signs)
    helps = (matrix.row != matrix.col) & (matrix.data * signs[matrix.row] * signs[matrix.col] <= 0)
    first, second = (np.append(index[helps], np.arange(size)) for index in (matrix.row, matrix.col))
    coupling, gap = np.append(matrix.data[helps], np.zeros(size)), (diagonal[first] - diagonal[second]) / 2
    order = np.argsort(diagonal[second] + gap - np.hypot(gap, coupling), kind="stable")
    best = order[np.sort(np.unique(first[order], return_index=True)[1])[:STARTS]]
    first, second, turn = first[best], second[best], np.where(coupling[best] > 0, -1.0, 1.0)
    lead = np.where(signs[first] != 0, signs[first], np.where(signs[second] != 0, signs[second] * turn, 1.0))
    starts, columns = np.zeros((size, len(best))), np.arange(len(best))
    starts[second, columns] = lead * turn
    starts[first, columns] = lead
    return starts


def _unit(columns: Array) -> Array:
    return columns / np.maximum(np.sqrt((columns * columns).sum(axis=0)), TINY)
