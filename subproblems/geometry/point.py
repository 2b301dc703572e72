"""The set as seen from one point: its rows, linearised, and the room that each leaves."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm, row_norms, stack
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.tolerances import ROUNDING, TINY, TINY_ROOT

ACTIVE = 1e-12  # a row is active within this of its side, relative to its terms
NARROW = 1e-3  # a bound is never active from farther than this share of the way to the other
AUXILIARY_REACH = 1e2  # how far an auxiliary variable moves, relative to the user's farthest
EMPTY = np.empty(0)


class Point:
    """Every displacement d that stays in the set has below ≤ matrix @ d ≤ above.

    The linear rows come first, then the tangents of the curved ones. ``z`` is never changed in place.
    """

    def __init__(self, convex_set: ConvexSet, z: Array, magnitudes: Matrix | None = None) -> None:
        self.set, self.z = convex_set, z
        self.matrix = convex_set.rows
        self.magnitudes = abs(convex_set.rows) if magnitudes is None else magnitudes
        self.below = self.above = self.terms = EMPTY
        self.linear = len(convex_set.row_lower)
        self.lengths: Array | float = 1.0
        """About the norm of each row."""
        if self.linear:
            values = convex_set.rows @ z
            self.below, self.above = convex_set.row_lower - values, convex_set.row_upper - values
            self.terms = self.magnitudes @ np.abs(z)
        if convex_set.curved:
            jacobian = convex_set.curved_jacobian(z)
            self.matrix = stack([self.matrix, jacobian])
            self.magnitudes = stack([self.magnitudes, abs(jacobian)])
            self.lengths = np.concatenate([np.ones(self.linear), np.maximum(row_norms(jacobian), TINY_ROOT)])
            self.below = np.concatenate([self.below, np.full(convex_set.curved_count, -np.inf)])
            self.above = np.concatenate([self.above, -convex_set.curved_values(z)])
            self.terms = np.concatenate([self.terms, convex_set.curved_terms(z)])
        self.count = len(self.above)
        self._sides: tuple[Array, Array] | None = None

    @property
    def scale(self) -> float:
        """A length that is neither large nor small at this point."""
        return max(1.0, float(np.abs(self.z).max(initial=0.0)))

    def extents(self, length: float) -> Array:
        """About how far each variable moves, in a step of ``length``, before its bounds or a ball stop it."""
        widths, n = self.set.upper - self.set.lower, self.set.n
        extents = np.where(widths > 0, np.minimum(widths, length), length)
        for cone in self.set.cones:
            if cone.kind is ConeKind.SECOND_ORDER:
                radii = 2 * np.abs(cone.slack(self.z)).reshape(-1, cone.size).max(axis=1)
                is_ball = (row_norms(cone.matrix[:: cone.size]) == 0) & (radii > 0)
                rates = abs(cone.matrix).T @ np.repeat(is_ball / np.maximum(radii, TINY), cone.size)
                extents = np.minimum(extents, 1 / np.maximum(rates, TINY))
        if self.set.cones and widths[:n].any():
            extents[n:] = np.minimum(extents[n:], AUXILIARY_REACH * extents[:n].max())
        return extents

    def swing(self, gradient: Array) -> float:
        """About how much a linear function changes over the set near this point."""
        return norm(gradient * self.extents(self.scale))

    def sides(self) -> tuple[Array, Array]:
        """For bounds and for rows: 1 if the upper side is active, -1 if the lower, 2 if both, else 0."""
        if self._sides is None:
            lower, upper, z = self.set.lower, self.set.upper, self.z
            rows = EMPTY
            if self.count:
                blur = ROUNDING * float(np.abs(z).max(initial=0.0))
                reach = np.minimum(blur, NARROW * (upper - lower))
                bounds = _side(z - lower <= reach, upper - z <= reach)
                reach = ACTIVE * self.terms + blur * self.lengths
                rows = _side(-self.below <= reach, self.above <= reach)
            else:
                bounds = _side(z <= lower, z >= upper)
            self._sides = bounds, rows
        return self._sides

    def no_duals(self) -> Duals:
        return Duals(np.zeros(self.count), tuple(np.zeros(len(cone.offset)) for cone in self.set.cones))

    def signed(self, multipliers: Array) -> Array:
        """The rows' multipliers, with zero for any that presses on a side that its row does not have."""
        return np.where(np.isinf(np.where(multipliers > 0, self.above, self.below)), 0.0, multipliers)

    def curvature(self, duals: Duals) -> Matrix | None:
        """What the curved rows add to the Hessian of the Lagrangian."""
        weights = duals.rows[self.linear :]
        return self.set.curved_hessian(self.z, weights) if weights.any() else None

    def longest(self, d: Array, skip: Array | None = None) -> float:
        """The largest multiple of d that the bounds and the linearised rows allow, but for rows ``skip``."""
        ratios = (np.where(d > 0, self.set.upper, self.set.lower) - self.z) / d
        longest = float(ratios.min(initial=np.inf, where=d != 0))
        if self.count:
            rates = self.matrix @ d
            moving = rates != 0
            if skip is not None:
                moving[skip] = False
            ratios = np.where(rates > 0, self.above, self.below) / rates
            longest = min(longest, float(ratios.min(initial=np.inf, where=moving)))
        return max(longest, 0.0)


def _side(at_lower: Array, at_upper: Array) -> Array:
    lower, upper = at_lower.view(np.int8), at_upper.view(np.int8)
    return upper - lower + 2 * (upper & lower)
