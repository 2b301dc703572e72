"""A natural length for each variable, and a natural size for f. Neither depends on the user's units.

A length is the move that changes f by its natural size, going by the Hessian's diagonal, as in MINPACK. Where
f is flat that would be endless, so the variable's own size and its bounds limit it.
"""

from math import inf

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.constants import (
    COSTLY_SIZE,
    DRIFT,
    FADING,
    FAINT,
    FEW,
    INERT,
    OWN_SPREAD,
    REACH,
    RESCALING,
    TOKEN,
    TRUST,
    USERS_SPREAD,
)
from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array, norm, power_of_two
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.tolerances import ROUNDING, TINY_ROOT


def measure_scale(
    run: Run,
    old: Scale | None,
    point: Point,
    value: float,
    derivatives: Derivatives,
    largest: float,
    iteration: int,
    is_final: bool,
) -> Scale:
    """``largest`` is the largest |f| so far. A final measurement also doubts the sizes that it has."""
    n, diagonal = point.set.n, run.oracle.diagonal(derivatives)
    x, lower, upper = point.z[:n], point.set.lower[:n], point.set.upper[:n]
    slopes, is_free, widths = abs(derivatives.gradient), (lower < x) & (x < upper), upper - lower
    bends = np.zeros(n) if diagonal is None else np.where(np.isfinite(diagonal), abs(diagonal), 0.0)
    sizes = _sizes(old, point, abs(x) * (is_free | (bends == 0)), bends)
    effects = (slopes + bends * sizes) * sizes
    faint = FAINT * max(abs(value), effects.max(initial=0.0))
    swing = _typical(effects, faint)
    level = _level(value, slopes, bends, sizes, is_free)
    if old is None and level <= 2 * slopes.dot(abs(x) * (sizes == 0)):
        level = largest = 0.0  # f is made of what a projection has left of 0
    if not iteration and level < FAINT * (swing or 1.0) and _curves_down(derivatives, diagonal):
        level = swing or 1.0  # beside a saddle, neither f nor its slope tells what is at stake
    terms = min(swing or inf, max(level, largest) or swing or _typical(slopes**2 / bends))
    terms = terms or float(slopes.max(initial=0.0)) or 1.0
    lingering = 0.0 if old is None or is_final else old.size * FADING ** -max(1, iteration - old.iteration)
    size = min(terms, max(level, lingering) or terms)

    curved = np.sqrt(terms / bends)
    if np.count_nonzero(sizes) < n:
        is_inert = _is_inert(slopes, derivatives, curved, sizes, terms)
        slopes, bends, curved = slopes * ~is_inert, bends * ~is_inert, np.where(is_inert, inf, curved)
    if old is None or is_final:
        telling = np.where(bends > 0, curved, np.where((effects < faint) & (slopes > 0), terms / slopes, 0.0))
        is_token = (sizes > 0) & (sizes < TOKEN * telling)
        sizes = np.where(is_token, np.maximum(sizes, np.minimum(telling, 1.0)), sizes)
    limits = np.where(sizes > 0, sizes, inf)
    raw = np.minimum(curved, np.where(bends > 0, REACH * limits, limits))
    raw = np.minimum(raw, np.where(widths > 0, widths, inf))
    units, is_counted = np.ones(n) if old is None else old.units, widths > 0 if old is None else is_free
    is_unsized = raw == inf
    if count := np.count_nonzero(is_unsized):
        own = _without_flukes(slopes, is_unsized) if count > FEW else slopes
        raw = np.where(is_unsized, _borrowed(point, raw, terms / own), raw)
        is_counted = is_counted & (raw < inf)
        raw = np.where(raw < inf, raw, units * (_typical(raw / units) or 1.0))
    # Uneven lengths spoil a large set's factors, and the size of a variable that only rows move is chance.
    if n > COSTLY_SIZE and (is_unfelt := (slopes + bends == 0) & (widths > 0)).any():
        raw = np.where(is_unfelt, np.minimum(widths, _borrowed(point, raw, raw)), raw)
    raw = np.minimum(np.maximum(raw, TINY_ROOT), 1 / TINY_ROOT)
    lengths = np.minimum(raw, curved * (size / terms) ** 0.5)

    if run.x_scale is not None:
        raw = lengths = run.x_scale
        units = power_of_two(raw) / 2 if old is None else units
    else:
        if diagonal is None and old is not None and derivatives.kind is not Curvature.QUASI_NEWTON:
            raw = units * _typical(raw / units)  # sizes alone tell no ratios
        units = _units(run, raw, units, is_counted)
    spans = np.minimum(raw, lengths * (terms / size) ** 0.5)
    moves = np.minimum(raw, limits) / units
    typical = norm(moves)
    if count > FEW:  # many lengths from slopes would each change f by its size
        joint = norm((slopes * units)[is_unsized])
        typical = norm(moves[~is_unsized]) + min(norm(moves[is_unsized]), terms / joint if joint else inf)
    reach = min(max(1.0, norm(x / units), typical / TRUST), typical * TRUST)
    return Scale(
        units, lengths, size, terms, spans, reach, sizes, swing, iteration, RESCALING * iteration or 1
    )


