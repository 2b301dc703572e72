"""One run, from a translation to a result, however it ends."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from math import isnan, nan
from typing import Any, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from iarqp_con.algorithm import loop
from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.start import WarmStart, begin, start_error
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Termination
from iarqp_con.arrays import Array, norm
from iarqp_con.errors import Abandon, Halt, unwrapped
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import Options, wants_result
from iarqp_con.reporting.progress import Progress
from iarqp_con.result import Result, Scene, Status
from iarqp_con.running.answer import completed, read_solution, user_value
from iarqp_con.running.checkpoint import Checkpoint
from iarqp_con.running.guard import ErrorState
from iarqp_con.running.judgement import (
    judged_as_written,
    undefined_throughout,
    with_overflow_named,
    without_a_point,
)
from iarqp_con.running.problem import Problem
from iarqp_con.subproblems.backends.clock import halting_at
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.threads import own_work, users_work

Returned = TypeVar("Returned")

NEAR = 1e-6
"""``certify`` measures a point at its projection if it lies this near the set, relative to its size."""
UNCHECKED = " This is the checkpoint's point: the run ended before it could be checked against the objective."


@own_work
def solve_with(
    problem: Problem, options: Options, start: Array | None = None, is_certifying: bool = False
) -> Solution:
    """The start is by default the model's. Ctrl-C raises only before a feasible point is known."""
    error_state = np.geterr()
    translation = problem.translation if start is None else replace(problem.translation, start=start)
    with np.errstate(all="ignore"):
        run = problem.new_run(options, error_state)
        checkpoint = None if options.checkpoint is None else Checkpoint(options.checkpoint, translation, run)
        start = translation.start if checkpoint is None else checkpoint.start
        warm = problem.memory.warm if options.starts == 1 and checkpoint is None else None
        first = warm and warm.start(run.feasibility, start)
        first = first or run.feasibility.start(start, is_nearest=not options.maxiter)
        state = (checkpoint and checkpoint.load()) or (first and State(run, first.point))
        if state is None:
            solution = without_a_point(translation, run.feasibility)
            Progress(run, translation.sign).close(solution.result)
            return solution
        if why := undefined_throughout(translation, run.feasibility, state.at.point.z):
            return Solution(Result(translation.point(start), nan, Status.STALLED, why), None, None)
        distance = 0.0 if first is None else first.distance
        if is_certifying and distance > NEAR * max(1.0, norm(start)):
            message = f"The point lies {distance:.3g} from the set, so nothing was evaluated. Solve from it."
            result = Result(translation.point(start), nan, Status.OUTSIDE_SET, message, distance=distance)
            return Solution(result, None, None)
        if warm is not None:
            warm.inform(state)
        driver = _Driver(translation, run, state, checkpoint, error_state, distance, is_certifying)
        solution = driver.solve()
        problem.last = state, driver.duals
        problem.memory.warm = WarmStart.of(state, driver.duals) if solution.result.success else None
        return solution


def despite_interrupts(action: Callable[[], Returned]) -> Returned:
    """For the short last steps, where Ctrl-C would lose a whole run. The third one gets through."""
    for _ in range(2):
        with suppress(KeyboardInterrupt):
            return action()
    return action()


def attach(error: BaseException, result: Result) -> BaseException:
    object.__setattr__(error, "partial_result", result)  # the class may be a frozen one
    return error


class _Driver:
    """Runs the loop from a feasible point, with the checkpoint, the display and the callback around it."""

    def __init__(
        self,
        translation: Translation,
        run: Run,
        state: State,
        checkpoint: Checkpoint | None,
        error_state: ErrorState,
        distance: float,
        is_certifying: bool,
    ) -> None:
        self._translation, self._run, self._state, self._checkpoint = translation, run, state, checkpoint
        self._error_state, self._distance, self._is_certifying = error_state, distance, is_certifying
        self._progress = Progress(run, translation.sign)
        self._wants_result = wants_result(run.options.callback)
        self.duals: Duals | None = None

    def solve(self) -> Solution:
        ending, error = Termination(Status.INTERRUPTED), None
        try:
            with halting_at(self._run.feasibility.deadline):
                ending = self._iterate()
                ending = completed(self._run, self._state, ending)
        except (KeyboardInterrupt, Halt):  # an ending that was already reached still holds
            pass
        except Abandon:
            raise
        except BaseException as caught:
            error = with_overflow_named(unwrapped(caught), self._translation, self._state.at.point.z)
        solution = despite_interrupts(lambda: self._finish(ending, error is not None))
        if error is None:
            return solution
        raise error if self._is_unchecked else attach(error, solution.result)

    @property
    def _is_unchecked(self) -> bool:
        return self._checkpoint is not None and self._checkpoint.is_unchecked

    def _iterate(self) -> Termination:
        run, state, checkpoint = self._run, self._state, self._checkpoint
        try:
            if checkpoint is None or not checkpoint.resume(state):
                begin(run, state)
                if checkpoint is not None and not run.oracle.is_random:  # a draw is not kept
                    checkpoint.save(state)
            ending = loop.minimise(run, state, self._observe)
        except Halt as halt:
            return Termination(Status(halt.status))
        # Step 0 asks no random oracle for a value.
        if ending.status is Status.STALLED and isnan(state.at.value):
            raise start_error(run, state.at.point)
        if self._is_certifying and ending.status is Status.ITERATION_LIMIT:
            return replace(ending, status=Status.NOT_OPTIMAL)
        return ending

    def _observe(self, state: State) -> None:
        if self._checkpoint is not None:
            self._checkpoint.save(state)
        self._progress.show(state.history)
        if (callback := self._run.options.callback) is not None:
            self._call_back(callback, state)

    def _call_back(self, callback: Callable[..., Any], state: State) -> None:
        """In either of SciPy's styles."""
        translation, z = self._translation, state.at.point.z
        x = translation.point(z[: translation.set.n])
        call = partial(callback, x)
        if self._wants_result:
            fun, counts = user_value(translation, z, state.at.value), self._run.oracle.counts
            report = OptimizeResult(x=x, fun=fun, nit=len(state.history), nfev=counts.nfev)
            if (fit := self._run.oracle.fit(z)) is not None:
                report.residuals = fit.residuals.copy()
            last = state.history[-1]
            report.update(njev=counts.njev, nhev=counts.nhev, optimality=last.phi, rho=last.rho)
            call = partial(callback, intermediate_result=report)
        try:
            with np.errstate(**self._error_state):
                users_work(call)
        except StopIteration:
            raise Halt(Status.INTERRUPTED) from None

    def _finish(self, ending: Termination, has_failed: bool) -> Solution:
        translation = self._translation
        self.duals = ending.certificate.here.duals if ending.certificate else None
        solution = read_solution(translation, self._run, self._state, ending)
        solution = judged_as_written(translation, solution, self._run.feasibility.reconciled)
        result = solution.result
        result.distance = self._distance
        result.message += UNCHECKED if self._is_unchecked else ""
        result.scene = Scene.of(translation)
        if self._checkpoint is not None and solution.x is not None:
            with suppress(OSError):  # the last iteration is saved already, or that failure is being raised
                self._checkpoint.update(solution.x)
        self._progress.close(None if has_failed else result)
        return solution
