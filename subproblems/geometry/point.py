"""The set as seen from one point: its rows, linearised, and the slack that each leaves."""

from functools import cached_property

import numpy as np

from iarqp_con.arrays import Array, Matrix, any_of, largest, norm, row_norms, stack, triplets
from iarqp_con.cones import EVEN, Balance, ConeKind, Cones
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import ROUNDING, TINY, TINY_ROOT

ACTIVE = 1e-12  # a row is active within this of its side, relative to its terms
NARROW = 1e-3  # a bound is never active from farther than this share of the way to the other
STRETCH = 1e2  # a move is expected within this factor of what the variable's own size suggests
STEEP = 1e4  # the most that a variable on a bound may weigh, relative to the most that any can gain
EMPTY, NO_SIDES, NO_ROWS = np.empty(0), np.empty(0, bool), np.empty(0, int)
NO_DUALS, SIDES = Duals(EMPTY), np.array([0, -1, 1, 2], np.int8)


class Point:
    """Every displacement d that stays in the set has below ≤ matrix @ d ≤ above.

    The linear rows come first, then the tangents of the curved ones. ``z`` is never changed in place.
    """

    below = above = terms = EMPTY
    _touching: tuple[Array, Array, Array, Array] | None = None
    _active: tuple[Array, Array] | None = None
    _scale = 0.0

    def __init__(self, convex_set: ConvexSet, z: Array) -> None:
        self.set, self.z = convex_set, z
        self.count = self.linear = convex_set.row_lower.size
        self._extents: dict[float, Array] = {}
        if self.linear:
            values = convex_set.rows @ z
            self.below, self.above = convex_set.row_lower - values, convex_set.row_upper - values
            self.terms = convex_set.magnitudes @ abs(z)
        if convex_set.curved:
            self.count += convex_set.curved_count
            self.below = np.concatenate([self.below, [-np.inf] * convex_set.curved_count])
            self.above = np.concatenate([self.above, -convex_set.curved_values(z)])
            self.terms = np.concatenate([self.terms, convex_set.curved_terms(z)])
        else:
            self.matrix, self.magnitudes, self.lengths = convex_set.rows, convex_set.magnitudes, 1.0
            self.transposes = convex_set.transposes

    @cached_property
    def matrix(self) -> Matrix:
        """The curved rows' tangents are found when they are first read, which membership never does."""
        jacobian, rows = self.set.curved_jacobian(self.z), self.set.rows
        return stack([rows, jacobian]) if self.linear or type(jacobian) is not type(rows) else jacobian

    @cached_property
    def magnitudes(self) -> Matrix:
        return abs(self.matrix)

    @cached_property
    def transposes(self) -> tuple[Matrix, Matrix]:
        return self.matrix.T, self.magnitudes.T

    @cached_property
    def lengths(self) -> Array | float:
        """About the norm of each row."""
        lengths = np.maximum(row_norms(self.matrix), TINY_ROOT)
        lengths[: self.linear] = 1.0
        return lengths

    @property
    def slack(self) -> Array:
        """Of each row, on its nearer side."""
        return np.minimum(self.above, -self.below)

    def slack_against(self, gradient: Array) -> Array:
        """How far each variable can move against the gradient before it meets a bound."""
        return np.where(gradient > 0, self.z - self.set.lower, self.set.upper - self.z)

    def limits(self) -> tuple[Array, Array]:
        """``below`` and ``above``, with those of the bounds in front."""
        lower, upper = self.set.lower - self.z, self.set.upper - self.z
        return np.concatenate([lower, self.below]), np.concatenate([upper, self.above])

    @property
    def scale(self) -> float:
        """A length that is neither large nor small for the user's variables at this point."""
        self._scale = self._scale or max(1.0, largest(self.z[: self.set.n]))
        return self._scale

    @cached_property
    def sizes(self) -> Array:
        """The same for each variable: ``scale``, unless its own size or its constraints say otherwise."""
        own, n = np.abs(self.z), self.set.n
        sizes = np.clip(self.scale, own, STRETCH * np.maximum(own, 1.0))
        if self.set.cones and n < len(own):
            sizes[n:] = np.maximum(own, self.extents(self.scale))[n:]
        return sizes

    @cached_property
    def spans(self) -> Array:
        """About how far each variable can move before its bounds or a ball stop it."""
        spans = np.where(self.set.upper > self.set.lower, self.set.upper - self.set.lower, np.inf)
        for cone in self.set.cones:
            if cone.kind is ConeKind.SECOND_ORDER:
                is_ball = (cone.magnitudes @ np.ones(len(spans)))[:: cone.size] == 0
                spans = np.minimum(spans, reach_within(cone, 2 * self._slack_sizes(cone) * is_ball))
        return spans

    def _slack_sizes(self, cone: Cones) -> Array:
        return np.abs(cone.slack(self.z)).reshape(-1, cone.size).max(axis=1)

    @cached_property
    def _reach(self) -> Array | float:
        """How far each variable moves before it changes a piece that has a scale by that piece's size."""
        cones = [cone for cone in self.set.cones if cone.has_constant.any()]
        reaches = [reach_within(cone, self._slack_sizes(cone) * cone.has_constant) for cone in cones]
        return np.min(reaches, axis=0) if cones else np.inf

    def extents(self, length: float) -> Array:
        """About how far each variable moves in a step of ``length``."""
        if length not in self._extents:
            n, extents = self.set.n, np.minimum(self.spans, length)
            moving = (self.set.lower < self.set.upper)[:n]
            if moving.any():
                own = np.abs(self.z)
                for cone in self.set.cones if length > STRETCH else ():  # its tip is its origin, however far
                    own = np.minimum(own, reach_within(cone, np.maximum(self._slack_sizes(cone), TINY_ROOT)))
                extents[:n] = np.minimum(extents, STRETCH * np.minimum(np.maximum(own, 1.0), self._reach))[:n]
            if n < self.set.size:
                if self.set.cones and moving.any():
                    extents[n:] = np.minimum(extents[n:], STRETCH * extents[:n].max())
                least, most = self._auxiliary_range(extents[:n] * moving)
                extents[n:] = np.minimum(
                    np.clip(extents[n:], least / STRETCH, most * STRETCH), self.spans[n:]
                )
            self._extents[length] = extents
        return self._extents[length]

    def extents_under(self, gradient: Array, length: float) -> Array:
        """The same, but a variable that a slope far steeper than the rest holds on a bound hardly moves."""
        extents = self.extents(length)
        slack, swings = self.slack_against(gradient), np.abs(gradient) * extents
        usual = STEEP * float((np.abs(gradient) * np.minimum(slack, extents)).max(initial=0.0))
        return (
            extents * np.minimum(1.0, usual / np.maximum(swings, TINY) + (swings == 0)) if usual else extents
        )

    def _auxiliary_range(self, moves: Array) -> tuple[Array, Array]:
        """How far each auxiliary variable moves, at least and at most, when the user's make these moves.

        It has to keep up with the constraint in which it weighs most, and cannot outrun that one's slack.
        """
        n, own = self.set.n, np.abs(self.z[self.set.n :])
        blocks = [(self.magnitudes, np.abs(self.slack), self._is_limited)]
        for cone in self.set.cones:
            size, weights = cone.joined
            blocks.append(
                (weights, *np.abs([cone.slack(self.z), cone.offset]).reshape(2, -1, size).max(axis=2))
            )
        least, most = limits = np.full((2, len(own)), np.inf)
        for weights, slack, anchors in blocks:
            pushes, (rows, columns, entries) = weights @ np.append(moves, 0 * own), triplets(weights)
            slack = (slack + weights @ np.append(moves, own)) * ((pushes > 0) | (anchors > 0))
            for amounts, limit in zip((pushes, slack), limits, strict=True):
                used = (columns >= n) & (amounts[rows] > 0) & (entries > 0)
                np.minimum.at(limit, columns[used] - n, amounts[rows[used]] / entries[used])
        pace = float((moves / np.maximum(np.abs(self.z[:n]), 1.0)).max(initial=0.0))
        least = np.maximum(np.where(least < np.inf, least, 0.0), min(pace, 1.0) * own)
        return least, np.maximum(most, least)

    @property
    def _is_limited(self) -> Array:
        """Whether each row has a limit other than zero, which gives it a scale."""
        limits = np.abs([self.set.row_lower, self.set.row_upper])
        return np.append(((limits > 0) & (limits < np.inf)).any(axis=0), np.ones(self.set.curved_count))

    def balances(self, extents: Array, even: int = EVEN) -> list[Balance]:
        """The cones, evened out for moves of these sizes."""
        moves = extents * (self.set.lower < self.set.upper)
        return [cone.balance(self.z, moves, even) for cone in self.set.cones]

    def swing(self, gradient: Array) -> float:
        """About how much a linear function changes over the set near this point."""
        return norm(gradient * self.extents(self.scale))

    def touching(self) -> tuple[Array, Array, Array, Array]:
        """Which sides are active: the lower and the upper bounds, then the lower and upper sides of rows."""
        if self._touching is not None:
            return self._touching
        lower, upper, z = self.set.lower, self.set.upper, self.z
        if not self.count:
            self._touching = z <= lower, z >= upper, NO_SIDES, NO_SIDES
            return self._touching
        widest = largest(z)  # a correction spreads the rounding of large entries, but not without limit
        blur: Array | float = ROUNDING * widest
        spread = blur * self.lengths
        if widest > STRETCH:
            blur = np.minimum(blur, ROUNDING * STRETCH * np.maximum(abs(z), 1.0))
            spread = np.minimum(spread, self.magnitudes @ blur)
        near, reach = np.minimum(blur, NARROW * (upper - lower)), ACTIVE * self.terms + spread
        self._touching = z - lower <= near, upper - z <= near, -self.below <= reach, self.above <= reach
        return self._touching

    def active(self) -> tuple[Array, Array]:
        """The active face: which variables are free, and the numbers of the active rows."""
        if self._active is None:
            lower, upper, below, above = self.touching()
            self._active = ~(lower | upper), (below | above).nonzero()[0] if self.count else NO_ROWS
        return self._active

    def sides(self) -> tuple[Array, Array]:
        """For bounds and for rows: 1 if the upper side is active, -1 if the lower, 2 if both, else 0."""
        lower, upper, below, above = self.touching()
        return SIDES[lower + 2 * upper], SIDES[below + 2 * above] if self.count else EMPTY

    def no_duals(self) -> Duals:
        if not self.set.cones:
            return Duals(np.zeros(self.count)) if self.count else NO_DUALS
        return Duals(np.zeros(self.count), tuple(np.zeros(len(cone.offset)) for cone in self.set.cones))

    def signed(self, multipliers: Array) -> Array:
        """The rows' multipliers, with zero for any that presses on a side that its row does not have."""
        return np.where(np.isinf(np.where(multipliers > 0, self.above, self.below)), 0.0, multipliers)

    def curvature(self, duals: Duals) -> Matrix | None:
        """What the curved rows add to the Hessian of the Lagrangian."""
        weights = duals.rows[self.linear :]
        return self.set.curved_hessian(self.z, weights) if any_of(weights != 0) else None

    def longest(self, d: Array, skip: Array | None = None) -> float:
        """The largest multiple of d that the bounds and the linearised rows allow, but for rows ``skip``."""
        shares = d / (np.where(d > 0, self.set.upper, self.set.lower) - self.z)
        if self.count:
            rates = self.matrix @ d
            if skip is not None:
                rates[skip] = 0.0
            shares = np.concatenate([shares, rates / np.where(rates > 0, self.above, self.below)])
        most = float(np.fmax.reduce(abs(shares), initial=0.0))  # which passes over 0 / 0
        return (1 + ROUNDING) / most if most else np.inf  # never short of a bound, so that a clip lands on it


def reach_within(cone: Cones, changes: Array) -> Array:
    """About how far each variable can move before it changes a piece by that much. Zero sets no limit."""
    rates = cone.transposes[1] @ np.repeat((changes > 0) / np.maximum(changes, TINY), cone.size)
    return 1 / np.maximum(rates, TINY)
