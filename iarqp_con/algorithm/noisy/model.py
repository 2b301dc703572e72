"""The regression around the run's point, its radii, and the steps that it gives."""

from dataclasses import replace
from math import inf, isnan, nan

import numpy as np

from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.noisy.start import SIGNIFICANT, Progress, first_probes
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.scaling import Proposal, Scaling
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import NoiseReport
from iarqp_con.arrays import Array, norm, row_norms
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.regression import DEGREES, Regression

WINDOW, MOST_VALUES = 3.0, 150  # a model takes the values within so many radii, but at most so many beyond 2n
FIRST_FITS = 4  # later, one for each call keeps up with the variances
GROWTH, FADING = 1.07, 0.8  # of the ceiling on the noise at each fit: while it binds, and while it is loose
DEVIATIONS = 5.0  # the error that is stated for the gradient
PULL = 1e-3, 1e-6  # of the first σ at the radius: relative to the noise, and to the slope
UNIT_DRIFT = 8  # the powers of two by which the radius may lie from the steps' unit
BALANCING, IMBALANCE = 0.075, 3.0  # the power of a variable's effect that a step takes off; its greatest log
MARGIN = 3.0  # on their distance, since the Hessian is unsure too, and rounding errors are not independent
DRAWS, DRAWN_REACH = 12, 4.0  # gradients whose minimisers, within so many radii, show how well x is known


