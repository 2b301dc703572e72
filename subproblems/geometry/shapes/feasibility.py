"""The geometry of a set whose shapes are known: points, room and multipliers all come from the projection."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.interior import Room
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.shapes.recognise import Recognised, recognise
from iarqp_con.subproblems.geometry.working_set import Duals, WorkingSet

FEWEST, FEWEST_IN_CONES = 64, 20
"""Variables. Below this a dense or conic solve takes milliseconds, and is exact whatever the conditioning."""
PROVABLE = 500
"""Variables, auxiliary ones too, up to which dense algebra on cones costs about as much as a run."""
DEPTHS = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6)  # tried for the interior point, relative to each constraint's terms
FIRST_MARGIN, LAST_MARGIN = 8 * EPS, 1e-11  # what admitted points keep to spare, relative to the same
RESOLVED = 1e-2  # the move that finds multipliers is at least this share of x, so that it keeps its digits


@dataclass
class Shapes:
    """What is known about one description of a set. It is shared by the views that keep that description."""

    of: ConvexSet
    found: Recognised | None = None
    interior: Array | None = None
    margin: float = FIRST_MARGIN
    """It only grows, so that the two ends of a short step give up the same."""


def feasibility_of(convex_set: ConvexSet, deadline: float = np.inf, subsolver: str = "auto") -> Feasibility:
    """A named subsolver gets the general geometry, which shares nothing with the projection."""
    return (ShapedFeasibility if subsolver == "auto" else Feasibility)(convex_set, deadline)


def shapes_of(feasibility: Feasibility) -> Recognised | None:
    return feasibility.shapes if isinstance(feasibility, ShapedFeasibility) else None


class ShapedFeasibility(Feasibility):
    """Every point is still judged by the set's own constraints. Without shapes, nothing differs."""

    def _adopt(self, working: WorkingSet) -> None:
        super()._adopt(working)
        self._shapes: Shapes | None = None
        self._last: Point | None = None

    @property
    def shapes(self) -> Recognised | None:
        """Of the whole set, even in a view of its part within a ball."""
        if self._ball is None and (self._shapes is None or self._shapes.of is not self.set):
            self._shapes = Shapes(self.set)
            if self.set.size >= FEWEST or (self.set.cones and self.set.n >= FEWEST_IN_CONES):
                with np.errstate(all="ignore"):
                    self._learn(self._shapes)
        return None if self._shapes is None else self._shapes.found

    @property
    def has_dense_steps(self) -> bool:
        return self.is_small and self.shapes is None

    @property
    def is_projected(self) -> bool:
        return self.shapes is not None

    @property
    def ball(self) -> tuple[Array, float] | None:
        """The centre and the radius, in a view from ``within``."""
        return None if self._ball is None else self._ball[1:]

    def _learn(self, shapes: Shapes) -> None:
        """A set without an interior is left to the general methods, which reduce it or prove it empty."""
        found = recognise(self.set)
        anchor = None if found is None else found.product.project(np.zeros(self.set.n), None, self.deadline)
        if found is None or anchor is None:
            return
        for depth in DEPTHS:
            inner = found.product.inset(anchor.x, depth, 1.0).project(anchor.x, None, self.deadline)
            if inner is not None and self._holds(z := found.lift(inner, depth, 1.0)):
                shapes.found, shapes.interior = found, z
                self._is_explored, self._known = True, self.point(z)
                self._room = Room(self.set.lower == self.set.upper, self.tight, np.zeros(self.set.size))
                if self.set.cones or self.set.size > self.set.n:
                    self.is_medium = self.is_medium and (self.is_small or self.set.size <= PROVABLE)
                return

    def point(self, z: Array) -> Point:
        """The last one is kept, since a point is first checked and then admitted."""
        last = self._last
        if last is None or last.z is not z or last.set is not self.set:
            last = self._last = super().point(z)
        return last

    def _holds(self, z: Array) -> bool:
        return super().contains(z)

    def within(self, centre: Array, radius: float) -> Self:
        is_shaped = self.shapes is not None
        part = super().within(centre, radius)
        if is_shaped:
            part._ball = self, centre, radius
        else:
            part._shapes = Shapes(part.set)
        return part

    def interior(self) -> Array:
        inner = None if self.shapes is None or self._shapes is None else self._shapes.interior
        return super().interior() if inner is None else inner

    def room(self) -> Room:
        _ = self.shapes  # which knows the room, if there are any
        return super().room()

    def admit(self, z: Array) -> Point | None:
        if self._ball is not None or self.shapes is None:
            return super().admit(z)
        if self._holds(z):
            return self.point(z)
        return self.landed(z[: self.set.n]) or super().admit(z)

    def nearest(self, x: Array) -> Point | None:
        shapes = self.shapes if self._ball is None else None
        found = None if shapes is None else shapes.product.project(x[: self.set.n], None, self.deadline)
        if found is not None and self.set.size == self.set.n and self._holds(x):
            return self.point(x)
        point = None if found is None else self.landed(found.x)
        if point is None and shapes is not None and self.is_late:
            return None
        return point or super().nearest(x)

    def landed(self, x: Array) -> Point | None:
        """The admitted point for an x that is in the set but for rounding, with its auxiliary variables."""
        known = self._shapes
        assert known is not None and known.found is not None
        margin = known.margin
        while margin <= LAST_MARGIN:
            found = known.found.product.inset(x, margin).project(x)
            if found is None:
                return None
            if self._holds(z := known.found.lift(found, margin)):
                known.margin = margin if norm(found.x - x) <= RESOLVED * norm(x) else known.margin
                return self.point(z)
            x, margin = found.x, 2 * margin
        return None


def projected_duals(feasibility: Feasibility, point: Point, gradient: Array) -> Duals | None:
    """With y = P(x − t·g), the normal (x − y)/t − g, whose bound on φ₁ improves with t until ‖y − x‖ = 1.

    None for a set without shapes, and for the part of one within a ball.
    """
    if not isinstance(feasibility, ShapedFeasibility) or feasibility.ball or feasibility.shapes is None:
        return None
    n = point.set.n
    x, size = point.z[:n], norm(gradient[:n])
    t = max(1.0, RESOLVED * norm(x)) / size if size else np.inf
    found = feasibility.shapes.product.project(x - t * gradient[:n], None, feasibility.deadline)
    return point.no_duals() if found is None else feasibility.shapes.duals(found, t)
