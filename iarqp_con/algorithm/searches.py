"""Searches by values alone: along a line, in the span of several lines, and across a plateau.

``felt`` is a change in f that no error in the values passes for.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import combinations
from math import isfinite

import numpy as np

from iarqp_con.algorithm.constants import BACKTRACKING, CONJUGATE, FELT, TURNS, WIDENING, WIDEST
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.arrays import Array
from iarqp_con.objectives.estimation.probes import far_away
from iarqp_con.subproblems.geometry.point import Point

DECADES = {1: 25, -1: 16}  # of a search across a plateau, up and down: lower, x + (εx − x) rounds to zero
Line = tuple[Array, float]
"""A move, and the model's slope along it, if that is known."""


@dataclass(order=True)
class Sample:
    rise: float
    t: float
    point: Point = field(compare=False)
    value: float


@dataclass
class Wall:
    """f curves up clearly along a move: it changes by ``rise`` ahead, and by ``mean`` over both sides."""

    move: Array
    rise: float
    mean: float


def across_plateau(iterate: Iterate, variables: Array, felt: float) -> Iterator[Sample]:
    """Scales the variables up, and then down, by powers of ten, until f rises. A zero goes both ways."""
    z, move = iterate.point.z, np.zeros(iterate.point.z.size)
    for sign, decades in DECADES.items():
        least = 0.0
        for power in range(1, 2 * decades):
            if power >= decades and not (sign > 0 and least < -iterate.allowance):
                break  # beyond these, only a decrease that has begun to show is followed
            scaled = np.where(z, z * 10.0 ** (sign * power) - z, sign * 10.0 ** (power - 1))
            move[variables] = scaled[variables]
            if (sample := _sample(iterate, move, 1.0)) is None:
                break
            yield sample
            if sample.t < 1 or sample.rise > (least := min(least, sample.rise)) + felt:
                break


def in_span(iterate: Iterate, lines: list[Line], felt: float) -> Sample | None:
    """Newton's step in the span of the lines, which turn until the values show them to be nearly conjugate.

    Each turn, to the axes of the curvature just measured, brings into view one that is weaker by the square
    of the values' precision. A line that is alone, or along which f does not curve up, is searched.
    """
    found = list[Sample | None]()
    for turn in range(TURNS, 0, -1):
        ends = [_wall(iterate, move, felt) if len(lines) > 1 else None for move, _ in lines]
        found += [along_line(iterate, *line, felt) for line, end in zip(lines, ends, strict=True) if not end]
        if not (walls := [*filter(None, ends)]):
            break
        curvatures, axes = np.linalg.eigh(_cosines(iterate, walls))
        axes /= np.outer([wall.mean**0.5 for wall in walls], np.maximum(abs(curvatures) ** 0.5, FELT))
        moves, slopes = axes.T @ [wall.move for wall in walls], [w.rise - w.mean for w in walls] @ axes
        if curvatures[0] >= CONJUGATE or turn == 1:
            found.append(_newton(iterate, -slopes @ moves / 2, float(slopes @ slopes) / 4, felt))
            break
        lines = [(move * (2 * felt) ** 0.5, 0.0) for move in moves]
    return min(filter(None, found), default=None)


def _wall(iterate: Iterate, move: Array, felt: float) -> Wall | None:
    """Sizes the move until the second difference is felt, if the set has room on both sides.

    One that is far larger is taken again, since f may be no quadratic that far out.
    """
    t, has_shrunk = 1.0, False
    while t < WIDEST:
        ahead = _sample(iterate, move, t)
        behind = _sample(iterate, move, -t) if ahead and ahead.t == t else None
        if not (ahead and behind and behind.t == -t) or (mean := (ahead.rise + behind.rise) / 2) < -felt:
            break
        if mean > felt and (mean < WIDENING * felt or has_shrunk):
            return Wall(t * move, ahead.rise, mean)
        has_shrunk |= mean > felt
        t *= min(WIDENING, (4 * felt / mean) ** 0.5) if mean > 0 else WIDENING
    return None


