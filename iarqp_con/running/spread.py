"""Feasible points that lie well apart, for several starts."""

from contextlib import suppress

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import Halt
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.feasibility import Feasibility

REACH = 3.0
"""Where the set does not end, starts lie within this many times the size of the first."""
FAR = 1e4
"""A set that reaches about this many times that size counts as not ending."""
CANDIDATES = 3
"""For each point that is chosen."""


def spread_points(
    feasibility: Feasibility, first: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    """``count`` values of x, each as far as can be from the feasible ``first`` and from those before it."""
    with suppress(Halt), halting_at(feasibility.deadline):
        return _spread(feasibility, first, count, rng)
    return [first] * count


def _spread(feasibility: Feasibility, first: Array, count: int, rng: np.random.Generator) -> list[Array]:
    lower, upper, centre = _extent(feasibility, first, rng)
    size, n = CANDIDATES * count, len(first)
    strata = rng.permuted(np.tile(np.arange(size), (n, 1)), axis=1).T  # a Latin hypercube
    targets = lower + (upper - lower) * (strata + rng.random((size, n))) / size
    pool = np.array([_inside(feasibility, target, centre, rng) for target in targets])
    widths = np.where(upper > lower, upper - lower, 1.0)
    gaps, chosen = np.linalg.norm((pool - first) / widths, axis=1), []
    for _ in range(count):
        chosen.append(pool[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm((pool - chosen[-1]) / widths, axis=1))
    return chosen


def _extent(feasibility: Feasibility, first: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """A box about as large as the set, and a point well inside the set."""
    convex_set, n = feasibility.set, len(first)
    scale = np.maximum(np.abs(first), 1.0)
    lower, upper = convex_set.lower[:n], convex_set.upper[:n]
    outer = first[None, :]
    limit = 1e15
    if len(convex_set.row_lower) or convex_set.curved or convex_set.cones:
        directions = FAR * scale.max() * rng.standard_normal((8, n))
        outer = np.array([feasibility.project(first + d)[:n] for d in (*directions, *-directions)])
        limit = 0.1 * FAR * scale.max()
        least, most = np.minimum(outer.min(axis=0), first), np.maximum(outer.max(axis=0), first)
        unmoved = most - least <= 1e-6 * (most - least).max()  # so few points miss most of many vertices
        slack = unmoved * (most - least).max()
        lower, upper = np.maximum(lower, least - slack), np.minimum(upper, most + slack)
    lower = np.where(first - lower < limit, lower, first - REACH * scale)
    upper = np.where(upper - first < limit, upper, first + REACH * scale)
    near = outer[((lower <= outer) & (outer <= upper)).all(axis=1)]
    return lower, upper, np.vstack([first, near]).mean(axis=0)


def _inside(feasibility: Feasibility, target: Array, centre: Array, rng: np.random.Generator) -> Array:
    """Projections gather on faces and at vertices, so each is drawn back a little toward the centre."""
    if feasibility.is_late:
        return centre
    x = feasibility.project(target)[: len(target)]
    if np.allclose(x, target, 1e-9, 0.0):
        return x
    return centre + rng.uniform(0.6, 1.0) * (x - centre)
