"""The projection onto any set, and the search that follows if the first one fails or shows no interior."""

from dataclasses import replace

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import Balance, ConeKind
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.conic_move import require_conic_memory
from iarqp_con.subproblems.geometry.membership import NUDGE, Membership
from iarqp_con.subproblems.geometry.phase_one.curved import DECIDED, Depth, deepening
from iarqp_con.subproblems.geometry.phase_one.reduction import (
    deepest_in_cones,
    has_sharp_ball,
    has_slack,
    is_asymptotic,
    least_clearance,
    proves_empty,
    reduce_to_face,
)
from iarqp_con.subproblems.geometry.phase_one.rows import (
    Reconciliation,
    attempts,
    meeting_point,
    merge_parallel,
    reconcile,
    uncrossed,
)
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import nearest_points
from iarqp_con.subproblems.geometry.working_set import Balancing, ConicView, Rewriting, WorkingSet
from iarqp_con.tolerances import ROUNDING, TINY

FLAT = 1e-9  # the greatest depth, in each constraint's own unit, at which a set counts as having no interior
AT_EDGE = 50  # a tilt of a cone, in powers of two, that only a side of size zero asks for
EVENED = ConeKind.SECOND_ORDER, ConeKind.POWER  # those that bound a product, whose factors may differ in size
NAMED = 3  # rows that the note on a reconciliation names


