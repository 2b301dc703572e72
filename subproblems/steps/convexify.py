"""A convex stand-in for the model's Hessian that stays exact on the active face wherever it can."""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, is_explicit, largest, norm
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.backends.secular import eigen
from iarqp_con.subproblems.geometry.kkt import ActiveSet
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.tolerances import TINY

RIDGE = 1e-13  # added to the diagonal, relative to it, so that rounding leaves the matrix definite
WEAK = 1e-9  # a multiplier below this share of the gradient does not hold the point
CONIC_WEAK = 1e-5  # the same for an interior-point answer, which has half the digits
CONIC_SLACK = 1e-6  # such an answer is on a constraint within this, relative to the point's scale


def convex_hessian(problem: Subproblem, current: Candidate, floor: float, bend_rows: bool) -> Array:
    """Positive definite, over the user's variables. ``bend_rows`` adds the curvature of the curved rows.

    An indefinite matrix is split into its blocks along the active face and across it, and each block loses
    its negative part. The face's block is untouched near a minimiser, so convergence stays fast.
    """
    point, n = current.point, problem.model.n
    hessian = problem.model.dense_hessian(point.z)
    if bend_rows and (curvature := point.curvature(current.duals)) is not None:
        hessian += dense(curvature)[:n, :n]
    diagonal = np.abs(hessian.diagonal())
    hessian.flat[:: n + 1] += RIDGE * diagonal + 0.5 * floor
    if cholesky(hessian) is None:
        least = (CONIC_WEAK if point.set.cones else WEAK) * norm(problem.model.gradient(point.z))
        if point.set.cones:
            along = strong_set(current, least).face().basis[:n]
        else:
            along = problem.feasibility.dense_face(point, *strong_sides(current, least)).basis[:n]
        across = np.eye(n) - along @ along.T
        hessian, whole = _positive_part(across @ hessian @ across), hessian
        if along.shape[1]:
            hessian += along @ _positive_part(along.T @ whole @ along) @ along.T
        floor += 10 * RIDGE * largest(diagonal)
    hessian.flat[:: n + 1] += 0.5 * floor
    return hessian


def _positive_part(matrix: Array) -> Array:
    values, vectors = eigen(matrix)
    return (vectors * np.maximum(values, 0.0)) @ vectors.T


def sparse_convex_hessian(problem: Subproblem, z: Array, floor: float) -> Matrix:
    """For large problems: the diagonal is raised until it dominates, and an operator becomes its norm."""
    model = problem.model
    hessian, shift = model.taylor_hessian(z), floor + model.p * model.shift(model.length(z))
    if hessian is not None and is_explicit(hessian):
        hessian = sp.csr_array(hessian)
        missing = abs(hessian).sum(axis=1) - np.abs(hessian.diagonal()) - hessian.diagonal()
        return hessian + sp.diags_array(np.maximum(missing, 0.0) + shift)
    if hessian is not None:
        probe = np.cos(np.arange(model.n) ** 2.0)
        for _ in range(10):
            probe = hessian @ (probe / max(norm(probe), TINY))
        shift += norm(probe)
    return shift * sp.eye_array(model.n, format="csr")


def strong_sides(current: Candidate, least: float) -> tuple[Array, Array]:
    """The free variables and the rows of the face whose multipliers are above ``least``."""
    point = current.point
    (lower, upper, below, above), left = point.touching(), current.left.vector
    held = (lower & (upper | (left > least))) | (upper & (left < -least))
    pressed = (below & above) | ((below | above) & (abs(current.duals.rows) * point.lengths > least))
    if point.set.cones:
        near = CONIC_SLACK * point.scale
        slack = np.where(current.left.vector > 0, point.z - point.set.lower, point.set.upper - point.z)
        held |= (np.abs(current.left.vector) > least) & (slack <= near)
        pressed |= (np.abs(current.duals.rows) > least) & (np.minimum(point.above, -point.below) <= near)
    return ~held, pressed.nonzero()[0]


def strong_cones(current: Candidate, least: float) -> list[Array]:
    """For each piece of each cone, the directions in which its dual is above ``least``."""
    point, counts = current.point, []
    for cone, dual in zip(point.set.cones, current.duals.cones, strict=True):
        inside = CONIC_SLACK * point.scale
        slack, weight = (
            cone.slack(point.z) + inside * cone.axis(),
            inside / max(least, WEAK * norm(dual), TINY),
        )
        counts.append(
            cone.shape.vanishing(slack.reshape(-1, cone.size), weight * dual.reshape(-1, cone.size))
        )
    return counts


def strong_set(current: Candidate, least: float) -> ActiveSet:
    """Both together. A little way inside, and opposite its dual, a cone's tip too has a curved face."""
    point, duals, slacks = current.point, current.duals, []
    for cone, dual in zip(point.set.cones, duals.cones, strict=True):
        inward = cone.axis() - 0.5 * dual / np.repeat(np.maximum(cone.norms(dual), TINY), cone.size)
        slacks.append(cone.slack(point.z) + CONIC_SLACK * point.scale * inward)
    return ActiveSet(point, duals, *strong_sides(current, least), strong_cones(current, least), slacks)
