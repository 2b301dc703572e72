"""Calling CasADi functions on NumPy arrays, cheaply and from any thread."""

import threading
from collections.abc import Sequence
from typing import Any

import casadi as ca
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix

SMALL = 100
"""A matrix with no more columns than this is returned dense."""
FULL = 0.25
"""So is one with this share of its entries."""

BUILDING = threading.RLock()
"""Held while expressions are built: not every build of CasADi can do that in two threads at once."""


def unsimplified(expression: Any) -> Any:
    """Times a factor of one that CasADi cannot see through.

    It would turn √(x²) into |x|, with the slope 0 at the kink, and (√x)² into x, with a wider domain.
    """
    return expression * (expression < np.inf)


class Call:
    """One CasADi expression as a function of flat arrays.

    It goes through CasADi's buffers, since an ordinary call spends far longer converting than computing.
    """

    def __init__(self, inputs: Sequence[Any], output: Any) -> None:
        self.function = ca.Function("call", list(inputs), [output])
        self._connect()

    def _connect(self) -> None:
        function: Any = self.function
        self._lock = threading.Lock()
        self._buffer, self._run = function.buffer()
        self._inputs = [np.zeros(function.nnz_in(i)) for i in range(function.n_in())]
        self._output = np.zeros(function.nnz_out(0))
        for i, array in enumerate(self._inputs):
            self._buffer.set_arg(i, array.data)
        self._buffer.set_res(0, self._output.data)

    def __getstate__(self) -> dict[str, Any]:
        return {name: item for name, item in vars(self).items() if not name.startswith("_")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._connect()

    def __call__(self, *arguments: Array) -> Array:
        """The output's structural nonzeros, in a new array."""
        with self._lock:
            for array, argument in zip(self._inputs, arguments, strict=True):
                array[:] = argument
            self._run()
            return self._output.copy()


class MatrixCall(Call):
    """A call whose output is a matrix."""

    def __init__(self, inputs: Sequence[Any], output: Any) -> None:
        super().__init__(inputs, output.T)  # CasADi stores columns, so the transpose lists rows
        pattern = self.function.sparsity_out(0)
        self.shape = height, width = output.shape
        self.starts = np.array(pattern.colind(), dtype=np.int32)
        self.columns = np.array(pattern.row(), dtype=np.int32)
        self.rows = np.repeat(np.arange(height, dtype=np.int32), np.diff(self.starts))
        self.is_dense = width <= SMALL or len(self.rows) >= FULL * height * width

    def assemble(self, entries: Array) -> Matrix:
        """The matrix that has these structural nonzeros."""
        if not self.is_dense:
            return sp.csr_array((entries, self.columns.copy(), self.starts.copy()), shape=self.shape)
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = entries
        return matrix

    def matrix(self, *arguments: Array) -> Matrix:
        return self.assemble(self(*arguments))
