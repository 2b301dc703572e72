"""An objective written in JAX, with derivatives of every order by automatic differentiation."""

import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement
from math import factorial, inf, isnan, nan, prod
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

DENSE_SIZE = 500
"""With more variables, matrices are operators."""
BOUND_ENTRIES = 3e7
"""A tensor's norm is bounded only if it has at most this many entries."""


@dataclass(frozen=True)
class JaxFunction:
    """What ``from_jax`` returns."""

    fun: Callable[[Any], Any]


def from_jax(fun: Callable[[Any], Any]) -> JaxFunction:
    """An objective from a function that ``jax.jit`` can trace. It is evaluated in double precision."""
    require_callbacks({"fun": fun})
    try:
        import jax  # noqa: F401
    except ImportError as error:
        raise ImportError('from_jax needs JAX. Install it with: pip install "iarqp_con[jax]"') from error
    return JaxFunction(fun)


class JaxOracle(Source):
    """Counts are of evaluations of the compiled value, gradient and higher derivatives."""

    order = sys.maxsize

    def __init__(self, function: JaxFunction, frame: Frame) -> None:
        import jax

        def flat_fun(flat: Any) -> Any:
            value = jax.numpy.asarray(function.fun(frame.shaped(flat)))
            if value.size != 1:
                frame.value(np.zeros(value.shape))
            return value.reshape(()).real * 1.0

        def contraction(flat: Any, *directions: Any) -> Any:
            """The derivative of order one more than the number of directions, applied to them."""
            if not directions:
                return jax.grad(flat_fun)(flat)
            return jax.jvp(lambda y: contraction(y, *directions[1:]), (flat,), directions[:1])[1]

        self.frame, self.n, self.counts = frame, frame.n, Counts()
        self._double = jax.enable_x64
        self._value, self._vector = jax.jit(flat_fun), jax.jit(contraction)
        self._matrix = jax.jit(jax.jacfwd(contraction))

    def supplies(self, order: int) -> bool:
        return True

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.spend(1)
        try:
            with self._double(True):
                output = np.asarray(self._value(self.frame.flat(z)))
        except EvaluationError:
            return nan
        value = self.frame.value(output)
        if not isnan(value):
            self.noise = precision(output) * abs(value)
        return value

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        flat = self.frame.flat(z)
        if order == 1:
            self.counts.njev += 1
            return self.frame.pull_vector(self._run(self._vector, flat))
        if order == 2:
            return self.frame.pull_matrix(self.matrix(flat))
        self.vector(flat, *[np.ones(len(flat))] * (order - 1))  # a tensor that is not finite fails here
        return self.frame.pull_tensor(JaxTensor(self, flat, order))

    def vector(self, flat: Array, *directions: Array) -> Array:
        self.counts.nhev += 1
        return self._run(self._vector, flat, *directions)

    def matrix(self, flat: Array, *directions: Array) -> Matrix:
        if len(flat) > DENSE_SIZE:
            return SymmetricOperator(len(flat), lambda last: self.vector(flat, *directions, last))
        self.counts.nhev += 1
        matrix = self._run(self._matrix, flat, *directions)
        return 0.5 * (matrix + matrix.T)

    def _run(self, compiled: Callable[..., Any], *arguments: Array) -> Array:
        with self._double(True):
            output = np.array(compiled(*arguments), dtype=float)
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
        if size > DENSE_SIZE or size**self.order > BOUND_ENTRIES:
            return inf
        axes, gram = np.eye(size), np.zeros((size, size))
        for indices in combinations_with_replacement(range(size), self.order - 2):
            piece = self.oracle.matrix(self.flat, *axes[list(indices)])
            repeats = factorial(len(indices)) // prod(factorial(indices.count(i)) for i in set(indices))
            gram += repeats * (piece @ piece)
        return gram_bound(gram, size ** (self.order - 1))
