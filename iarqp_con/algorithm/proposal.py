"""Step 2: a step on the model, within the radius and away from failing faces. It changes nothing."""

from dataclasses import replace

from iarqp_con.algorithm.concerns.failures import retreat
from iarqp_con.algorithm.concerns.sigma import for_length
from iarqp_con.algorithm.iterate import RETREAT, Iterate, Proposal
from iarqp_con.algorithm.state import State
from iarqp_con.errors import EvaluationError
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.step import Step, describe, find_step

FORCING = 0.1  # where a step is costly, the model's φ₁ need only fall to this share of the step's decrease
CONIC_FORCING = 1e-3  # the same on small cones, where each further digit may cost a conic solve
STUCK, FAR_FROM_DONE = (
    4,
    1e3,
)  # idle iterations, and φ₁ relative to the step's tolerance, that call for a retreat
LEEWAY = 1.2  # a step may pass the radius by this factor, which saves a solve


def propose(state: State, iterate: Iterate) -> Proposal:
    run, view, sigma, radius, watch = (
        iterate.run,
        iterate.view,
        state.rule.sigma,
        state.rule.radius,
        state.watch,
    )
    was_outside = not state.history or state.history[-1].phi > run.constants.tolerances[0]
    avoids = not (iterate.is_within_tolerance and was_outside)  # avoided faces get a last try
    problem, step = _solve(state, iterate, sigma, avoids)
    is_stuck = watch.idle == STUCK and view.here.phi > FAR_FROM_DONE * problem.tolerance
    if (
        is_stuck
        and iterate.is_negligible(step)
        and run.constants.is_adaptive
        and (inside := retreat(iterate))
    ):
        step = describe(problem, view.feasibility.point(inside.z / view.units), step.duals, RETREAT)
        return _proposal(iterate, replace(step, decrement=iterate.allowance), sigma)
    for _ in range(20):
        if step.length <= LEEWAY * radius or run.feasibility.is_late:
            break
        sigma = for_length(view.taylor, step, sigma, radius)
        problem, step = _solve(state, iterate, sigma, avoids)
    if state.failures.strikes is not None:
        trial = view.feasibility.point(step.point.z)
        trial = state.failures.stop_short(view, trial) if avoids else trial
        step = describe(problem, trial, step.duals, step.solver)
    elif watch.rejections <= 1 and not iterate.is_negligible(step):
        step = state.secant.corrected(problem, step, view.units[: view.taylor.n])
    return _proposal(iterate, step, sigma)


def _proposal(iterate: Iterate, step: Step, sigma: float) -> Proposal:
    return Proposal(**vars(iterate.view.restored(iterate.run, step, iterate.point)), sigma=sigma, scaled=step)


def _solve(state: State, iterate: Iterate, sigma: float, avoids: bool) -> tuple[Subproblem, Step]:
    run, view, subsolver = iterate.run, iterate.view, iterate.run.options.subsolver
    point, duals, feasibility = view.here.point, view.here.duals, view.feasibility
    tolerances = [
        run.options.theta * tol * view.finest**j for j, tol in enumerate(run.constants.tolerances, 1)
    ]
    if (bounds := state.failures.allowed(iterate, avoids)) is not None:
        feasibility = feasibility.narrowed(*(side / view.units for side in bounds))
    is_costly = not feasibility.has_dense_steps or (not point.set.is_polyhedron and point.set.size > 100)
    forcing = FORCING if is_costly else CONIC_FORCING if point.set.cones else 0.0
    forcing *= run.constants.is_adaptive and subsolver == "auto"
    model = replace(view.taylor, sigma=sigma)
    problem = Subproblem(model, feasibility, tolerances[0], forcing, 10 * state.rule.radius)
    start = point if bounds is None else feasibility.point(point.z)
    witnesses = [d / view.units for d in iterate.witnesses]
    try:
        return problem, find_step(problem, start, duals, subsolver, tolerances, witnesses)
    except EvaluationError:  # from a product with the user's Hessian
        return problem, describe(problem, point, duals, "none")
