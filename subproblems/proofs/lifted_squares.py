"""Squares under ⟨Y, S⟩ for a cone whose slack S holds auxiliary variables, which the δ-ball does not limit.

They hold wherever ⟨Y, S⟩ ≤ total, and are what proves order 2 at the kink of a norm, or along its curve.
"""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, dense, scale_rows
from iarqp_con.cones import ConeKind, Cones, pack, unpack

STRONG = 1e-6  # a dual's eigenvalues below this share of its largest are dropped, which is valid
LEAST_LENGTH = 1e-100  # a divisor whose square is still a float


def lifted_squares(
    cone: Cones, z: Array, dual: Array, delta: float, n: int, total: float
) -> tuple[Matrix, Array]:
    """Rows R and values r with ⟨Y, S(d)⟩ ≥ ‖r + R d‖², for second-order and semidefinite cones."""
    duals = dual.reshape(-1, cone.size)
    if cone.kind is ConeKind.SECOND_ORDER:
        return _second_order(cone, z, duals, delta, n, total)
    affine = np.column_stack([cone.slack(z), dense(cone.matrix)]).reshape(cone.count, cone.size, -1)
    parts = (_semidefinite(piece, y, total) for piece, y in zip(affine, duals, strict=True) if y.any())
    whole = np.concatenate([affine[0, :0], *parts])
    return whole[:, 1:], whole[:, 0]


def _semidefinite(piece: Array, y: Array, total: float) -> Array:
    """With Y ⪰ LLᵀ, ⟨Y, S⟩ is at least the trace of LᵀSL, and so at least its norm."""
    values, vectors = np.linalg.eigh(unpack(y))
    strong = values > STRONG * values[-1]
    root = vectors[:, strong] * np.sqrt(values[strong])
    return pack(root.T @ unpack(piece.T) @ root).T / total**0.5


def _second_order(
    cone: Cones, z: Array, duals: Array, delta: float, n: int, total: float
) -> tuple[Matrix, Array]:
    """For S = (t, u), Y = (a, b) and w the part of u across b: ⟨Y, S⟩ ≥ (a − ‖b‖)‖u‖ + ‖b‖‖w‖² / 2‖u‖.

    In each piece, the head's row takes the part of u along b, and the tail's rows take w.
    """
    size, slack, is_tail = cone.size, cone.slack(z), np.arange(cone.size) > 0
    pull = cone.norms(duals * is_tail)
    spare = np.maximum(duals[:, 0] - pull * (1 + 4 * size * EPS), 0.0)
    longest = np.divide(total, spare, out=np.full(cone.count, np.inf), where=spare > 0)
    reach = cone.norms(slack.reshape(-1, size) * is_tail) + delta * tail_norms(cone.matrix, size)
    is_lifted = (cone.magnitudes[:, n:].sum(axis=1).reshape(-1, size) * is_tail).any(axis=1)
    longest = np.maximum(np.where(is_lifted, longest, np.minimum(longest, reach)), LEAST_LENGTH)
    unit = duals * is_tail / np.where(pull > 0, pull, 1.0)[:, None]
    roots = np.sqrt((spare[:, None] + 0.5 * pull[:, None] * is_tail) / longest[:, None]).ravel()
    gather, spread = piece_sums(unit), piece_sums(~is_tail - unit).T
    tails = np.tile(1.0 * is_tail, cone.count)
    rows = scale_rows(scale_rows(cone.matrix, tails) + spread @ (gather @ cone.matrix), roots)
    values, used = roots * (tails * slack + spread @ (gather @ slack)), roots.nonzero()[0]
    return rows[used], values[used]


def tail_norms(matrix: Matrix, size: int) -> Array:
    """For each piece, the 2-norm of its rows after the first; if they are sparse, a bound on it."""
    if isinstance(matrix, np.ndarray):
        tails = matrix.reshape(-1, size, matrix.shape[1])[:, 1:]
        return np.linalg.norm(tails, 2, axis=(1, 2)) if tails.size else np.zeros(len(tails))
    entries, count = sp.coo_array(matrix), matrix.shape[0] // size
    sizes, pieces = np.abs(entries.data) * (entries.row % size > 0), (entries.row // size).astype(int)
    places = np.unique(pieces * matrix.shape[1] + entries.col, return_inverse=True)[1]
    discs = np.bincount(entries.row, sizes * np.bincount(places, sizes)[places], count * size)
    return np.sqrt(np.minimum(discs.reshape(-1, size).max(axis=1), np.bincount(pieces, sizes**2, count)))


def piece_sums(weights: Array) -> Matrix:
    """Row i adds up the entries of piece i, with its weights."""
    places = np.arange(weights.size + 1)
    return sp.csr_array((weights.ravel(), places[:-1], places[:: weights.shape[1]]))
