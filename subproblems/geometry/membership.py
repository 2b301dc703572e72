"""The feasibility promise: which points may be evaluated, and how a nearly feasible one becomes such."""

from copy import copy
from dataclasses import replace
from time import monotonic
from typing import Self

import numpy as np

from iarqp_con.arrays import EPS, Array, norm, power_of_two
from iarqp_con.convex_set import EQUALITY_TOLERANCE, MARGIN, ConvexSet
from iarqp_con.subproblems.geometry.corrections import cone_shortfall, shortest_move
from iarqp_con.subproblems.geometry.faces import DenseFace, Face, SparseFace
from iarqp_con.subproblems.geometry.interior import Room, find_room
from iarqp_con.subproblems.geometry.point import STRETCH, Point
from iarqp_con.subproblems.geometry.search.curved import inside_nearby
from iarqp_con.subproblems.geometry.search.rows import LEFTOVER, natural_sizes
from iarqp_con.subproblems.geometry.working_set import Duals, Scaling, WorkingSet, is_medium, with_ball
from iarqp_con.tolerances import ROUNDING, TINY

NUDGE = 1e-6  # a step off a boundary, relative to the violation or to the row's terms
NEARLY_IN = 1e-7  # a violation, relative to the point's scale, at which active rows tell which have room
ALL_BUT_IN = 1e-13  # one at which the point's own sides do
NEARER = 0.25  # a point with this share of the violation may touch constraints that the last one just missed
REMOTE, ANCHORINGS = 1e3, 3  # the ``_remoteness`` at which a nearer inner point is sought, and how often
FELT = 1e-9  # a retreat by a smaller share of the way to the inner point is worth no search for a better one
QUICK_ROUNDS = 3  # of corrections on the active face of a large set, before the general method takes over


