"""An objective written in JAX, with the derivatives that automatic differentiation can give."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import factorial, inf, isnan, prod
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import require_callbacks
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.outputs import all_finite, precision
from iarqp_con.objectives.source import Source
from iarqp_con.operators import SymmetricOperator
from iarqp_con.tensors import gram_bound

BOUND_ENTRIES = 3e7
"""A tensor's norm is bounded only if it has at most this many entries."""


@dataclass(frozen=True)
class JaxFunction:
    """What ``from_jax`` returns."""

    fun: Callable[[Any], Any]


def from_jax(fun: Callable[[Any], Any]) -> JaxFunction:
    """An objective from a function written in JAX. It is evaluated in double precision."""
    require_callbacks({"fun": fun})
    try:
        import jax  # noqa: F401
    except ImportError as error:
        raise ImportError('from_jax needs JAX. Install it with: pip install "iarqp_con[jax]"') from error
    return JaxFunction(fun)


class JaxOracle(Source):
    """Counts are of evaluations of the compiled value, gradient and higher derivatives."""

    def __init__(self, function: JaxFunction, frame: Frame) -> None:
        from iarqp_con.objectives.automatic.jax_programs import Programs  # it imports JAX, which is an extra

        self.frame, self.n, self.counts = frame, frame.n, Counts()
        self._programs = Programs(function.fun, frame)
        self.order, self.is_dense = self._programs.order, self._programs.is_dense

    @property
    def has_every_order(self) -> bool:
        return self.order == sys.maxsize

    def supplies(self, order: int) -> bool:
        return order <= self.order

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.spend(1)
        output = self._programs.run(self._programs.value, self.frame.flat(z))
        value = self.frame.value(output)
        if not isnan(value):
            self.noise = precision(output) * abs(value)
        return value

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        flat = self.frame.flat(z)
        if order == 1:
            self.counts.njev += 1
            return self.frame.pull_vector(self._run(self._programs.vector, flat))
        if order == 2:
            return self.frame.pull_matrix(self.matrix(flat))
        self.vector(flat, *[np.ones(len(flat))] * (order - 1))  # a tensor that is not finite fails here
        return self.frame.pull_tensor(JaxTensor(self, flat, order))

    def vector(self, flat: Array, *directions: Array) -> Array:
        self.counts.nhev += 1
        return self._run(self._programs.vector, flat, *directions)

    def matrix(self, flat: Array, *directions: Array) -> Matrix:
        if not self.is_dense:
            return SymmetricOperator(len(flat), lambda last: self.vector(flat, *directions, last))
        self.counts.nhev += 1
        matrix = self._run(self._programs.matrix, flat, *directions)
        return 0.5 * (matrix + matrix.T)

    def _run(self, compiled: Callable[..., Any], *arguments: Array) -> Array:
        output = self._programs.run(compiled, *arguments).astype(float)
        if not all_finite(output):
            raise EvaluationError("A derivative is not finite.")
        return output


@dataclass(frozen=True)
class JaxTensor:
    """A derivative at ``flat``, through directional derivatives."""

    oracle: JaxOracle
    flat: Array
    order: int

    def vector(self, s: Array) -> Array:
        return self.oracle.vector(self.flat, *[s] * (self.order - 1))

    def matrix(self, s: Array) -> Matrix:
        return self.oracle.matrix(self.flat, *[s.copy()] * (self.order - 2))

    def norm_bound(self) -> float:
        return self._bound

    @cached_property
    def _bound(self) -> float:
        """The norm of the unfolding along one axis, summed one distinct slice at a time."""
        size = len(self.flat)
        if not self.oracle.is_dense or size**self.order > BOUND_ENTRIES:
            return inf
        axes, gram = np.eye(size), np.zeros((size, size))
        for indices in combinations_with_replacement(range(size), self.order - 2):
            piece = self.oracle.matrix(self.flat, *axes[list(indices)])
            repeats = factorial(len(indices)) // prod(factorial(indices.count(i)) for i in set(indices))
            gram += repeats * (piece @ piece)
        return gram_bound(gram, size ** (self.order - 1))
