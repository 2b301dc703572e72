"""Conic constraints: their data, and membership of each cone and of its dual."""

from dataclasses import dataclass
from enum import Enum
from math import isqrt

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix


class ConeKind(Enum):
    """The conventions are Clarabel's."""

    SECOND_ORDER = "second-order"
    """(t, u) with ‖u‖ ≤ t."""
    SEMIDEFINITE = "semidefinite"
    """A matrix's upper triangle by columns, with √2 on the entries off the diagonal."""
    EXPONENTIAL = "exponential"
    """(x, y, z) with y exp(x / y) ≤ z and y ≥ 0."""
    POWER = "power"
    """(w, t) with |t| ≤ Π w_i^exponents_i and w ≥ 0."""


@dataclass(frozen=True)
class Cones:
    """``matrix @ z + offset``, cut into consecutive pieces of length ``size``, each of them in a cone."""

    kind: ConeKind
    size: int
    matrix: Matrix
    offset: Array
    exponents: Array | None = None
    """For power cones, one row of ``size - 1`` exponents for each piece."""

    @property
    def count(self) -> int:
        return len(self.offset) // self.size

    def slack(self, z: Array) -> Array:
        return self.matrix @ z + self.offset

    def terms(self, z: Array) -> Array:
        """For each piece, the size of the numbers that its slack is summed from."""
        sizes = abs(self.matrix) @ np.abs(z) + np.abs(self.offset)
        return np.linalg.norm(sizes.reshape(-1, self.size), axis=1)

    def axis(self) -> Array:
        """A vector well inside both the cones and their duals."""
        piece = np.zeros(self.size)
        if self.kind is ConeKind.SECOND_ORDER:
            piece[0] = 1.0
        elif self.kind is ConeKind.SEMIDEFINITE:
            piece = pack(np.eye(matrix_side(self.size)))
        elif self.kind is ConeKind.EXPONENTIAL:
            piece[:] = -1.0, 0.5, 1.25
        else:
            piece[:-1] = 1.0
        return np.tile(piece, self.count)

    def depth(self, slack: Array, dual: bool = False) -> Array:
        """For each piece, the largest t that keeps ``slack - t * axis`` in the cone, or in its dual."""
        pieces = slack.reshape(-1, self.size)
        if self.kind is ConeKind.SECOND_ORDER:
            return pieces[:, 0] - np.linalg.norm(pieces[:, 1:], axis=1)
        if self.kind is ConeKind.SEMIDEFINITE:
            return np.linalg.eigvalsh(unpack(pieces))[:, 0]
        axis = self.axis()[: self.size]
        bits = 5 if pieces.size <= 60 else 3 if pieces.size <= 600 else 1  # that each round settles
        width = 16.0 * np.abs(pieces).sum(axis=1)
        low, shares = -0.5 * width, np.arange(1.0, 2**bits)[:, None]
        for _ in range((round(-np.log2(EPS)) + 8) // bits):
            width = width / 2**bits
            inside = self._holds(pieces - (low + shares * width)[..., None] * axis, dual)
            low = low + width * inside.sum(axis=0)
        return low

    def _holds(self, pieces: Array, dual: bool) -> Array:
        with np.errstate(all="ignore"):
            if self.kind is ConeKind.EXPONENTIAL:
                x, y, z = pieces[..., 0], pieces[..., 1], pieces[..., 2]
                if dual:  # (u, v, w) is in the dual when (u - v, -u, w) is in the cone
                    x, y = x - y, -x
                return (y > 0) & (z > 0) & (x <= y * np.log(z / y))
            assert self.exponents is not None
            bases = pieces[..., :-1] / self.exponents if dual else pieces[..., :-1]
            mean = np.prod(bases**self.exponents, axis=-1)
            return (bases >= 0).all(axis=-1) & (np.abs(pieces[..., -1]) <= mean)


def matrix_side(size: int) -> int:
    """The side of the symmetric matrix whose triangle has ``size`` entries."""
    return isqrt(2 * size)


def pack(matrices: Array) -> Array:
    """Symmetric matrices (the last two axes) as vectors of the semidefinite cone."""
    rows, columns = np.tril_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1.0, 2**0.5)


def unpack(vectors: Array) -> Array:
    """The inverse of ``pack``."""
    side = matrix_side(vectors.shape[-1])
    rows, columns = np.tril_indices(side)
    matrices = np.empty((*vectors.shape[:-1], side, side))
    entries = vectors * np.where(rows == columns, 1.0, 0.5**0.5)
    matrices[..., rows, columns] = matrices[..., columns, rows] = entries
    return matrices