def _newton(iterate: Iterate, move: Array, promise: float, felt: float) -> Sample | None:
    """The move's end, if f falls there about as promised; or else a search, for a large promise."""
    sample = _sample(iterate, move, 1.0) if promise > iterate.allowance else None
    if sample is not None and sample.rise < -min(felt, promise / 2):
        return sample
    return along_line(iterate, move, -2 * promise, felt) if promise > felt else None


def _cosines(iterate: Iterate, walls: list[Wall]) -> Array:
    """Between the moves, in the inner product of the Hessian. One value tells each."""
    cosines = np.eye(len(walls))
    for (i, one), (j, other) in combinations(enumerate(walls), 2):
        both = _sample(iterate, one.move + other.move, 1.0)
        if both is not None and both.t == 1:
            cosine = (both.rise - one.rise - other.rise) / (2 * one.mean**0.5 * other.mean**0.5)
            if abs(cosine) < 1 + CONJUGATE:  # or else f is no quadratic
                cosines[i, j] = cosines[j, i] = cosine
    return cosines


def along_line(iterate: Iterate, move: Array, slope: float, felt: float) -> Sample | None:
    """Widens the move until f rises clearly, both ways unless it fell. A parabola tells where it is least.

    None unless that point is sure to be lower.
    """
    samples, t = [Sample(0.0, 0.0, iterate.point, iterate.value)], 1.0
    move, slope = -move if slope > 0 else move, abs(slope)
    while t > FELT and iterate.run.feasibility.admit(iterate.point.z + t * move) is None:
        t /= 4  # a curved set ends sooner than its tangents
    for sign in (1.0, -1.0):
        while (sample := _sample(iterate, move, sign * t)) is not None:
            samples.append(sample)
            if abs(sample.t) < t or sample.rise > min(samples).rise + felt or t >= WIDEST:
                break
            t *= WIDENING
        if min(samples).rise < -felt:
            break
        t = t if samples[-1].rise > felt else 1.0
    if len(samples) > 2:
        one, other = sorted(samples, key=lambda sample: abs(sample.t))[-2:]
        curvature = (one.rise / one.t - other.rise / other.t) / ((one.t - other.t) or np.inf)
        least = (one.t - one.rise / one.t / curvature) / 2 if curvature > 0 else 0.0
        promise = curvature * least * least
        if promise > iterate.allowance and (sample := _sample(iterate, move, least)) is not None:
            if abs(sample.rise + promise) < 0.5 * promise and sample.rise <= min(samples).rise + felt:
                return sample
            samples.append(sample)
    t = min((sample.t for sample in samples if sample.t > 0), default=0.0)
    # The set may bend the line.
    while not min(samples).rise and slope * (t := t / BACKTRACKING) > FELT * felt:
        samples += filter(None, [_sample(iterate, move, t)])
    lowest = min(samples)
    is_explained = lowest.t > 0 and slope * lowest.t / WIDENING < -lowest.rise < 2 * slope * lowest.t
    return lowest if lowest.rise < -iterate.allowance / FELT or is_explained else None


def _sample(iterate: Iterate, move: Array, t: float) -> Sample | None:
    """As far toward t times the move as the set allows."""
    run, point = iterate.run, iterate.point
    t *= min(1.0, point.longest(t * move, point.active()[1]))
    z, feasibility = point.z + t * move, run.feasibility
    needs_lift = t and point.set.size > point.set.n and not feasibility.contains(z)
    if not t or (end := (needs_lift and feasibility.lifted(z)) or feasibility.admit(z)) is None:
        return None
    if (key := end.z.tobytes()) not in iterate.searched:
        iterate.searched[key] = far_away(run.oracle.value, end.z)
    if (value := iterate.searched[key]) is None or not isfinite(value):
        return None
    return Sample(value + run.auxiliary_cost(end.z) - iterate.total, t, end, value)
