"""Step 2: a step on the model, within the radius and away from failing faces."""

from iarqp_con.algorithm.constants import COSTLY_SIZE, CURVED_FORCING, FORCING, LEEWAY, SHORTENINGS
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.sigma import for_length
from iarqp_con.algorithm.state import State
from iarqp_con.errors import EvaluationError
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.step import Step, describe, find_step


def propose(state: State, iterate: Iterate) -> Proposal:
    run, rule, failures, scaling = iterate.run, state.rule, state.failures, iterate.scaling
    if rule.sigma != rule.sigma:
        rule.choose_first(iterate, state.scale)
    sigma, start, feasibility = rule.sigma, iterate.origin, scaling.feasibility
    # Faces that keep failing get a last try when the tolerance is first met.
    avoids = failures.strikes is not None and not (
        iterate.is_within_tolerance and state.history[-1].phi > run.tolerance
    )
    if failures.strikes is not None and (bounds := failures.allowed(iterate, avoids)) is not None:
        feasibility = feasibility.narrowed(*(side / scaling.units for side in bounds))
        start = feasibility.point(start.z)
    forcing = _forcing(iterate)
    for _ in range(SHORTENINGS):
        model = iterate.model.with_sigma(sigma)
        problem = Subproblem(model, feasibility, scaling.tolerances[0], forcing, 10 * rule.radius)
        step = _solve(iterate, problem, start)
        if step.length <= LEEWAY * rule.radius or feasibility.is_late:
            break
        sigma = for_length(iterate.model, step, sigma, rule.radius)
    if failures.strikes is not None:
        end = scaling.feasibility.point(step.point.z)
        step = describe(
            problem, failures.stop_short(iterate, end) if avoids else end, step.duals, step.solver
        )
    elif state.chebyshev.last_change is not None and state.stall.rejections <= 1:
        step = state.chebyshev.corrected(iterate, state.at.last_move, problem, step)
    return scaling.invert(step, iterate.point, model.sigma)


def _forcing(iterate: Iterate) -> float:
    """Where steps are costly, the model's φ₁ need only fall to a share of their decrease."""
    run, convex_set = iterate.run, iterate.point.set
    if not (run.constants.is_adaptive and run.options.subsolver == "auto"):
        return 0.0
    if not run.feasibility.has_dense_steps or (
        convex_set.size > COSTLY_SIZE and not convex_set.is_polyhedron
    ):
        return FORCING
    return 0.0 if convex_set.is_polyhedron else CURVED_FORCING


def _solve(iterate: Iterate, problem: Subproblem, start: Point) -> Step:
    scaling, subsolver = iterate.scaling, iterate.run.options.subsolver
    witnesses = iterate.witnesses and [d / scaling.units for d in iterate.witnesses]
    try:
        return find_step(problem, start, iterate.duals, subsolver, scaling.tolerances, witnesses)
    except EvaluationError:  # from a product with the user's Hessian
        return describe(problem, iterate.origin, iterate.duals, "none")
