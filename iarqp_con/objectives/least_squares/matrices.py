"""What is needed of a Jacobian, whether it is dense, sparse or an operator."""

from collections.abc import Callable
from functools import cached_property, lru_cache

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dgeqrf

from iarqp_con.arrays import Array, Matrix, dense, is_explicit, scale_rows
from iarqp_con.operators import SymmetricOperator

SMALL, FEW_ENTRIES = 300, 10**6  # variables up to which J is factorised, and entries if it is sparse
ALWAYS_FORMED = 1000  # variables, up to which JᵀJ is small whatever J is
FILL = 200  # above them, JᵀJ is formed if that takes at most this many products for each entry of J
WIDE = 4  # and for a dense J, if it has at most this many columns for each row
SKETCHES = 8  # random products that estimate an operator's column norms, each to about a quarter


def column_norms(jacobian: Matrix, factors: Array | None = None) -> Array:
    """The norm of each column, with each row multiplied by its factor. For an operator it is an estimate."""
    if isinstance(jacobian, np.ndarray):
        squares = jacobian * jacobian
        return np.sqrt(np.add.reduce(squares) if factors is None else (factors * factors) @ squares)
    if sp.issparse(jacobian):
        rows = sp.csr_array(jacobian) if factors is None else scale_rows(jacobian, factors)
        return np.sqrt(np.bincount(rows.indices, rows.data * rows.data, rows.shape[1]))
    draws = np.random.default_rng(0).choice([-1.0, 1.0], (SKETCHES, jacobian.shape[0]))
    products = [jacobian.T @ (draw if factors is None else draw * factors) for draw in draws]
    return np.sqrt(np.mean(np.square(products), axis=0))


def term_sizes(jacobian: Matrix, x: Array, residuals: Array) -> Array:
    """About how large the terms are that make up each residual, and so what its rounding is relative to."""
    return np.abs(residuals) + (abs(jacobian) @ np.abs(x) if is_explicit(jacobian) else np.abs(jacobian @ x))


def triangle(jacobian: Matrix, weights: Array | None) -> Array | None:
    """The square R with RᵀR = Jᵀ diag(weights) J, by QR. None unless J is small and no weight is negative."""
    rows, n = jacobian.shape
    if n > SMALL or (type(jacobian) is not np.ndarray and rows * n > FEW_ENTRIES):
        return None
    if weights is not None and weights.min() < 0:
        return None
    root, entries = np.zeros((n, n)), dense(jacobian)
    root[:rows] = dgeqrf(entries if weights is None else entries * np.sqrt(weights)[:, None])[0][:n]
    return root * _upper(n)


@lru_cache(maxsize=4)
def _upper(n: int) -> Array:
    return np.triu(np.ones((n, n)))


def gram(jacobian: Matrix, weights: Array | None) -> Matrix:
    """Jᵀ diag(weights) J, as an operator where the matrix would be far larger than J."""
    rows, n = jacobian.shape
    if isinstance(jacobian, np.ndarray) and n <= max(ALWAYS_FORMED, WIDE * rows):
        product = jacobian.T @ (jacobian if weights is None else scale_rows(jacobian, weights))
        return product if weights is None else 0.5 * (product + product.T)
    if sp.issparse(jacobian):
        counts = np.diff(jacobian.indptr).astype(float)
        if n <= ALWAYS_FORMED or counts @ counts <= FILL * jacobian.nnz:
            weighted = jacobian if weights is None else scale_rows(jacobian, weights)
            return sp.csr_array(jacobian.T.tocsr() @ weighted)
    return Gram(jacobian, np.ones(rows) if weights is None else weights)


def weighted(jacobian: Matrix, factors: Array) -> Matrix:
    """With each row multiplied by its factor."""
    if is_explicit(jacobian):
        return scale_rows(jacobian, factors)
    return Products(jacobian.shape, lambda s: factors * (jacobian @ s), lambda v: jacobian.T @ (factors * v))


class Gram(SymmetricOperator):
    def __init__(self, jacobian: Matrix, weights: Array) -> None:
        transposed = jacobian.T
        super().__init__(jacobian.shape[1], lambda vector: transposed @ (weights * (jacobian @ vector)))
        self._jacobian, self._weights = jacobian, weights

    @cached_property
    def _diagonal(self) -> Array:
        return column_norms(self._jacobian, np.sqrt(np.abs(self._weights))) ** 2

    def diagonal(self) -> Array:
        return self._diagonal


class Products(sp.linalg.LinearOperator):
    """A Jacobian known by its products with flat vectors. No pickle holds it."""

    def __init__(
        self, shape: tuple[int, int], forward: Callable[[Array], Array], backward: Callable[[Array], Array]
    ) -> None:
        super().__init__(np.dtype(float), shape)
        self._forward, self._backward = forward, backward

    def _matvec(self, vector: Array) -> Array:
        return self._forward(np.array(vector, dtype=float).ravel())

    def _adjoint(self) -> "Products":
        return Products(self.shape[::-1], self._backward, self._forward)

    def _rmatvec(self, vector: Array) -> Array:
        return self.T @ vector

    _transpose = _adjoint

    def __deepcopy__(self, memo: object) -> "Products":
        return self

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return type(None), ()
