"""The first differences of a function known by its values alone, when no length is known yet.

Two probes on each line give a slope and a curvature. A third tells whether a parabola fits them. If not, the
probes draw in: a narrow feature then comes into focus, while noise keeps its size (Moré and Wild, 2011).
"""

from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array, scale_columns
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.differences import FELT, Slopes, mirrored, required, untilted
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.noise import SINGLE
from iarqp_con.objectives.estimation.probes import Sampler, Stencil, far_away

STEP = 2.0**-16  # relative to the lengths: near the best step of a central difference
THIRD = 1 / np.e  # where the third probe lies, relative to the step: no polynomial is round there
RESOLVED = 30.0  # a difference counts once it is this many times the rounding of the values
FIT = 1e-3  # a parabola fits if it misses the third probe by this share of its second difference
SHARP = 1e-6  # a second difference above this share of |f| and of its slopes may be a feature
FEATURE = 1e-3  # roughness below this share of |f| is noise, unless nothing else changes f
ZOOM, ROUNDS = 8.0, 6  # the powers of two by which probes draw in, and how often
CURVED = 3e-3  # a second difference above this share of the first is seldom a smooth function's
LOUD = 1e-8  # noise under this share of a trend leaves a narrow difference three digits
QUIET = 1e-11  # roughness under this share of |f| may be the rounding of doubles
ALIKE = 100.0  # one second difference of noise is seldom this many times another
RIPPLE = 0.05  # noise that varies smoothly is under this share of f, or of its trend
DIGITS = 8  # a value with no more than these has been rounded, or is exact by chance
ON_GRID = 1e-4  # a value this near a multiple of a spacing, relative to the spacing, is one
FIRST_RADIUS = 0.25  # of the probes for a noisy function
WIDE = 0.06  # a step over which a trend stands out of its noise


class Calibration(NamedTuple):
    slopes: Slopes
    curvatures: Array
    """Along each move; zero where it did not show."""
    noise: float


def first_lengths(x: Array) -> Array:
    sizes = np.abs(x)
    return np.where(sizes <= EPS * sizes.max(), 1.0, sizes)  # 0, or what a projection leaves of it


def calibrate(hull: Hull, sampler: Sampler, listens: bool) -> tuple[Calibration, Array] | float | None:
    """With the Hessian's diagonal. None if the function is rough here.

    If it ``listens``, noise that would drown the differences ends it at once, and is returned.
    """
    z, n = sampler.z, hull.n
    lengths = first_lengths(z[:n])
    for again in range(ROUNDS):
        if not (basis := hull.basis(z, lengths)).moves.shape[0]:
            return None
        try:
            stencil = Stencil(hull, z, basis, STEP)
            if listens and not again and (noise := _loud_noise(stencil, sampler)):
                return noise
            found, powers = _round(stencil, sampler)
        except EvaluationError:  # where terms cancel, a small share of x may make an exponential overflow
            if again == ROUNDS - 1:
                raise
            lengths, found = np.maximum(lengths * 2 ** (-2 * ZOOM), EPS / STEP * abs(z[:n])), None
            continue
        scales = basis.scales[:n]
        shares = scale_columns(basis.moves[:, :n], 1 / scales) ** 2  # of each move, in each variable
        if not powers.any():
            break
        lengths = scales * 2 ** np.round((powers @ shares) / np.maximum(shares.sum(axis=0), EPS))
        if found is not None and (powers <= 0).any():  # beside lines that are felt, a flat one may stay so
            lengths = np.minimum(lengths, np.maximum(scales, 1.0))
        if np.array_equal(hull.scales(z, lengths), basis.scales):
            break
    return found and (found, found.curvatures @ shares / scales**2)


