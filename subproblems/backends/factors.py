"""Dense and sparse factorisations. None can be interrupted, so none begins after the deadline."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from iarqp_con.arrays import Array, Matrix, triplets
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.subproblems.backends.fill import band_widths, fills_in, require_factors

DENSE_GRAM = 400  # rows, up to which a dense factorisation of their products is the faster
CROWDED = 50  # products of rows for each entry, past which the bordered matrix is the sparser
THIN = 8  # the same products for each entry, up to which they are all kept
FULL_ROWS = 50  # up to which a dense column for each of them is small beside the sparse factors
BOTH_FACTORS = 32  # bytes that SuperLU takes for an entry of L and its twin in U, with room to grow
PIVOT = 1e-3  # the least diagonal pivot, relative to its column


def cholesky(matrix: Array, shift: Array | float = 0.0) -> Array | None:
    """The lower L with LLᵀ = matrix + diag(shift), or None unless that is positive definite."""
    if not matrix.size:
        return matrix
    halt_if_late(matrix.size)
    shifted = matrix.copy()
    shifted.ravel()[:: matrix.shape[0] + 1] += shift
    factor, failed = lapack.dpotrf(shifted, lower=True, overwrite_a=True)
    return None if failed else factor


def solve_cholesky(factor: Array, target: Array, half: bool = False) -> Array:
    """(LLᵀ)⁻¹ target, or with ``half`` L⁻¹ target."""
    return (lapack.dtrtrs if half else lapack.dpotrs)(factor, target, lower=True)[0]


def lu_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Solves with a dense or sparse matrix that is not definite. LinAlgError if it is singular."""
    if isinstance(matrix, np.ndarray):
        factors, pivots, failed = lapack.dgetrf(matrix)
        if failed:
            raise np.linalg.LinAlgError("the matrix is singular")
        return lambda target: lapack.dgetrs(factors, pivots, target)[0]
    try:
        return splu(sp.csc_array(matrix)).solve
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def split_space(rows: Array, least: float) -> tuple[Array, Array, Array]:
    """By pivoted QR: the rows independent beyond ``least``, their pseudo-inverse, and a null basis."""
    halt_if_late(rows.size)
    packed, order, reflectors, _, _ = lapack.dgeqp3(rows.T)
    rank = (abs(packed.diagonal()) > least).nonzero()[0].size
    square = np.zeros((rows.shape[1],) * 2, order="F")
    square[:, : len(reflectors)] = packed[:, : len(reflectors)]
    q = lapack.dorgqr(square, reflectors)[0]
    inverse = lapack.dtrtrs(packed[:rank, :rank], q[:, :rank].T)[0].T if rank else q[:, :0]
    return order[:rank] - 1, inverse, q[:, rank:]


def gram_solver(block: Matrix, shift: float) -> Callable[[Array], Array]:
    """Solves with block @ blockᵀ + shift·I, without forming a product that a full column makes dense."""
    count, width = block.shape
    if isinstance(block, np.ndarray):
        return dense_solver(block @ block.T, shift)
    crowding = np.bincount(block.indices, minlength=1)
    if crowding.max() <= 1:  # no two rows share a variable, as in a product of simplices
        diagonal = np.bincount(triplets(block)[0], block.data**2, count) + shift
        return lambda target: target / diagonal
    halt_if_late(count**2 + block.nnz)
    if count <= DENSE_GRAM:
        return dense_solver(block @ block.T, shift)
    if (crowding.astype(float) ** 2).sum() <= CROWDED * block.nnz:
        gram = sp.csr_array(block @ block.T)
        if fills_in(gram):
            with suppress(np.linalg.LinAlgError):  # rounding made a pivot negative, which LDLᵀ can bear
                return dense_solver(gram, shift)
        return _sparse_solver(sp.csr_array(gram + shift * sp.eye_array(count)))
    bordered = sp.block_array([[-sp.eye_array(width), block.T], [block, shift * sp.eye_array(count)]])
    require_factors(bordered, BOTH_FACTORS)
    factors = splu(bordered.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=PIVOT)
    return lambda target: factors.solve(np.concatenate([np.zeros(width), target]))[width:]


def column_squares(block: Matrix) -> Matrix | None:
    """Each column's outer product as a flat column, if those are sparse and their sum is kept dense."""
    columns, count = sp.csc_array(block), block.shape[0]
    heights = np.diff(columns.indptr).astype(int)
    if count > DENSE_GRAM or heights @ heights > THIN * block.nnz:
        return None
    starts = np.append(0, np.cumsum(heights**2))
    owners = np.repeat(np.arange(len(heights)), heights**2)
    within = np.arange(starts[-1]) - starts[owners]
    first, second = np.divmod(within, heights[owners]) + columns.indptr[owners]
    places = columns.indices[first] * count + columns.indices[second]
    products = columns.data[first] * columns.data[second]
    return sp.csc_array((products, places, starts), (count**2, len(heights)))


def dense_solver(gram: Matrix, shift: float) -> Callable[[Array], Array]:
    matrix = gram.T if isinstance(gram, np.ndarray) else gram.toarray(order="F")
    matrix.flat[:: len(matrix) + 1] += shift
    factor, failed = lapack.dpotrf(matrix, lower=True, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("the rows' products are not definite")
    return partial(solve_cholesky, factor)


def _sparse_solver(matrix: Matrix) -> Callable[[Array], Array]:
    """Full rows are eliminated last, by hand: SuperLU's ordering takes quadratic time over them."""
    is_full = _is_full(matrix)
    if not 0 < np.count_nonzero(is_full) <= FULL_ROWS:
        return symmetric_factors(matrix).solve
    thin, full = np.flatnonzero(~is_full), np.flatnonzero(is_full)
    inner, border = symmetric_factors(matrix[thin][:, thin]), matrix[full][:, thin]
    reach = inner.solve(border.T.toarray())
    corner = symmetric_factors(sp.csr_array(matrix[full][:, full].toarray() - border @ reach))

    def solve(target: Array) -> Array:
        answer, part = np.empty(target.shape), inner.solve(target[thin])
        answer[full] = corner.solve(target[full] - border @ part)
        answer[thin] = part - reach @ answer[full]
        return answer

    return solve


def _is_full(matrix: Matrix) -> Array:
    return np.diff(matrix.indptr) > 10 * matrix.shape[0] ** 0.5


def symmetric_factors(matrix: Matrix) -> "sp.linalg.SuperLU":
    """LDLᵀ as SuperLU's L and U, in a fill-reducing order. The pivots are diagonal unless one is zero."""
    halt_if_late(matrix.nnz)
    require_factors(matrix, BOTH_FACTORS)
    try:
        return splu(
            sp.csc_array(matrix),
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            panel_size=4,
            options={"SymmetricMode": True},
        )
    except RuntimeError as error:
        raise np.linalg.LinAlgError(str(error)) from error


def banded_work(matrix: Matrix) -> float:
    """The operations of a banded factorisation, with full rows last: more than a sparse one needs."""
    thin = np.flatnonzero(~_is_full(matrix))
    full = matrix.shape[0] - len(thin)
    widths = band_widths(matrix[thin][:, thin] if full else matrix)
    return float(((widths + full) ** 2).sum() + full**3)
