"""The feasibility promise: which points may be evaluated, and how a nearly feasible one becomes such."""

from copy import copy
from dataclasses import replace
from time import monotonic

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, norm, stack
from iarqp_con.convex_set import EQUALITY_TOLERANCE, MARGIN, ConvexSet
from iarqp_con.subproblems.geometry import reduction
from iarqp_con.subproblems.geometry.corrections import cone_shortfall, shortest_move
from iarqp_con.subproblems.geometry.faces import DenseFace, Face, SparseFace
from iarqp_con.subproblems.geometry.interior import Room, deepest_point, find_room
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import nearest_points
from iarqp_con.subproblems.geometry.working_set import (
    ConicView,
    Duals,
    Scaling,
    WorkingSet,
    is_medium,
    with_ball,
)
from iarqp_con.tolerances import ROUNDING, TINY

LEFTOVER = 1e-9  # an entry this small, relative to the correction that left it, is zero
NUDGE = 1e-6  # a step off a boundary, relative to the violation or to the row's terms
NEARLY_IN = 1e-7  # a violation, relative to the point's scale, at which active rows tell which have room
ALL_BUT_IN = 1e-13  # one at which the point's own sides do
SHORTEST = 1e-12  # absolute: the way into smooth constraints is given up at this length


class Feasibility:
    """A set, with what has been learnt about its geometry. It is the objectives' ``Geometry``."""

    def __init__(self, convex_set: ConvexSet, deadline: float = np.inf) -> None:
        self.deadline = deadline
        self.is_proved_empty = False
        """Whether the search for room showed that there is no point at all."""
        self._adopt(WorkingSet(convex_set))
        self._may_lack_room = bool(self.set.cones) or bool(self.set.quadratics)

    def _adopt(self, working: WorkingSet) -> None:
        self.working, self.set = working, working.set
        self.is_small, self.is_medium = working.is_small, is_medium(self.set)
        self._magnitudes = abs(self.set.rows)
        self.tight = np.append(self.set.row_lower == self.set.row_upper, [False] * self.set.curved_count) > 0
        """The rows known to have no room: stated equalities, and implied ones once they are met."""
        self._units = np.ones(len(self.tight)), np.ones(self.set.size)
        self._faces: dict[bytes, Face] = {}
        self._known: Point | None = None
        self._room: Room | None = None
        self._interior: Array | None = None
        self._ball: tuple[Feasibility, Array, float] | None = None

    @property
    def is_late(self) -> bool:
        return monotonic() > self.deadline

    def point(self, z: Array) -> Point:
        return Point(self.set, z, self._magnitudes)

    def scaled(self, lengths: Array) -> "Feasibility":
        """The same points, as y = z / lengths for powers of two, with all that has been learnt.

        Auxiliary variables stay as they are, unless ``lengths`` covers them too. Ask after the first
        ``nearest``. ``working.restore`` of the result gives the multipliers of the original set.
        """
        d = np.append(lengths, np.ones(self.set.size - len(lengths)))
        scaling, part = Scaling(self.set, d), copy(self)
        part._adopt(self.working.rewritten(scaling))
        part.tight = self.tight  # one array, so that each admits what the other learns to
        part._units = self._units[0] * scaling.row_units, self._units[1] * d
        part._known = None if self._known is None else part.point(self._known.z / d)
        part._room = None if self._room is None else replace(self._room, inward=self._room.inward / d)
        part._interior = None if self._interior is None else self._interior / d
        return part

    def converted(self, duals: Duals, source: "Feasibility") -> Duals:
        """The multipliers of ``source``, which is this set under any other scaling, as this one's."""
        return duals.scaled(source._units[0] / self._units[0], self._units[1] / source._units[1])

    def within(self, centre: Array, radius: float) -> "Feasibility":
        """The part of the set within ``radius`` of a feasible ``centre``."""
        part = copy(self)
        part.set, part._faces, part._room = with_ball(self.set, centre, radius), {}, None
        part.tight = self.tight.copy()
        if self.set.cones:
            part._ball = self, centre, radius
        else:
            part.tight = np.append(self.tight, False)
        return part

    def narrowed(self, lower: Array, upper: Array) -> "Feasibility":
        """The part of the set within tighter bounds."""
        part = copy(self)
        part.set, part._room, part._interior = replace(self.set, lower=lower, upper=upper), None, None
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

    def contains(self, z: Array) -> bool:
        if not (np.isfinite(z).all() and (self.set.lower <= z).all() and (z <= self.set.upper).all()):
            return False
        with np.errstate(all="ignore"):
            shortfall = cone_shortfall(self.set.cones, z, None if self._interior is None else self.interior)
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
                if point is None or (share := cone_shortfall(self.set.cones, point.z, self.interior)) <= 0:
                    break
                point = self._admit_rows(point.z + min(1.0, share * growth) * (self.interior() - point.z))
            else:
                return None
        self._known = self._known or point
        return point

    def _rows_hold(self, point: Point, tolerance: float) -> bool:
        if not point.count:
            return True
        needed = np.where(self.tight, -tolerance, MARGIN) * point.terms
        return bool((np.minimum(point.above, -point.below) >= needed).all())

    def _admit_rows(self, z: Array) -> Point | None:
        """Newton's method: each round moves the least distance that meets the linearised rows."""
        for attempt in range(40 if self.set.curved else 6):
            z = np.minimum(np.maximum(z, self.set.lower), self.set.upper)
            if not np.isfinite(z @ z):
                return None
            point = self.point(z)
            if self._rows_hold(point, ROUNDING if attempt < 2 else EQUALITY_TOLERANCE):
                return point
            d = self._correction(point)
            if d is None:
                return point if self._rows_hold(point, EQUALITY_TOLERANCE) else None
            z = z + d
            z[np.abs(z) <= LEFTOVER * np.abs(d).max()] = 0.0  # a row whose terms all vanish needs exact zeros
        return None

    def _correction(self, point: Point) -> Array | None:
        shortfall = np.maximum(-point.above, point.below) + 2 * MARGIN * point.terms * ~self.tight
        unit = float((shortfall / point.lengths).max())
        if not 0 < unit < np.inf:
            return None
        for hold_bounds, slack in ((True, 4 * EPS), (False, 4 * EPS), (False, 0.5 * EQUALITY_TOLERANCE)):
            if slack > 4 * EPS and not self._learn_room(point, unit) and not self.tight.any():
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
            target = np.where(self.tight, (point.above + point.below) / 2, np.clip(0.0, below, above))[rows]
            d = self.face(point, free, rows).correction(target)
            moved = point.matrix @ d
            missing = np.maximum(moved - above, below - moved)
            return d if (missing <= 0.1 * unit * point.lengths).all() else None
        return shortest_move(point, below, above, unit, hold, self.is_medium, self.deadline)

    def _learn_room(self, point: Point, violation: float) -> bool:
        """Looks for implied equalities, from a point that misses the set by little more than rounding."""
        if self._room is not None or violation > NEARLY_IN * point.scale:
            return False
        room = find_room(point, 4 * violation if violation > ALL_BUT_IN * point.scale else 0.0, self.deadline)
        if room is None:
            return False
        self._room = room
        self.tight |= room.rows
        return True

    def nearest(self, x: Array) -> Point | None:
        """The projection of x, in the user's variables; None if no point of the set is found.

        The first call may replace ``set`` by a better description of the same points.
        """
        z = np.concatenate([x, np.zeros(self.set.size - self.set.n)]) if self.set.size > len(x) else x
        if self.set.is_crossed or self.is_proved_empty:
            return None
        if not self._may_lack_room:
            return self._nearest(z)
        self._may_lack_room = False
        if reduction.has_sharp_ball(self.set):
            self._adopt(self.working.rewritten(ConicView(self.set)))
        return self._make_room(z, self._nearest(z))

    def _nearest(self, z: Array) -> Point | None:
        candidates = nearest_points(self.set, z, self.is_medium, self.deadline)
        return next((point for near in candidates if (point := self.admit(near)) is not None), None)

    def _make_room(self, z: Array, point: Point | None) -> Point | None:
        """Reduces the set until its quadratics and cones have room. ``point`` is z's projection so far."""
        working, inner = self.working, None
        for _ in range(self.set.size + 1):
            if point is not None and self._shows_room(point):
                break
            view = ConicView(self.set)
            found = reduction.deepest_in_cones(view.set, z if point is None else point.z, self.deadline)
            if found is None:
                break
            if reduction.proves_empty(
                *found
            ):  # even if the tolerance for implied equalities let a point through
                self.is_proved_empty, self._known = True, None
                return None
            inner = found[0].z
            face = (
                None if reduction.has_room(self.point(inner)) else reduction.reduce_to_face(view.set, *found)
            )
            if face is None:
                break
            self._adopt(self.working.rewritten(view, face))
            point = self._nearest(z)
            if not self.set.cones:
                break
        if inner is not None and (deepest := self._admit_rows(inner)) is not None:
            if self.set.cones and self._depth(deepest.z) > max(0.0, self._depth(self._interior)):
                self._interior, self._known = deepest.z, deepest
                point = self._nearest(z) or point
            point = point or self.admit(deepest.z)
        if point is None and self.working is not working:
            self._adopt(working)
            return self._nearest(z)
        return point

    def _depth(self, z: Array | None) -> float:
        return -np.inf if z is None else min(float(c.depth(c.slack(z)).min()) for c in self.set.cones)

    def _shows_room(self, point: Point) -> bool:
        """A cheap search, from a point of the set, for one that is clearly inside what is curved."""
        if reduction.has_room(point):
            return True
        if self.set.cones:
            return reduction.has_room(self.point(self.interior()))
        spare = NUDGE * point.terms * (np.arange(point.count) >= point.linear)
        unit = float((spare / point.lengths).max())
        below, above = np.minimum(point.below, 0.0), np.maximum(point.above, 0.0) - spare
        d = self._least_move(point, below, above, unit, hold=True) if 0 < unit < point.scale else None
        return d is not None and reduction.has_room(
            self.point(np.clip(point.z + d, self.set.lower, self.set.upper))
        )

    def project(self, x: Array) -> Array:
        with np.errstate(all="ignore"):
            point = self.nearest(x[: self.set.n])
        return self.interior() if point is None else point.z

    def _some_point(self) -> Point:
        if self._known is None:
            self.nearest(np.zeros(self.set.n))
        if self._known is None:
            raise ValueError("The set is empty, so it has no interior point.")
        return self.point(self._known.z)

    def room(self) -> Room:
        if self._room is None:
            point = self._some_point()
            stated = Room(self.set.lower == self.set.upper, self.tight, np.zeros(self.set.size))
            self._room = find_room(point, 0.0, self.deadline) or stated
            self.tight |= self._room.rows
        return self._room

    def interior(self) -> Array:
        if self._interior is None:
            with np.errstate(all="ignore"):
                point, room = self._some_point(), self.room()
                self._interior = point.z
                if self.set.cones or (self.set.curved and not self.set.is_assumed_convex):
                    inner = deepest_point(point, room, self.deadline)
                else:
                    inward = room.inward * ~room.bounds
                    longest = point.longest(inward, np.flatnonzero(room.rows))
                    inner = point.z + inward * min(0.5 * longest, 1 / max(np.abs(inward).max(), TINY))
                    while not (self.set.curved_values(inner) <= 0).all() and norm(inner - point.z) > SHORTEST:
                        inner = point.z + 0.25 * (inner - point.z)
                found = None if inner is None else self._admit_rows(inner)
                self._interior = (found or point).z
        return self._interior

    def hull_normals(self) -> Matrix:
        room = self.room()
        identity = sp.eye_array(self.set.size, format="csr")[np.flatnonzero(room.bounds)]
        return stack([identity, self._some_point().matrix[np.flatnonzero(room.rows)]])
