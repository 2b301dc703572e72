"""A semidefinite matrix's upper triangle by columns, with √2 on the entries off the diagonal."""

from functools import lru_cache
from math import isqrt

import numpy as np
from scipy.linalg import qr

from iarqp_con.arrays import Array, Matrix
from iarqp_con.cones.shape import Shape
from iarqp_con.tolerances import TINY_ROOT


class Semidefinite(Shape):
    is_symmetric = True

    def axis(self) -> Array:
        return pack(np.eye(matrix_side(self.size)))

    def layout(self, count: int) -> tuple[str, list[int]]:
        return "psd", [matrix_side(self.size)] * count

    def tilts(self, logs: Array, frame: Matrix | None) -> Array:
        """D S D, for a diagonal D."""
        rows, columns, _ = _triangle(matrix_side(self.size))
        diagonal = logs[:, rows == columns]
        halves = np.round((diagonal.max(axis=1)[:, None] - diagonal) / 2)
        return halves[:, rows] + halves[:, columns]

    def depth(self, pieces: Array, dual: bool = False) -> Array:
        return np.linalg.eigvalsh(unpack(pieces))[:, 0]

    def vanishing(self, slacks: Array, duals: Array) -> Array:
        return np.count_nonzero(np.linalg.eigvalsh(unpack(slacks - duals)) < 0, axis=1)

    def local_face(self, index: int, slack: Array, dual: Array, count: int) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(unpack(slack))
        weights, turn = np.linalg.eigh(vectors[:, :count].T @ unpack(dual) @ vectors[:, :count])
        null = vectors[:, :count] @ turn
        curvatures = np.maximum(weights, 0.0)[:, None] / np.maximum(values[count:], TINY_ROOT)
        return _within(null), np.sqrt(curvatures).reshape(-1, 1) * _between(null, vectors[:, count:])

    def exposed(self, index: int, duals: Array, least: float) -> tuple[Array, Array, Array]:
        values, vectors = np.linalg.eigh(unpack(duals[index]))
        null = vectors[:, values > least]
        pivots, others = np.split(qr(null.T, mode="r", pivoting=True)[1], [null.shape[1]])
        # Once S @ null = 0, S is semidefinite if its rows and columns ``others`` are. That keeps it sparse.
        null, rest = null @ np.linalg.inv(null[pivots]), np.eye(len(values))[:, np.sort(others)]
        zero, kept = np.concatenate([_within(null), _between(null, rest)]), _within(rest)
        return (zero, kept, kept[:0]) if len(kept) == 1 else (zero, kept[:0], kept)


def matrix_side(size: int) -> int:
    """The side of the symmetric matrix whose triangle has ``size`` entries."""
    return isqrt(2 * size)


@lru_cache(16)
def _triangle(side: int) -> tuple[Array, Array, Array]:
    """The row, the column and the factor of each packed entry."""
    rows, columns = np.tril_indices(side)
    return rows, columns, np.where(rows == columns, 1.0, 2**0.5)


def pack(matrices: Array) -> Array:
    """Symmetric matrices (the last two axes) as vectors of the semidefinite cone."""
    rows, columns, factors = _triangle(matrices.shape[-1])
    return matrices[..., rows, columns] * factors


def unpack(vectors: Array) -> Array:
    """The inverse of ``pack``."""
    side = matrix_side(vectors.shape[-1])
    rows, columns, factors = _triangle(side)
    matrices = np.empty((*vectors.shape[:-1], side, side))
    matrices[..., rows, columns] = matrices[..., columns, rows] = vectors / factors
    return matrices


def _between(left: Array, right: Array) -> Array:
    """For each pair of columns (u, v), the packed form of (uvᵀ + vuᵀ) / √2."""
    products = np.einsum("ai,bj->ijab", left, right).reshape(-1, len(left), len(left))
    return pack(products + products.swapaxes(1, 2)) * 0.5**0.5


def _within(basis: Array) -> Array:
    """The orthonormal map from a packed S to the packed form of basisᵀ S basis."""
    rows, columns, factors = _triangle(basis.shape[1])
    pairs = _between(basis, basis)[rows * basis.shape[1] + columns]
    return pairs * (factors / 2**0.5)[:, None]
