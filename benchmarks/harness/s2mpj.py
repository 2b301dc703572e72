"""CUTEst problems, from the S2MPJ translation that optiprofiler ships."""

from collections.abc import Callable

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
    pattern = _hessian_pattern(source.hess, region, start)
    return Problem(region, start, source.fun, source.grad, source.hess, pattern)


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
