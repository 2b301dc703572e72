"""Conic data while it is being presolved: the rows, the operations on them, and their way back."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix
from iarqp_con.modeling.from_cvxpy.compiled.conic import ConicData, Kind

ROUNDING = 4 * EPS
"""What a few operations on the data may lose, relative to the sum of their terms' sizes."""
Undo = Callable[[Array, Array], None]
"""Given x, turns the multipliers of the rows after one operation into those before it, in place."""


class Rows:
    """Rows keep their numbers throughout. With s = ``matrix @ (z, 1)``, NONNEG asks s ≥ weights @ s².

    Only SQUARED rows are weighted, and they hold no auxiliary variable. The multipliers y of the rows
    satisfy gradient = matrixᵀ y, where a NONNEG row stands for its whole quadratic.
    """

    def __init__(self, data: ConicData) -> None:
        self.n, self.cost, self.head, self.exponent = data.n, data.cost, data.head, data.exponent
        self.count = len(data.kind)
        self.kind, self.owner, self.stated = data.kind.copy(), data.owner.copy(), data.stated.copy()
        self.matrix = data.matrix.copy()
        self.weights = sp.csr_array((self.count, self.count))
        self.position = np.arange(self.count) - self.head
        """Of each row within its cone."""
        self.cone_size = np.bincount(self.head, minlength=self.count)[self.head]
        self.is_rounded = np.zeros(self.count, dtype=bool)
        """Whether a row's numbers were worked out through a function, and not given."""
        self.undo: list[Undo] = []

    @property
    def offset(self) -> Array:
        offset, is_last = np.zeros(self.count), self.matrix.indices == self.matrix.shape[1] - 1
        rows = np.searchsorted(self.matrix.indptr, np.flatnonzero(is_last), "right") - 1
        offset[rows] = self.matrix.data[is_last]
        return offset

    @property
    def lengths(self) -> Array:
        """The number of variables in each row."""
        return np.diff(self.matrix.indptr) - (self.offset != 0)

    @property
    def square_counts(self) -> Array:
        return np.diff(self.weights.indptr)

    def constants(self, where: Array, values: Array) -> Matrix:
        """A matrix that adds the values to the offsets of these rows."""
        last = np.full(len(where), self.matrix.shape[1] - 1)
        return sp.csr_array((values, (where, last)), shape=self.matrix.shape)

    def mask(self, rows: Array) -> Array:
        chosen = np.zeros(self.count, dtype=bool)
        chosen[rows] = True
        return chosen

    def in_cone(self, flags: Array) -> Array:
        """For each row, whether any row of its cone is flagged."""
        return self.mask(self.head[flags])[self.head]

    def sparse(self, values: Array, rows: Array, columns: Array) -> Matrix:
        return sp.csr_array((values, (rows, columns)), shape=(self.count, self.count))

    def add(self, factors: Array, sources: Array, targets: Array, keep: Array | None = None) -> None:
        """Adds each factor times its source row to its target row, which is first multiplied by ``keep``."""
        keep = np.ones(self.count) if keep is None else keep
        change = sp.csr_array(sp.diags_array(keep) + self.sparse(factors, targets, sources))
        self.matrix, self.weights = product(change, self.matrix), product(change, self.weights)
        self.is_rounded = abs(change) @ self.is_rounded > 0

        def undo(x: Array, y: Array) -> None:
            y[:] = change.T @ y

        self.undo.append(undo)

    def drop(self, rows: Array) -> None:
        """Forgets rows. Their multipliers are zero, unless an operation's way back says otherwise."""
        self.kind[rows] = Kind.DROPPED
        for matrix in (self.matrix, self.weights):
            matrix.data[np.repeat(self.kind == Kind.DROPPED, np.diff(matrix.indptr))] = 0
            matrix.eliminate_zeros()

    def tightest(self, rows: Array, side: int) -> Array:
        """Of rows with one variable, those that give its best lower bound (side 1) or upper bound (-1).

        A tie goes to the user's earliest constraint, which then gets the multiplier.
        """
        singles = self.matrix[rows][:, :-1]
        bounding = (self.kind[rows] == Kind.ZERO) | (side * singles.data > 0)
        rows, columns, factors = rows[bounding], singles.indices[bounding], singles.data[bounding]
        owner = self.owner[rows]
        order = np.lexsort((owner, owner < 0, side * self.offset[rows] / factors, columns))
        return rows[order[np.unique(columns[order], return_index=True)[1]]]

    def singletons(self) -> Array:
        return np.flatnonzero((self.kind <= Kind.NONNEG) & (self.lengths == 1) & (self.square_counts == 0))

    def original_multipliers(self, x: Array, y: Array) -> Array:
        y = y.copy()
        for undo in reversed(self.undo):
            undo(x, y)
        return y


def product(left: Matrix, right: Matrix) -> Matrix:
    """left @ right, without the entries that are only rounding error: one might pass for a bound."""
    if not right.nnz:
        return sp.csr_array((left.shape[0], right.shape[1]))
    result = left @ right
    result = sp.csr_array(result.multiply(abs(result) > ROUNDING * (abs(left) @ abs(right))))
    result.eliminate_zeros()
    return result