class Membership:
    """A set, with what has been learnt about its room. ``Feasibility`` adds the searches."""

    def __init__(self, convex_set: ConvexSet, deadline: float = np.inf) -> None:
        self.deadline = deadline
        self._adopt(WorkingSet(convex_set))

    def _adopt(self, working: WorkingSet) -> None:
        self.working, self.set = working, working.set
        self.is_small, self.is_medium = working.is_small, is_medium(self.set)
        self._magnitudes = abs(self.set.rows)
        self.tight = np.append(self.set.row_lower == self.set.row_upper, [False] * self.set.curved_count) > 0
        """The rows known to have no room: stated equalities, and implied ones once they are met."""
        self._units = np.ones(len(self.tight)), np.ones(self.set.size)
        self._is_flat = False
        """Whether multipliers have shown that the cones have no room, though no reduction succeeded."""
        self._natural: Array | None = None
        self._faces: dict[bytes, Face] = {}
        self._known: Point | None = None
        self._room: Room | None = None
        self._room_violation = 0.0
        """By how much the point that showed the room missed the set."""
        self._interior: Array | None = None
        self._anchor: Array | None = None
        """A point inside the cones that serves in place of the interior one, where that lies far off."""
        self._anchorings = 0
        self._ball: tuple[Membership, Array, float] | None = None

    @property
    def has_dense_steps(self) -> bool:
        """Whether a step is cheap and exact by dense algebra, so that the whole Hessian is worth forming."""
        return self.is_small

    @property
    def is_projected(self) -> bool:
        return False

    @property
    def is_late(self) -> bool:
        return monotonic() > self.deadline

    def point(self, z: Array) -> Point:
        return Point(self.set, z, self._magnitudes)

    def scaled(self, lengths: Array) -> Self:
        """The same points, as y = z / lengths for powers of two, with all that has been learnt.

        Auxiliary variables stay as they are, unless ``lengths`` covers them too. Ask after the first
        ``nearest``. ``working.restore`` of the result gives the multipliers of the original set.
        """
        d = np.append(lengths, np.ones(self.set.size - len(lengths)))
        scaling, part = Scaling(self.set, d), copy(self)
        part._adopt(self.working.rewritten(scaling))
        part._is_flat, part.tight = self._is_flat, self.tight  # one array: both learn as one
        part._units = self._units[0] * scaling.row_units, self._units[1] * d
        part._known = None if self._known is None else part.point(self._known.z / d)
        part._room = None if self._room is None else replace(self._room, inward=self._room.inward / d)
        part._interior = None if self._interior is None else self._interior / d
        return part

    def converted(self, duals: Duals, source: "Membership") -> Duals:
        """The multipliers of ``source``, which is this set under any other scaling, as this one's."""
        return duals.scaled(source._units[0] / self._units[0], self._units[1] / source._units[1])

    def within(self, centre: Array, radius: float) -> Self:
        """The part of the set within ``radius`` of a feasible ``centre``."""
        part = copy(self)
        part.set, part._faces, part._room = with_ball(self.set, centre, radius), {}, None
        part.tight = self.tight.copy()
        if self.set.cones:
            part._ball = self, centre, radius
        else:
            part.tight = np.append(self.tight, False)
            part._units = np.append(self._units[0], 1.0), self._units[1]
        return part

    def narrowed(self, lower: Array, upper: Array) -> Self:
        """The part of the set within tighter bounds."""
        part = copy(self)
        part.set, part._room, part._interior = replace(self.set, lower=lower, upper=upper), None, None
        part._anchor = None
        part.tight = self.tight.copy()
        return part

    def face(self, point: Point, free: Array | None = None, rows: Array | None = None) -> Face:
        """The active face, or the one given. Flat faces keep their factorisation from step to step."""
        if free is None or rows is None:
            bounds, active = point.sides()
            free, rows = bounds == 0, np.flatnonzero(active)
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

    def interior(self) -> Array:
        raise NotImplementedError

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
        if not (np.isfinite(z).all() and (self.set.lower <= z).all() and (z <= self.set.upper).all()):
            return False
        with np.errstate(all="ignore"):
            shortfall = cone_shortfall(
                self.set.cones, z, self.interior if self._is_flat else None, self._is_flat
            )
            return shortfall <= 0 and self._rows_hold(self.point(z), EQUALITY_TOLERANCE)

    def settle(self, z: Array) -> Array | None:
        with np.errstate(all="ignore"):
            point = self.admit(z)
        return None if point is None else point.z

    def admit(self, z: Array) -> Point | None:
        """A point that keeps the promise, near z; None if none is found."""
        if self._ball is not None:
            whole, centre, radius = self._ball
            length = norm((z - centre)[: self.set.n])
            point = whole.admit(centre + (z - centre) * (radius / length) if length > radius else z)
            return None if point is None else self.point(point.z)
        point = self._admit_rows(z)
        if point is not None and self.set.cones:
            self._known = self._known or point
            for growth in (1.0, 4.0, 64.0, 1e4):
                if point is None or (share := self._shortfall(point.z)) <= 0:
                    break
                if growth == 1 and share > FELT and self._has_anchored(point):
                    share = self._shortfall(point.z)
                point = self._admit_rows(point.z + min(1.0, share * growth) * (self._inner() - point.z))
            else:
                return None
        self._known = self._known or point
        return point

    def _shortfall(self, z: Array) -> float:
        return cone_shortfall(self.set.cones, z, self._inner, self._is_flat)

    def _inner(self) -> Array:
        return self.interior() if self._anchor is None else self._anchor

    def _has_anchored(self, point: Point) -> bool:
        """A retreat toward a far point loses much for the depth that it gains, so a near one is sought."""
        if self._is_flat or self._anchorings >= ANCHORINGS:
            return False
        if not (remoteness := _remoteness(point, self._inner())) > REMOTE:
            return False
        self._anchorings += 1
        if (found := self._nearer_inner(point, self.natural_sizes, remoteness)) is not None:
            self._anchor = found
        return found is not None

    def _nearer_inner(self, point: Point, sizes: Array, remoteness: float) -> Array | None:
        inner = inside_nearby(point, sizes, self.deadline)
        found = None if inner is None else self._admit_rows(inner)
        if found is None or cone_shortfall(self.set.cones, found.z, None, False) > 0:
            return None
        return found.z if _remoteness(point, found.z) < remoteness else None

    def _inner_seen_from(self, point: Point, sizes: Array) -> Array:
        """The interior point, or one nearby if that is barely inside a cone as seen from here."""
        inner = self.interior()
        if not self.set.cones or self._is_flat or self.is_projected:
            return inner
        remoteness = _remoteness(point, inner)
        found = self._nearer_inner(point, sizes, remoteness) if remoteness > REMOTE else None
        return inner if found is None else found

    def _rows_hold(self, point: Point, tolerance: float) -> bool:
        if not point.count:
            return True
        needed = np.where(self.tight, -tolerance, MARGIN) * point.terms
        return bool((np.minimum(point.above, -point.below) >= needed).all())

    def _admit_rows(self, z: Array) -> Point | None:
        point = self._correct(z)
        if point is None and not self.set.is_box and (own := self._in_own_units(z)) is not None:
            point = own[0]._correct(z / own[1])
            return None if point is None else self.point(point.z * own[1])
        return point

    def _correct(self, z: Array) -> Point | None:
        """Newton's method: each round moves the least distance that meets the linearised rows."""
        for attempt in range(40 if self.set.curved else 6 + QUICK_ROUNDS):
            z = np.minimum(np.maximum(z, self.set.lower), self.set.upper)
            if not np.isfinite(z @ z):
                return None
            point = self.point(z)
            if self._rows_hold(point, ROUNDING if attempt < 2 else EQUALITY_TOLERANCE):
                return point
            d = self._correction(point, self.is_small or self.set.curved_count > 0 or attempt < QUICK_ROUNDS)
            if d is None:
                return point if self._rows_hold(point, EQUALITY_TOLERANCE) else None
            z = z + d
            z[(np.abs(z) <= LEFTOVER * np.abs(d).max()) & (d != 0)] = 0.0  # rows whose terms vanish need it
        return None

    def _correction(self, point: Point, may_hold: bool) -> Array | None:
        shortfall = np.maximum(-point.above, point.below) + 2 * MARGIN * point.terms * ~self.tight
        unit = float((shortfall / point.lengths).max())
        if not 0 < unit < np.inf:
            return None
        for hold_bounds, slack in ((True, 4 * EPS), (False, 4 * EPS), (False, 0.5 * EQUALITY_TOLERANCE)):
            if hold_bounds and not may_hold:
                continue
            if slack > 4 * EPS and self._learn_room(point, unit):
                if not self.is_small:  # the face of the implied equalities meets them to rounding
                    return self._correction(point, True)
            elif slack > 4 * EPS and not self.tight.any():
                return None
            spare = 2 * MARGIN * point.terms + (point.terms == 0) * NUDGE * unit * hold_bounds
            spare = np.minimum(spare, (point.above - point.below) / 2)
            spare = np.where(self.tight, -slack * point.terms, spare)
            d = self._least_move(point, point.below + spare, point.above - spare, unit, hold_bounds)
            if d is not None:
                return d
        return None

    def _least_move(self, point: Point, below: Array, above: Array, unit: float, hold: bool) -> Array | None:
        if hold and not self.is_small:
            free = (self.set.lower < point.z) & (point.z < self.set.upper)
            rows = np.flatnonzero(self.tight | (np.minimum(above, -below) <= unit * point.lengths))
            nearer = np.where(point.above < -point.below, point.above, point.below)
            target = np.where(self.tight, nearer, np.clip(0.0, below, above))[rows]
            d = self.face(point, free, rows).correction(target)
            moved = point.matrix @ d
            missing = np.maximum(moved - above, below - moved)
            return d if (missing <= 0.1 * unit * point.lengths).all() else None
        return shortest_move(point, below, above, unit, hold, self.is_small, self.deadline)

    def _learn_room(self, point: Point, violation: float) -> bool:
        """Looks for implied equalities, from a point that misses the set by little more than rounding."""
        if violation > (NEARLY_IN * point.scale if self._room is None else NEARER * self._room_violation):
            return False
        room = find_room(point, 4 * violation if violation > ALL_BUT_IN * point.scale else 0.0, self.deadline)
        if room is None:
            return False
        self._room, self._room_violation = room, violation
        self.tight |= room.rows
        return True


def _remoteness(point: Point, inner: Array) -> float:
    """The most that the way to ``inner`` changes a piece of a cone, over the least depth that one has there.

    Each is relative to the piece's size, evened out.
    """
    change, depth = 0.0, np.inf
    for balance in point.balances(np.zeros(len(inner)), even=2):
        cone = balance.cones
        depths = cone.depth(cone.slack(inner))
        sizes = np.maximum(np.maximum(cone.norms(cone.slack(point.z)), depths), TINY)
        change = max(change, float((cone.norms(cone.matrix @ (inner - point.z)) / sizes).max()))
        depth = min(depth, float((depths / sizes).min()))
    return change / depth if depth > 0 else np.inf
