"""The sparse system of Newton's method under constraints, by QDLDL, which keeps its ordering."""

import numpy as np
import qdldl
import scipy.sparse as sp

from iarqp_con.arrays import Array
from iarqp_con.memory import fits
from iarqp_con.subproblems.backends.clock import halt_if_late
from iarqp_con.subproblems.backends.factors import banded_work
from iarqp_con.subproblems.backends.fill import factor_bytes, factor_entries

FILL = 5e4  # operations for each unknown, above which blocked dense algebra beats QDLDL's
COPIES = 40  # bytes for an entry of the factor: in QDLDL, and in the copy that shows the pivots
PESSIMISM, AT_ONCE = 30.0, 3e9  # of the banded estimate; and the operations that may be risked regardless


class TooDense(Exception):
    """The factors fill in so much that another method should be used."""


class SaddlePoint:
    """[[hessian + diag(top), rowsᵀ], [rows, −diag(bottom)]]. An entry in a new place costs an analysis."""

    def __init__(self, order: int) -> None:
        self.order = order
        self._keys = np.arange(order) * (order + 1)
        self._given = self._places = np.empty(0, int)
        self._matrix: sp.csc_matrix | None = None
        self._solver: qdldl.Solver | None = None

    def load(self, keys: Array, entries: Array) -> None:
        """The lower triangle. A key is row · order + column, and entries with one key add up."""
        if self._matrix is None or not np.array_equal(keys, self._given):
            self._given, self._places = keys, np.searchsorted(self._keys, keys)
            if self._matrix is None or (self._keys[self._places] != keys).any():
                self._analyse()
        self._entries = np.bincount(self._places, entries, len(self._keys)).astype(float, copy=False)

    def _analyse(self) -> None:
        keys, order = np.sort(np.append(self._keys, self._given)), self.order
        self._keys = keys = keys[np.append(True, keys[1:] != keys[:-1])]
        self._places = np.searchsorted(keys, self._given)
        self._diagonal = np.searchsorted(keys, np.arange(order) * (order + 1))
        parts = np.ones(len(keys)), keys % order, np.append(0, self._diagonal + 1)
        self._matrix, self._solver = sp.csc_matrix(parts, shape=(order, order)), None
        whole = sp.csr_array(self._matrix + self._matrix.T)
        risk = max(AT_ONCE, PESSIMISM * FILL * order)
        # Three bounds on the work, each dearer and sharper than the last.
        if order**3 > 3 * risk and banded_work(whole) > risk and factor_entries(whole) ** 1.5 > risk:
            raise TooDense
        self._entries_in_factor = len(keys)
        if not fits(factor_bytes(whole, COPIES)):
            raise TooDense

    def factorise(self, top: Array, bottom: Array) -> bool:
        """Whether the pivots' signs show the Hessian to be positive definite where the rows leave it free."""
        assert self._matrix is not None
        self._matrix.data[:] = self._entries
        self._matrix.data[self._diagonal] += np.concatenate([top, -bottom])
        halt_if_late(self._entries_in_factor)
        is_new = self._solver is None
        try:
            if self._solver is None:
                self._solver = qdldl.Solver(self._matrix, upper=True)
            else:
                self._solver.update(self._matrix, upper=True)
        except (RuntimeError, ValueError):  # a pivot is zero
            return False
        lower, pivots, _ = self._solver.factors()
        self._entries_in_factor = lower.nnz
        if is_new and (np.diff(lower.indptr).astype(float) ** 2).sum() > FILL * self.order:
            raise TooDense
        negative = np.count_nonzero(bottom > 0)
        return bool(np.count_nonzero(pivots < 0) == negative == self.order - np.count_nonzero(pivots > 0))

    def solve(self, side: Array) -> Array:
        assert self._solver is not None
        return self._solver.solve(side)
