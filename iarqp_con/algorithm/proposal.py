"""Step 2: a step on the model, within the radius and away from failing faces."""

from iarqp_con.algorithm.constants import COSTLY_SIZE, CURVED_FORCING, FORCING, LEEWAY, SHORTENINGS
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.sigma import for_length
from iarqp_con.algorithm.state import State
from iarqp_con.errors import EvaluationError
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.continuation import follow_path, has_rivals
from iarqp_con.subproblems.steps.step import Step, describe, find_step


def propose(state: State, iterate: Iterate) -> Proposal:
    rule, failures, scaling = state.rule, state.failures, iterate.scaling
    if rule.sigma != rule.sigma:
        rule.choose_first(iterate, state.scale)
    sigma, start, feasibility = rule.sigma, iterate.origin, scaling.feasibility
    if failures.strikes is not None and (bounds := failures.allowed(iterate)) is not None:
        feasibility = feasibility.narrowed(*(side / scaling.units for side in bounds))
        start = feasibility.point(start.z)
    forcing = _forcing(iterate)
    rough = forcing or FORCING * (iterate.model.n > COSTLY_SIZE)  # until the step is known to be kept
    for _ in range(SHORTENINGS):
        model = iterate.model.with_sigma(sigma)
        problem = Subproblem(model, feasibility, scaling.tolerances[0], rough, 10 * rule.radius)
        step = _solve(iterate, problem, start, iterate.duals)
        if step.length <= LEEWAY * rule.radius or feasibility.is_late:
            break
        sigma = for_length(iterate.model, step, sigma, rule.radius)
    problem.forcing, first = forcing, step
    if has_rivals(problem, start, step) and not feasibility.is_late:
        step = _by_continuation(iterate, problem, start, step, LEEWAY * rule.radius)
    if step is first and rough > forcing:
        step = _solve(iterate, problem, step.point, step.duals)
    if failures.strikes is not None:
        end = scaling.feasibility.point(step.point.z)
        step = describe(problem, failures.stop_short(iterate, end), step.duals, step.solver)
    elif state.chebyshev.last_change is not None and state.stall.rejections <= 1:
        step = state.chebyshev.corrected(iterate, state.at.last_move, problem, step)
    proposal = scaling.invert(step, iterate.point, model.sigma)
    return state.path.rival(iterate, proposal) or proposal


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


def _solve(iterate: Iterate, problem: Subproblem, start: Point, duals: Duals | None) -> Step:
    scaling, subsolver = iterate.scaling, iterate.run.options.subsolver
    witnesses = iterate.witnesses and [d / scaling.units for d in iterate.witnesses]
    try:
        return find_step(problem, start, duals, subsolver, scaling.tolerances, witnesses)
    except EvaluationError:  # from a product with the user's Hessian
        return describe(problem, iterate.origin, iterate.duals, "none")


def _by_continuation(iterate: Iterate, problem: Subproblem, start: Point, step: Step, longest: float) -> Step:
    """The path's end is taken even if the model is lower at the step's: that may rest on its far field."""
    try:
        end = follow_path(problem, start, iterate.duals, step, iterate.run.options.subsolver)
    except EvaluationError:
        return step
    other = step if end is None else _solve(iterate, problem, *end)
    is_descent = problem.model.value(other.point.z) < 0
    return other if is_descent and other.length <= longest and not problem.is_late else step
