"""A face of the set: some variables held where they are, and some rows held as equalities."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from scipy.linalg import svd

from iarqp_con.arrays import Array, Matrix, dense, row_norms
from iarqp_con.subproblems.backends.factors import gram_solver, split_space
from iarqp_con.tolerances import TINY, TINY_ROOT

UNSEEN = 1e-9  # a unit displacement with less than this in the user's variables moves only auxiliary ones
DAMPING = 1e-13  # on the products of unit rows, against dependent ones
DEPENDENT = 1e-11
"""A row of unit length counts as dependent when less than this is left of it."""


class Face(ABC):
    """The displacements d with d[~free] = 0 and matrix[rows] @ d = 0."""

    def __init__(self, matrix: Matrix, free: Array, rows: Array) -> None:
        self.free, self.rows = free, rows
        self.count = matrix.shape[0]
        self.is_degenerate = False
        """Whether the rows may depend on each other, so that their multipliers are not unique."""

    @abstractmethod
    def correction(self, change: Array) -> Array:
        """The shortest d with d[~free] = 0 that changes the face's rows by ``change``."""

    @abstractmethod
    def multipliers(self, gradient: Array) -> Array:
        """The y, one for every row of the set, that makes gradient + matrixᵀy least on the free variables."""

    @abstractmethod
    def tangent(self, vector: Array) -> Array:
        """The projection onto the face's displacements."""


class DenseFace(Face):
    """By a QR factorisation with pivoting."""

    def __init__(self, matrix: Matrix, free: Array, rows: Array, n: int) -> None:
        super().__init__(matrix, free, rows)
        self.n, self.indices, self.independent = n, free.nonzero()[0], rows[:0]
        self._inverse = np.zeros((free.size, rows.size))
        self._null: Array | None = None
        self._basis: Array | None = None
        if rows.size and self.indices.size:
            block = dense(matrix[rows])
            lengths = np.maximum(row_norms(block), TINY)
            self.independent, inverse, null = split_space(block[:, free] / lengths[:, None], DEPENDENT)
            self._inverse[self.indices[:, None], self.independent] = inverse / lengths[self.independent]
            self._null = np.zeros((free.size, null.shape[1]))
            self._null[self.indices] = null
        self.is_degenerate = self.independent.size < rows.size
        self.is_whole = not rows.size and self.indices.size == free.size == n
        """Whether nothing is held and no variable is auxiliary, so that the basis is the identity."""

    def correction(self, change: Array) -> Array:
        return self._inverse.dot(change)

    def multipliers(self, gradient: Array) -> Array:
        multipliers = np.zeros(self.count)
        multipliers[self.rows] = -gradient.dot(self._inverse)
        return multipliers

    def tangent(self, vector: Array) -> Array:
        return self.null_space @ (vector @ self.null_space) if self.rows.size else vector * self.free

    @property
    def null_space(self) -> Array:
        """An orthonormal basis of the displacements."""
        if self._null is None:
            self._null = 1.0 * (np.arange(self.free.size)[:, None] == self.indices)
        return self._null

    @property
    def basis(self) -> Array:
        """Displacements whose parts in the user's variables are orthonormal, and span all that they can."""
        if self._basis is None:
            self._basis = null = self.null_space
            if self.n < self.free.size and null.shape[1]:
                _, lengths, right = svd(null[: self.n], full_matrices=False)
                self._basis = null @ (right[lengths > UNSEEN].T / lengths[lengths > UNSEEN])
        return self._basis


def _unit_rows(matrix: Matrix, rows: Array, mask: Array) -> tuple[Matrix, Array]:
    """These rows over their lengths, on the variables of the mask; and those factors. Full rows are dense."""
    if sp.issparse(matrix) and 2 * matrix.nnz >= matrix.shape[0] * matrix.shape[1]:
        block = matrix.toarray()[rows]
        scale = 1 / np.maximum(row_norms(block), TINY_ROOT)
        return block * scale[:, None] * mask, scale
    block = sp.csr_array(matrix[rows] if len(rows) < matrix.shape[0] else matrix)
    owners = np.repeat(np.arange(len(rows)), np.diff(block.indptr))
    scale = 1 / np.maximum(np.bincount(owners, block.data**2, len(rows)) ** 0.5, TINY_ROOT)
    entries = block.data * scale[owners] * mask[block.indices]
    return sp.csr_array((entries, block.indices, block.indptr), block.shape), scale


class SparseFace(Face):
    """By the normal equations, slightly regularised against dependent rows and then refined."""

    def __init__(self, matrix: Matrix, free: Array, rows: Array) -> None:
        super().__init__(matrix, free, rows)
        self._mask = free.astype(float)
        if len(rows):
            self._block, self._scale = _unit_rows(matrix, rows, self._mask)
            self._transposed = self._block.T
            self._solve = gram_solver(self._block, DAMPING)

    def _least_squares(self, target: Array) -> Array:
        y = self._solve(target)
        return y + self._solve(target - self._block @ (self._transposed @ y))

    def correction(self, change: Array) -> Array:
        if not len(self.rows):
            return np.zeros(len(self.free))
        return self._transposed @ self._least_squares(change * self._scale)

    def multipliers(self, gradient: Array) -> Array:
        multipliers = np.zeros(self.count)
        if len(self.rows):
            multipliers[self.rows] = -self._least_squares(self._block @ gradient) * self._scale
        return multipliers

    def tangent(self, vector: Array) -> Array:
        vector = vector * self._mask
        if len(self.rows):
            vector -= self._transposed @ self._solve(self._block @ vector)
        return vector
