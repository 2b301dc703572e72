"""The first differences of a function known by its values alone, when no length is known yet.

Two probes on each axis give a slope and a bend. A third tells whether a parabola fits them. If none does, the
probes draw in: a narrow feature then comes into focus, while noise keeps its size (Moré and Wild, 2011).
"""

from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, scale_columns, scale_rows
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.probes import Line, Star
from iarqp_con.objectives.estimation.sampling import Sample, Sampler, require_all, sample_lines
from iarqp_con.objectives.estimation.slopes import Slopes, lines_along, untilted

STEP = 2.0**-16  # relative to the lengths: near the best step of a central difference
THIRD = 0.37  # where the third probe lies, relative to the step
RESOLVED = 30.0  # a difference counts once it is this many times the rounding of the values
FIT = 1e-3  # a parabola fits if it misses the third probe by this share of its bend
SHARP = 1e-6  # a second difference above this share of |f| and of its slopes may be a feature
FEATURE = 1e-3  # roughness below this share of |f| is noise, unless nothing else changes f
ZOOM, ROUNDS = 2.0**8, 6
WIDE = 0.06  # a step over which a trend stands out of its noise


@dataclass(frozen=True)
class Calibration:
    star: Star
    slopes: Slopes
    diagonal: Array
    """Of the Hessian; zero where it did not show."""
    noise: float


def calibrate(hull: Hull, z: Array, sampler: Sampler, centre: Sample) -> Calibration | None:
    """None if the function is noisy, or has a kink here. Only a success changes the hull's lengths."""
    before, x = hull.lengths, z[: hull.geometry.set.n]
    hull.lengths = np.where(np.abs(x) <= EPS * np.abs(x).max(), 1.0, np.abs(x))  # 0, or a projection's crumb
    for _ in range(ROUNDS):
        star, scales = Star(hull, z), hull.scales(z)[: hull.geometry.set.n]
        found, factors = _round(star, sampler, centre, scales)
        if found is not None and (factors == 1).all():
            return found
        weights = _shares(star, scales)
        powers = np.round((np.log2(factors) @ weights) / np.maximum(weights.sum(axis=0), EPS))
        wanted = scales * 2**powers
        wanted = np.where(powers > 0, np.minimum(wanted, np.maximum(scales, 1.0)), wanted)
        hull.lengths = wanted
        if np.array_equal(hull.scales(z)[: len(scales)], scales):
            break
    if found is None:
        hull.lengths = before
    return found


def _round(star: Star, sampler: Sampler, centre: Sample, scales: Array) -> tuple[Calibration | None, Array]:
    """The differences, if every parabola fits; and the factor by which each axis should change."""
    count = len(star.axes.lengths)
    lines = lines_along(star, np.full(count, STEP))
    others = [-1.0 if star.point(line, -line.reach) is not None else 0.5 for line in lines]
    a, fa = _changes(star, sampler, centre, lines, [1.0] * len(lines))
    is_pressed = np.zeros(len(lines), bool)  # against a bound, which is where the first step leaves it
    is_pressed[:count] = (star.sides != 0) & (fa[:count] > RESOLVED**2 * centre.error)
    is_pressed &= fa < FEATURE * max(abs(centre.entries), float(np.median(np.abs(fa / a))))
    b, fb, bent = 0.5 * a, 0.5 * fa, np.flatnonzero(~is_pressed)
    b[bent], fb[bent] = _changes(star, sampler, centre, [lines[i] for i in bent], [others[i] for i in bent])
    bends = 2 * (fa / a - fb / b) / (a - b)
    slopes, second = fa / a - 0.5 * bends * a, np.abs(bends) * a * a
    rounding = centre.error + max(star.grain, EPS) * float(np.abs(slopes).max())
    is_doubted = second > SHARP * max(abs(centre.entries), float(np.abs(slopes).max()))
    is_doubted[np.argmax(second if second.any() else np.abs(slopes))] = len(bent) > 0
    doubted = np.flatnonzero(is_doubted)
    c, fc = _changes(star, sampler, centre, [lines[i] for i in doubted], [THIRD] * len(doubted))
    misses = np.abs(fc - (slopes[doubted] + 0.5 * bends[doubted] * c) * c)
    factors = np.where(np.maximum(np.abs(fa), second) < RESOLVED**2 * rounding, ZOOM**2, 1.0)
    rough = doubted[misses > RESOLVED * rounding + FIT * second[doubted]]
    if len(rough):
        rough = rough[rough < count]
        wide = _changes(star, sampler, centre, [star.line(i, WIDE) for i in rough], [1.0] * len(rough))[1]
        is_feature = np.maximum(second, np.abs(fa))[rough] > np.minimum(
            FEATURE * abs(centre.entries), np.abs(wide) / RESOLVED
        )
        factors[:] = 1.0
        factors[rough[is_feature]] = 1 / ZOOM
        return None, factors[:count]
    if not (fa.any() or fb.any()):
        return None, factors[:count]
    noise = max(rounding, float(np.minimum(misses, RESOLVED * rounding).max(initial=0.0)))
    errors = (4 * noise + STEP * np.maximum(second.max(), is_pressed * fa)) / np.abs(a)
    along = [Sample(slope, error) for slope, error in zip(slopes, errors, strict=True)]
    shown = np.where(second > RESOLVED * noise, np.abs(bends), 0.0)[:count]
    diagonal = shown @ _shares(star, scales) / scales**2
    return Calibration(star, untilted(star, lines, along, a.tolist()), diagonal, noise), factors[:count]


def _shares(star: Star, scales: Array) -> Matrix:
    """How much of each axis lies in each variable, in the variables' own lengths."""
    return scale_columns(scale_rows(star.axes.rows[:, : len(scales)], star.axes.lengths), 1 / scales).power(2)


def _changes(
    star: Star, sampler: Sampler, centre: Sample, lines: list[Line], shares: list[float]
) -> tuple[Array, Array]:
    wanted = [(line, share * line.reach) for line, share in zip(lines, shares, strict=True)]
    nodes = require_all(sample_lines(star, sampler, wanted))
    return np.array([step for step, _ in nodes]), np.array(
        [found.entries - centre.entries for _, found in nodes]
    )
