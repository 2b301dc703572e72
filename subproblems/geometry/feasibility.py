"""A set as a solve sees it: its start, its parts, and its closed-form projection if it has one."""

from contextlib import suppress
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from iarqp_con.arrays import EPS, Array, largest, norm
from iarqp_con.convex_set import ConvexSet
from iarqp_con.errors import Halt
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.interior import AffineHull
from iarqp_con.subproblems.geometry.nearest import PhaseOne
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import Polyhedron, Projector
from iarqp_con.subproblems.geometry.shapes.recognise import Recognised, recognise
from iarqp_con.subproblems.geometry.working_set import Duals, WorkingSet, with_ball

FEWEST, FEWEST_IN_CONES = 64, 20
"""Variables. Below this a dense or conic solve takes milliseconds, and is exact whatever the conditioning."""
PROVABLE = 500
"""Variables, auxiliary ones too, up to which dense algebra on cones costs about as much as a run."""
DEPTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # tried for the interior point, relative to each constraint's terms
FIRST_MARGIN, LAST_MARGIN = 8 * EPS, 1e-11  # what admitted points keep to spare, relative to the same
RESOLVED = 1e-2  # the move that finds multipliers is at least this share of x, so that it keeps its digits
CONIC_ERROR = 1e-9  # what a conic projection may be off by, relative to the point's scale
THROWN = 100.0  # how much farther, in the variables' own sizes, a start may lie for being the nearest
ASTRAY = 10.0  # a projection that moves no variable by this many times its own size has thrown none


class Start(NamedTuple):
    point: Point
    distance: float
    """From the given entries of x to the set."""