def _sizes(old: Scale | None, point: Point, seen: Array, bends: Array) -> Array:
    """The largest that each variable has been. What a projection or a short step leaves of 0 is none."""
    if point.set.cones:
        seen[_is_lost_in_cones(point) & (bends == 0)] = 0.0
    if point.count or point.set.cones:
        seen[seen <= ROUNDING * seen.max(initial=0.0)] = 0.0
    return (
        seen if old is None else np.maximum(old.sizes, seen * ((old.sizes > 0) | (seen > TOKEN * old.spans)))
    )


def _units(run: Run, lengths: Array, units: Array, is_counted: Array) -> Array:
    """The same units, until the lengths drift from them. A projection may need some to be alike."""
    if (ties := run.ties) is not None:
        lengths = np.exp(np.bincount(ties, np.log(lengths)) / np.bincount(ties))[ties]
    ratios = (lengths / units)[is_counted]
    if not (count := len(ratios)):
        return units
    ratios.sort()
    spread, tail = OWN_SPREAD if np.count_nonzero(units != 1) else USERS_SPREAD, count // FEW
    is_uneven = ratios[-1 - tail] > spread * ratios[tail] or ratios[-1] > spread * (1 + tail) * ratios[0]
    return (
        power_of_two(lengths / 2**0.5) if is_uneven or not 1 / DRIFT < ratios[count // 2] < DRIFT else units
    )


def _typical(numbers: Array, least: float = 0.0) -> float:
    """The geometric median of those that are finite and above ``least``; zero if there are none."""
    known = numbers[(numbers > least) & (numbers < inf)]
    known.sort()
    return float(known[len(known) // 2] ** 0.5 * known[(len(known) - 1) // 2] ** 0.5) if len(known) else 0.0


def _level(value: float, slopes: Array, bends: Array, sizes: Array, is_free: Array) -> float:
    """|f|; but where f passes through zero, what one variable could gain stands in for it."""
    at_stake = slopes * np.fmin(slopes / bends, np.where(sizes > 0, sizes, inf))
    return max(abs(value), float(at_stake.max(initial=0.0, where=is_free & (at_stake < inf))))


def _curves_down(derivatives: Derivatives, diagonal: Array | None) -> bool:
    if diagonal is None or derivatives.kind is not Curvature.SUPPLIED or not diagonal.any():
        return False
    if (diagonal < 0).any() or not isinstance(derivatives.hessian, np.ndarray):
        return bool((diagonal < 0).any())
    return cholesky(derivatives.hessian, FAINT * diagonal + TINY_ROOT) is None


def _is_inert(slopes: Array, derivatives: Derivatives, curved: Array, sizes: Array, size: float) -> Array:
    """The variables with no size that f may not depend on at all, as a softmax ignores a common shift."""
    spread, error = derivatives.spread, INERT if derivatives.kind is Curvature.SUPPLIED else INERT**0.5
    straight = size / np.maximum(slopes - (0.0 if spread is None else spread), 0.0)
    usual = _typical(sizes) or np.minimum(straight, curved).min(initial=inf)
    return (sizes == 0) & (straight * INERT > usual) & (curved * error**0.5 > usual)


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
    """For a variable whose length f does not tell: the move that matches the other terms of its rows."""
    if not point.count:
        return otherwise
    weights, found = point.magnitudes[:, : len(lengths)], np.full(len(lengths), inf)
    sides = point.terms - point.magnitudes @ np.abs(point.z)  # auxiliary variables may hold only crumbs
    terms = weights @ np.where(lengths < inf, lengths, 0.0) + sides * (sides > ROUNDING * point.terms)
    rows, columns, entries = (
        sp.find(weights) if sp.issparse(weights) else (*weights.nonzero(), weights[weights != 0])
    )
    np.minimum.at(found, columns, np.where(terms[rows] > 0, terms[rows] / entries, inf))
    return np.where(found < inf, found, otherwise)
