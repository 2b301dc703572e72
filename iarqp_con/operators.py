"""Symmetric matrices known only through their products, and sums of matrices of any kind."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from iarqp_con.arrays import Array, Matrix, is_explicit, scale_columns, scale_rows


class SymmetricOperator(LinearOperator):
    """The matrix whose product with a flat vector is ``product``."""

    def __init__(self, size: int, product: Callable[[Array], Array]) -> None:
        super().__init__(np.dtype(float), (size, size))
        self._product = product

    def _matvec(self, vector: Array) -> Array:
        return self._product(np.asarray(vector, dtype=float).ravel())

    def _adjoint(self) -> "SymmetricOperator":
        return self

    _transpose = _adjoint

    def __matmul__(self, other: Matrix) -> Matrix:
        """SciPy's own checks cost more than most products with a vector do."""
        is_vector = isinstance(other, np.ndarray) and other.shape == self.shape[:1] and other.dtype == float
        return self._product(other) if is_vector else super().__matmul__(other)


class LowRank(SymmetricOperator):
    """diag(base) + factorsᵀ diag(signs) factors, which is positive definite. Each sign is 1 or −1."""

    def __init__(self, base: Array, factors: Array, signs: Array) -> None:
        super().__init__(len(base), lambda v: base * v + (signs * (factors @ v)) @ factors)
        self.base, self.factors, self.signs = base, factors, signs


def add(first: Matrix, second: Matrix) -> Matrix:
    """The sum: sparse if both are, and an operator if either is."""
    if is_explicit(first) and is_explicit(second):
        total = first + second
        return sp.csr_array(total) if sp.issparse(total) else total
    return SymmetricOperator(first.shape[0], lambda vector: first @ vector + second @ vector)


def in_units(matrix: Matrix, units: Array) -> Matrix:
    """diag(units) @ matrix @ diag(units), of the same kind as the matrix."""
    if is_explicit(matrix):
        return scale_rows(scale_columns(matrix, units), units)
    if isinstance(matrix, LowRank):
        return LowRank(matrix.base * units * units, matrix.factors * units, matrix.signs)
    return SymmetricOperator(len(units), lambda v: units * (matrix @ (units * v)))


def congruence(matrix: Matrix, embedding: Matrix) -> Matrix:
    """embeddingᵀ @ matrix @ embedding, of the same kind as the matrix."""
    transposed = embedding.T
    if not is_explicit(matrix):
        return SymmetricOperator(embedding.shape[1], lambda s: transposed @ (matrix @ (embedding @ s)))
    product = transposed @ matrix @ embedding
    return sp.csr_array(product) if sp.issparse(product) else product
