"""The first differences of a function known by its values alone, when no length is known yet.

Two probes on each line give a slope and a curvature. A third tells whether a parabola fits them. If not, the
probes draw in: a narrow feature then comes into focus, while noise keeps its size (Moré and Wild, 2011).
"""

from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array, scale_columns
from iarqp_con.objectives.estimation.differences import FELT, Slopes, mirrored, required, untilted
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.probes import Sampler, Stencil

STEP = 2.0**-16  # relative to the lengths: near the best step of a central difference
THIRD = 0.37  # where the third probe lies, relative to the step
RESOLVED = 30.0  # a difference counts once it is this many times the rounding of the values
FIT = 1e-3  # a parabola fits if it misses the third probe by this share of its second difference
SHARP = 1e-6  # a second difference above this share of |f| and of its slopes may be a feature
FEATURE = 1e-3  # roughness below this share of |f| is noise, unless nothing else changes f
ZOOM, ROUNDS = 8.0, 6  # the powers of two by which probes draw in, and how often
WIDE = 0.06  # a step over which a trend stands out of its noise


class Calibration(NamedTuple):
    slopes: Slopes
    curvatures: Array
    """Along each move; zero where it did not show."""
    noise: float


def calibrate(hull: Hull, sampler: Sampler) -> tuple[Calibration, Array] | None:
    """With the Hessian's diagonal. None if the function is noisy, or has a kink here."""
    z, n = sampler.z, hull.n
    sizes = np.abs(z[:n])
    lengths = np.where(sizes <= EPS * sizes.max(), 1.0, sizes)  # 0, or what a projection leaves of it
    for _ in range(ROUNDS):
        if not (basis := hull.basis(z, lengths)).moves.shape[0]:
            return None
        found, powers = _round(Stencil(hull, z, basis, STEP), sampler)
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
    powers = 2 * ZOOM * (seen[:count] < FELT * rounding)
    if not seen.any():
        return None, powers
    noise = max(rounding, min(float(misses.max(initial=0.0)), RESOLVED * rounding))
    truncation = 0.5 * STEP * np.maximum(largest, is_pressed * change) / a
    found = untilted(stencil, *(part[:, None] for part in (slopes, 4 / a, truncation, a)))
    shown = np.where(differences > RESOLVED * noise, np.abs(curvatures), 0.0)
    return Calibration(found, shown[:count], noise), powers
