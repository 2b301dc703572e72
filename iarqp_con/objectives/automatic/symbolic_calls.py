"""CasADi's functions for an expression and its derivatives, called on NumPy arrays from any thread."""

import threading
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import SMALL_WIDTH, Array, Matrix

DENSE_SHARE = 0.25
"""A matrix with this share of its entries is returned dense, as a narrow one is."""
ENTRY_BUDGET = 10_000_000
"""The most operations spent on listing the entries of a tensor, to bound its norm."""
COLUMN_GROUPS = 16
"""The groups of columns that are tried in order to find a dense block of the Hessian."""

Built = TypeVar("Built")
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
        self.is_dense = width <= SMALL_WIDTH or len(self.rows) >= DENSE_SHARE * height * width

    def assemble(self, entries: Array) -> Matrix:
        """The matrix that has these structural nonzeros."""
        if not self.is_dense:
            return sp.csr_array((entries, self.columns.copy(), self.starts.copy()), shape=self.shape)
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = entries
        return matrix

    def matrix(self, *arguments: Array) -> Matrix:
        return self.assemble(self(*arguments))


def _once(method: Callable[..., Built]) -> Callable[..., Built]:
    """Builds on first use, once for each argument, whichever thread asks."""

    @wraps(method)
    def remembered(self: "Program", *arguments: int) -> Built:
        key = (method, *arguments)
        if key not in self.built:
            with BUILDING:
                if key not in self.built:
                    self.built[key] = method(self, *arguments)
        return self.built[key]

    return remembered


class Program:
    """The expression, and the functions compiled from it so far. They take (x, parameters[, s])."""

    def __init__(self, expression: Any, x: Any, parameters: Any = None, extension: Any = None) -> None:
        with BUILDING:
            kind = type(x)
            self.x, self.s, self.expression = x, kind.sym("s", x.shape), kind(expression)
            self.parameters = kind.sym("parameters", 0) if parameters is None else parameters
            self.extension = self.expression if extension is None else kind(extension)
        self.built: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        with BUILDING:
            return _program_of, (ca.Function("both", self._inputs(False), [self.expression, self.extension]),)

    @_once
    def value(self) -> Call:
        return Call([self.x, self.parameters], ca.densify(self.extension))

    @_once
    def jacobian(self) -> MatrixCall:
        """Of an expression that is a vector."""
        return MatrixCall(self._inputs(False), ca.jacobian(self.expression, self.x))

    @_once
    def weighted_hessian(self) -> MatrixCall:
        """Of an expression that is a vector. The weights are the last argument."""
        weights = type(self.x).sym("weights", self.expression.numel())
        hessian = ca.hessian(ca.dot(weights, self.expression), self.x)[0]
        return MatrixCall([*self._inputs(False), weights], hessian)

    @_once
    def vector(self, order: int) -> Call:
        return Call(self._inputs(order > 1), ca.densify(self._vector(order)))

    @_once
    def matrix(self, order: int) -> MatrixCall:
        return MatrixCall(self._inputs(order > 2), self._matrix(order))

    @_once
    def product(self, order: int) -> Call:
        """``matrix(order)`` times a vector, which is the last argument."""
        vector = type(self.x).sym("vector", self.x.shape)
        product = ca.jtimes(self._vector(order - 1), self.x, vector)
        return Call([*self._inputs(order > 2), vector], ca.densify(product))

    @_once
    def is_crowded(self, block: int) -> bool:
        """Whether the Hessian has too many long rows to be stored, as that of (Σ x)² does.

        Even its pattern would not fit, so this asks which rows meet each of a few random groups of columns.
        """
        n = self.x.numel()
        if n <= block:
            return False
        weights = type(self.x).sym("weights", COLUMN_GROUPS)
        rows, groups = (np.random.default_rng(0).random((n, COLUMN_GROUPS)) < 2 / block).nonzero()
        seeds = ca.DM(ca.Sparsity.triplet(n, COLUMN_GROUPS, rows.tolist(), groups.tolist()), 1.0)
        shifted = self.vector(1).function.call([self.x + ca.mtimes(seeds, weights), self.parameters])[0]
        hits = np.bincount(np.array(ca.jacobian_sparsity(shifted, weights).row(), dtype=int))
        return bool((hits >= 0.75 * COLUMN_GROUPS).sum() > block)

    @_once
    def entries(self, order: int, block: int) -> tuple[Call, Array] | None:
        """The structural nonzeros of a derivative and the first index of each; None if they cost too much."""
        if not ca.depends_on(self._vector(order - 1), self.x):
            return Call(self._inputs(False), type(self.x)(0, 1)), np.empty(0, dtype=int)
        if self.is_crowded(block):
            return None
        hessian = self.matrix(2)
        # Each further order takes about one sweep of the graph for each entry of the fullest row.
        sweeps = int(np.diff(hessian.starts).max()) ** (order - 2)
        if sweeps * max(hessian.function.n_instructions(), len(hessian.rows)) > ENTRY_BUDGET:
            return None
        entries, first = self._matrix(2).T, hessian.rows
        for _ in range(order - 2):
            entries = ca.jacobian(ca.sparsity_cast(entries, ca.Sparsity.dense(entries.nnz())), self.x)
            first = first[np.array(entries.sparsity().row(), dtype=int)]
        return Call(self._inputs(False), entries), first

    def _inputs(self, directed: bool) -> list[Any]:
        return [self.x, self.parameters, self.s] if directed else [self.x, self.parameters]

    @_once
    def _vector(self, order: int) -> Any:
        """∇^order f [s, ..., s, ·]."""
        if order == 1:
            return ca.gradient(self.expression, self.x)
        return ca.jtimes(self._vector(order - 1), self.x, self.s)

    @_once
    def _matrix(self, order: int) -> Any:
        """∇^order f [s, ..., s, ·, ·]."""
        vector = self._vector(order - 1)
        lengths = np.diff(ca.jacobian_sparsity(vector, self.x).colind())
        # Colouring for symmetry is cubic in the length of rows, and pays only when a few of them stand out.
        if lengths.max(initial=0) * len(lengths) > 4 * lengths.sum():
            return ca.jacobian(vector, self.x, {"symmetric": True})
        return ca.tril2symm(ca.tril(ca.jacobian(vector, self.x, {"allow_reverse": False})))


def _program_of(function: Any) -> Program:
    with BUILDING:
        x, parameters = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        expression, extension = function.call([x, parameters], True, False)  # inlined
        return Program(expression, x, parameters, extension)
