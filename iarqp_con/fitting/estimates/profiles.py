"""Points on the profile of any function g of the parameters, and the ends of its interval.

Each point minimises the cost plus a quadratic penalty that draws g toward a target. So the set stays as it
is, a sum of squares stays one, and g stops by itself on the set's edge. Wherever g comes to rest, the
minimiser lies on the profile, and the penalty's pull is the profile's slope.

On one side, u is g's distance from its estimate. The root r of the deviance is nearly linear in u.
"""

from dataclasses import dataclass, field
from math import inf, isfinite, sqrt
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import StartError
from iarqp_con.fitting.estimates.quantities import Quantity
from iarqp_con.fitting.estimates.refits import Refits

PENALTY = 2.0  # times the profile's curvature: a skewed profile then stops g at the end, to first order
BEYOND = 1.015  # times the end's r: the aim, since only a point past the end shows that it lies in the set
ACCURACY = 1e-3  # of an end, relative to its u: a bound on the error of interpolation
NEAR = 0.1  # relative to u: an end so far from every point is not interpolated, whatever that bound says
FAR = 10.0  # in errors: beyond a target so far, the estimate's curvature tells nothing, and g is held firmly
GROWTH, FARTHEST = 5.0, 1e8  # u grows by this factor at most, and is infinite beyond this many first steps
STUCK, STIFFER = 0.1, 30.0  # a solve that gains less than this share of its aim stiffens the penalty so much
EDGE = 1e-4  # relative to u: g is on the edge once a convex profile could go no farther than this
ASTRAY = 1.5  # times the end's r: a point so high may be a local minimum
TRACED, PAST = 10, 1.25  # the points on one side of a picture, and how far they reach, relative to its end
POINTS, FAILURES = 60, 4  # on one side, at most; and of them, those whose solve does not converge


class Point(NamedTuple):
    u: float
    deviance: float
    pull: float
    """Half the deviance's derivative."""
    x: Array
    is_solved: bool = True

    @property
    def r(self) -> float:
        return sqrt(max(self.deviance, 0.0))


