"""CUTEst problems, from the S2MPJ translation that optiprofiler ships."""

import inspect
from collections.abc import Callable
from types import FunctionType, MethodType, SimpleNamespace
from typing import Any

import numpy as np
from optiprofiler.problem_libs.s2mpj import s2mpj_load

from harness.problem import Polyhedron, Problem
from harness.projection import project


def load(name: str) -> Problem:
    """The problem, starting from the projection of its own x0."""
    source = s2mpj_load(name)
    region = Polyhedron(
        source.xl,
        source.xu,
        np.vstack([source.aeq, source.aub]),
        np.concatenate([source.beq, np.full(source.bub.size, -np.inf)]),
        np.concatenate([source.beq, source.bub]),
    )
    start = project(region, source.x0)

    def hess(x: np.ndarray) -> np.ndarray:
        return np.asarray(source.hess(x))  # a dense work array plus a sparse term is a numpy.matrix

    functions = source.fun, source.grad, hess
    expected = [function(start) for function in functions]
    _speed_up(inspect.getclosurevars(source._fun).nonlocals["p"])
    for function, value in zip(functions, expected, strict=True):
        rounding = 1e-14 * np.max(np.abs(value), where=np.isfinite(value), initial=0.0)
        np.testing.assert_allclose(function(start), value, rtol=0, atol=rounding, err_msg=name)
    return Problem(region, start, *functions, _hessian_pattern(hess, region, start))


def _speed_up(native: Any) -> None:
    """Gives S2MPJ's own evaluator dense work arrays, and has it cut each row of its linear terms once.

    It spends most of its time making tiny sparse matrices, so much that the time limit would stop solvers
    that need many cheap iterations. The formulas stay as they are, and ``load`` checks the values.
    """
    evaluator = native.evalgrsum.__func__
    names = evaluator.__globals__ | {"lil_matrix": _dense}
    native.evalgrsum = MethodType(FunctionType(evaluator.__code__, names), native)
    if hasattr(native, "A"):
        native.A = _Rows(native.A.toarray())


def _dense(shape_or_array: tuple[int, int] | np.ndarray) -> np.ndarray:
    return np.zeros(shape_or_array) if isinstance(shape_or_array, tuple) else shape_or_array


class _Rows:
    """A dense matrix that answers ``matrix[i, :].T.toarray()`` as a sparse one does."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.shape = matrix.shape
        self._rows = [SimpleNamespace(T=SimpleNamespace(toarray=row[:, None].view)) for row in matrix]

    def __getitem__(self, index: tuple[int, slice]) -> SimpleNamespace:
        return self._rows[index[0]]


def _hessian_pattern(hess: Callable, region: Polyhedron, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The diagonal, and every entry that is not zero at two random points of the box near the start."""
    rng = np.random.default_rng(0)
    nonzero = np.eye(start.size, dtype=bool)
    for radius in (0.01, 1.0):
        point = rng.uniform(
            np.maximum(region.lower, start - radius), np.minimum(region.upper, start + radius)
        )
        with np.errstate(all="ignore"):
            nonzero |= hess(point) != 0.0
    return np.nonzero(np.tril(nonzero))
