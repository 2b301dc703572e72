"""Step 5, and the first σ: by the paper's rule, or by an adaptive one."""

from dataclasses import dataclass
from math import factorial, inf, isnan, nan

import numpy as np

from iarqp_con.algorithm.constants import (
    CLOSE,
    EXACT,
    FIRST_PULL,
    GOOD,
    GREATEST_SIGMA,
    LEAST_SIGMA,
    PAPER_RANGE,
    POOR,
    RESOLVED,
    WILD,
)
from iarqp_con.algorithm.iterate import RETREAT, SEARCH, Iterate, Trial
from iarqp_con.algorithm.run import Strategy
from iarqp_con.arrays import is_explicit, norm
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step


@dataclass
class PaperRule(Strategy):
    sigma: float = nan
    sigma_min: float = 0.0
    radius: float = inf
    """σ is raised, without an evaluation, until the step is no longer than this."""

    def choose_first(self, iterate: Iterate, scale: Scale | None) -> None:
        options, length = iterate.run.options, max(1.0, norm(iterate.origin.z[: iterate.model.n]))
        first = iterate.run.accuracy.first_sigma(_slope_within(iterate, length))
        self.sigma = options.sigma0 or max(first, 2 * (options.sigma_min or 0.0))
        self.sigma_min = options.sigma_min or PAPER_RANGE * self.sigma

    def tell(self, trial: Trial, is_avoided: bool) -> None:
        """A rejection may be put down to a failing face that is avoided from now on."""
        gamma = trial.iterate.run.options.gamma
        self._take(self.sigma / gamma if trial.accepted else self.sigma * gamma, self.radius)

    def stretch(self, factor: float, p: int) -> None:
        """Lengths are from now on this many times what they were. The paper's rule knows none."""

    def _take(self, sigma: float, radius: float) -> None:
        self.sigma, self.radius = float(min(GREATEST_SIGMA, max(sigma, self.sigma_min))), float(radius)


@dataclass
class AdaptiveRule(PaperRule):
    """Its σ hardly changes a Newton step; it limits the step's length instead."""

    def choose_first(self, iterate: Iterate, scale: Scale | None) -> None:
        run, p = iterate.run, iterate.model.p
        length = max(1.0, norm(iterate.origin.z[: iterate.model.n])) if scale is None else scale.reach
        pull = min(run.tolerance * iterate.scaling.finest, FIRST_PULL * _slope_within(iterate, length))
        first = factorial(p) * pull / (100 * length) ** p
        self.sigma = run.options.sigma0 or max(first, 2 * (run.options.sigma_min or 0.0))
        self.sigma_min = run.options.sigma_min or LEAST_SIGMA
        self.radius = length * (10.0 if iterate.derivatives.kind is Curvature.SUPPLIED else 1.0)

    def tell(self, trial: Trial, is_avoided: bool) -> None:
        revised = None if trial.accepted else trial.derivatives
        if trial.step.scaled.solver in (RETREAT, SEARCH):
            self.sigma = nan if trial.accepted else self.sigma  # it starts afresh
        elif not (is_avoided or (revised and revised.gradient is not trial.iterate.derivatives.gradient)):
            self._take(*self._fitted(trial))

    def stretch(self, factor: float, p: int) -> None:
        if not isnan(self.sigma):
            self._take(self.sigma / np.float64(factor) ** (p + 1), self.radius * factor)

    def _fitted(self, trial: Trial) -> tuple[float, float]:
        """Moves toward the σ that would have predicted the value (Gould, Porcelli and Toint, 2012)."""
        iterate, step, rho, sigma = trial.iterate, trial.step.scaled, trial.rho, trial.step.sigma
        p, length = iterate.model.p, np.float64(step.length)  # its powers may overflow or vanish
        pull = sigma * length**p / factorial(p)  # the regulariser's part in the model's gradient
        if not pull * length:
            return sigma * 10, self.radius
        if rho == -inf:  # a failed evaluation says nothing about σ
            return self.sigma, 0.4 * length
        if not trial.accepted:
            share = min(0.5, max(0.2 if rho > WILD else 0.1, 0.7 * (2 - rho) ** (-1 / p)))
            return sigma * iterate.run.options.gamma, share * length
        if trial.derivatives is not None and trial.step.decrement <= iterate.resolution:
            return sigma * _factor_from_gradients(trial, pull), max(self.radius, 4 * length)
        if abs(1 - rho) < EXACT:
            return sigma * EXACT / 10, max(self.radius, 1000 * length)
        fitted = sigma * (p + 1) * (1 - rho) * max(step.decrement, 0.0) / (pull * length)
        if rho >= GOOD:
            growth = 4.0 if abs(1 - rho) < CLOSE else 1.7
            return max(sigma / 100, min(fitted, sigma)), max(self.radius, growth * length)
        # A quadratic model's error in a curved valley is quartic, so the fit overstates its σ.
        return max(sigma / 2, fitted / 10 if p == 2 else fitted), length if rho >= POOR else 0.5 * length


def _slope_within(iterate: Iterate, length: float) -> float:
    """About the steepest slope of the model within this distance."""
    model, hessian = iterate.model, iterate.model.hessian
    curvature = float(abs(hessian).max()) if hessian is not None and is_explicit(hessian) else 0.0
    return min(iterate.scaled_here().phi, norm(model.slope)) + curvature * length or 1.0


def _factor_from_gradients(trial: Trial, pull: float) -> float:
    """Where values cannot resolve a step, σ is fitted to the new gradient on the step's face."""
    iterate, step, taylor, scaling = trial.iterate, trial.step, trial.iterate.taylor, trial.iterate.scaling
    assert trial.derivatives is not None
    error = taylor.pad(trial.derivatives.gradient - taylor.taylor_gradient(step.point.z)[: taylor.n])
    phi = iterate.scaled_here().phi
    if iterate.converges_linearly:  # its model misses across every step, and need only not overshoot
        misfit = float(error @ step.s) / step.scaled.length
        did_harm = misfit * step.scaled.length > 2 * step.decrement > 0
    else:
        misfit = norm(scaling.feasibility.face(step.scaled.point).tangent(error * scaling.units))
        did_harm = misfit > max(phi, iterate.run.tolerance * scaling.finest)
    if did_harm and step.scaled.length > RESOLVED * step.scaled.point.scale:
        return misfit / pull
    return CLOSE if pull > CLOSE * phi else 1.0


def for_length(taylor: Model, step: Step, sigma: float, length: float) -> float:
    """A larger σ, for which the model is least at about this length along the step."""
    share = length / step.length
    slope = -float(taylor.taylor_gradient(taylor.centre + share * step.s) @ step.s) / step.length
    needed = factorial(taylor.p) * slope / np.float64(length) ** taylor.p
    return float(min(GREATEST_SIGMA, max(2 * sigma, needed)))
