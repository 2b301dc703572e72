"""How large a sparse factorisation will be, from the pattern alone and before anything is allocated."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from iarqp_con.arrays import Array, Matrix
from iarqp_con.memory import allowance, fits, require

ENTRY = 16  # bytes for an entry of a triangular factor, with its index
FULL = 0.1  # the share of a triangle from which a dense factorisation is faster than SuperLU's


def factor_bytes(matrix: Matrix, entry: float = ENTRY) -> float:
    """For a symmetric pattern. It is only a bound, and a quick one, if that bound fits in memory."""
    order = matrix.shape[0]
    if fits(bound := entry * order**2 / 2):
        return bound
    return entry * _entries_unless_under(matrix, allowance() / entry)


def fills_in(matrix: Matrix) -> bool:
    """Whether the factor of a symmetric pattern is so full that it is better made dense, and fits so."""
    order = matrix.shape[0]
    limit = FULL * order**2 / 2
    return fits(ENTRY * order**2) and _entries_unless_under(matrix, limit) > limit


def _entries_unless_under(matrix: Matrix, limit: float) -> float:
    """The factor's entries; or a band that holds them, which is quicker to find, if it meets ``limit``."""
    matrix, order = sp.csr_array(matrix), matrix.shape[0]
    if (band := order + float(band_widths(matrix, reorders=False).sum())) > limit:
        band = order + float(band_widths(matrix).sum())
    return band if band <= limit else factor_entries(matrix)


def band_widths(matrix: Matrix, reorders: bool = True) -> Array:
    """How far left of the diagonal each row starts, in the reverse Cuthill-McKee order or in its own."""
    places, rows = np.arange(matrix.shape[0]), np.flatnonzero(np.diff(matrix.indptr))
    if reorders and len(rows):
        places = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    firsts = places.copy()
    firsts[rows] = np.minimum.reduceat(places[matrix.indices], matrix.indptr[rows])
    return np.maximum(places - firsts, 0.0)


def require_factors(matrix: Matrix, entry: float = ENTRY) -> None:
    require(
        factor_bytes(matrix, entry),
        f"The factors of a sparse matrix of order {matrix.shape[0]:,}, from the constraints and the Hessian,",
        "Use fewer rows, or rows that each link nearby variables; or give hessp in place of the Hessian.",
    )


def factor_entries(matrix: Matrix) -> float:
    """The entries of the Cholesky factor of a symmetric pattern, in the approximate minimum degree order.

    Row i of the factor is the part of the elimination tree that joins i to the entries of row i of the matrix
    (Liu, 1990). Taken in preorder, each entry adds its path up to its common ancestor with the one before.
    """
    order = matrix.shape[0]
    pattern = sp.csr_array(sp.csr_array(matrix).astype(bool) + sp.eye_array(order, dtype=bool))
    chosen = np.array(_sparsity(pattern).amd())
    pattern = pattern[chosen][:, chosen]
    places, depths = _preorder(_sparsity(pattern).etree())
    lower = sp.csr_array(sp.tril(pattern))
    lower = sp.csr_array((lower.data, places[lower.indices], lower.indptr), lower.shape)
    lower.sort_indices()
    is_later = np.ones(lower.nnz, bool)
    is_later[lower.indptr[:-1]] = False  # each row starts with its diagonal, the root of its part
    before, after = lower.indices[:-1][is_later[1:]], lower.indices[is_later]
    ancestors = _least_between(depths, before + 1, after) - 1
    return order + float((depths[after] - ancestors).sum())


def _sparsity(pattern: Matrix) -> Any:
    import casadi as ca

    pattern.sort_indices()
    order = int(pattern.shape[0])
    return ca.Sparsity(order, order, pattern.indptr.tolist(), pattern.indices.tolist())


def _preorder(parents: list[int]) -> tuple[Array, Array]:
    """The place of each node of a forest, and the depth at each place. A parent follows its children."""
    count = len(parents)
    sizes, places, depths, vacant = [1] * (count + 1), [0] * count, [0] * (count + 1), [0] * (count + 1)
    for node, parent in enumerate(parents):  # a root's parent is -1, the spare last entry
        sizes[parent] += sizes[node]
    for node in reversed(range(count)):
        parent = parents[node]
        places[node], depths[node] = vacant[parent], depths[parent] + 1
        vacant[node], vacant[parent] = vacant[parent] + 1, vacant[parent] + sizes[node]
    return np.array(places), np.array(depths[:count])[np.argsort(places)]


def _least_between(values: Array, firsts: Array, lasts: Array) -> Array:
    """min(values[first : last + 1]) for each pair, from two overlapping spans of a power-of-2 length."""
    levels, least = np.frexp(lasts - firsts + 1)[1] - 1, np.empty(len(firsts), int)
    for level in range(levels.max(initial=-1) + 1):
        span, chosen = 1 << level, levels == level
        least[chosen] = np.minimum(values[firsts[chosen]], values[lasts[chosen] - span + 1])
        values = np.minimum(values[:-span], values[span:])
    return least
