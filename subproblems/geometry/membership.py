"""The feasibility promise: which points may be evaluated, and how a nearly feasible one becomes such."""

from copy import copy
from dataclasses import dataclass, replace
from time import monotonic
from typing import Self

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, any_of, largest, power_of_two, stack
from iarqp_con.convex_set import EQUALITY_TOLERANCE, MARGIN, ConvexSet
from iarqp_con.subproblems.geometry.corrections import cone_shortfall, shortest_move, sparse_move
from iarqp_con.subproblems.geometry.faces import DenseFace, Face, SparseFace
from iarqp_con.subproblems.geometry.interior import AffineHull, deeper_way, deepest_point, find_hull
from iarqp_con.subproblems.geometry.phase_one.curved import inside_nearby, remoteness
from iarqp_con.subproblems.geometry.phase_one.reduction import least_clearance
from iarqp_con.subproblems.geometry.phase_one.rows import LEFTOVER, natural_sizes
from iarqp_con.subproblems.geometry.point import STRETCH, Point
from iarqp_con.subproblems.geometry.working_set import Duals, WorkingSet, is_medium
from iarqp_con.tolerances import ROUNDING, TINY

NUDGE = 1e-6  # a step off a boundary, relative to the violation or to the row's terms
NEARLY_IN = 1e-7  # a violation, relative to the point's scale, at which active rows tell which have slack
NEARER = 0.25  # a point with this share of the violation may touch constraints that the last one just missed
REMOTE, MISSES = 1e3, 3  # the ``remoteness`` at which a nearer inner point is sought, and how often in vain
FELT = 1e-9  # a retreat by a smaller share of the way to the inner point needs no search for a better one
QUICK_ROUNDS = 3  # of corrections on the active face of a large set, before the general method takes over
RETREATS = (1.0, 4.0, 64.0, 1e4)  # toward an inner point, in turn, relative to the one that should suffice
SHARES = 0.25 ** np.arange(5)  # of a deeper way, which are tried in turn


@dataclass
class Clock:
    """A set and all its views share one."""

    deadline: float
    has_cut_short: bool = False
    """Whether phase I was stopped before it had learnt what it would have."""


