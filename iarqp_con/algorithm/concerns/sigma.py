"""Step 5, and the first σ: by the paper's rule, or by an adaptive one."""

from dataclasses import dataclass
from math import factorial, inf, isnan, nan

import numpy as np

from iarqp_con.algorithm.iterate import RETREAT, Iterate, Trial
from iarqp_con.algorithm.run import Concern
from iarqp_con.arrays import EPS, Matrix, is_explicit, norm
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step

LEAST, GREATEST = 1e-200, 1e200  # σ stays where its products with lengths neither vanish nor overflow
PAPER_RANGE = 1e-16  # the paper's least σ, relative to its first
FAINT, FAR = 1e-6, 100.0  # the first σ pulls with this share of the slope, at this many lengths of x
EXACT, CLOSE = 1e-7, 0.01  # values of |1 − ρ| for which the Taylor polynomial is exact, and nearly so
GOOD, POOR, WILD = 0.75, 0.1, -1e3  # values of ρ
UNMOVED = 0.9  # if a shorter step keeps this share of 1 − ρ, the model holds only far nearer
ROOM = 1.0  # how much longer than a step that needed one correction the next may be, relative to it
RESOLVED = 1e4 * EPS  # a step shorter than this, relative to x, changes the gradient by rounding alone


@dataclass
class PaperRule(Concern):
    sigma: float = nan
    sigma_min: float = 0.0
    radius: float = inf
    """σ is raised, without an evaluation, until the step is no longer than this."""

    def prepare(self, iterate: Iterate, reach: float) -> None:
        """Chooses a σ if there is none. ``reach`` is the length of a first step, if one is known."""
        if not isnan(self.sigma):
            return
        taylor, options = iterate.view.taylor, iterate.run.options
        scale = iterate.run.constants.is_adaptive * reach or max(1.0, norm(taylor.centre[: taylor.n]))
        hessian: Matrix = taylor.hessian
        curvature = float(abs(hessian).max()) if is_explicit(hessian) else 0.0
        size = min(iterate.view.here.phi, norm(taylor.slope)) + curvature * scale or 1.0
        self.sigma = options.sigma0 or max(self._first(iterate, size, scale), 2 * (options.sigma_min or 0.0))
        self.sigma_min = options.sigma_min or (
            LEAST if iterate.run.constants.is_adaptive else PAPER_RANGE * self.sigma
        )

    def _first(self, iterate: Iterate, size: float, scale: float) -> float:
        return iterate.run.accuracy.first_sigma(size)

    def tell(self, trial: Trial, is_noise: bool, is_avoided: bool) -> None:
        """A rejection may be put down to noise, or to a failing face that is avoided from now on."""
        gamma = trial.iterate.run.options.gamma
        self._take(self.sigma / gamma if trial.accepted else self.sigma * gamma, self.radius)

    def stretch(self, factor: float, p: int) -> None:
        """Lengths are from now on this many times what they were. The paper's rule knows none."""

    def _take(self, sigma: float, radius: float) -> None:
        self.sigma, self.radius = float(min(GREATEST, max(sigma, self.sigma_min))), float(radius)


@dataclass
class AdaptiveRule(PaperRule):
    """Its σ hardly changes a Newton step; it limits the step's length instead."""

    trusted_sigma: float = nan
    trusted_radius: float = inf
    """σ and the radius before the present row of rejections."""

    def _first(self, iterate: Iterate, size: float, scale: float) -> float:
        p, tolerance = iterate.taylor.p, iterate.run.constants.tolerances[0] * iterate.view.finest
        self.radius = scale * (10.0 if p > 1 and iterate.derivatives.error(2) < inf else 1.0)
        return factorial(p) * min(tolerance, FAINT * size) / (FAR * scale) ** p

    def tell(self, trial: Trial, is_noise: bool, is_avoided: bool) -> None:
        if trial.rejected is None:
            self.trusted_sigma, self.trusted_radius = self.sigma, self.radius
        if trial.step.solver == RETREAT:
            self.sigma = nan if trial.accepted else self.sigma  # it starts afresh
        elif is_noise:
            self.sigma, self.radius = self.trusted_sigma, self.trusted_radius
        elif not (
            is_avoided or (trial.revised and trial.revised.gradient is not trial.iterate.derivatives.gradient)
        ):
            self._take(*self._fitted(trial))

    def stretch(self, factor: float, p: int) -> None:
        if not isnan(self.sigma):
            self._take(self.sigma / np.float64(factor) ** (p + 1), self.radius * factor)

    def _fitted(self, trial: Trial) -> tuple[float, float]:
        """Moves toward the σ that would have predicted the value (Gould, Porcelli and Toint, 2012)."""
        step, rho, sigma, run, phi = (
            trial.step.scaled,
            trial.rho,
            trial.step.sigma,
            trial.iterate.run,
            trial.iterate.view.here.phi,
        )
        p, length = run.constants.p, np.float64(step.length)  # its powers may overflow or vanish
        pull = sigma * length**p / factorial(p)  # the regulariser's part in the model's gradient
        if not pull * length:
            return sigma * 10, self.radius
        if rho == -inf:  # a failed evaluation says nothing about σ
            return self.sigma, 0.4 * length
        if not trial.accepted:
            share = min(0.5, max(0.2 if rho > WILD else 0.1, 0.7 * (2 - rho) ** (-1 / p)))
            if (last := trial.rejected) is not None and 1 - rho > UNMOVED * (1 - last.rho):
                share = min(share, max(0.1, (trial.step.length / (last.step_norm or inf)) ** 2))
            return sigma * run.options.gamma, share * length
        if (misfit := trial.misfit()) is not None:
            usual = max(phi, run.constants.tolerances[0] * trial.iterate.view.finest)
            harmless = 0.0 if trial.iterate.has_large_guess else usual
            did_harm = misfit > harmless and length > RESOLVED * step.point.scale
            factor = misfit / pull if did_harm else CLOSE if pull > CLOSE * phi else 1.0
            return sigma * factor, max(self.radius, 4 * length)
        if abs(1 - rho) < EXACT:
            return sigma * EXACT / 10, max(self.radius, 1000 * length)
        fitted = sigma * (p + 1) * (1 - rho) * max(step.decrement, 0.0) / (pull * length)
        if rho >= GOOD:
            growth = 4.0 if abs(1 - rho) < CLOSE else 1.7
            if trial.step.corrections:  # they have made ρ good, and the more it took the less room is left
                growth = 1 + ROOM / trial.step.corrections
            return max(sigma / 100, min(fitted, sigma)), max(self.radius, growth * length)
        # A quadratic model's error in a curved valley is quartic, so the fit overstates its σ.
        return max(sigma / 2, fitted / 10 if p == 2 else fitted), length if rho >= POOR else 0.5 * length


def for_length(taylor: Model, step: Step, sigma: float, length: float) -> float:
    """A larger σ, for which the model is least at about this length along the step."""
    share = length / step.length
    slope = -float(taylor.taylor_gradient(taylor.centre + share * step.s) @ step.s) / step.length
    return float(min(GREATEST, max(2 * sigma, factorial(taylor.p) * slope / np.float64(length) ** taylor.p)))