class Feasibility(PhaseOne):
    """It is the objectives' ``Geometry``, and serves any number of solves: see ``set_deadline``.

    With ``may_project``, shapes are looked for. Points, the interior and multipliers then come from their
    projection, but every point is still judged by the set's own constraints.
    """

    def __init__(self, convex_set: ConvexSet, deadline: float = np.inf, may_project: bool = False) -> None:
        self._may_project = may_project
        super().__init__(convex_set, deadline)

    def _adopt(self, working: WorkingSet) -> None:
        super()._adopt(working)
        self._forget_shapes()
        self.ball: tuple[Array, float] | None = None
        """The centre and the radius, in a view from ``within``."""
        self.whole: Feasibility | None = None
        """The set of which such a view is a part."""

    def _forget_shapes(self) -> None:
        for name in ("shapes", "projector", "has_dense_steps"):
            vars(self).pop(name, None)
        self._margin = FIRST_MARGIN
        """It only grows, so that the two ends of a short step give up the same."""

    def within(self, centre: Array, radius: float) -> Self:
        """The part of the set within ``radius`` of a feasible ``centre``. It keeps the whole's projector."""
        projector, part = self.projector, copy(self)
        part.projector = projector
        part.set, part._faces, part._hull = with_ball(self.set, centre, radius), {}, None
        part.tight = self.tight.copy() if self.set.cones else np.append(self.tight, False)
        part.ball, part.whole = (centre, radius), self
        return part

    def narrowed(self, lower: Array, upper: Array, **parts: Any) -> Self:
        """The part of the set within tighter bounds, and perhaps with other fields of the set."""
        part = copy(self)
        part.set, part.tight = replace(self.set, lower=lower, upper=upper, **parts), self.tight.copy()
        part._hull = part._interior = part._anchor = None
        part._forget_shapes()
        return part

    @cached_property
    def shapes(self) -> Recognised | None:
        """A set without an interior is left to the general methods, which reduce it or prove it empty."""
        convex_set = self.set
        is_large = convex_set.size >= FEWEST or (convex_set.cones and convex_set.n >= FEWEST_IN_CONES)
        if not (self._may_project and is_large) or (found := recognise(convex_set)) is None:
            return None
        with np.errstate(all="ignore"):
            z = self._inside_shapes(found)
        if z is None:
            self._clock.has_cut_short |= self.is_late
            return None
        self._is_explored, self._known, self._interior = True, self.point(z), z
        self._hull = AffineHull(convex_set.lower == convex_set.upper, self.tight, np.zeros(convex_set.size))
        if convex_set.cones or convex_set.size > convex_set.n:
            self.is_medium = self.is_medium and (self.is_small or convex_set.size <= PROVABLE)
        return found

    def _inside_shapes(self, found: Recognised) -> Array | None:
        if (anchor := found.product.project(np.zeros(self.set.n), None, self.deadline)) is not None:
            for depth in DEPTHS:
                inner = found.product.inset(anchor.x, depth, 1.0).project(anchor.x, None, self.deadline)
                if inner is not None and self.contains(z := found.lift(inner, depth, 1.0)):
                    return z
        return None

    @cached_property
    def projector(self) -> Projector | None:
        """Of the whole set, even in a view of its part within a ball."""
        is_plain = self.set.is_polyhedron and self.set.size == self.set.n
        return self.shapes or (Polyhedron(self.set) if is_plain and not self.is_small else None)

    @cached_property
    def has_dense_steps(self) -> bool:
        """Whether a step is cheap and exact by dense algebra, so that the whole Hessian is worth forming."""
        return self.is_small and self.shapes is None

    @property
    def is_projected(self) -> bool:
        return self.shapes is not None

    def hull(self) -> AffineHull:
        _ = self.shapes  # which settle it, if there are any
        return super().hull()

    def interior(self) -> Array:
        _ = self.shapes
        return super().interior()

    def inside_near(self, z: Array, lengths: Array) -> Array:
        if self.set.cones and self.shapes is None:
            with np.errstate(all="ignore"):
                self._has_anchored(self.point(z), lengths)
        return super().inside_near(z, lengths)

    def admit(self, z: Array) -> Point | None:
        if self.whole and self.ball:  # a correction keeps the face, but only halves the way from far outside
            centre, radius = self.ball
            length, is_radial = norm((z - centre)[: self.set.n]), self.shapes or self.set.cones
            if not is_radial and length <= 2 * radius and (point := super().admit(z)) is not None:
                return point
            point = self.whole.admit(centre + (z - centre) * (radius / length) if length > radius else z)
            return None if point is None else self.point(point.z)
        if self.shapes is None:
            return super().admit(z)
        return self.point(z) if self.contains(z) else self.landed(z[: self.set.n]) or super().admit(z)

    def landed(self, x: Array) -> Point | None:
        """The admitted point for an x that is in the shapes but for rounding, with auxiliary variables."""
        shapes, margin = self.shapes, self._margin
        while shapes is not None and margin <= LAST_MARGIN:
            if (found := shapes.product.inset(x, margin).project(x)) is None:
                break
            if self.contains(z := shapes.lift(found, margin)):
                self._margin = margin if norm(found.x - x) <= RESOLVED * norm(x) else self._margin
                return self.point(z)
            x, margin = found.x, 2 * margin
        return None

    def nearest(self, x: Array) -> Point | None:
        if self.shapes is None or self.ball is not None:
            return super().nearest(x)
        if self.set.size == self.set.n and self.contains(x):
            return self.point(x)
        found = self.shapes.project(x[: self.set.n], None, self.deadline)
        point = None if found is None else self.landed(found.x)
        return point if point is not None or self.is_late else super().nearest(x)

    def project(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            point = self.nearest(x[: self.set.n])
        return self.interior() if point is None else point.z

    def projected_duals(self, point: Point, gradient: Array) -> Duals | None:
        """With y = P(x − t·g), the normal (x − y)/t − g, whose bound on φ₁ improves with t until ‖y − x‖ = 1.

        None for a set without shapes, and for the part of one within a ball.
        """
        if self.shapes is None or self.ball is not None:
            return None
        n = point.set.n
        x, size = point.z[:n], norm(gradient[:n])
        t = max(1.0, RESOLVED * norm(x)) / size if size else np.inf
        found = self.shapes.project(x - t * gradient[:n], None, self.deadline)
        return point.no_duals() if found is None else self.shapes.duals(found, t)

    def start(self, x: Array, is_nearest: bool = False) -> Start | None:
        """The projection of x; but unless ``is_nearest``, not one that uneven units have thrown far away.

        A NaN entry starts at 0, or a little inside a bound that excludes it. None if none is found.
        """
        n, is_given = len(x), x == x
        if not is_given.all():
            lower, upper = self.set.lower[:n], self.set.upper[:n]
            inset = np.minimum(0.5 * (upper - lower), 1.0)
            inside = np.where(lower >= 0, lower + inset, np.where(upper <= 0, upper - inset, 0.0))
            x = np.where(is_given, x, inside)
        found = None
        with suppress(Halt), halting_at(self.deadline):
            if (point := self.nearest(x)) is None:
                return None
            point = self._with_zeros_kept(point, x) if self.set.cones else point
            self._known = self._known or point  # a failed search for the interior may have dropped it
            found = Start(point, norm((point.z[:n] - x) * is_given))
            if found.distance and not (is_nearest or self.set.is_box):
                point = self._within_range(np.where(is_given, x, point.z[:n]), point)
            found = Start(self.with_least_cost(point), found.distance)
        return found

    def _with_zeros_kept(self, point: Point, x: Array) -> Point:
        """An interior method leaves a start of zero a little off it, and that would pass for its size."""
        z = point.z.copy()
        z[: len(x)][(x == 0) & (np.abs(z[: len(x)]) <= CONIC_ERROR * point.scale)] = 0.0
        return self.point(z) if (z != point.z).any() and self.contains(z) else point

    def _within_range(self, x: Array, nearest: Point) -> Point:
        """In the user's units, a variable of small size is cheap to move, and is thrown far beyond its range.

        Only then is x projected again, with each variable counted in its own size.
        """
        n, way = len(x), nearest.z[: len(x)] - x
        if (np.abs(way) <= ASTRAY * np.abs(x)).all() or not _is_uneven(nearest):
            return nearest
        sizes = np.maximum(self.natural_sizes[:n], np.abs(x))
        # No point is nearer than the bounds, or than the plane across the way at its end.
        moves, forced = way / sizes, (np.clip(x, self.set.lower[:n], self.set.upper[:n]) - x) / sizes
        least = max(norm(forced), way @ way / norm(way * sizes))
        if largest(moves) <= ASTRAY or norm(moves) <= THROWN * least:
            return nearest
        other = self._nearest_in_own_units(np.append(x, nearest.z[n:]), np.append(x, 0 * nearest.z[n:]))
        return other if other and THROWN * norm((other.z[:n] - x) / sizes) < norm(moves) else nearest

    def with_least_cost(self, point: Point) -> Point:
        """The same x, with the auxiliary variables of the objective's epigraph as low as they go."""
        cost, n = self.set.cost, self.set.n
        lowered = None if cost is None else self.lifted(point.z)
        return lowered if lowered is not None and cost @ lowered.z[n:] < cost @ point.z[n:] else point

    def lifted(self, z: Array) -> Point | None:
        """The x of z with auxiliary variables that suit it, at their least cost; None if there are none."""
        convex_set, held = self.set, np.arange(self.set.size) < self.set.n
        slope = np.append(0 * z[held], convex_set.auxiliary_cost)
        lower, upper = np.where(held, z, [convex_set.lower, convex_set.upper])
        fibre = replace(convex_set, lower=lower, upper=upper)
        answer = solve_conic(fibre, z, slope, None, self.point(z).scale, self.deadline)
        return None if answer is None or answer.is_infeasible else self.admit(z + answer.d * ~held)


def _is_uneven(point: Point) -> bool:
    """Whether the variables weigh so differently in the constraints that a projection could throw one."""
    blocks = [point.magnitudes, *(cone.magnitudes for cone in point.set.cones)]
    weights = np.sum([np.ones(block.shape[0]) @ block for block in blocks], axis=0)[: point.set.n]
    return bool(weights.max(initial=0.0) > THROWN * weights.min(initial=np.inf, where=weights > 0))