class Membership:
    """A set, the one test of its points, the corrections that pass it, and its relative interior."""

    def __init__(self, convex_set: ConvexSet, deadline: float = np.inf) -> None:
        self._clock = Clock(deadline)
        self._adopt(WorkingSet(convex_set))

    def _adopt(self, working: WorkingSet) -> None:
        self.working, self.set = working, working.set
        self.is_small, self.is_medium = working.is_small, is_medium(self.set)
        is_equal = self.set.row_lower == self.set.row_upper
        self.tight = np.concatenate([is_equal, np.zeros(self.set.curved_count, bool)])
        """The rows known to have no slack: stated equalities, and implied ones once they are met."""
        self._is_flat = False
        """Whether multipliers have shown that the cones have no interior, though no reduction succeeded."""
        self._natural: Array | None = None
        self._faces: dict[bytes, Face] = {}
        self._known: Point | None = None
        self._hull: AffineHull | None = None
        self._hull_violation = np.inf
        """By how much the point that showed the implied equalities missed the set."""
        self._interior: Array | None = None
        self._anchor: Array | None = None
        """An inner point that serves in place of the interior one, where that is far off or shallow."""
        self._misses = 0

    @property
    def deadline(self) -> float:
        return self._clock.deadline

    @property
    def is_late(self) -> bool:
        return monotonic() > self._clock.deadline

    def point(self, z: Array) -> Point:
        return Point(self.set, z)

    def scaled(self, lengths: Array) -> Self:
        """The same points, as y = z / lengths for powers of two, with all that has been learnt.

        Auxiliary variables stay as they are, unless ``lengths`` covers them too. Ask after phase I.
        ``working.restore`` of the result gives the multipliers of the original set.
        """
        d, part = np.concatenate([lengths, np.ones(self.set.size - len(lengths))]), copy(self)
        part._adopt(self.working.scaled(self.set, d))
        part._is_flat, part.tight = self._is_flat, self.tight  # one array: both learn as one
        part._known = None if self._known is None else part.point(self._known.z / d)
        part._hull = None if self._hull is None else replace(self._hull, inward=self._hull.inward / d)
        part._interior = None if self._interior is None else self._interior / d
        return part

    def converted(self, duals: Duals, source: "Membership") -> Duals:
        """The multipliers of ``source``, which is this set under any other scaling, as this one's."""
        own, other = self.working, source.working
        return duals.scaled(other.row_units / own.row_units, own.lengths / other.lengths)

    def face(self, point: Point, free: Array | None = None, rows: Array | None = None) -> Face:
        """The active face, or the one given. Flat faces keep their factorisation from step to step."""
        if free is None or rows is None:
            free, rows = point.active()
        key = free.tobytes() + rows.tobytes()
        face = self._faces.get(key)
        if face is None:
            parts = point.matrix, free, rows
            face = DenseFace(*parts, self.set.n) if self.is_small else SparseFace(*parts)
            if not len(rows) or rows[-1] < point.linear:
                if len(self._faces) >= 4:
                    del self._faces[next(iter(self._faces))]
                self._faces[key] = face
        return face

    def dense_face(self, point: Point, free: Array | None = None, rows: Array | None = None) -> DenseFace:
        face = self.face(point, free, rows)
        return (
            face if isinstance(face, DenseFace) else DenseFace(point.matrix, face.free, face.rows, self.set.n)
        )

    @property
    def natural_sizes(self) -> Array:
        """For each variable, the size at which it weighs as much as the other terms of its constraints."""
        if self._natural is None:
            self._natural = natural_sizes(self.set)
        return self._natural

    def _in_own_units(self, z: Array) -> tuple[Self, Array] | None:
        """The set scaled to the sizes that its variables have near z, unless they are alike already."""
        lengths = power_of_two(np.maximum(self.natural_sizes, np.abs(z)))
        is_even = not np.isfinite(z).all() or lengths.max() <= STRETCH * lengths.min()
        return None if is_even else (self.scaled(lengths), lengths)

    def contains(self, z: Array) -> bool:
        """Whether the feasibility promise allows a call at z."""
        own = self.set
        if any_of(~((own.lower <= z) & (z <= own.upper) & np.isfinite(z))):
            return False
        if own.is_polyhedron:
            return own.is_box or self._rows_hold(Point(own, z), EQUALITY_TOLERANCE)
        with np.errstate(all="ignore"):
            shortfall = cone_shortfall(own.cones, z, self.interior if self._is_flat else None, self._is_flat)
            return shortfall <= 0 and self._rows_hold(Point(own, z), EQUALITY_TOLERANCE)

    def _rows_hold(self, point: Point, tolerance: float) -> bool:
        needed = np.where(self.tight, -tolerance, MARGIN) * point.terms
        return not any_of(~(point.slack >= needed))

    def settle(self, z: Array) -> Array | None:
        with np.errstate(all="ignore"):
            point = self.admit(z)
        return None if point is None else point.z

    def admit(self, z: Array) -> Point | None:
        """A point that keeps the promise, near z; None if none is found."""
        point = self._admit_rows(z)
        self._known = self._known or point
        if not self.set.cones:
            return point
        for growth in RETREATS:
            if point is None or (share := self._shortfall(point.z)) <= 0:
                return point
            if growth == 1 and share > FELT and self._has_anchored(point):
                share = self._shortfall(point.z)
            point = self._admit_rows(point.z + min(1.0, share * growth) * (self._inner() - point.z))
        return None

    def _shortfall(self, z: Array) -> float:
        return cone_shortfall(self.set.cones, z, self._inner, self._is_flat)

    def _admit_rows(self, z: Array) -> Point | None:
        point = self._correct(z)
        if point is None and not self.set.is_box and (own := self._in_own_units(z)) is not None:
            point = own[0]._correct(z / own[1])
            return None if point is None else self.point(point.z * own[1])
        return point

    def _correct(self, z: Array) -> Point | None:
        """Newton's method: each round moves the least distance that meets the linearised rows."""
        for attempt in range(40 if self.set.curved else 6 + QUICK_ROUNDS):
            z = self.set.clip(z)
            if not z.dot(z) < np.inf:
                return None
            point = Point(self.set, z)
            if not point.count or self._rows_hold(point, ROUNDING if attempt < 2 else EQUALITY_TOLERANCE):
                return point
            if attempt in (1, QUICK_ROUNDS) and (found := self._with_zeros_held(point)) is not None:
                return found
            d = self._correction(point, self.is_small or self.set.curved_count > 0 or attempt < QUICK_ROUNDS)
            if d is None:
                return point if self._rows_hold(point, EQUALITY_TOLERANCE) else None
            z = z + d
            z[(np.abs(z) <= LEFTOVER * largest(d)) & (d != 0)] = 0.0  # rows whose terms vanish need it
        return None

    def _with_zeros_held(self, point: Point) -> Point | None:
        """A balance whose terms all vanish holds only at exact zeros, and a solve leaves rounding there."""
        own, z = self.set, point.z
        may_vanish = (own.lower <= 0) & (own.upper >= 0) & (own.lower < own.upper)
        if not (is_zero := may_vanish & (np.abs(z) <= LEFTOVER * largest(z))).any():
            return None
        is_zero &= np.abs(z) <= LEFTOVER * self.natural_sizes
        is_idle = (own.magnitudes @ (~is_zero & (z != 0)) == 0) & (own.magnitudes @ is_zero > 0)
        if not is_idle.any():
            return None
        part, (lower, upper, z) = copy(self), np.where(is_zero, 0.0, [own.lower, own.upper, z])
        part.set, part._hull = replace(own, lower=lower, upper=upper), None
        part.tight = self.tight | np.pad(is_idle, (0, own.curved_count))
        found = part._correct(z)
        return self.point(found.z) if found and self._rows_hold(found, EQUALITY_TOLERANCE) else None

    def _violation(self, point: Point) -> float:
        """The distance to the farthest row that does not hold, with its margin."""
        shortfall = np.maximum(-point.above, point.below) + 2 * MARGIN * point.terms * ~self.tight
        is_broken = ~(shortfall <= np.where(self.tight, ROUNDING, MARGIN) * point.terms)
        return float((shortfall / point.lengths).max(initial=0.0, where=is_broken))

    def _correction(self, point: Point, may_hold: bool) -> Array | None:
        if not 0 < (unit := self._violation(point)) < np.inf:
            return None
        for hold in (True, False) if may_hold else (False,):
            if (d := self._move_inside(point, unit, 4 * EPS, hold)) is not None:
                return d
        if self.learn_hull(point) and not self.is_small:  # their face meets implied equalities to rounding
            return self._correction(point, True)
        return self._move_inside(point, unit, EQUALITY_TOLERANCE / 2) if self.tight.any() else None

    def _move_inside(self, point: Point, unit: float, miss: float, hold: bool = False) -> Array | None:
        """Tight rows may ``miss`` by this share of their terms, and the others get their margin."""
        spare = 2 * MARGIN * point.terms + (point.terms == 0) * NUDGE * unit * hold
        spare = np.where(self.tight, -miss * point.terms, np.minimum(spare, (point.above - point.below) / 2))
        # A row that holds asks for no longer move than the broken ones, whose terms may be far smaller.
        most = point.slack + unit * point.lengths
        return self._least_move(point, np.minimum(spare, most), unit, hold)

    def _least_move(self, point: Point, spare: Array, unit: float, hold: bool) -> Array | None:
        """After which each row has so much to ``spare``. ``hold`` keeps the active bounds."""
        below, above = point.below + spare, point.above - spare
        if self.is_small:
            return shortest_move(point, below, above, unit, hold, self.deadline)
        nearer = np.where(point.above < -point.below, point.above, point.below)
        if not hold:  # a tight row that is near enough stays as it is, so that dependent ones agree
            allowed = np.where(self.tight, np.maximum(-spare, ROUNDING / 2 * point.terms), spare / 4)
            is_met = self.tight & ((point.below == point.above) | (np.minimum(above, -below) <= 2 * allowed))
            sides = np.where(is_met, nearer * (abs(nearer) > allowed), [below, above])
            return sparse_move(point, sides, allowed, self.deadline)
        free = (self.set.lower < point.z) & (point.z < self.set.upper)
        rows = np.flatnonzero(self.tight | (np.minimum(above, -below) <= unit * point.lengths))
        target = np.where(self.tight, nearer, np.clip(0.0, below, above))[rows]
        moved = point.matrix @ (d := self.face(point, free, rows).correction(target))
        return d if (np.maximum(moved - above, below - moved) <= 0.1 * unit * point.lengths).all() else None

    @property
    def implied_count(self) -> int:
        """Of the bounds and linear rows that are known to be equalities, though not stated as such."""
        own = self.set
        bounds = 0 if self._hull is None else np.count_nonzero(self._hull.bounds & (own.lower < own.upper))
        rows = np.count_nonzero(self.tight[: len(own.row_lower)] & (own.row_lower < own.row_upper))
        return int(bounds + rows)

    def learn_hull(self, point: Point) -> bool:
        """Whether a point that misses the set by little more than rounding shows new implied equalities."""
        violation, known = self._violation(point), self.implied_count
        if not 0 < violation <= min(NEARLY_IN * point.scale, NEARER * self._hull_violation):
            return False
        part, lengths = self._in_own_units(point.z) or (self, 1.0)
        point = part.point(point.z / lengths)
        if (hull := find_hull(point, part._violation(point), self.deadline)) is not None:
            self.tight |= hull.rows
            if self._hull is None or (hull.rows == self.tight).all():  # or else the point has missed some
                self._hull = AffineHull(hull.bounds, self.tight.copy(), hull.inward * lengths)
            self._hull_violation = violation
        return self.implied_count > known

    def _some_point(self) -> Point:
        if self._known is None:
            raise ValueError("The set is empty, so it has no interior point.")
        return self.point(self._known.z)

    def hull(self) -> AffineHull:
        """The stated equalities alone, if the time is up."""
        if (hull := self._hull) is None:
            hull = find_hull(self._some_point(), 0.0, self.deadline)
            hull = hull or AffineHull(self.set.lower == self.set.upper, self.tight, np.zeros(self.set.size))
            self.tight |= hull.rows
            self._hull = None if self.is_late else hull
        return hull

    def hull_normals(self) -> Matrix:
        hull, size = self.hull(), self.set.size
        rows, bounds = self._some_point().matrix[hull.rows.nonzero()[0]], hull.bounds.nonzero()[0]
        if isinstance(rows, np.ndarray):
            return np.concatenate([bounds[:, None] == np.arange(size), rows])
        return stack([sp.eye_array(size, format="csr")[bounds], rows])

    def interior(self) -> Array:
        if self._interior is not None:
            return self._interior
        with np.errstate(all="ignore"):
            point, hull, cones = self._some_point(), self.hull(), self.set.cones
            inner = point.z
            z = deepest_point(point, hull, self.deadline) if cones else _inward_of(point, hull)
            if z is not None and (found := self._admit_rows(z)) is not None:
                is_worse = least_clearance(cones, found.z) < min(least_clearance(cones, inner), ROUNDING)
                inner = inner if is_worse else found.z
        self._interior = None if self.is_late else inner
        return inner

    def _inner(self) -> Array:
        return self.interior() if self._anchor is None else self._anchor

    def _has_anchored(self, point: Point, sizes: Array | None = None) -> bool:
        """A retreat toward a far point loses much for the depth that it gains, so a near one is sought."""
        if self._is_flat or self._misses >= MISSES or not (far := remoteness(point, self._inner())) > REMOTE:
            return False
        inner = inside_nearby(point, self.natural_sizes if sizes is None else sizes, self.deadline)
        found = None if inner is None else self._admit_rows(inner)
        is_inside = found is not None and cone_shortfall(self.set.cones, found.z, None, False) <= 0
        near = remoteness(point, found.z) if found is not None and is_inside else np.inf
        self._misses += near > REMOTE and not self.is_late
        if found is not None and near < far:
            self._anchor = found.z
        return near < far

    def inside_near(self, z: Array, lengths: Array) -> Array:
        """The inner point's share keeps the move inside what is curved, which the rows know nothing of."""
        with np.errstate(all="ignore"):
            here, inner = self.point(z), self._inner()
            way = (inner - z) / max(1.0, largest((inner - z) / lengths))
            if (deeper := deeper_way(here, self.hull(), way, lengths, self.deadline)) is None:
                return inner
            for share in SHARES:
                farther = z + 0.5 * (way + share * deeper)
                is_in = (self.set.curved_values(farther) <= 0).all() and self._shortfall(farther) <= 0
                if is_in and (point := self.admit(farther - 0.25 * share * deeper)) is not None:
                    self._anchor = point.z if self.set.is_polyhedron else self._anchor
                    return point.z
        return inner


def _inward_of(point: Point, hull: AffineHull) -> Array:
    """Half the way that the constraints allow along the inward direction, and at most one unit."""
    inward = hull.inward * ~hull.bounds
    way = inward * min(point.longest(inward, hull.rows.nonzero()[0]), 2 / max(largest(inward), TINY))
    while not (point.set.curved_values(point.z + way) <= 0).all() and (point.z + way != point.z).any():
        way = way / 2
    return point.z + way / 2
