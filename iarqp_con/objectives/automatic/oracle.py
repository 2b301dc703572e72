"""Objectives, residuals and finite sums with the derivatives that automatic differentiation can give."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import combinations_with_replacement
from math import factorial, inf, nan, prod
from types import SimpleNamespace
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.automatic.function import DENSE_DERIVATIVES, Automatic, Finder, Programs
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.outputs import all_finite
from iarqp_con.objectives.source import Source
from iarqp_con.operators import SymmetricOperator
from iarqp_con.tensors import gram_bound

BOUND_ENTRIES = 3e7
"""A tensor's norm is bounded only if it has at most this many entries."""
DENSE_SUM = 50
"""A sum's Hessian costs a product for each variable. With more, a step takes fewer products than that."""


class AutomaticOracle(Source):
    """Counts are of evaluations of the value, the gradient and higher derivatives."""

    def __init__(self, function: Automatic, frame: Frame, point: Finder | None = None) -> None:
        self.frame, self.n, self.counts = frame, frame.n, Counts()
        self._programs = function.programs(frame)
        self._programs.probe(point)
        self.order, self.is_dense = self._programs.order, frame.real_size <= DENSE_DERIVATIVES

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.spend(1)
        try:
            return self.read_value(self._programs.value(self.frame.flat(z)))
        except EvaluationError:
            return nan

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        flat = self.frame.flat(z)
        if order == 1:
            self.counts.njev += 1
            gradient = self.frame.pull_vector(self._run(self._programs.vector, flat))
            return self.counts.note(gradient) if self._programs.may_miss_terms else gradient
        if order == 2:
            return self.frame.pull_matrix(self.matrix(flat))
        self.vector(flat, *[np.ones(len(flat))] * (order - 1))  # a tensor that is not finite fails here
        return self.frame.pull_tensor(AutomaticTensor(self, flat, order))

    def vector(self, flat: Array, *directions: Array) -> Array:
        self.counts.nhev += 1
        return self._run(self._programs.vector, flat, *directions)

    def matrix(self, flat: Array, *directions: Array) -> Matrix:
        if not self.is_dense:
            return SymmetricOperator(len(flat), lambda last: self.vector(flat, *directions, last))
        self.counts.nhev += 1
        matrix = self._run(self._programs.matrix, flat, *directions)
        return 0.5 * (matrix + matrix.T)

    def _run(self, program: Callable[..., Any], *arguments: Array) -> Array:
        output = program(*arguments).astype(float)
        if not all_finite(output):
            raise EvaluationError("A derivative is not finite.")
        return output


@dataclass(frozen=True)
class AutomaticTensor:
    """A derivative at ``flat``, through directional derivatives."""

    oracle: AutomaticOracle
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


def differentiated(objective: Any, frame: Frame, point: Finder | None) -> Any:
    """Residuals or a finite sum in JAX or PyTorch, as the same objective with ordinary callbacks."""
    if isinstance(getattr(objective, "residuals", None), Automatic):
        calls = _Callbacks(objective.residuals, frame, "residuals")
        own = calls.jacobian if calls.programs.order else None
        return replace(objective, residuals=calls.value, jac=objective.jac or own)
    if not isinstance(getattr(objective, "fun", None), Automatic):
        return objective
    calls = _Callbacks(objective.fun, frame, "sum")
    calls.programs.probe(point, np.arange(min(objective.size, 2)))
    if not (calls.programs.order or objective.jac):
        raise ValueError("The FiniteSum's function cannot be differentiated automatically. Give jac.")
    objective = replace(objective, fun=calls.value, jac=objective.jac or calls.gradient)
    if calls.programs.order < 2 or objective.hess or objective.hessp:
        return objective
    is_dense = frame.real_size <= DENSE_SUM
    return replace(objective, hess=calls.hessian) if is_dense else replace(objective, hessp=calls.product)


@dataclass(eq=False)
class _Callbacks:
    """A worker that is sent them compiles its own programs."""

    function: Automatic
    frame: Frame
    kind: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _Callbacks, (self.function, self.frame, self.kind)

    @cached_property
    def programs(self) -> Programs:
        return self.function.programs(self.frame, self.kind)

    def value(self, x: Array, rows: Array | None = None) -> Array:
        return self.programs.value(self.frame.real(x), rows)

    def gradient(self, x: Array, rows: Array) -> Array:
        return self.frame.shaped(self.programs.vector(self.frame.real(x), rows=rows))

    def product(self, x: Array, v: Array, rows: Array) -> Array:
        return self.frame.shaped(self.programs.vector(self.frame.real(x), self.frame.real(v), rows=rows))

    def hessian(self, x: Array, rows: Array) -> Array:
        matrix = self.programs.matrix(self.frame.real(x), rows=rows)
        return 0.5 * (matrix + matrix.T)

    def jacobian(self, x: Array) -> Any:
        flat = self.frame.real(x)
        if len(flat) <= DENSE_DERIVATIVES:
            return self.programs.jacobian(flat)
        product = partial(self.programs.product, flat)
        return SimpleNamespace(
            shape=(self.programs.value(flat).size, len(flat)),
            matvec=partial(product, is_transposed=False),
            rmatvec=partial(product, is_transposed=True),
        )
