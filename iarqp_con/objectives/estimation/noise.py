"""Measuring the noise in a function, and the size of its variation, along one line inside the set.

The test that tells noise from a smooth residual is that of Moré and Wild, "Estimating computational noise"
(2011): high-order differences of noise change sign.
"""

from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import EPS, Array
from iarqp_con.objectives.estimation.probes import Star
from iarqp_con.objectives.estimation.sampling import Sample, Sampler, require_all, sample_lines

OPPOSED = 1e-6  # a difference has the other sign if it has this share of the largest one
SHARES = (0.094, 0.225, 0.317, 0.462, 0.548, 0.681, 0.773, 0.909, 1.0)
"""Irregular, so that the sawtooth of rounding cannot pass for a straight line."""
FIRST_SPAN, SHORTEST_SPAN, LONGEST_SPAN = 1e-4, 1e-11, 0.4  # relative to the lengths
GLANCE = 1e-3  # the longest span over which a smooth function is a quartic, to rounding
ALIKE = 6.0  # two samples of one noise differ by less than this factor
DEVIATIONS = 4.0
"""The noise is stated as this many standard deviations."""
SINGLE = float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Roughness:
    noise: float
    """A bound, as far as a sample can tell, on the error of one evaluation."""
    variation: float
    """About how much the function bends over the natural length of the variables."""

    @property
    def forward_step(self) -> float:
        """The step that balances noise against curvature in a forward difference."""
        return min(2 * self._ratio**0.5, 0.03)

    @property
    def central_step(self) -> float:
        """The same for a central one."""
        return min(2.5 * self._ratio ** (1 / 3), 0.03)

    @property
    def careful_step(self) -> float:
        """Where a search for the best step begins. From too wide, ripples could pass for the trend."""
        return min(0.5 * self._ratio**0.42, 0.01)

    @property
    def _ratio(self) -> float:
        return max(self.noise / self.variation, EPS / 4) if self.variation else EPS


def measure_roughness(star: Star, sampler: Sampler, centre: Sample) -> Roughness:
    if not len(star.axes.lengths):
        return Roughness(centre.error, 0.0)
    noise = max(_noise(star, sampler, centre), centre.error)
    return Roughness(noise, _variation(star, sampler, centre, noise))


def glance_at_noise(
    star: Star, sampler: Sampler, centre: Sample, bend: float, most: float
) -> tuple[float, float]:
    """The noise in a function that has been smooth, and its jumps. Up to ``most`` passes for rounding.

    Scatter that a shorter span loses is a sharp bend if a longer span has more, and else a staircase.
    """

    def scatter(span: float) -> float:
        table = _table(star, sampler, centre, max(span, 100 * star.finest), (SHARES[1], *SHARES[::2]))
        lost = 0.0 if np.ptp(table[:, 1]) else bend * table[-1, 0] ** 2 / 2  # if nothing changes
        return max(_scatter(table, 4), _rounding(table[:, 1:]), lost)

    if (first := scatter(GLANCE)) <= most:
        return first, 0.0
    if (near := scatter(GLANCE / 100)) > most:
        return near, 0.0
    far = scatter(GLANCE * 30)
    return near, max(first, far) if far < ALIKE * first else 0.0


def _scatter(table: Array, degree: int) -> float:
    """About a polynomial."""
    steps, changes = table[:, 0] / table[-1, 0], table[:, 1:] - table[0, 1:]
    basis = np.polynomial.polynomial.polyvander(2 * steps - 1, degree)
    residuals = changes - basis @ np.linalg.lstsq(basis, changes)[0]
    return DEVIATIONS * float(np.linalg.norm(residuals)) / (len(steps) - 1 - degree) ** 0.5


def _table(star: Star, sampler: Sampler, centre: Sample, span: float, shares: tuple[float, ...]) -> Array:
    """One row for each point: its step, and then the function's entries."""
    line = star.line(None, span)
    nodes = require_all(sample_lines(star, sampler, [(line, share * line.reach) for share in shares]))
    rows = [np.append(step, sample.entries) for step, sample in [(0.0, centre), *nodes]]
    return np.array(sorted(rows, key=lambda row: row[0]))


def _noise(star: Star, sampler: Sampler, centre: Sample) -> float:
    """Widens the span while rounding hides the change, and narrows it while curvature hides the noise."""
    span = FIRST_SPAN
    while True:
        table = _table(star, sampler, centre, span, SHARES)
        steps, values = table[:, 0] / table[-1, 0], table[:, 1:]
        changes, floor, noise = values - values[0], _rounding(values), _scatter(table, 3)
        is_smooth = noise > 4 * floor and not _changes_sign(steps, changes)
        distinct = len({row.tobytes() for row in values})
        if is_smooth and max(SHORTEST_SPAN, 1000 * star.finest) < span <= FIRST_SPAN:
            span /= 100
        elif is_smooth and span > FIRST_SPAN:
            return floor
        elif distinct <= len(steps) // 2 and FIRST_SPAN <= span < LONGEST_SPAN:
            span = min(20 * span, LONGEST_SPAN)
        else:
            return max(noise, floor)


def _rounding(values: Array) -> float:
    """The spacing of the numbers, which are of single precision if they differ and all fit it."""
    with np.errstate(over="ignore"):
        is_single = (values != values[0]).any() and (values.astype(np.float32) == values).all()
    return (SINGLE if is_single else EPS) * float(np.linalg.norm(values, axis=1).min())


def _changes_sign(steps: Array, changes: Array) -> bool:
    differences = changes
    for order in range(1, 5):
        differences = np.diff(differences, axis=0) / (steps[order:] - steps[:-order])[:, None]
    largest = differences[np.argmax(np.linalg.norm(differences, axis=1))]
    return bool((differences @ largest).min() < -OPPOSED * (largest @ largest))


def _variation(star: Star, sampler: Sampler, centre: Sample, noise: float) -> float:
    """A second difference, over the first span at which it stands out of the noise."""
    span = 3 * FIRST_SPAN
    while True:
        table = _table(star, sampler, centre, span, (0.5, 1.0))
        steps = table[:, 0]
        slopes = np.diff(table[:, 1:], axis=0) / np.diff(steps)[:, None]
        bend = 2 * float(np.linalg.norm(slopes[1] - slopes[0])) / steps[2]
        unresolved = 16 * noise / steps[2] ** 2
        least = 0.1 * float(np.linalg.norm(slopes[0]))
        if max(bend, least) > 4 * unresolved or span >= LONGEST_SPAN:
            return max(bend, least, unresolved)
        span = min(5 * span, LONGEST_SPAN)
