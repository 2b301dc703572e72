"""A low minimiser of an indefinite model, by continuation from a convex one.

With λ‖s‖²/2 added, for λ = −λ_min(H), the model has one minimiser. That is followed as λ falls to zero, so
the variables reach their sides in the order of their slopes, where Newton's step runs to the nearest corner.
The added term is least at the iterate, so from near a strict local minimiser the path leads to that one.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, is_explicit, norm
from iarqp_con.operators import LowRank, add
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.backends.secular import dominating_shifts
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.directions import leftmost
from iarqp_con.subproblems.steps.engines import minimise
from iarqp_con.subproblems.steps.model import Memory, Model
from iarqp_con.subproblems.steps.step import Step

STAGES = 7  # at values of λ that crowd toward zero, where most sides are met. More find little that is lower
STAGE_FORCING = 0.01  # a stage's φ₁ need only fall to this share of its decrease
FEW = 0.02  # of the variables: a step that meets fewer new sides has had little to choose from
FAR = 0.1  # of the size of x: the same for the length of a step on a curved set, whose sides are no count
CONCAVE = 0.25  # the share of such a step's decrease that must come from curvature, since its stages are dear


def new_sides(start: Point, end: Point) -> int:
    pairs = zip(end.touching(), start.touching(), strict=True)
    return sum([int(np.count_nonzero(new > old)) for new, old in pairs])


def has_rivals(problem: Subproblem, start: Point, step: Step) -> bool:
    """Whether the step has chosen a face on an indefinite model, which may have lower minimisers."""
    model, convex_set = problem.model, start.set
    if convex_set.is_whole_space or model.hessian is None or model.root is not None:
        return False
    if (spectrum := model.memory.spectrum) and spectrum[0].is_whole and spectrum[1][0] >= 0:
        return False
    if (met := new_sides(start, step.point)) < max(2, FEW * model.n):
        if not (convex_set.cones or (met and convex_set.curved)):
            return False
        is_far = step.length > FAR * norm(start.z[: model.n])
        return is_far and step.decrement + model.slope.dot(step.s) > CONCAVE * abs(step.decrement)
    if isinstance(model.hessian, np.ndarray) and problem.feasibility.has_dense_steps:
        return cholesky(model.hessian, model.shift(step.length)) is None
    return not isinstance(model.hessian, LowRank) and step.decrement > -model.slope.dot(step.s)


def follow_path(
    problem: Subproblem, start: Point, duals: Duals | None, step: Step, subsolver: str
) -> tuple[Point, Duals | None] | None:
    """Where the last stage before λ = 0 ends. None if the model is convex along the set after all."""
    model, point, forcing = problem.model, start, max(problem.forcing, STAGE_FORCING)
    shift = -_least_curvature(problem, start)
    if not shift * step.length**2 > STAGE_FORCING * step.decrement:
        return None
    shifts = np.full(model.n, shift)
    if is_explicit(model.hessian):  # no row needs more than makes its diagonal dominant
        shifts = np.minimum(shifts, dominating_shifts(model.hessian))
    for stage in range(STAGES, 0, -1):
        shifted = _shifted(model, shifts * (stage / STAGES) ** 2)
        part = replace(problem, model=shifted, forcing=forcing, is_stage=True)
        found, _ = minimise(part, point, duals, subsolver)
        point, duals = found.point, found.duals
        if stage == STAGES and model.length(point.z) <= STAGE_FORCING**2 * step.length:
            point = step.point  # no path leaves a saddle, so the next stage comes in from the step's side
    return point, duals


def _least_curvature(problem: Subproblem, point: Point) -> float:
    """Of the Hessian, along the stated equalities."""
    model, free = problem.model, point.set.lower < point.set.upper
    hull = problem.feasibility.face(point, free, (point.below == point.above).nonzero()[0])
    return leftmost(lambda d: model.pad(model.hessian @ d[: model.n]), hull.tangent, free.size, steps=20)[0]


def _shifted(model: Model, shifts: Array) -> Model:
    term = np.diag(shifts) if isinstance(model.hessian, np.ndarray) else sp.diags_array(shifts, format="csr")
    return replace(model, hessian=add(model.hessian, term), memory=Memory())
