"""Lines from a point that stay inside the set, for finite differences.

An axis that leaves the set on both sides, as at a vertex or along a curved boundary, is tilted toward a point
of the relative interior. The slope toward that point is measured too, and taken off again.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.subproblems.backends.clock import halt_if_late

TILTS = tuple(4.0**power for power in range(-1, 14))  # an axis may be far longer than the set is wide
SHORTEST_REACH = 1e-14  # relative to the lengths
REPAIR = 1e-9
"""A probe may be moved into the set by this share of its step, beyond rounding."""


@dataclass(frozen=True)
class Line:
    """The points z + t (weight · axis + tilt · inward), which are in the set for t from 0 to ``reach``."""

    axis: int | None
    """None stands for a fixed mixture of all the axes."""
    weight: float
    tilt: float
    reach: float


class Star:
    """The lines from one point. A step t is relative to the natural lengths of the variables."""

    def __init__(self, hull: Hull, z: Array) -> None:
        self.z, self.axes = z, hull.axes(z)
        self._hull, self._geometry = hull, hull.geometry
        self.grain = EPS * float(np.abs(z / hull.scales(z))[: hull.geometry.set.n].max(initial=0.0))
        """The step from one floating-point number to the next."""
        self.finest = max(SHORTEST_REACH, 16 * self.grain)

    def line(self, axis: int | None, reach: float) -> Line:
        """A line with little tilt, whose reach is the one asked unless the set is too thin for it."""
        for repair in (False, True):
            for line in self._candidates(axis, reach):
                if self.point(line, line.reach, repair) is not None:
                    return line
        raise EvaluationError("No probe for a finite difference was found inside the set.")

    def inward_line(self, reach: float) -> Line:
        return Line(None, 0.0, 1.0, min(reach, self._inward[1]))

    def point(self, line: Line, step: float, repair: bool = True) -> Array | None:
        """The point at this step, of either sign, if the set accepts it."""
        geometry = self._geometry
        halt_if_late(len(self.z) ** 2)
        move = (step * line.weight) * (self._mixture if line.axis is None else self.axes.scaled(line.axis))
        if line.tilt:
            move += (step * line.tilt) * self._inward[0]
        wanted = self.z + move
        point = np.minimum(np.maximum(wanted, geometry.set.lower), geometry.set.upper)
        if np.abs(point - wanted).max() > 8 * EPS * np.abs(move).max():
            return None
        if geometry.contains(point):
            return point
        if not (repair and 0 < step <= line.reach) or (settled := geometry.settle(point)) is None:
            return None
        n = geometry.set.n
        allowed = REPAIR * norm(move[:n]) + 64 * EPS * norm(wanted[:n])
        return settled if norm(settled[:n] - wanted[:n]) <= allowed else None

    def step_to(self, line: Line, step: float, point: Array) -> float:
        """The step that reached this point, which along a coordinate is known without its rounding."""
        if line.axis is None or line.tilt or line.axis >= len(self.axes.coordinates):
            return step
        variable = self.axes.coordinates[line.axis]
        return (
            float((point[variable] - self.z[variable]) / (line.weight * self.axes.lengths[line.axis])) or step
        )

    def _candidates(self, axis: int | None, reach: float) -> Iterator[Line]:
        while reach > SHORTEST_REACH:
            yield from (Line(axis, sign, 0.0, reach) for sign in (1.0, -1.0))
            for tilt in TILTS:
                weight = 1 / max(1.0, tilt)
                if reach * weight * tilt <= self._inward[1]:
                    yield from (Line(axis, sign * weight, weight * tilt, reach) for sign in (1.0, -1.0))
            reach /= 8

    @cached_property
    def sides(self) -> Array:
        """For each axis: 1 if it is a variable on its lower bound, −1 on its upper one, and else 0."""
        convex_set, free = self._geometry.set, self.axes.coordinates
        sides = np.zeros(len(self.axes.lengths))
        sides[: len(free)] = 1.0 * (self.z == convex_set.lower)[free] - (self.z == convex_set.upper)[free]
        return sides

    @cached_property
    def _mixture(self) -> Array:
        """Irregular weights, signed to move variables in no equality away from their nearer bound."""
        convex_set, axes = self._geometry.set, self.axes
        weights = 0.5 + (np.arange(1, len(axes.lengths) + 1) * 0.6180339887498949) % 1
        free = axes.coordinates
        is_high = convex_set.upper[free] - self.z[free] < self.z[free] - convex_set.lower[free]
        weights[: len(free)] *= np.where(is_high, -1, 1)
        return (weights * axes.lengths / norm(weights)) @ axes.rows

    @cached_property
    def _inward(self) -> tuple[Array, float]:
        """The direction to an interior point, of natural length, and the step that reaches that point."""
        scales = self._hull.scales(self.z)
        way = self._geometry.inside_near(self.z, scales) - self.z
        distance = norm(way / scales)
        return way / (distance or 1.0), distance
