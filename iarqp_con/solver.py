"""From a translation to a result: sets up a run, drives the loop, and reads off the answer."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from inspect import signature
from math import inf, isfinite, nan
from time import monotonic

import numpy as np
from scipy.optimize import OptimizeResult

from iarqp_con import loop
from iarqp_con.accuracy import final_value_accuracy
from iarqp_con.arrays import Array, norm
from iarqp_con.errors import Halt, StartError
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.options import Options, choose_constants
from iarqp_con.reporting.messages import REASONS, empty_set_message, ending_message
from iarqp_con.result import Iteration, Result, Status
from iarqp_con.start import begin, feasible_start
from iarqp_con.state import Run, State
from iarqp_con.stopping import Ending
from iarqp_con.subproblems.certificate import Examiner
from iarqp_con.subproblems.conflicts import find_conflict
from iarqp_con.subproblems.engines import check_subsolver
from iarqp_con.subproblems.feasibility import Feasibility
from iarqp_con.subproblems.point import Point

NEAR = 1e-6
"""``certify`` measures a point at its projection if it lies this near the set, relative to its size."""


def solve_with(translation: Translation, options: Options, is_certifying: bool = False) -> Solution:
    with np.errstate(all="ignore"):
        run = _prepare(translation, options)
        point = feasible_start(run.feasibility, translation.start)
        if point is None:
            return _without_a_point(translation, run)
        distance = norm(np.nan_to_num(point.z[: translation.set.n] - translation.start))
        if is_certifying and distance > NEAR * max(1.0, norm(translation.start)):
            message = f"The point lies {distance:.3g} from the set, so nothing was evaluated. Solve from it instead."
            result = Result(translation.to_user(translation.start), nan, Status.OUTSIDE_SET, message)
            return Solution(replace(result, distance=distance), None, None)
        solution = _solve_from(translation, run, point, is_certifying)
    solution.result.distance = distance
    return solution


def _prepare(translation: Translation, options: Options) -> Run:
    feasibility = Feasibility(
        translation.set, inf if options.max_time is None else monotonic() + options.max_time
    )
    check_subsolver(feasibility, options.subsolver)
    oracle = build_oracle(
        translation.own,
        translation.python,
        translation.embedding,
        translation.shape,
        translation.sign,
        feasibility,
        executor=options.executor,
        rng=np.random.default_rng(options.seed),
    )
    oracle.counts.maxfev, oracle.counts.deadline = options.maxfev or inf, feasibility.deadline
    return Run(oracle, feasibility, options, choose_constants(options, oracle.order, oracle.is_random))


def _without_a_point(translation: Translation, run: Run) -> Solution:
    conflict = find_conflict(translation.set, run.feasibility.deadline)
    status, message = Status.INFEASIBLE, empty_set_message(conflict)
    if conflict is None and run.feasibility.is_late:
        status, message = (
            Status.TIME_LIMIT,
            "No feasible point was found in time. " + REASONS[Status.TIME_LIMIT],
        )
    return Solution(Result(translation.to_user(translation.start), nan, status, message), None, None)


def _solve_from(translation: Translation, run: Run, point: Point, is_certifying: bool) -> Solution:
    state = State(point)
    try:
        begin(run, state)
        ending = loop.minimise(run, state, _observer(translation, run))
    except Halt as halt:
        ending = Ending(Status(halt.status))
    except KeyboardInterrupt:
        ending = Ending(Status.INTERRUPTED)
    except StartError:
        raise
    except Exception as error:
        partial = _solution(translation, run, state, Ending(Status.INTERRUPTED)).result
        object.__setattr__(error, "partial_result", partial)
        raise
    if is_certifying and ending.status is Status.ITERATION_LIMIT:
        ending = replace(ending, status=Status.NOT_OPTIMAL)
    return _solution(translation, run, state, _completed(run, state, ending))


def _observer(translation: Translation, run: Run) -> Callable[[State], None]:
    """Calls the user's callback in either of SciPy's styles."""
    callback = run.options.callback
    if callback is None:
        return lambda state: None
    try:
        wants_result = list(signature(callback).parameters) == ["intermediate_result"]
    except ValueError:
        wants_result = False

    def observe(state: State) -> None:
        x = translation.to_user(state.point.z[: translation.set.n])
        try:
            if wants_result:
                fun = _user_value(translation, state.point.z, state.value)
                callback(intermediate_result=OptimizeResult(x=x, fun=fun, nit=state.iteration))
            else:
                callback(x)
        except StopIteration:
            raise Halt(Status.INTERRUPTED) from None

    return observe


def _completed(run: Run, state: State, ending: Ending) -> Ending:
    """Adds what a result should hold and the loop did not need: an accurate value, and a measure of order 1."""
    is_hurried = ending.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    if run.oracle.is_random and not is_hurried and state.value_accuracy > final_value_accuracy(run):
        with suppress(Halt):
            values = (run.oracle.value(state.point.z, final_value_accuracy(run)) for _ in range(10))
            state.value = next(filter(isfinite, values), state.value)
    can_measure = not (run.oracle.is_random or ending.contradiction or ending.status is Status.UNBOUNDED)
    if ending.certificate is None and can_measure and state.derivatives is not None:
        examiner = Examiner(run.feasibility, state.point, replace(state.derivatives, hessian=None), "auto")
        return replace(ending, certificate=examiner.certify(run.constants.tolerances[:1], state.duals))
    return ending


def _user_value(translation: Translation, z: Array, value: float) -> float:
    nonsmooth = 0.0 if translation.nonsmooth is None else translation.nonsmooth(z[: translation.set.n])
    return translation.sign * (value + nonsmooth)


def _solution(translation: Translation, run: Run, state: State, ending: Ending) -> Solution:
    z, value, n = state.point.z, state.value, translation.set.n
    if not ending.status.is_success and state.best_z is not None:
        value = state.best_value + run.auxiliary_cost(z) - run.auxiliary_cost(state.best_z)
        z, ending = state.best_z, replace(ending, certificate=None)
    certificate, counts, multipliers = ending.certificate, run.oracle.counts, None
    brackets = [] if certificate is None else certificate.brackets
    if certificate is not None:
        here, convex_set = certificate.here, state.point.set
        room = np.where(here.left.vector > 0, z - convex_set.lower, convex_set.upper - z)
        bounds = -here.left.vector * (room <= 1e-6 * state.point.scale)
        multipliers = run.feasibility.working.restore(here.duals, bounds)
    result = Result(
        x=translation.to_user(z[:n]),
        fun=_user_value(translation, z, value),
        status=ending.status,
        message=ending_message(run, ending),
        nit=state.iteration,
        nfev=counts.nfev,
        njev=counts.njev,
        nhev=counts.nhev,
        history=_user_history(translation, state.history),
        certificate=[replace(b, direction=translation.to_user(b.direction[:n])) for b in brackets],
    )
    return Solution(result, z[:n], multipliers)


def _user_history(translation: Translation, history: list[Iteration]) -> list[Iteration]:
    if translation.embedding is None and translation.sign > 0 and len(translation.shape) == 1:
        return history
    return [
        replace(
            record,
            x=None if record.x is None else translation.to_user(record.x),
            step=None if record.step is None else translation.to_user(record.step),
            fun=translation.sign * record.fun,
            trial_fun=translation.sign * record.trial_fun,
        )
        for record in history
    ]
