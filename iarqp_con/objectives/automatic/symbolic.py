"""An objective given as a CasADi expression: exact derivatives of every order, and no dense tensor."""

import copy
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.operators import SymmetricOperator

if TYPE_CHECKING:
    from iarqp_con.objectives.automatic.symbolic_calls import Program

DENSE_BLOCK = 2000
"""A Hessian with a dense block of more than about this side is given by its products alone."""
BLOCK_BESIDE_PRODUCTS = 500
"""The same, where steps need only some dozens of products: forming the block costs one for each column."""


@dataclass(frozen=True)
class SymbolicTensor:
    """A derivative of order three or more at one point, applied by directional differentiation."""

    order: int
    graph: "Program"
    x: Array
    parameters: Array

    def vector(self, s: Array) -> Array:
        return self.graph.vector(self.order)(self.x, self.parameters, s)

    def matrix(self, s: Array) -> Matrix:
        if self.graph.is_crowded(DENSE_BLOCK):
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
        listed = self.graph.entries(self.order, DENSE_BLOCK)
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
        from iarqp_con.objectives.automatic.symbolic_calls import Program

        self._graph = Program(expression, x, parameters, extension)
        self._n, self._parameters = x.numel(), np.full(self._graph.parameters.numel(), np.nan)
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
