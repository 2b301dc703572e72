"""Feasible points all over the set: well apart for several starts, or at random for a search."""

from contextlib import suppress

import numpy as np

from iarqp_con.arrays import Array, largest
from iarqp_con.errors import Halt
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.feasibility import Feasibility

REACH = 3.0
"""Where the set does not end, starts lie within this many times the size of the first."""
FAR = 1e4
"""A set that reaches about this many times that size counts as not ending."""
CANDIDATES = 3
"""For each point that is chosen."""
SHELL = 20
"""Variables, from which random points all lie at one distance from the centre, and so are given depths."""
WALK, LONGEST_WALK = 8, 60  # steps of hit-and-run for each dimension, and in all
DEAR_WALK = 4  # the same where each test of membership is a projection
HALVINGS = 8  # of a chord that a curved side cuts short
ENDLESS = 1e15  # absolute: a bound so far from the start counts as none
PROJECTED = 1e-6  # what a projection may move a point of the set, relative to the largest width
UNMOVED = 1e-9  # a projection that changes each entry by less than this share of it has left the point alone
PARALLEL = 1e-12  # a constraint's rate along a move, relative to the move's largest entry, that is rounding


def spread_points(
    feasibility: Feasibility, first: Array, count: int, rng: np.random.Generator
) -> list[Array]:
    """``count`` values of x, each as far as can be from the feasible ``first`` and from those before it."""
    with suppress(Halt), halting_at(feasibility.deadline):
        return _spread(feasibility, first, count, rng)
    return [first] * count


def _spread(feasibility: Feasibility, first: Array, count: int, rng: np.random.Generator) -> list[Array]:
    lower, upper, centre = _extent(feasibility, first, rng)
    targets = _latin_hypercube(lower, upper, CANDIDATES * count, rng)
    pool = np.array([_inside(feasibility, target, centre, rng) for target in targets])
    widths = np.where(upper > lower, upper - lower, 1.0)
    gaps, chosen = np.linalg.norm((pool - first) / widths, axis=1), []
    for _ in range(count):
        chosen.append(pool[gaps.argmax()])
        gaps = np.minimum(gaps, np.linalg.norm((pool - chosen[-1]) / widths, axis=1))
    if len(first) >= SHELL:
        depths = np.geomspace(0.2, 1.0, count) if count > 1 else [1.0]
        chosen = [centre + depth * (x - centre) for depth, x in zip(depths, chosen, strict=True)]
    return chosen


def _latin_hypercube(lower: Array, upper: Array, size: int, rng: np.random.Generator) -> Array:
    strata = rng.permuted(np.tile(np.arange(size), (len(lower), 1)), axis=1).T
    return lower + (upper - lower) * (strata + rng.random(strata.shape)) / size


