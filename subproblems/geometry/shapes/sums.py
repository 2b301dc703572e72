"""A box, cut by sums over disjoint groups of its variables: balls in the 1- and 2-norm, and simplices."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from iarqp_con.arrays import EPS, Array
from iarqp_con.subproblems.geometry.shapes.shape import DisjointRows, Inset, Nearest, Tangent

ROUNDS = 200
"""Newton's method needs about ten. This many let bisection reach the last digit."""
SOLVED = 4 * EPS
"""A sum meets its limit to this share of its terms; or its multiplier is known to this share of itself."""
UNMET = 1e-9
"""A sum that misses its limit by this share of the target's terms cannot meet it."""


class _Has(NamedTuple):
    square: bool
    linear: bool
    kink: bool
    bounds: bool


@dataclass(frozen=True)
class Sums:
    """lower ≤ u ≤ upper, and low ≤ Σ (½ square e² + linear e + kink |e|) ≤ top in each group, e = u − centre.

    Only a group that is linear has a finite ``low``. Given a group's multiplier, each of its variables has
    a closed form, so the projection is one search for a root in each group, all at once.
    """

    lower: Array
    upper: Array
    group: Array
    low: Array
    top: Array
    centre: Array
    square: Array
    linear: Array
    kink: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> Self:
        zeros, free = np.zeros(len(lower)), np.full(1, np.inf)
        return cls(lower, upper, zeros.astype(int), -free, free, zeros, zeros, zeros, zeros)

    @cached_property
    def _has(self) -> _Has:
        is_bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        return _Has(*map(bool, (self.square.any(), self.linear.any(), self.kink.any(), is_bounded)))

    @cached_property
    def _is_round(self) -> Array:
        """The groups that are ellipsoids."""
        return (self._total((self.square == 0) | (self.kink != 0)) == 0) & (self.top > 0)

    @cached_property
    def _ball_squares(self) -> Array | None:
        """Each group's ``square``, if all are plain balls, which need no search."""
        squares = np.zeros(len(self.top))
        squares[self.group] = self.square
        is_plain = self._has == (True, False, False, False) and (squares[self.group] == self.square).all()
        return squares if is_plain and (squares * self.top > 0).all() else None

    def _total(self, values: Array) -> Array:
        if len(self.top) == 1:
            return values.sum(keepdims=True)
        return np.bincount(self.group, values, len(self.top))

    def _at(self, offsets: Array, multipliers: Array) -> tuple[Array, Array, Array | float]:
        """For given multipliers: the nearest e, whether each entry is free to move, and its stiffness."""
        has_square, has_linear, has_kink, is_bounded = self._has
        y = multipliers if len(multipliers) == 1 else multipliers[self.group]
        e = offsets - y * self.linear if has_linear else offsets
        free = np.ones(len(e), bool)
        if has_kink:
            reach = y * self.kink
            free = np.abs(e) >= reach
            e = (e - np.copysign(reach, e)) * free
        stiffness = 1 + y * self.square if has_square else 1.0
        e = e / stiffness if has_square else e
        if is_bounded:
            below, above = self._limits
            free &= (below <= e) & (e <= above) & (below < above)
            e = np.minimum(np.maximum(e, below), above)
        return e, free, stiffness

    @cached_property
    def _limits(self) -> tuple[Array, Array]:
        return self.lower - self.centre, self.upper - self.centre

    def _terms(self, e: Array) -> tuple[Array, Array]:
        """Each variable's term, and its slope."""
        has_square, _, has_kink, _ = self._has
        slopes = self.linear + np.copysign(self.kink, e) if has_kink else self.linear
        if not has_square:
            return slopes * e, slopes
        curved = self.square * e
        return (slopes + 0.5 * curved) * e, slopes + curved

    def project(self, target: Array) -> Nearest:
        offsets = target - self.centre
        multipliers, e, free, stiffness, is_exact = self._solve(offsets)
        point = self.centre + e
        if self._has.bounds:
            below, above = self._limits
            point = np.where(e <= below, self.lower, np.where(e >= above, self.upper, point))

        def tangent() -> Tangent:
            places = np.flatnonzero(free)
            group, slopes = self.group[places], self._terms(e)[1][places]
            held = np.flatnonzero(((multipliers != 0) | (self.low == self.top))[group] & (slopes != 0))

            def up(coordinates: Array) -> Array:
                u = np.zeros(len(free))
                u[places] = coordinates
                return u

            weights = np.broadcast_to(1 / stiffness, free.shape)[places]
            rows = DisjointRows(slopes[held], group[held], held)
            if len(places) == len(free):
                return Tangent(np.asarray, np.asarray, weights, rows)
            return Tangent(lambda u: u[places], up, weights, rows)

        return Nearest(target, point, multipliers, is_exact, tangent)

    def _solve(self, offsets: Array) -> tuple[Array, Array, Array, Array | float, bool]:
        """Newton's method on each group's sum, which falls as its multiplier grows, inside a bracket."""
        y = np.zeros(len(self.top))
        if (squares := self._ball_squares) is not None:
            stiffness = np.sqrt(np.maximum(self._total(offsets * offsets) * (squares / (2 * self.top)), 1.0))
            spread = stiffness[self.group]
            return (stiffness - 1) / squares, offsets / spread, np.ones(len(offsets), bool), spread, True
        left, right = np.full(len(y), -np.inf), np.full(len(y), np.inf)
        done = np.zeros(len(y), bool)
        for attempt in range(ROUNDS):
            e, free, stiffness = self._at(offsets, y)
            terms, slopes = self._terms(e)
            values = self._total(terms)
            if not attempt:
                goal = np.minimum(np.maximum(values, self.low), self.top)
            excess = values - goal
            sizes = self._total(np.abs(terms)) if self._has.linear else values
            done |= np.abs(excess) <= SOLVED * (sizes + np.abs(goal))
            if done.all():
                return y, e, free, stiffness, True
            left, right = np.where(excess > 0, y, left), np.where(excess < 0, y, right)
            if not attempt and (level := self._sorted_level(offsets, goal)) * excess[0] > 0:
                y = y + level
                continue
            rates = slopes * slopes / stiffness
            change = excess / self._total(rates * free)
            if self._has.square:  # an ellipsoid's sum to the power −½ is nearly linear, and a ball's exactly
                root = np.sqrt(np.abs(values / goal))
                change = np.where(self._is_round, change * 2 * root * root / (1 + root), change)
            trial = y + change
            done |= np.minimum(np.abs(change), right - left) <= SOLVED * np.abs(y)
            if not (done | (is_inside := (left < trial) & (trial < right))).all():
                outward = 4 * y + excess / self._total(rates)
                trial = np.where(
                    is_inside, trial, np.where(right - left < np.inf, (left + right) / 2, outward)
                )
                done |= ~np.isfinite(trial)
            if done.all():
                break
            y = np.where(done, y, trial)
        sizes = sizes + np.abs(goal) + self._total(np.abs(slopes * offsets))
        return y, e, free, stiffness, bool((np.abs(excess) <= UNMET * sizes).all())

    @cached_property
    def _ramps(self) -> tuple[Array, float] | None:
        """For a single 1-norm ball or simplex: each variable's rate, and the sum with all of them at rest."""
        has_square, has_linear, has_kink, _ = self._has
        rates = self.kink if has_kink else self.linear
        if len(self.top) > 1 or has_square or has_linear == has_kink or not (rates > 0).all():
            return None
        least = 0.0 if has_kink else float(rates @ self._limits[0])
        return (rates, least) if np.isfinite(least) else None

    def _sorted_level(self, offsets: Array, goal: Array) -> float:
        """The multiplier of such a sum by sorting, which is exact unless more bounds interfere; or else 0."""
        if self._ramps is None:
            return 0.0
        rates, least = self._ramps
        heights = np.abs(offsets) if self._has.kink else offsets - self._limits[0]
        if rates.min() == rates.max():  # sorting values is several times faster than finding their order
            heights = np.sort(heights)[::-1]
        else:
            order = np.argsort(-heights / rates)
            heights, rates = heights[order], rates[order]
        return float((((rates * heights).cumsum() + (least - goal[0])) / (rates * rates).cumsum()).max())

    def inset(self, near: Array, by: Inset) -> Self:
        share, terms, least = by
        e = near - self.centre
        slopes = np.abs(self.linear) + self.kink + self.square * np.abs(e)
        sizes = self._total(slopes * (terms + np.abs(self.centre)))
        if least:  # the slack to be had does not depend on where the origin is
            sizes = self._total(slopes * np.abs(e))
        sizes = sizes + finite_sizes(self.top)
        low, top = tightened(self.low, self.top, 2 * share * np.where(sizes > 0, sizes, least))
        if not least:
            return replace(self, low=low, top=top)
        sizes = np.minimum(self.upper - self.lower, np.maximum(np.abs(near), least))
        lower, upper = tightened(self.lower, self.upper, share * sizes)
        return replace(self, lower=lower, upper=upper, low=low, top=top)


def finite_sizes(limits: Array) -> Array:
    return np.where(np.isfinite(limits), np.abs(limits), 0.0)


def tightened(lower: Array, upper: Array, inset: Array) -> tuple[Array, Array]:
    """Each interval less ``inset`` at both ends, but no less than its middle half."""
    inset = np.minimum(inset, (upper - lower) / 4)
    return lower + inset, upper - inset