class LocalModel:
    def __init__(self, state: State) -> None:
        self._state, self._run, self._n = state, state.run, state.at.point.set.n
        self._samples, self.hull = state.run.oracle.counts.samples, Hull(state.run.feasibility)
        self._is_free, self._known = self.hull.widths[: self._n] > 0, dict[bytes, float]()
        notes = self._samples.notes
        self.progress = Progress(**notes) if notes else first_probes(state, self.hull, self._samples.noise)
        self._samples.notes = vars(self.progress)
        self.is_misfit = False
        """Whether the values lie farther from the model than the noise is believed to explain."""

    def value(self, z: Array) -> float:
        """The oracle remembers the user's values, but would evaluate the model's own objective again."""
        if isnan(value := self._known.get(key := z.tobytes(), nan)):
            value = self._known[key] = self._run.oracle.value(z)
        return value

    def is_known(self, z: Array) -> bool:
        return z.tobytes() in self._samples.values or z.tobytes() in self._known

    def moves(self, points: Array) -> Array:
        """From the run's point, in the regression's coordinates."""
        return (points - self._state.at.point.z)[:, : self._n] / self.progress.radii @ self._axes

    def direction(self, coordinates: Array) -> Array:
        """The inverse of ``moves``, in the user's variables."""
        return self.progress.radii * (self._axes @ coordinates)

    def predict(self, *points: Array) -> tuple[Array, Array]:
        return self.fit.predict(self.moves(np.vstack(points)))

    def refit(self) -> Iterate:
        """At the run's point; or at one already paid for, if the model is sure that it is lower."""
        state, run, progress, at = self._state, self._run, self.progress, self._state.at
        points = self._regress()
        totals = self.fit.smoothed + (
            0.0 if at.point.set.cost is None else points[:, self._n :] @ at.point.set.cost
        )
        best = points[totals.argmin()].copy()
        if totals.min() < self.total - SIGNIFICANT * self.fit.noise and (best != at.point.z).any():
            at.point, at.duals, at.value = run.feasibility.point(best), None, self.value(best)
            self._regress()
        if self.total < progress.marked_value - self.fit.noise:
            progress.marked_value, progress.idle = self.total, 0
            progress.sizes = np.maximum(progress.sizes, np.abs(at.point.z[: self._n]))
        self._choose_units()
        fit, back = self.fit, self._axes / progress.radii[:, None]
        spread, hessian = DEVIATIONS * row_norms(back @ fit.slope_factor), back @ fit.hessian @ back.T
        at.derivatives = Derivatives(
            back @ fit.gradient,
            (hessian + hessian.T) / 2,
            (),
            (norm(spread), inf),
            spread,
            None,
            Curvature.QUASI_NEWTON,
        )
        return state.iterate(at.derivatives)

    @property
    def total(self) -> float:
        """The model's estimate of the whole objective at the run's point."""
        return self.fit.value + self._run.auxiliary_cost(self._state.at.point.z)

    def step(self, iterate: Iterate, radii: float = 1.0) -> Proposal:
        rule = self._state.rule
        rule.radius = radii * self.radius
        rule.sigma = max(PULL[0] * self.fit.noise, PULL[1] * norm(self.fit.gradient)) / rule.radius**3
        return propose(self._state, iterate)

    def rival(
        self, iterate: Iterate, rng: np.random.Generator, radii: float = 1.0
    ) -> tuple[Iterate, Proposal]:
        """The model and its step for a gradient that the values allow as well (Thompson's sampling)."""
        factor, derivatives = self.fit.slope_factor, iterate.derivatives
        error = self._axes @ (factor @ rng.standard_normal(factor.shape[1])) / self.progress.radii
        other = self._state.iterate(replace(derivatives, gradient=derivatives.gradient + error))
        return other, self.step(other, radii)

    def resize(self, factors: Array | float) -> None:
        progress, old, is_free = self.progress, self.progress.radii, self._is_free
        most = np.minimum(self.hull.widths[: self._n], 2 * progress.sizes)
        progress.radii = np.where(is_free, np.minimum(old * factors, most), old)
        progress.variances = progress.variances * np.exp(
            2 * DEGREES * np.log(progress.radii / old)[is_free].mean()
        )

    def balance(self, derivatives: Derivatives) -> Array:
        """Factors on the radii, toward those over which each variable changes f as much as the others."""
        radii = self.progress.radii
        curved = row_norms(derivatives.hessian * radii * radii[:, None])
        effects = np.log(curved + np.abs(derivatives.gradient * radii) + self.fit.noise)
        return np.exp(BALANCING * np.clip(effects[self._is_free].mean() - effects, -IMBALANCE, IMBALANCE))

    def report(self, iterate: Iterate) -> NoiseReport:
        """From how far the minimisers for other gradients lie, and how much lower."""
        fit, rng = self.fit, np.random.default_rng(0)
        if self._run.feasibility.is_late:
            return NoiseReport(fit.noise)
        steps = [self.rival(iterate, rng, DRAWN_REACH)[1] for _ in range(DRAWS)]
        distance = max(float(np.abs(step.s[: self._n]).max()) for step in steps)
        own = abs(self.predict(iterate.point.z)[1][0, 0]) ** 0.5
        return NoiseReport(
            fit.noise, MARGIN * distance, 2 * own + max(step.decrement for step in steps), fit.count
        )

    def _regress(self) -> Array:
        """Returns the points that the model rests on."""
        progress, points, k = self.progress, self._samples.recent(), len(self.progress.directions)
        self._axes = np.linalg.qr((progress.directions / progress.radii).T)[0]
        distances = row_norms(moves := self.moves(points))
        # The coefficients, and spare.
        count = max(np.count_nonzero(distances < WINDOW), (k + 2) * (k + 9) // 2)
        near = np.argsort(distances, kind="stable")[: min(count, MOST_VALUES + 2 * k)]
        values = np.array([*map(self.value, points[near])])
        near, values = near[values == values], values[values == values]
        gaps, least = np.diff(np.sort(values)), 0.0
        if gaps.any() and not gaps.all():  # equal values are rounded, and no better than their spacing
            least = min(progress.variances[4], gaps[gaps > 0].min() ** 2 / 12)
        for _ in range(1 if progress.tries else FIRST_FITS):
            self.fit = Regression(moves[near], values, progress.variances)
            progress.variances = self.fit.better_variances()
            progress.variances[4] = max(progress.variances[4], least)
            self._limit_noise(abs(values[0]))
        return points[near]

    def _limit_noise(self, level: float) -> None:
        """Misfit passes for noise until the radii shrink. So the estimate grows only slowly, or with |f|."""
        progress = self.progress
        ceiling = progress.ceiling * max(1.0, level / max(progress.level, progress.ceiling))
        noise = float(progress.variances[4:] @ [1, level**2]) ** 0.5
        self.is_misfit, progress.level = noise > ceiling, level
        if self.is_misfit:
            progress.variances[4:] *= (ceiling / noise) ** 2
        progress.ceiling = ceiling * (
            GROWTH if self.is_misfit else min(1.0, max(2 * noise / ceiling, FADING))
        )

    def _choose_units(self) -> None:
        """Powers of two in which the radii are about equal, and not far from 1."""
        state, powers = self._state, np.log2(self.progress.radii)
        if (ties := self._run.ties) is not None:
            powers = (np.bincount(ties, powers) / np.bincount(ties))[ties]
        mean = float(powers[self._is_free].mean())
        units = np.round(powers - mean) + UNIT_DRIFT * round(mean / UNIT_DRIFT)
        if not np.array_equal(2**units, state.scaling.units[: self._n]):
            state.scaling = Scaling(self._run, 2**units)
        self.radius = 2 ** (mean - float(units[self._is_free].mean()))
