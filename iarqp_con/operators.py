"""Symmetric matrices known only through their products, and sums of matrices of any kind."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from iarqp_con.arrays import Array, Matrix, is_explicit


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


def congruence(matrix: Matrix, embedding: Matrix) -> Matrix:
    """embeddingᵀ @ matrix @ embedding, of the same kind as the matrix."""
    transposed = embedding.T
    if not is_explicit(matrix):
        return SymmetricOperator(embedding.shape[1], lambda s: transposed @ (matrix @ (embedding @ s)))
    product = transposed @ matrix @ embedding
    return sp.csr_array(product) if sp.issparse(product) else product
