"""A natural length for each variable, and a natural size for f. Neither depends on the user's units.

A length is the move that changes f by its natural size, going by the Hessian's diagonal, as in MINPACK. Where
f is flat that would be endless, so the variable's own size and its bounds limit it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.run import Concern, Run
from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.estimation.scale import Scale, power_of_two
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.tolerances import ROUNDING, TINY_ROOT

REACH = 10.0  # the longest length, in sizes of its variable
TOKEN = 1e-3  # a start this small, relative to its curvature's length, stands for zero and tells no size
FAINT = 1e-10  # a variable whose whole size changes f by less than this share says nothing of f's size
IDLE = 1e-12  # a share of f's size, over the others' length, that is only the rounding of a derivative
SLIGHT = 1e-14  # and one that changes it by less than this may do so by rounding alone
USERS_SPREAD, OWN_SPREAD = 300.0, 30.0  # how uneven the lengths may be in the user's units, and in ours
TRUST = 10.0  # how far a first step of the size of x, or of 1, may be from the lengths
FADING = 100.0  # f's natural size falls by at most this in a step, since the rounding of its terms may remain
DRIFT = 1e4  # and how far all the lengths may drift together
FEW = 10  # variables; among more, chance alone spreads the extremes in proportion


@dataclass
class Lengths(Concern):
    sizes: Array | None = None
    """The largest that each variable has been, off its bounds. Zero if that is not known."""
    units: Array | None = None
    """What steps are measured in. None stands for the user's units."""
    overall: Array | None = None
    natural: Array | None = None
    size: float = 0.0
    terms: float = 0.0
    reach: float = 0.0
    """The spans, lengths, size, terms and reach of ``Scale``."""
    swing: float = 0.0
    """How much f changes here over a typical variable's size."""

    def refresh(
        self, run: Run, point: Point, value: float, derivatives: Derivatives, largest: float, afresh: bool
    ) -> Derivatives:
        """A guessed Hessian may change with the lengths."""
        if run.oracle.is_random:
            self.units = None if run.x_scale is None else power_of_two(run.x_scale)
            return derivatives
        n, is_first = point.set.n, self.sizes is None
        x, lower, upper, diagonal = (
            point.z[:n],
            point.set.lower[:n],
            point.set.upper[:n],
            run.oracle.diagonal(derivatives),
        )
        slopes, is_free = np.abs(derivatives.gradient), (lower < x) & (x < upper)
        bends = np.zeros(n) if diagonal is None else np.where(np.isfinite(diagonal), np.abs(diagonal), 0.0)
        is_crumb = _is_lost_in_cones(point) & (slopes == 0) & (bends == 0)
        sizes = self._sizes_with(point, np.abs(x) * (is_free | (bends == 0)) * ~is_crumb)
        effects = (slopes + bends * sizes) * sizes
        is_faint = effects < FAINT * max(abs(value), effects.max(initial=0.0))
        self.swing = _typical(effects[~is_faint])
        level = _level(value, slopes, bends, sizes, is_free)
        if is_first and level < FAINT * (self.swing or 1.0) and _bends_down(derivatives, diagonal):
            level = self.swing or 1.0  # beside a saddle, neither f nor its slope tells what is at stake
        self._size_up(level, largest, slopes, bends)

        curved = np.where(bends > 0, np.sqrt(self.terms / bends), np.inf)
        is_idle = _is_idle(slopes, derivatives.spread, curved, sizes, self.terms)
        slopes, bends, curved = slopes * ~is_idle, bends * ~is_idle, np.where(is_idle, np.inf, curved)
        if is_first or afresh:
            telling = np.where(bends > 0, curved, np.where(is_faint & (slopes > 0), self.terms / slopes, 0.0))
            is_token = (sizes > 0) & (sizes < TOKEN * telling)
            sizes = np.where(is_token, np.maximum(sizes, np.minimum(telling, 1.0)), sizes)
        if afresh:
            sizes = self._heard(
                sizes, slopes - 3 * (0.0 if derivatives.spread is None else derivatives.spread), bends
            )
        raw = np.minimum(curved, np.where(sizes > 0, sizes * np.where(bends > 0, REACH, 1.0), np.inf))
        raw = np.minimum(raw, np.where(upper > lower, upper - lower, np.inf))
        is_unsized = (raw == np.inf) & (np.count_nonzero(raw == np.inf) > FEW)
        raw, is_known = self._completed(point, raw, _without_flukes(slopes, is_unsized))
        self.sizes, self.natural = sizes, np.minimum(raw, curved * (self.size / self.terms) ** 0.5)

        if run.x_scale is not None:
            raw, self.natural, self.units = run.x_scale, run.x_scale, power_of_two(run.x_scale)
        else:
            if diagonal is None and not is_first and derivatives.error(2) < np.inf:
                raw = self._units(n) * _typical(raw / self._units(n))  # sizes alone tell no ratios
            self._choose_units(raw, run.ties, is_known & (upper > lower) & (is_free | is_first))
        self.overall = np.minimum(raw, self.natural * (self.terms / self.size) ** 0.5)
        self._choose_reach(x, np.minimum(raw, np.where(sizes > 0, sizes, np.inf)), slopes, is_unsized)
        return run.oracle.use_lengths(self.scale, derivatives)

    def _units(self, n: int) -> Array:
        return np.ones(n) if self.units is None else self.units

    def _sizes_with(self, point: Point, seen: Array) -> Array:
        """The crumbs that a projection or a short step leaves of a zero are no sizes."""
        if point.count or point.set.cones:
            seen[seen <= ROUNDING * seen.max(initial=0.0)] = 0.0
        if self.sizes is None or self.overall is None:
            return seen
        return np.maximum(self.sizes, seen * ((self.sizes > 0) | (seen > TOKEN * self.overall)))

    def _size_up(self, level: float, largest: float, slopes: Array, bends: Array) -> None:
        terms = min(self.swing or np.inf, max(level, largest) or self.swing or _typical(slopes**2 / bends))
        self.terms = terms or float(slopes.max(initial=0.0)) or 1.0
        self.size = min(self.terms, max(level, self.size / FADING) or self.terms)

    def _heard(self, sizes: Array, slopes: Array, bends: Array) -> Array:
        """A slight slope that no curvature stops may lead far. Its variable gets a size at which it tells."""
        leads_far = (slopes * sizes > SLIGHT * self.terms) & (TOKEN * slopes > bends * sizes)
        return np.where(leads_far, np.maximum(sizes, TOKEN**2 * self.terms / slopes), sizes)

    def _completed(self, point: Point, raw: Array, slopes: Array) -> tuple[Array, Array]:
        """A length for each variable that has none yet; and which lengths rest on more than the others'."""
        if not (is_known := raw < np.inf).all():
            raw = np.where(is_known, raw, _borrowed(point, raw, self.terms / slopes))
            is_known, units = raw < np.inf, self._units(len(raw))
            raw = np.where(is_known, raw, units * (_typical(raw / units) or 1.0))
        return np.clip(raw, TINY_ROOT, 1 / TINY_ROOT), is_known

    def _choose_units(self, raw: Array, ties: Array | None, counted: Array) -> None:
        if ties is not None:
            raw = np.exp(np.bincount(ties, np.log(raw)) / np.bincount(ties))[ties]
        if self._have_drifted((raw / self._units(len(raw)))[counted]):
            self.units = power_of_two(raw * 2**0.5)

    def _choose_reach(self, x: Array, moves: Array, slopes: Array, is_unsized: Array) -> None:
        units = self._units(len(x))
        joint = norm((slopes * units)[is_unsized])  # many lengths from slopes would each change f by its size
        unsized = min(norm((moves / units)[is_unsized]), self.terms / joint if joint else np.inf)
        typical = norm((moves / units)[~is_unsized]) + unsized
        self.reach = float(np.clip(max(1.0, norm(x / units)), typical / TRUST, typical * TRUST))

    @property
    def scale(self) -> Scale:
        assert self.natural is not None and self.overall is not None
        units = self._units(len(self.natural))
        return Scale(units, self.natural, self.size, self.terms, self.overall, self.reach)

    def _have_drifted(self, ratios: Array) -> bool:
        if not len(ratios):
            return False
        ratios, count = np.sort(ratios), len(ratios)
        spread, tail = USERS_SPREAD if self.units is None else OWN_SPREAD, count // FEW
        is_uneven = ratios[-1 - tail] > spread * ratios[tail] or ratios[-1] > spread * (1 + tail) * ratios[0]
        return bool(is_uneven or not 1 / DRIFT < ratios[count // 2] < DRIFT)


def _typical(numbers: Array) -> float:
    """The geometric median of those that are positive and finite; zero if there are none."""
    known = np.sort(numbers[(numbers > 0) & (numbers < np.inf)])
    return float(known[len(known) // 2] ** 0.5 * known[(len(known) - 1) // 2] ** 0.5) if len(known) else 0.0


def _level(value: float, slopes: Array, bends: Array, sizes: Array, is_free: Array) -> float:
    """|f|; but where f passes through zero, what one variable could gain stands in for it."""
    newton = np.where(bends > 0, slopes * slopes / bends, np.inf)
    at_stake = np.minimum(newton, slopes * np.where(sizes > 0, sizes, np.inf))
    return max(abs(value), float(at_stake.max(initial=0.0, where=is_free & (at_stake < np.inf))))


def _bends_down(derivatives: Derivatives, diagonal: Array | None) -> bool:
    if diagonal is None or derivatives.error(2) == np.inf or not diagonal.any():
        return False
    if (diagonal < 0).any() or not isinstance(derivatives.hessian, np.ndarray):
        return bool((diagonal < 0).any())
    return cholesky(derivatives.hessian, FAINT * diagonal + TINY_ROOT) is None


def _is_idle(slopes: Array, spread: Array | None, curved: Array, sizes: Array, size: float) -> Array:
    """The variables with no size that f may not depend on at all, as a softmax ignores a common shift."""
    if sizes.all():
        return sizes == 0
    straight = size / np.maximum(slopes - (0.0 if spread is None else spread), 0.0)
    usual = _typical(sizes) or np.minimum(straight, curved).min(initial=np.inf)
    return (sizes == 0) & (straight * IDLE > usual) & (curved * IDLE**0.5 > usual)


def _is_lost_in_cones(point: Point) -> Array:
    """The variables that are in cones, and whose whole size is only a token beside each of those blocks."""
    n, shares = point.set.n, np.zeros(point.set.n)
    for block in point.set.cones:
        weights = np.ravel(abs(block.matrix[:, :n]).sum(axis=0))
        shares += weights * np.abs(point.z[:n]) / max(np.abs(block.slack(point.z)).max(), TINY_ROOT)
    return (shares > 0) & (shares < TOKEN)


def _without_flukes(slopes: Array, among: Array) -> Array:
    """Of many slopes, chance alone puts some near zero. Those are raised to the next."""
    known = np.sort(slopes[among & (slopes > 0)])
    return np.where(slopes > 0, np.maximum(slopes, known[len(known) // FEW]), 0.0) if len(known) else slopes


def _borrowed(point: Point, lengths: Array, otherwise: Array) -> Array:
    """For a variable with no size and no curvature: the move that matches the other terms of its rows."""
    if not point.count:
        return otherwise
    entries = sp.coo_array(point.magnitudes[:, : len(lengths)])
    sides = point.terms - point.magnitudes @ np.abs(point.z)  # auxiliary variables may hold only crumbs
    terms = entries @ np.where(lengths < np.inf, lengths, 0.0) + sides * (sides > ROUNDING * point.terms)
    used = (entries.data > 0) & (terms[entries.row] > 0)
    found = np.full(len(lengths), np.inf)
    np.minimum.at(found, entries.col[used], terms[entries.row[used]] / entries.data[used])
    return np.where(found < np.inf, found, otherwise)
