"""The facts of one iteration, which never change: the point with its model, the step, and how it fared."""

from dataclasses import dataclass
from functools import cached_property
from math import inf, isnan

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.view import View
from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.estimation.quasi_newton import ALWAYS_DENSE
from iarqp_con.result import Iteration
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.candidate import Candidate
from iarqp_con.subproblems.steps.descent import CONIC_LOSS
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step

RETREAT = "retreat"


@dataclass(frozen=True)
class Iterate:
    """The current point with one estimate of its derivatives."""

    run: Run
    point: Point
    value: float
    value_accuracy: float
    noise: float
    derivatives: Derivatives
    taylor: Model
    here: Candidate
    view: View
    witnesses: tuple[Array, ...] = ()

    @property
    def allowance(self) -> float:
        """The error to expect in a difference of two values."""
        return 8 * EPS * self._terms + 2 * max(self.noise, self.run.oracle.noise)

    @cached_property
    def _terms(self) -> float:
        value = 0.0 if isnan(self.value) else abs(self.value)
        return value + float(np.abs(self.taylor.slope).dot(np.abs(self.point.z)))

    @property
    def resolution(self) -> float:
        """The least fall that values, and a conic solve, can show."""
        return self.allowance + self._conic_error

    @property
    def total(self) -> float:
        return self.value + self.run.auxiliary_cost(self.point.z)

    @property
    def is_within_tolerance(self) -> bool:
        return self.here.phi <= self.run.constants.tolerances[0]

    @property
    def has_large_guess(self) -> bool:
        """A guess in many variables converges linearly, long after the values cease to resolve its steps."""
        oracle, is_guess = self.run.oracle, self.derivatives.error(2) == inf
        return is_guess and self.taylor.n > ALWAYS_DENSE and not oracle.is_sum_of_squares

    def is_negligible(self, step: Step) -> bool:
        return step.decrement <= self.resolution

    def is_rounding(self, step: Step) -> bool:
        """Whether the step gains no more than moving to a neighbouring floating-point point would."""
        here = self.view.here
        moved = 16 * EPS * norm(here.point.z) * here.phi + 8 * here.left.gap_rounding
        return step.decrement <= moved + self._conic_error

    @property
    def _conic_error(self) -> float:
        return (
            CONIC_LOSS * self.view.here.point.swing(self.view.taylor.slope) if self.point.set.cones else 0.0
        )


@dataclass(frozen=True)
class Proposal(Step):
    sigma: float
    scaled: Step
    """The same step in the view."""
    corrections: int = 0


@dataclass(frozen=True)
class Trial:
    """What each concern is told at the end of an iteration."""

    iterate: Iterate
    step: Proposal
    rejected: Iteration | None
    """The iteration before, if its step was rejected."""
    value: float
    """NaN if it failed, or was not needed."""
    accuracy: float
    decrease: float
    rho: float
    accepted: bool = False
    derivatives: Derivatives | None = None
    has_failed: bool = False
    revised: Derivatives | None = None
    """After a rejection: better derivatives at the old point, if the oracle has found fault with its own."""

    @property
    def error(self) -> float:
        return abs(self.step.decrement - self.decrease)

    def misfit(self) -> float | None:
        """Where values cannot resolve the step: how far the new gradient is from the model's, on the face."""
        view, taylor, point = self.iterate.view, self.iterate.taylor, self.step.point
        if self.derivatives is None or not self.iterate.is_negligible(self.step):
            return None
        error = taylor.pad(self.derivatives.gradient - taylor.taylor_gradient(point.z)[: taylor.n])
        if self.iterate.has_large_guess:  # it misses across every step, and need only not overshoot
            excess = float(error @ self.step.s)
            return excess / self.step.scaled.length if excess > 2 * self.step.decrement > 0 else 0.0
        return norm(view.feasibility.face(self.step.scaled.point).tangent(error * view.units))


def error_of(record: Iteration) -> float:
    """How far the decrease was from the model's."""
    return abs(record.decrement - record.fun + record.trial_fun)