@dataclass
class Branch:
    """One side of a profile. It keeps its points, so that another level costs few solves."""

    quantity: Quantity
    sign: int
    points: list[Point]
    """The first is the estimate."""
    doubts: dict[float, str] = field(default_factory=dict)
    """For each r whose end is not to be trusted, the reason."""
    mirror: Point | None = None
    """A point of the other side, which shows the skew and the curvature of the valley."""

    @property
    def limit(self) -> float:
        limits = self.quantity.limits
        return inf if limits is None else self.sign * (limits[self.sign > 0] - self.quantity.value)

    def at(self, u: float) -> float:
        """The value of g."""
        limits = self.quantity.limits
        return limits[self.sign > 0] if limits and u >= self.limit else self.quantity.value + self.sign * u

    def bracket(self, z: float) -> tuple[Point, Point | None]:
        """The last point below z, and the first above. One with a lower point just past it was astray."""
        below = [point for point in self.points if point.r < z]
        above = (p for p in self.points if p.r >= z and p.u > 0)
        sound = (p for p in above if not any(p.u <= low.u <= (1 + NEAR) * p.u for low in below))
        outer = min(sound, key=lambda point: point.u, default=None)
        inner = (point for point in below if outer is None or point.u < outer.u)
        return max(inner, key=lambda point: (point.u, point.pull)), outer

    def end(self, refits: Refits, z: float) -> float:
        """The value of g at which r reaches z, or the set ends."""
        quantity = self.quantity
        if quantity.unit == inf or self.limit <= EDGE**2 * self._scale(refits):
            return self.at(inf)
        if refits.is_exact:  # rounding would be all that the profile showed
            return self.at(z * quantity.error)
        firmness, failures = PENALTY, 0
        for _ in range(POINTS):
            inner, outer = self.bracket(z)
            if (plan := self._check(inner, outer, z)) is None:
                if (u := self._found(inner, outer, z, refits.is_box)) is not None:
                    return self._settled(u, z, outer)
                plan = self._interpolated(inner, outer, z)[:2] if outer else self._extrapolated(inner, z)
            if failures == FAILURES:
                break
            aim, length = plan
            is_far = quantity.error == inf or aim > FAR * quantity.length
            stiffness = firmness * (z / length) ** 2 * (STIFFER * quantity.inflation if is_far else 1.0)
            last = self.add(refits, aim, z * z / length, stiffness, z)
            failures += last is None or not last.is_solved
            step = min(abs(point.u - aim) for point in (inner, outer or inner))
            if last is None or abs(last.u - aim) > (1 - STUCK) * step:
                firmness *= STIFFER
                if last and not outer and _is_on_the_edge(last, inner, z, self._scale(refits)):
                    slack = EDGE * z * quantity.length
                    stuck = [p for p in self.points[1:] if p.is_solved and abs(p.u - last.u) <= slack]
                    return self._settled(max(inner.u, last.u), z, None if len(stuck) > 1 else last)
        self.doubts[z] = "the solves there did not settle it"
        return self.at(self.bracket(z)[0].u)

    def regular(self, z: float) -> Point | None:
        """The last point, if it lies near r = z and about where the error foretold."""
        last, quantity = self.points[-1], self.quantity
        is_near = last.is_solved and abs(last.r - z) < NEAR * z and quantity.error == quantity.length
        return last if is_near and 1 / ASTRAY < last.u / (last.r * quantity.length) < ASTRAY else None

    def _settled(self, u: float, z: float, evidence: Point | None) -> float:
        if evidence and not evidence.is_solved:
            self.doubts[z] = "a solve there did not converge"
        return self.at(u)

    def _check(self, inner: Point, outer: Point | None, z: float) -> tuple[float, float] | None:
        """Where to look before the points are trusted, and z over the slope that r may have there."""
        is_known, first = 0 < self.quantity.error < inf, z * self.quantity.length
        nearest = min((p for p in self.points if p.u > NEAR**2 * first), key=lambda p: p.u, default=inner)
        if is_known and nearest.u > 2 * NEAR * first and nearest.r < z * min(1, nearest.u / first / ASTRAY):
            return nearest.u / 3, nearest.u / 3  # so flat a profile may have passed a pole
        if outer is None or outer.r - inner.r < NEAR * z or outer.u - inner.u > NEAR**2 * outer.u:
            return None
        is_checked = outer.u >= self.limit or any(outer.u < p.u <= (1 + NEAR) * outer.u for p in self.points)
        return None if is_checked else ((1 + NEAR**2) * outer.u, NEAR * outer.u)  # a jump, to another valley

    def _found(self, inner: Point, outer: Point | None, z: float, is_box: bool) -> float | None:
        """The end's u, if the points tell it."""
        quantity, first = self.quantity, z * self.quantity.length
        if outer is None:
            if inner.u >= min((1 - EDGE) * self.limit, FARTHEST * max(first, abs(quantity.value))):
                return inf
            if not (is_box and quantity.limits and inner.r > (1 - NEAR) * z and inner.is_solved):
                return None
            inner, outer = self.points[0], inner  # no edge can lie before the limit, so it may extrapolate
        u, _, error = self._interpolated(inner, outer, z)
        return u if error <= ACCURACY * u else None

    def _scale(self, refits: Refits) -> float:
        """Of g, for what is negligible. On a plateau its error may be far more than any move that matters."""
        quantity = self.quantity
        return min(quantity.length, float(np.abs(quantity.gradient) @ np.abs(refits.x)) or inf)

    def traced(self, refits: Refits, z: float) -> list[Point]:
        """Evenly spaced points to a little past the end; on an open side, over a few first steps."""
        u = self.sign * (self.end(refits, z) - self.quantity.value)
        width = u if u < inf else GROWTH * z * self.quantity.length
        if not 0 < width < inf or refits.is_exact:
            return []
        fresh, (inner, outer) = Branch(self.quantity, self.sign, self.points[:1]), self.bracket(z)
        reach = PAST if outer or u > (1 + EDGE) * inner.u else 1.0  # or else it is on the edge
        for aim in np.linspace(0, min(reach * width, self.limit), TRACED + 1)[1:]:
            fresh.add(refits, aim, aim * (z / width) ** 2, (TRACED * z / width) ** 2, inf)
        return fresh.points[1:]

    def _extrapolated(self, inner: Point, z: float) -> tuple[float, float]:
        """Where Newton's step leads, and z over r's slope. It is in the deviance while r is small."""
        first = z * self.quantity.length
        if len(self.points) == 1 and (mirror := self.mirror):
            skew = (mirror.r * self.quantity.length / mirror.u) ** (z / mirror.r)
            return min(BEYOND * first * skew, self.limit), first * skew**2
        aim, length = min(max(GROWTH * inner.u, BEYOND * first), self.limit), inf
        if inner.pull > 0:
            is_far = 2 * inner.r < z
            rise = (z * z - inner.deviance) / 2 if is_far else (BEYOND * z - inner.r) * inner.r
            aim, length = min(aim, inner.u + rise / inner.pull), z * (z if is_far else inner.r) / inner.pull
        return aim, min(length, max(aim, first))

    def _interpolated(self, inner: Point, outer: Point, z: float) -> tuple[float, float, float]:
        """By a monotone cubic in r: u at z, z over r's slope there, and the error that u may have."""
        rise, width = outer.r - inner.r, outer.u - inner.u
        slopes = [point.r / point.pull if point.pull > 0 else inf for point in (inner, outer)]
        if inner is self.points[0]:
            slopes[0] = self.quantity.error
        early, late = (min(slope * rise, 3 * width) - width for slope in slopes)
        t = (z - inner.r) / rise
        share, bow = t * (1 - t), (1 - t) * early - t * late
        u, slope = inner.u + t * width + share * bow, width + (1 - 2 * t) * bow - share * (early + late)
        error = min(width, abs(share) * max(abs(early + late), width * ACCURACY / NEAR))
        return u, min(z * max(slope, NEAR * width) / rise, 2 * u), error

    def add(self, refits: Refits, aim: float, pull: float, stiffness: float, z: float) -> Point | None:
        """Solves for the point that lies at ``aim`` if the profile has this pull there.

        The start is on the line through the last point before it and a neighbour. If that leads far above z,
        it may have left the valley, so that point itself is tried too.
        """
        *others, inner = sorted((p for p in self.points if p.u <= aim and p.r < z), key=lambda p: p.u)
        after = min(
            (p for p in self.points if p.u > aim and p.r < ASTRAY * z), key=lambda p: p.u, default=None
        )
        other = after or (others[-1] if others else inner)
        is_line = abs(other.u - inner.u) > EDGE * aim
        way = (other.x - inner.x) / (other.u - inner.u) if is_line else self.sign * self.quantity.direction
        found = []
        ahead = inner.x + (aim - inner.u) * way
        if len(self.points) == 1 and (mirror := self.mirror):
            ahead += (mirror.x - inner.x + mirror.u * way) * (aim / mirror.u) ** 2
        for start in (ahead, inner.x):
            if point := self._solved(refits, aim + pull / stiffness, stiffness, start):
                found.append(point)
                if point.is_solved and point.r < ASTRAY * z:
                    break
        self.points += found
        return found[-1] if found else None

    def _solved(self, refits: Refits, target: float, stiffness: float, start: Array) -> Point | None:
        quantity, weight = self.quantity, sqrt(self.quantity.unit * stiffness)
        unit = quantity.unit if target < FAR * quantity.length else None

        def distance(x: Array) -> float:
            return self.sign * (quantity.function(x) - quantity.value)

        try:
            x, total, is_solved, _ = refits.penalised(
                lambda x: weight * (distance(x) - target), weight * quantity.gradient, start, unit
            )
        except StartError:
            return None
        u = distance(x)
        deviance = 2 * (total - refits.cost) / quantity.unit - stiffness * (u - target) ** 2
        return Point(u, deviance, stiffness * (target - u), x, is_solved) if isfinite(deviance) else None


def _is_on_the_edge(last: Point, inner: Point, z: float, scale: float) -> bool:
    """Whether g has stood still under so strong a pull that the end could lie no farther."""
    slack = EDGE * max(inner.u, NEAR * scale)
    return last.u >= inner.u - slack and 0 < z * z - last.deviance <= 2 * last.pull * slack


@dataclass(frozen=True)
class Profile:
    """The least deviance at each value of one quantity, as `Estimate.profile` gives it.

    Attributes
    ----------
    name : str
    values, deviance : ndarray
        The quantity, in ascending order; and there, twice the rise of the negative log-likelihood, or Δχ².
    params : dict
        For each name, the best parameters at each of those values.
    estimate : float
    level, threshold : float
        The interval's level, and the deviance at which it ends.
    interval : (float, float)
    """

    name: str
    values: Array
    deviance: Array
    params: dict[str, Array] = field(repr=False)
    estimate: float
    level: float
    threshold: float
    interval: tuple[float, float]

    def plot(self, axes: Any = None) -> Any:
        """Draws the profile and its interval, on ``axes`` or in a new figure, and returns the figure."""
        from iarqp_con.fitting.estimates.plots import plot_profiles

        return plot_profiles([self], axes)
