"""An objective given as a CasADi expression: exact derivatives of every order, and no dense tensor."""

import copy
import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial, wraps
from typing import Any, TypeVar

import casadi as ca
import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.automatic.symbolic_calls import BUILDING, Call, MatrixCall
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.operators import SymmetricOperator

ENTRY_BUDGET = 10_000_000
"""The most operations spent on listing the entries of a tensor, to bound its norm."""

DENSE_BLOCK = 2000
"""A Hessian with a dense block of more than about this side is given by its products alone."""
BLOCK_BESIDE_PRODUCTS = 500
"""The same, where steps need only some dozens of products: forming the block costs one for each column."""
SAMPLES = 16
"""The groups of columns that are tried in order to find such a block."""

Built = TypeVar("Built")


def _once(method: Callable[..., Built]) -> Callable[..., Built]:
    """Builds on first use, once for each argument, whichever thread asks."""

    @wraps(method)
    def remembered(self: "_Graph", *arguments: int) -> Built:
        key = (method, *arguments)
        if key not in self.built:
            with BUILDING:
                if key not in self.built:
                    self.built[key] = method(self, *arguments)
        return self.built[key]

    return remembered


class _Graph:
    """The expression, and the functions compiled from it so far. They take (x, parameters[, s])."""

    def __init__(self, expression: Any, x: Any, parameters: Any, extension: Any) -> None:
        self.expression, self.x, self.parameters, self.extension = expression, x, parameters, extension
        self.s = type(x).sym("s", x.shape)
        self.built: dict[tuple[Any, ...], Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        with BUILDING:
            return _graph_of, (ca.Function("both", self._inputs(False), [self.expression, self.extension]),)

    @_once
    def value(self) -> Call:
        return Call([self.x, self.parameters], ca.densify(self.extension))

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
    def is_crowded(self, block: int = DENSE_BLOCK) -> bool:
        """Whether the Hessian has too many long rows to be stored, as that of (Σ x)² does.

        Even its pattern would not fit, so this asks which rows meet each of a few random groups of columns.
        """
        n = self.x.numel()
        if n <= block:
            return False
        weights = type(self.x).sym("weights", SAMPLES)
        rows, groups = (np.random.default_rng(0).random((n, SAMPLES)) < 2 / block).nonzero()
        seeds = ca.DM(ca.Sparsity.triplet(n, SAMPLES, rows.tolist(), groups.tolist()), 1.0)
        shifted = self.vector(1).function.call([self.x + ca.mtimes(seeds, weights), self.parameters])[0]
        hits = np.bincount(np.array(ca.jacobian_sparsity(shifted, weights).row(), dtype=int))
        return bool((hits >= 0.75 * SAMPLES).sum() > block)

    @_once
    def entries(self, order: int) -> tuple[Call, Array] | None:
        """The structural nonzeros of a derivative and the first index of each; None if they cost too much."""
        if not ca.depends_on(self._vector(order - 1), self.x):
            return Call(self._inputs(False), type(self.x)(0, 1)), np.empty(0, dtype=int)
        if self.is_crowded():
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


def _graph_of(function: Any) -> _Graph:
    with BUILDING:
        x, parameters = function.sx_in() if function.is_a("SXFunction") else function.mx_in()
        expression, extension = function.call([x, parameters], True, False)  # inlined
        return _Graph(expression, x, parameters, extension)


@dataclass(frozen=True)
class SymbolicTensor:
    """A derivative of order three or more at one point, applied by directional differentiation."""

    order: int
    graph: _Graph
    x: Array
    parameters: Array

    def vector(self, s: Array) -> Array:
        return self.graph.vector(self.order)(self.x, self.parameters, s)

    def matrix(self, s: Array) -> Matrix:
        if self.graph.is_crowded():
            return SymmetricOperator(
                len(s), partial(self.graph.product(self.order), self.x, self.parameters, s.copy())
            )
        return self.graph.matrix(self.order).matrix(self.x, self.parameters, s)

    def norm_bound(self) -> float:
        return self._norm_bound

    @cached_property
    def _norm_bound(self) -> float:
        """The smaller of the Frobenius norm and the largest absolute sum over a slice T[i, ...].

        The second is a bound because |s_i s_j s_k| ≤ (|s_i|³ + |s_j|³ + |s_k|³) / 3 and T is symmetric.
        """
        listed = self.graph.entries(self.order)
        if listed is None:
            return math.inf
        call, first = listed
        sizes = np.abs(call(self.x, self.parameters))
        if not np.isfinite(sizes).all():
            return math.inf
        bound = min(np.hypot.reduce(sizes), np.bincount(first, sizes).max(initial=0.0))
        return float(bound) * (1 + EPS * len(sizes))


class Symbolic(Oracle):
    """A scalar SX or MX ``expression`` of the column symbol ``x``, and of a symbol of ``parameters``.

    Parameters are NaN until ``at`` gives them values. An ``extension`` equals the expression wherever that is
    defined, and gives the values in its place: x log x can then be 0 at 0, and still have no derivative.
    """

    order = sys.maxsize
    dense_block = DENSE_BLOCK

    def __init__(self, expression: Any, x: Any, parameters: Any = None, extension: Any = None) -> None:
        with BUILDING:
            kind = type(x)
            parameters = kind.sym("parameters", 0) if parameters is None else parameters
            self._graph = _Graph(
                kind(expression), x, parameters, kind(expression if extension is None else extension)
            )
            self._n = x.numel()
            self._parameters = np.full(parameters.numel(), np.nan)
        self.counts = Counts()

    def at(self, parameter_values: Array | Sequence[float] = ()) -> "Symbolic":
        """A copy with these parameters and fresh counts, which shares the compiled functions."""
        other = copy.copy(self)
        other._parameters = np.array(parameter_values, dtype=float).reshape(self._parameters.shape)
        other.counts = Counts()
        return other

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.nfev += 1
        value = float(self._graph.value()(z[: self._n], self._parameters)[0])
        return value if math.isfinite(value) else math.nan

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        x, graph, parameters = z[: self._n], self._graph, self._parameters
        self.counts.njev += 1
        gradient = graph.vector(1)(x, parameters)
        if not np.isfinite(gradient).all():
            return None
        if degree == 1:
            return Derivatives(gradient)
        self.counts.nhev += degree - 1
        hessian = self._hessian(x)
        higher = tuple(SymbolicTensor(order, graph, x.copy(), parameters) for order in range(3, degree + 1))
        # An entry that is not finite shows in the product with any vector that has no zero.
        if hessian is None or not all(
            np.isfinite(tensor.vector(np.ones(self._n))).all() for tensor in higher
        ):
            return None
        return Derivatives(gradient, hessian, higher)

    def _hessian(self, x: Array) -> Matrix | None:
        if self._graph.is_crowded(self.dense_block):
            product = partial(self._graph.product(2), x.copy(), self._parameters)
            return (
                SymmetricOperator(self._n, product) if np.isfinite(product(np.ones(self._n))).all() else None
            )
        call = self._graph.matrix(2)
        entries = call(x, self._parameters)
        return call.assemble(entries) if np.isfinite(entries).all() else None
