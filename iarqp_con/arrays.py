"""Array types, and the few operations that must work on dense, sparse and implicit matrices alike."""

from math import inf
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.linalg.blas import dnrm2

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional ndarray or a ``csr_array``. A Hessian may also be a ``LinearOperator``."""

EPS = float(np.finfo(float).eps)
SMALL_WIDTH = 100
"""A matrix with no more columns than this, and no more entries than a square one, is kept dense."""


class ExtendedArray(np.ndarray):
    """The base of arrays with more attributes. What is computed from one is a plain array."""

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:  # type: ignore[override]
        return array[()] if return_scalar else np.asarray(array)

    def __repr__(self) -> str:
        return repr(np.asarray(self))


def norm(vector: Array) -> float:
    """The Euclidean norm, several times faster than NumPy's general one on short vectors."""
    squared = float(vector.dot(vector))
    return squared**0.5 if squared < inf else float(dnrm2(vector))  # which scales, and cannot overflow


def any_of(mask: Array) -> bool:
    """``mask.any()`` for an array of booleans, ten times faster on short ones."""
    return 1 in mask.tobytes()


def largest(array: Array) -> float:
    """The largest magnitude of an entry, or zero if there is none."""
    return float(np.maximum.reduce(abs(array), None, initial=0.0))


def is_explicit(matrix: Matrix) -> bool:
    """Whether the entries can be read, as opposed to products only."""
    return isinstance(matrix, np.ndarray) or sp.issparse(matrix)


def dense(matrix: Matrix) -> Array:
    """The matrix as an ndarray. An operator costs one product for each column."""
    if isinstance(matrix, np.ndarray):
        return matrix
    if sp.issparse(matrix):
        return matrix.toarray()
    return np.column_stack([matrix @ column for column in np.eye(matrix.shape[1])])


def triplets(matrix: Matrix) -> tuple[Array, Array, Array]:
    """The row, column and value of each stored entry, or of each nonzero of an ndarray."""
    if isinstance(matrix, np.ndarray):
        rows, columns = matrix.nonzero()
        return rows, columns, matrix[rows, columns]
    matrix = matrix.tocsr()
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)), matrix.indices, matrix.data


def stack(blocks: list[Matrix]) -> Matrix:
    """The blocks one above the other: dense if they all are, and sparse otherwise."""
    if len(blocks) == 1:
        return blocks[0]
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    return sp.vstack([sp.csr_array(block) for block in blocks], format="csr")


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    """diag(factors) @ matrix."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    matrix = sp.csr_array(matrix)
    return _with_entries(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    """matrix @ diag(factors)."""
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    matrix = sp.csr_array(matrix)
    return _with_entries(matrix, matrix.data * factors[matrix.indices])


def _with_entries(matrix: Matrix, entries: Array) -> Matrix:
    return sp.csr_array((entries, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)


def power_of_two(sizes: Array) -> Array:
    """The power of two just above each size, by which scaling is exact; 1 for a size of zero."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def row_norms(matrix: Matrix) -> Array:
    """The Euclidean norm of each row."""
    return np.sqrt(
        np.add.reduce(matrix * matrix, 1) if type(matrix) is np.ndarray else (matrix * matrix).sum(axis=1)
    )