def _extent(feasibility: Feasibility, first: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """A box about as large as the set, and a point well inside the set."""
    convex_set, n = feasibility.set, len(first)
    scale = np.maximum(np.abs(first), 1.0)
    lower, upper = convex_set.lower[:n], convex_set.upper[:n]
    outer = first[None, :]
    limit = ENDLESS
    if len(convex_set.row_lower) or convex_set.curved or convex_set.cones:
        directions = FAR * scale.max() * rng.standard_normal((8, n))
        outer = np.array([feasibility.project(first + d)[:n] for d in (*directions, *-directions)])
        limit = 0.1 * FAR * scale.max()
        least, most = np.minimum(outer.min(axis=0), first), np.maximum(outer.max(axis=0), first)
        unmoved = most - least <= PROJECTED * (most - least).max()  # so few points miss most of many vertices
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
    if np.allclose(x, target, UNMOVED, 0.0):
        return x
    return centre + rng.uniform(0.6, 1.0) * (x - centre)


class Region:
    """The set, cut off where it does not end. The points that it gives have their auxiliary variables."""

    def __init__(self, feasibility: Feasibility, first: Array, rng: np.random.Generator) -> None:
        """If the time runs out, it is the one feasible point ``first``."""
        self.feasibility, self.rng, convex_set, n = feasibility, rng, feasibility.set, feasibility.set.n
        self.first, self.centre, x = first, first, first[:n]
        self._box, self.moves = (x, x), np.empty((0, n))
        """The rows span the affine hull. They are the axes, where no equality holds those."""
        with suppress(Halt), halting_at(feasibility.deadline):
            lower, upper, centre = _extent(feasibility, x, rng)
            self.centre = feasibility.project((lower + upper) / 2 if convex_set.is_box else centre)
            self.moves = Hull(feasibility).basis(self.centre, upper - lower).moves[:, :n]
            self._box = lower, upper
        (lower, upper), reach = self._box, REACH * np.maximum(np.abs(x), 1.0)
        self.widths, self.dimension = upper - lower, self.moves.shape[0]
        self._lower = np.maximum(convex_set.lower[:n], lower - self.widths * (lower != x - reach))
        self._upper = np.minimum(convex_set.upper[:n], upper + self.widths * (upper != x + reach))
        """A box that holds all of it, which ``_extent`` may not."""
        self.is_cut = (lower == x - reach) & (lower > convex_set.lower[:n])
        self.is_cut |= (upper == x + reach) & (upper < convex_set.upper[:n])
        """For each variable, whether the set goes on beyond the region."""
        self._is_box, self._is_plain = convex_set.is_box and convex_set.size == n, convex_set.size == n

    def samples(self, count: int) -> list[Array]:
        """Cheap points that cover the set."""
        return self._drawn(_latin_hypercube(*self._box, count, self.rng), 2)

    def uniform(self, count: int) -> list[Array]:
        """Independent points. They are exactly uniform in a box, and elsewhere as far as a walk has mixed."""
        steps = min(WALK * self.dimension, LONGEST_WALK) if self._is_plain else DEAR_WALK
        return self._drawn(self.rng.uniform(*self._box, (count, len(self.widths))), steps)

    def member(self, x: Array) -> Array | None:
        if self._is_plain:
            return x if self.feasibility.contains(x) else None
        z = self.feasibility.project(x)
        return z if largest(z[: len(x)] - x) <= PROJECTED * largest(self.widths) else None

    def chord(self, x: Array, move: Array) -> tuple[float, float]:
        """The range of t for which x + t·move is in the region."""
        ends = list(self._bracket(x, move))
        is_exact = self._is_plain and self.feasibility.set.is_polyhedron
        for side, outer in enumerate(() if is_exact else ends):
            ends[side] = 0.0
            for _ in range(HALVINGS):
                middle = (ends[side] + outer) / 2
                is_inside = self.member(x + middle * move) is not None
                ends[side], outer = (middle, outer) if is_inside else (ends[side], middle)
        return ends[0], ends[1]

    def _bracket(self, x: Array, move: Array) -> tuple[float, float]:
        """A range that holds the chord: from the box, and from the linear inequalities."""
        rates, below, above, convex_set = move, self._lower - x, self._upper - x, self.feasibility.set
        if self._is_plain and len(convex_set.row_lower):
            values, is_open = convex_set.rows @ x, convex_set.row_lower < convex_set.row_upper
            rates = np.append(
                rates, (convex_set.rows @ move) * (is_open & ~self.feasibility.tight[: len(values)])
            )
            below = np.append(below, convex_set.row_lower - values)
            above = np.append(above, convex_set.row_upper - values)
        is_felt = np.abs(rates) > PARALLEL * largest(move)
        ends = np.array([np.minimum(below, 0.0), np.maximum(above, 0.0)])[:, is_felt] / rates[is_felt]
        return (ends.min(axis=0).max(), ends.max(axis=0).min()) if ends.size else (0.0, 0.0)

    def _drawn(self, targets: Array, steps: int) -> list[Array]:
        if self._is_box:
            return list(np.clip(targets, self._lower, self._upper))
        points = []
        for target in targets:
            if self.feasibility.is_late:
                break
            z = self.feasibility.project(
                _inside(self.feasibility, target, self.centre[: len(target)], self.rng)
            )
            for _ in range(steps):
                z = self._walked(z)
            points.append(z)
        return points

    def _walked(self, z: Array) -> Array:
        """A step of hit-and-run, with the chord's ends found by shrinkage (Neal, 2003)."""
        x, move = z[: len(self.widths)], self.rng.standard_normal(self.dimension) @ self.moves
        low, high = self._bracket(x, move)
        for _ in range(2 * HALVINGS):
            if (found := self.member(x + (t := self.rng.uniform(low, high)) * move)) is not None:
                return found
            low, high = (t, high) if t < 0 else (low, t)
        return z
