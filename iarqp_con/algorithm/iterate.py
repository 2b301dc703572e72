"""Steps 1 and 2 at one iterate: the model, and a step on it."""

from dataclasses import replace
from math import isnan, nan

import numpy as np

from iarqp_con.algorithm import failures, secant, sigma
from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import EPS, Array, dense, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.subproblems.steps.candidate import Subproblem, assess
from iarqp_con.subproblems.steps.model import taylor_model
from iarqp_con.subproblems.steps.step import Step, describe, find_step

RETREAT = "retreat"
FORCING = 0.1
"""Where a step is costly, the model's φ₁ need only fall to this share of the step's own decrease."""


def differentiate(run: Run, z: Array, accuracy: tuple[float, ...]) -> Derivatives | None:
    """Step 1. None is a failed evaluation."""
    derivatives = run.oracle.derivatives(z, run.constants.p, accuracy)
    return with_dense_hessian(derivatives) if run.feasibility.is_small else derivatives


def with_dense_hessian(derivatives: Derivatives | None) -> Derivatives | None:
    if derivatives is None or derivatives.hessian is None or isinstance(derivatives.hessian, np.ndarray):
        return derivatives
    try:
        hessian = dense(derivatives.hessian)
    except EvaluationError:
        return None
    return replace(derivatives, hessian=0.5 * (hessian + hessian.T))


class Iterate:
    """The current point with one estimate of its derivatives. The step is found when it is first needed."""

    def __init__(self, run: Run, state: State, derivatives: Derivatives) -> None:
        self.run, self.state, self.point = run, state, state.point
        self.witnesses: list[Array] = []
        self.sigma = nan
        self.use(derivatives)

    def use(self, derivatives: Derivatives) -> None:
        self.derivatives = derivatives
        self.taylor = taylor_model(self.point, derivatives, self.run.constants.p)
        self.here = assess(self.run.feasibility, self.point, self.taylor.slope, self.state.duals)
        self.forget_step()

    def forget_step(self) -> None:
        self.known_step: Step | None = None

    @property
    def allowance(self) -> float:
        """The error to expect in a difference of two values."""
        state, z = self.state, self.point.z
        value = 0.0 if isnan(state.value) else abs(state.value)
        size = value + float(np.abs(self.taylor.slope) @ np.abs(z))
        return 8 * EPS * size + 2 * max(state.noise, self.run.oracle.noise)

    def is_negligible(self, step: Step) -> bool:
        """Whether the step's decrement is lost in the error of values, or of a conic solve."""
        return step.decrement <= self.allowance + self._conic_error

    def misfit(self, step: Step, found: Derivatives | None) -> float | None:
        """How far the gradient after a step is from the Taylor polynomial's, along the step's face."""
        if found is None:
            return None
        taylor = self.taylor
        error = taylor.pad(found.gradient - taylor.taylor_gradient(step.point.z)[: taylor.n])
        return norm(self.run.feasibility.face(step.point).tangent(error))

    def is_rounding(self, step: Step) -> bool:
        """Whether the step gains no more than moving to a neighbouring floating-point point would."""
        moved = 16 * EPS * norm(self.point.z) * self.here.phi + 8 * self.here.left.gap_rounding
        return step.decrement <= moved + self._conic_error

    @property
    def _conic_error(self) -> float:
        return 1e-10 * self.point.swing(self.taylor.slope) if self.point.set.cones else 0.0

    @property
    def step(self) -> Step:
        """Step 2. ``self.sigma`` is then the σ that gave it."""
        self.known_step = self.known_step or self._find_step()
        return self.known_step

    def _find_step(self) -> Step:
        run, state = self.run, self.state
        if isnan(state.sigma):
            sigma.choose_first(run, state, self.taylor, self.here.phi)
        self.sigma = state.sigma
        problem, step = self._solve()
        is_stuck = state.idle == 4 and self.is_negligible(step) and self.here.phi > 1e3 * problem.tolerance
        if (
            is_stuck
            and run.constants.is_adaptive
            and (inside := failures.retreat(run, state, self.taylor.slope))
        ):
            return replace(describe(problem, inside, step.duals, RETREAT), decrement=self.allowance)
        for _ in range(20):
            if step.length <= 1.2 * state.radius or run.feasibility.is_late:
                break
            self.sigma = sigma.for_length(self.taylor, step, self.sigma, state.radius)
            problem, step = self._solve()
        if state.strikes is not None:
            trial = run.feasibility.point(step.point.z)
            trial = trial if self._retries_faces else failures.short_of_failing_faces(run, state, trial)
            return describe(problem, trial, step.duals, step.solver)
        if state.last_change is None or state.rejections > 1 or self._is_near or self.is_negligible(step):
            return step
        return secant.corrected(state, problem, step)

    @property
    def _is_near(self) -> bool:
        return self.here.phi <= self.run.constants.tolerances[0]

    @property
    def _retries_faces(self) -> bool:
        """Whether the stopping test has just come to hold, so that avoided faces get their last try."""
        history = self.state.history
        return self._is_near and (not history or history[-1].phi > self.run.constants.tolerances[0])

    def _solve(self) -> tuple[Subproblem, Step]:
        run, state, constants = self.run, self.state, self.run.constants
        subsolver = run.options.subsolver
        tolerances = [run.options.theta * tolerance for tolerance in constants.tolerances]
        feasibility = run.feasibility if self._retries_faces else failures.without_failing_bounds(run, state)
        is_costly = not feasibility.is_small or (bool(self.point.set.cones) and self.point.set.size > 100)
        forcing = FORCING if is_costly and constants.is_adaptive and subsolver == "auto" else 0.0
        model = replace(self.taylor, sigma=self.sigma)
        problem = Subproblem(model, feasibility, tolerances[0], forcing, 10 * state.radius)
        start = self.point if feasibility is run.feasibility else feasibility.point(self.point.z)
        try:
            return problem, find_step(problem, start, self.here.duals, subsolver, tolerances, self.witnesses)
        except EvaluationError:  # from a product with the user's Hessian
            return problem, describe(problem, self.point, self.here.duals, "none")
