"""Reads the answer off a run that has ended, in the user's terms."""

from dataclasses import replace
from math import isfinite

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Termination
from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.reporting.messages import ending_message
from iarqp_con.result import Iteration, Records, Result, Status
from iarqp_con.running.duals import multipliers_of
from iarqp_con.running.fit_record import read_fit
from iarqp_con.running.inverse_hessian import FaceHessian, inverse_hessian
from iarqp_con.running.judgement import judged
from iarqp_con.subproblems.proofs.certificate import Certificate, Examiner


def completed(run: Run, state: State, ending: Termination) -> Termination:
    """Adds what a result should hold and the loop did not need: an accurate value, and a measure of φ₁."""
    is_hurried = ending.status in (Status.TIME_LIMIT, Status.INTERRUPTED)
    accuracy = run.accuracy.reported(run.accuracy.stopping()[0])
    if run.oracle.is_random and not is_hurried and state.at.value_accuracy > accuracy:
        values = (run.oracle.value(state.at.point.z, accuracy) for _ in range(10))
        state.at.value = next(filter(isfinite, values), state.at.value)
    can_measure = not (run.oracle.is_random or ending.reason or ending.status is Status.UNBOUNDED)
    if ending.certificate is None and can_measure and state.at.derivatives is not None:
        examiner = Examiner(
            run.feasibility, state.at.point, replace(state.at.derivatives, hessian=None), "auto"
        )
        return replace(ending, certificate=examiner.certify(run.constants.tolerances[:1], state.at.duals))
    return ending


def user_value(translation: Translation, z: Array, value: float) -> float:
    """The model's whole objective in its own sense, from the oracle's value."""
    nonsmooth = 0.0 if translation.nonsmooth is None else translation.nonsmooth(z[: translation.set.n])
    return translation.sign * (value + nonsmooth)


def read_solution(translation: Translation, run: Run, state: State, ending: Termination) -> Solution:
    """It evaluates nothing and changes nothing, so it may be tried again."""
    z, value, n = state.at.point.z, state.at.value, translation.set.n
    if not ending.status.is_success and state.at.best_z is not None:
        value = state.at.best_value + run.auxiliary_cost(z) - run.auxiliary_cost(state.at.best_z)
        z, ending = state.at.best_z, replace(ending, certificate=None)
    fun, feasibility = user_value(translation, z, value), run.feasibility
    ending = judged(translation, ending, z, fun, feasibility.reconciled)
    certificate, counts, multipliers = ending.certificate, run.oracle.counts, None
    brackets = [] if certificate is None else certificate.brackets
    if certificate is not None:
        multipliers = multipliers_of(feasibility, certificate.here, _is_differenced(translation, run))
    result = Result(
        x=translation.point(z[:n]),
        fun=fun,
        status=ending.status,
        message=ending_message(
            run, ending, lambda i: int(abs(translation.to_user(np.eye(1, n, i)[0])).argmax())
        ),
        nit=len(state.history),
        nfev=counts.nfev,
        njev=counts.njev,
        nhev=counts.nhev,
        history=Records(_user_history(translation, state.history)),
        certificate=Records(replace(b, direction=translation.to_user(b.direction[:n])) for b in brackets),
    )
    result.jac = np.full(translation.shape, np.nan)
    if z is state.at.point.z and state.at.derivatives is not None:
        _add_derivatives(result, translation, run, state, certificate)
    duals = None if certificate is None else certificate.here.duals
    result.fit = read_fit(translation, run, z, state.at.derivatives, duals)
    return Solution(result, z[:n], multipliers)


def _is_differenced(translation: Translation, run: Run) -> bool:
    return translation.python is not None and not run.oracle.counts.njev


def _add_derivatives(
    result: Result, translation: Translation, run: Run, state: State, certificate: Certificate | None
) -> None:
    point, derivatives = state.at.point, state.at.derivatives
    assert derivatives is not None
    is_unseen = (point.set.lower == point.set.upper)[: point.set.n] & _is_differenced(translation, run)
    result.jac = translation.sign * translation.to_user(np.where(is_unseen, np.nan, derivatives.gradient))
    if derivatives.hessian is not None:
        duals = point.no_duals() if certificate is None else certificate.here.duals
        curvature = FaceHessian(point, derivatives, duals, None if state.scale is None else state.scale.units)
        result.hess_inv = inverse_hessian(curvature, translation.embedding, translation.sign, run)


def _user_history(translation: Translation, history: list[Iteration]) -> list[Iteration]:
    is_plain = translation.embedding is None and translation.completed is None
    if is_plain and translation.sign > 0 and len(translation.shape) == 1:
        return history
    return [
        replace(
            record,
            x=None if record.x is None else translation.point(record.x),
            step=None if record.step is None else translation.to_user(record.step),
            fun=translation.sign * record.fun,
            trial_fun=translation.sign * record.trial_fun,
        )
        for record in history
    ]