class PhaseOne(Membership):
    """The first ``nearest`` is phase I. It may replace ``set`` by a better description of the same points."""

    def __init__(self, convex_set: ConvexSet, deadline: float = np.inf) -> None:
        super().__init__(convex_set, deadline)
        self.original = convex_set
        self._begin()

    def _begin(self) -> None:
        self.reconciled = 0.0
        """The largest change that was made to a row's limit, relative to that limit."""
        self.note = ""
        """A sentence that states those changes."""
        self._is_explored = self._is_empty = False
        self._merge_rows()

    def set_deadline(self, deadline: float) -> None:
        """For the next solve, and for every view. A phase I that was cut short will be run again."""
        self._clock.deadline = deadline
        if self._clock.has_cut_short:
            self._clock.has_cut_short = False
            self._adopt(WorkingSet(self.original))
            self._begin()

    def _rewrite(self, *rewritings: Rewriting) -> None:
        self._adopt(self.working.rewritten(*rewritings))

    def _merge_rows(self) -> None:
        if (merging := merge_parallel(self.set)) is not None:
            self._rewrite(merging)

    def nearest(self, x: Array) -> Point | None:
        """The projection of x, in the user's variables; None if no point of the set is found.

        Where the variables are of such different sizes that it fails, distance is measured in those sizes.
        """
        z = np.concatenate([x, np.zeros(self.set.size - self.set.n)]) if self.set.size > len(x) else x
        if self.set.is_crossed and (change := uncrossed(self.set)) is not None:
            self._reconcile(change)
        if self.set.is_crossed or self._is_empty:
            return None
        if self._is_explored:
            return self._projected(z)
        if self.set.cones and not self.is_late:
            require_conic_memory(self.set)
        clock, was_cut_short = self._clock, self._clock.has_cut_short
        self._is_explored = clock.has_cut_short = True  # which stands if an exception ends the search
        if self.set.quadratics and has_sharp_ball(self.set):
            self._rewrite(ConicView(self.set))
        point = self._nearest(z)
        if point is None or not (self.set.is_polyhedron or self._is_plain(point)):
            point = self._explore(z, point)
        clock.has_cut_short = was_cut_short or self.is_late
        return point

    def _some_point(self) -> Point:
        if self._known is None:
            self.nearest(np.zeros(self.set.n))
        return super()._some_point()

    def _nearest(self, z: Array) -> Point | None:
        for near in nearest_points(self.set, z, self.is_medium, self.deadline):
            if (point := self.admit(near)) is not None:
                return point
        return None

    def _is_plain(self, point: Point) -> bool:
        """Whether the point shows an interior, and no rotated cone so uneven that its duals lose digits."""
        rotated = (cone for cone in point.set.cones if cone.kind in EVENED)
        is_uneven = any(0 < _steepest(cone.balance(point.z, 0.0 * point.z)) < AT_EDGE for cone in rotated)
        return not is_uneven and self._shows_interior(point)

    def _nearest_in_own_units(self, z: Array, sized_at: Array | None = None) -> Point | None:
        if self._known is None:
            return None
        if (own := self._in_own_units(self._known.z if sized_at is None else sized_at)) is None:
            return None
        point = own[0]._nearest(z / own[1])
        return None if point is None else self.point(point.z * own[1])

    def _explore(self, z: Array, point: Point | None) -> Point | None:
        """For a set that the projection missed, or that may be flat. ``point`` is that projection."""
        inner = point or self._meet_rows(z)
        if inner is None:
            return None
        if not self.set.is_polyhedron:
            found = self._deepen(inner.z)
            if found is None or not self._is_deep(found):
                return self._reduce(z, point, found)
            return self._settle_at(found, z)
        self._known = inner
        return self._best_known(z)

    def _best_known(self, z: Array) -> Point | None:
        return self._projected(z) or (self._known and self.admit(self._known.z))

    def _projected(self, z: Array) -> Point | None:
        return self._nearest(z) or self._nearest_in_own_units(z)

    def _meet_rows(self, z: Array) -> Point | None:
        """A point of the bounds and linear rows, which are reconciled if that is all that they lack."""
        rows = Membership(replace(self.set, curved=(), cones=()), self.deadline)
        sizes, z = self.natural_sizes, self.set.clip(0 * z)
        attempt = None
        for attempt in attempts(rows.set, z, sizes, self.deadline):
            z = attempt.z
            if (point := rows.admit(z)) is not None:
                # What a point outside the set suggested of the rows' slack gives way to what this one shows.
                self.tight[: len(rows.tight)], self._hull = rows.tight, None
                return self.point(point.z)
        if self.is_late:
            return None
        if self.reconciled or (found := reconcile(self.set, z, sizes, self.deadline)) is None:
            far = None if attempt is None else meeting_point(rows.set, attempt, sizes)
            point = None if far is None else rows.admit(far)
            return None if point is None else self.point(point.z)
        self._reconcile(found[0])
        rows = Membership(replace(self.set, curved=(), cones=()), self.deadline)
        point = rows.admit(found[1])
        return self._meet_rows(z) if point is None else self.point(point.z)

    def _reconcile(self, change: Reconciliation) -> None:
        zeros = np.zeros(self.set.size)
        marks = self.point(zeros).no_duals()
        marks.rows[: len(change.shifts)] = np.sign(change.shifts)
        factors = np.abs(self.working.restore(marks, zeros).rows)
        marks.rows[: len(change.shifts)] = change.shifts
        moved = np.abs(self.working.restore(marks, zeros).rows) / np.maximum(factors, TINY) ** 2
        labels, order = self.original.labels.rows, np.argsort(-moved)[: np.count_nonzero(moved)]
        named = [
            f"{labels[i] if i < len(labels) else f'row {i}'} by {moved[i]:.2g}"
            for i in order[:NAMED].tolist()
        ]
        more = f", and of {len(order) - NAMED} more rows by less" if len(order) > NAMED else ""
        self.note = (
            "The rows conflict from the eighth digit of their data on, and were reconciled by moving the "
            f"limit of {', of '.join(named)}{more}."
        )
        self.reconciled = change.relative
        self._rewrite(change)
        self._merge_rows()

    def _deepen(self, z: Array) -> Depth | None:
        """The first point that is clearly inside what is curved, or else the last one tried."""
        found, spreads = None, (1.0, -1.0, NUDGE, 1 / NUDGE)
        starts = (z + share * (1 + np.arange(len(z)) / len(z)) for share in (0.0, *spreads))
        z = next((start for start in starts if np.isfinite(self.set.curved_values(start)).all()), z)
        for found in deepening(self.set, z, self.natural_sizes, self.deadline):
            if self._is_deep(found):
                break
        return found

    def _is_deep(self, found: Depth) -> bool:
        if not found.depth > 0 or (point := self._admit_rows(found.z)) is None or not self.contains(point.z):
            return False
        return found.depth > DECIDED or has_slack(point)

    def _settle_at(self, found: Depth, z: Array) -> Point | None:
        """Takes the point as the interior one, and projects z.

        Rotated cones are evened out, for their duals' sake, as far as both points show them to be uneven.
        """
        self._take_as_interior(found.z)
        point = self._projected(z)
        places = [found.z] if point is None else [found.z, point.z]
        rotated = [
            min((cone.balance(place, 0.0 * z) for place in places), key=_steepest)
            if cone.kind in EVENED
            else Balance(cone, cone, None)
            for cone in self.set.cones
        ]
        if not (even := Balancing(self.set, rotated)).is_needed:
            return point or (self._known and self.admit(self._known.z))
        self._rewrite(even)
        self._take_as_interior(found.z)
        return (point and self.admit(point.z)) or self._best_known(z)

    def _take_as_interior(self, z: Array) -> None:
        self._known = self._admit_rows(z)
        if self._known is not None and self.set.cones:
            self._interior = self._known.z

    def _reduce(self, z: Array, point: Point | None, last: Depth | None) -> Point | None:
        """Reduces the set until its quadratics and cones have an interior."""
        working, inners = self.working, [] if last is None else [last.z]
        for attempt in range(self.set.size + 1):
            is_curved = self.set.cones or self.set.quadratics
            if not is_curved or (attempt and point and self._shows_interior(point)):
                break
            view = ConicView(self.set)
            near = point.z if point is not None else inners[-1] if inners else z
            if (found := deepest_in_cones(view.set, near, self.deadline)) is None:
                break
            if proves_empty(*found):  # even if the tolerance for implied equalities let a point through
                self._is_empty, self._known = True, None
                return None
            inners.append(found[0].z)
            if has_slack(self.point(inners[-1])) or (face := reduce_to_face(view.set, *found)) is None:
                break
            self._rewrite(view, face)
            point = self._nearest(z)
        point = self._from_deepest(z, point, inners, last)
        if self.working is not working and (point is None or is_asymptotic(working.set, point.z)):
            self._adopt(working)
            return self._from_deepest(z, self._nearest(z), inners, last)
        return point

    def _from_deepest(
        self, z: Array, point: Point | None, inners: list[Array], last: Depth | None
    ) -> Point | None:
        """Takes the deepest of these points as the interior one, and projects again if that is news."""
        points = [inner for inner in map(self._admit_rows, inners) if inner is not None]
        if not (points and self.set.cones):
            return point or next(iter(points), None)
        deepest = max(points, key=lambda inner: self._depth(inner.z))
        if self._depth(deepest.z) > self._depth(self._interior):
            self._interior = deepest.z
        self._known = self.point(self.interior())
        is_shown = last is not None and last.flattest <= FLAT
        self._is_flat = is_shown and self._depth(self._interior) <= ROUNDING
        return self._nearest(z) or point or self.admit(self._known.z)

    def _depth(self, z: Array | None) -> float:
        return -np.inf if z is None else least_clearance(self.set.cones, z)

    def _shows_interior(self, point: Point) -> bool:
        """A cheap search, from a point of the set, for one that is clearly inside what is curved."""
        if has_slack(point):
            return True
        if self.set.cones:
            return has_slack(self.point(self.interior()))
        spare = NUDGE * point.terms * (np.arange(point.count) >= point.linear)
        unit = float((spare / point.lengths).max())
        spare = np.minimum(point.slack, 0.0) + spare
        d = self._least_move(point, spare, unit, hold=True) if 0 < unit < point.scale else None
        return d is not None and has_slack(self.point(self.set.clip(point.z + d)))


def _steepest(balance: Balance) -> float:
    return 0.0 if balance.tilts is None else float(np.abs(balance.tilts).max())