def _loud_noise(stencil: Stencil, sampler: Sampler) -> float:
    """The noise's standard deviation along the first line, or 0. A smooth function seldom pays a call for it.

    A kink or a narrow feature is rough in one place, and noise in another too. Rounding shows in the digits.
    """
    line, step, centre = stencil.lines[:1], float(stencil.reach[0]), float(sampler.centre[0])

    def change(along: Stencil, t: float) -> float:
        points, taken = along.place(line, np.array([t]))
        return float(sampler.changes(points)[0, 0] * t / taken[0]) if taken[0] == taken[0] else np.nan

    first = change(stencil, step)
    share, second = -1.0, change(stencil, -step)
    if second != second:
        share, second = 0.5, change(stencil, 0.5 * step)
    curvature = 2 * (first - second / share) / (1 - share)
    is_rounded = all(_has_few_digits(centre + one) for one in (0.0, first, second))
    if not (is_rounded or abs(curvature) > max(CURVED * abs(first), QUIET * abs(centre))):
        return 0.0
    third = change(stencil, THIRD * step)
    miss = abs(third - THIRD * first + 0.5 * curvature * THIRD * (1 - THIRD))
    is_rounded &= _has_few_digits(centre + third)
    if not (is_rounded or miss > max(FIT * abs(curvature), QUIET * abs(centre))):
        return 0.0
    wide = Stencil(stencil.hull, stencil.z, stencil.basis, FIRST_RADIUS)
    for reach in wide.reach[0] * np.array([1.0, -1.0, 0.1]):  # f may fail on one side
        if (far := far_away(change, wide, reach)) is not None and far == far:
            break
    else:
        return 0.0
    if is_rounded:
        return _spacing([centre + one for one in (0.0, first, second, third, far)]) / 12**0.5 if far else 0.0
    near, nearer = (change(wide, reach - k * np.copysign(step, reach)) for k in (1, 2))
    other, rough = abs(far - 2 * near + nearer), max(abs(curvature), miss)
    if not (other / ALIKE < rough < other * ALIKE**2 and rough > LOUD * abs(far)):
        return 0.0
    if miss < RIPPLE * abs(curvature) and other:  # a ripple, which is wider than the probes
        if other * (reach / step) ** 2 < RESOLVED * abs(far):  # the trend's own curvature explains it
            return 0.0
        rough = max(rough, abs(change(wide, reach * 2.0**-7) - far * 2.0**-7))
    noise = ((rough**2 + other**2) / 12 + miss**2 / 2) ** 0.5
    if noise > RIPPLE * max(abs(centre), abs(far)):  # all that f does, unless it is there at any spacing
        return noise * (abs(change(stencil, max(stencil.finest, step * 2.0**-24))) > noise / ALIKE)
    return noise


def _has_few_digits(value: float) -> bool:
    return (
        abs(float(f"{value:.{DIGITS}g}") - value) <= 2 * EPS * abs(value) or float(np.float32(value)) == value
    )


def _spacing(values: list[float]) -> float:
    """Of the coarsest decimal grid that holds them all; or else of single precision."""
    if not (size := max(map(abs, values))) < np.inf or not all(map(_has_few_digits, values)):
        return 0.0
    for unit in 10.0 ** (np.floor(np.log10(size)) - np.arange(DIGITS + 2)):
        if all(abs(value / unit - round(value / unit)) < ON_GRID for value in values):
            return float(unit)
    return SINGLE * size


def _round(stencil: Stencil, sampler: Sampler) -> tuple[Calibration | None, Array]:
    """The differences, if every parabola fits; and the power of two by which each move should change."""
    count, lines, reach, size = stencil.count, stencil.lines, stencil.reach, abs(float(sampler.centre[0]))
    a, first = (part[:, 0] for part in required(stencil.quotients(sampler, lines, reach)))
    change, is_pressed = a * first, np.zeros(lines.size, bool)
    if (sides := stencil.sides).any():  # one probe serves where the first step will leave it on its bound
        is_pressed[:count] = (sides != 0) & (change[:count] > FELT * EPS * size)
        is_pressed &= change < FEATURE * max(size, float(np.median(np.abs(first))))
    b, second, free = 0.5 * a, first.copy(), lines[~is_pressed]
    b[free], second[free] = (part[:, 0] for part in mirrored(stencil, sampler, free, reach[free], 0.5))
    curvatures = 2 * (first - second) / (a - b)
    slopes, differences = first - 0.5 * curvatures * a, np.abs(curvatures) * a * a
    steepest, largest = float(np.abs(slopes).max()), float(differences.max())
    rounding = EPS * size + max(stencil.grain, EPS) * steepest
    is_doubted = differences > SHARP * max(size, steepest)
    is_doubted[(differences if largest else np.abs(slopes)).argmax()] = free.size > 0
    doubted = lines[is_doubted]
    c, third = (part[:, 0] for part in required(stencil.quotients(sampler, doubted, THIRD * reach[doubted])))
    misses = np.abs((third - slopes[doubted] - 0.5 * curvatures[doubted] * c) * c)
    seen = np.maximum(np.abs(change), differences)
    if (rough := doubted[misses > RESOLVED * rounding + FIT * differences[doubted]]).size:
        rough, powers = rough[rough < count], np.zeros(count)
        wide = Stencil(stencil.hull, stencil.z, stencil.basis, WIDE)
        trends = np.abs(np.multiply(*required(wide.quotients(sampler, rough, wide.reach[rough]))))[:, 0]
        powers[rough[seen[rough] > np.minimum(FEATURE * size, trends / RESOLVED)]] = -ZOOM
        return None, powers
    can_widen = (abs(stencil.weights) * reach)[:count] > STEP / 2**ZOOM  # within the set
    powers = 2 * ZOOM * (can_widen & (seen[:count] < FELT * rounding))
    if not seen.any():
        return None, powers
    noise = max(rounding, min(float(misses.max(initial=0.0)), RESOLVED * rounding))
    truncation = 0.5 * STEP * np.maximum(largest, is_pressed * change) / a
    found = untilted(stencil, *(part[:, None] for part in (slopes, 4 / a, truncation, a)))
    shown = np.where(differences > RESOLVED * noise, np.abs(curvatures), 0.0)
    return Calibration(found, shown[:count], noise), powers
