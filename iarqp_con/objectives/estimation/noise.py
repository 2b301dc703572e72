"""Measures the noise in a scalar or vector function, and its variation, along one line inside the set.

The test that tells noise from a smooth residual is that of Moré and Wild, "Estimating computational noise"
(2011): high-order differences of noise change sign.
"""

import numpy as np

from iarqp_con.arrays import EPS, Array, norm, row_norms
from iarqp_con.objectives.estimation.differences import LONGEST_SPAN, required
from iarqp_con.objectives.estimation.hull import Basis, Hull
from iarqp_con.objectives.estimation.probes import Sampler, Stencil

OPPOSED = 1e-6  # a difference has the other sign if it has this share of the largest one
SHARES = np.array([0.094, 0.225, 0.317, 0.462, 0.548, 0.681, 0.773, 0.909, 1.0])
"""Irregular, so that the sawtooth of rounding cannot pass for a straight line."""
FEW_SHARES = SHARES[[0, 1, 2, 4, 6, 8]]
FIRST_SPAN, SHORTEST_SPAN = 1e-4, 1e-11  # relative to the lengths
GLANCE = 1e-3  # the longest span over which a smooth function is a quartic, to rounding
ALIKE = 6.0  # two samples of one noise differ by less than this factor
DEVIATIONS = 4.0  # the noise is stated as this many standard deviations
SINGLE = float(np.finfo(np.float32).eps)


def scatter(steps: Array, changes: Array, degree: int) -> Array:
    """For each column of values: the noise that its distance from a polynomial in the steps shows."""
    basis = (2 * steps[:, None] / np.abs(steps).max() - 1) ** np.arange(degree + 1)
    residuals = changes - basis @ np.linalg.solve(basis.T @ basis, basis.T @ changes)
    return DEVIATIONS * row_norms(residuals.T) / (len(steps) - 1 - degree) ** 0.5


class Gauge:
    """A line that mixes all the moves of a basis, away from the nearer bounds."""

    def __init__(self, hull: Hull, sampler: Sampler, basis: Basis) -> None:
        z, free = sampler.z, basis.coordinates
        weights = 0.5 + (np.arange(1, basis.moves.shape[0] + 1) * 0.6180339887498949) % 1
        weights[: free.size] *= np.where(hull.upper - z < z - hull.lower, -1, 1)[free]
        self._hull, self._sampler = hull, sampler
        self._line = Basis(basis.scales, (weights / norm(weights) @ basis.moves)[None])
        self._finest = 16 * EPS * float(np.abs(z / basis.scales)[: hull.n].max())

    def glance(self, curvature: float, rounding: float) -> tuple[float, float]:
        """The noise in a function that has been smooth, and its jumps. Up to ``rounding`` is no surprise.

        Scatter that a shorter span loses is sharp curvature if a longer span has more, and else a staircase.
        """

        def over(span: float) -> float:
            steps, changes = self._table(max(span, 100 * self._finest), FEW_SHARES)
            lost = 0.0 if changes.any() else curvature * steps[-1] ** 2 / 2
            return max(norm(scatter(steps, changes, 4)), self._spacing(changes), lost)

        if (first := over(GLANCE)) <= rounding:
            return first, 0.0
        if (near := over(GLANCE / 100)) > rounding:
            return near, 0.0
        far = over(GLANCE * 30)
        return near, max(first, far) if far < ALIKE * first else 0.0

    def noise(self) -> float:
        """Widens the span while rounding hides the change, and narrows it while curvature hides the noise."""
        span = FIRST_SPAN
        while True:
            steps, changes = self._table(span, SHARES)
            floor, noise = self._spacing(changes), norm(scatter(steps, changes, 3))
            is_smooth = noise > 4 * floor and not _changes_sign(steps / steps[-1], changes)
            distinct = len({row.tobytes() for row in changes})
            if is_smooth and max(SHORTEST_SPAN, 1000 * self._finest) < span <= FIRST_SPAN:
                span /= 100
            elif is_smooth and span > FIRST_SPAN:
                return floor
            elif distinct <= len(steps) // 2 and FIRST_SPAN <= span < LONGEST_SPAN:
                span = min(20 * span, LONGEST_SPAN)
            else:
                return max(noise, floor)

    def variation(self, noise: float) -> float:
        """A second difference, over the first span at which it stands out of the noise."""
        span = 3 * FIRST_SPAN
        while True:
            steps, changes = self._table(span, np.array([0.5, 1.0]))
            slopes = np.diff(changes, axis=0) / np.diff(steps)[:, None]
            found = max(2 * norm(slopes[1] - slopes[0]) / steps[2], 0.1 * norm(slopes[0]))
            unresolved = 16 * noise / steps[2] ** 2
            if found > 4 * unresolved or span >= LONGEST_SPAN:
                return max(found, unresolved)
            span = min(5 * span, LONGEST_SPAN)

    def _table(self, span: float, shares: Array) -> tuple[Array, Array]:
        """The steps in rising order, from zero, and the change at each."""
        stencil = Stencil(self._hull, self._sampler.z, self._line, span)
        lines = np.zeros(shares.size, int)
        steps, quotients = required(stencil.quotients(self._sampler, lines, shares * stencil.reach[0]))
        table = np.zeros((shares.size + 1, 1 + quotients.shape[1]))
        table[1:, :1], table[1:, 1:] = steps, quotients * steps
        table = table[table[:, 0].argsort()]
        # The quotient has cost each change its last digit, by which equal values would seem to differ.
        return table[:, 0], (table[:, 1:] + self._sampler.centre) - self._sampler.centre

    def _spacing(self, changes: Array) -> float:
        """That of the numbers, which are of single precision if they differ and all fit it."""
        values = changes + self._sampler.centre
        is_single = changes.any() and (values.astype(np.float32) == values).all()
        return (SINGLE if is_single else EPS) * float(row_norms(values).min())


def _changes_sign(steps: Array, changes: Array) -> bool:
    differences = changes
    for order in range(1, 5):
        differences = np.diff(differences, axis=0) / (steps[order:] - steps[:-order])[:, None]
    largest = differences[np.argmax(row_norms(differences))]
    return bool((differences @ largest).min() < -OPPOSED * (largest @ largest))
