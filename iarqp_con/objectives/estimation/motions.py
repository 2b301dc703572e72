"""An orthonormal basis of the moves that equalities allow, which stays sparse however many they link.

The variables are halved again and again. A move within one part that no row reaching out of the part can see
is final, and the few others are handed up. Under one sum, that gives Haar's wavelets.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import block_diag, svd
from scipy.sparse.csgraph import reverse_cuthill_mckee

from iarqp_con.arrays import Array, Matrix, dense
from iarqp_con.memory import require
from iarqp_con.subproblems.backends.clock import halt_if_late

RANK_TOLERANCE = 1e-11  # a singular value of unit normals below this is zero
WHOLE, LEAF = 300, 64  # variables: up to the first they are never halved, and halving ends at the second
COPIES = 8  # of a dense block: the factorisation's, the basis, and the axes with their indices

Motions = tuple[Array, Array]
"""Some variables, and moves of those alone as columns."""


def motions(normals: Matrix, own: Array) -> list[Motions]:
    """Moves in the null space of unit ``normals``, whose ``own`` entries are orthonormal and span all."""
    width = normals.shape[1]
    if width > WHOLE and own.all():
        return _Halving(sp.csr_array(normals)).found
    _require(width * float(max(normals.shape)), width)
    basis = _split(dense(normals))[1]
    if not own.all():
        _, values, rotation = np.linalg.svd(basis[own], full_matrices=False)
        moves = values > RANK_TOLERANCE
        basis = basis @ rotation[moves].T / values[moves]
    return [(np.arange(width), basis)] if basis.size else []


def apart(group: Motions, is_held: Array) -> list[Motions]:
    """The moves that leave the held variables exactly where they are, and the others."""
    variables, basis = group
    if not (held := is_held[variables]).any():
        return [group]
    rows = basis[held]
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    off, along = _split(rows / np.where(lengths > 0, lengths, 1.0))
    parts = (variables[~held], basis[~held] @ along), (variables, basis @ off)
    return [part for part in parts if part[1].size]


class _Halving:
    def __init__(self, normals: Matrix) -> None:
        self._order = _neighbours_together(normals)
        rows = normals[:, self._order]
        self._firsts, self._lasts = (
            pick.reduceat(rows.indices, rows.indptr[:-1]) for pick in (np.minimum, np.maximum)
        )
        self._columns, self._entries = sp.csc_array(rows), 0
        self.found: list[Motions] = []
        self._handed_up(0, normals.shape[1])

    def _handed_up(self, start: int, end: int) -> Array:
        """The moves of these variables that keep the rows within them, and change one that reaches out."""
        middle, width = (start + end) // 2, end - start
        is_leaf = width <= LEAF
        parts = [np.eye(width)] if is_leaf else [self._handed_up(start, middle), self._handed_up(middle, end)]
        halt_if_late()
        block, count = self._columns[:, start:end], sum(part.shape[1] for part in parts)
        rows = np.unique(block.indices)
        first, last = self._firsts[rows], self._lasts[rows]
        reaches_out = (first < start) | (last >= end)
        is_closed = ~reaches_out & (is_leaf | ((first < middle) & (last >= middle)))
        height = int(np.count_nonzero(reaches_out | is_closed))
        _require(self._entries + count * float(max(width, height)), len(self._order))
        moves = block_diag(*parts)
        if is_closed.any():
            moves = moves @ _split(block[rows[is_closed]] @ moves)[1]
        halt_if_late()
        seen, unseen = _split(block[rows[reaches_out]] @ moves)
        if unseen.size:
            self.found.append((self._order[start:end], moves @ unseen))
            self._entries += width * unseen.shape[1]
        return moves @ seen


def _neighbours_together(normals: Matrix) -> Array:
    """An order of the variables in which most rows are short. Full rows are so in none, and have no say."""
    width = normals.shape[1]
    short = abs(normals[np.flatnonzero(np.diff(normals.indptr) <= 10 * width**0.5)])
    graph = sp.block_array([[None, short.T], [short, None]], format="csr")
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return order[order < width]


def _split(matrix: Array) -> tuple[Array, Array]:
    """Orthonormal columns that span the rows, and those that span the rest."""
    height, width = matrix.shape
    if not matrix.size:
        return np.empty((width, 0)), np.eye(width)
    left, values, right = svd(matrix, full_matrices=height < width)
    rank = np.count_nonzero(values > RANK_TOLERANCE * max(1.0, values[0]))
    span, rest = right[:rank].T, right[rank:].T
    # Refined once, each entry is right in its own units, however far those of the variables differ.
    return span, rest - span @ (left[:, :rank].T @ (matrix @ rest) / values[:rank, None])


def _require(entries: float, variables: int) -> None:
    what = f"The directions of finite differences, among {variables:,} variables that equalities link,"
    require(8 * COPIES * entries, what, "Supply the derivatives, or use iq.from_jax.")
