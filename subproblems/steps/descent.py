"""The step as a sequence of convex models. Each one finds a face, and the secular equation finishes there."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, is_explicit, largest, norm, row_norms
from iarqp_con.subproblems.backends.dense_qp import solve_qp
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.backends.secular import dominating_shifts, eigen, estimated_norm
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.crossover import newton_on_face
from iarqp_con.subproblems.geometry.point import STRETCH, Point
from iarqp_con.subproblems.geometry.working_set import Duals, can_cross_over
from iarqp_con.subproblems.steps.candidate import SUFFICIENT, Candidate, Subproblem
from iarqp_con.subproblems.steps.face_step import cross_over, line_search, polish
from iarqp_con.subproblems.steps.sparse.active_set import by_frames
from iarqp_con.tolerances import TINY

ConvexMove = Callable[[Subproblem, Candidate, float], tuple[Array, Duals] | None]
CONIC_ROUNDS = 60  # convex models converge only linearly where the true one is not convex
SAME_FACE = 1e-3  # the share of φ₁ that Newton's method leaves, at most, if it had the right face
CONIC_LOSS = 1e-10  # what an interior-point answer gives up to stay inside, relative to the slope's swing
CAUTION = 1e3  # a failed move multiplies the floors by this, so that three failures span their range
IDLE_CAUTION = 30.0  # the same after a move that gained nothing
WARM = 100  # variables, above which DAQP starts from the active set that the multipliers show
DUAL_FLOOR = 1e-6  # least curvature, relative to slope / scale: DAQP starts from the free minimiser
CONIC_FLOOR = 1e-9  # the same for Clarabel, which needs only a bounded problem
LONGER, SHORTEST = 10.0, 1e-7  # a move's scale, relative to Cauchy's step; and its least, to the point's
RIDGE = 1e-13  # added to a diagonal, relative to it, so that rounding leaves the matrix definite
FOLLOWED = 8  # sides that a fit follows before a convex model, which would damp its small singular values
QP_ACCURACY = 1e-13  # DAQP's tolerance on unit rows, relative to the expected move


class OnFaces:
    """Dense algebra, for sets without cones. Most steps stay on the face that they start from."""

    name = "faces"

    def accepts(self, problem: Subproblem) -> bool:
        return problem.feasibility.is_medium and not problem.feasibility.set.cones

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        current = problem.assess(polish(problem, start, 0 if problem.model.root is None else FOLLOWED))
        return _descend(problem, current, _active_set_move, 30 + problem.model.n)


class WithCvxpy:
    name = "cvxpy"

    def accepts(self, problem: Subproblem) -> bool:
        return True

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        current = problem.assess(start, duals)
        if not start.set.cones:
            return _descend(problem, current, _conic_move, CONIC_ROUNDS)
        if duals is not None and not problem.is_finished(current, False):
            stayed = _on_conic_face(problem, start, duals)  # most steps stay on the face of the one before
            current = stayed if stayed is not None and stayed.phi <= SAME_FACE * current.phi else current
        current = _descend(problem, current, _conic_move, CONIC_ROUNDS)
        # If the start is better, it was the minimiser, and lacked only these multipliers.
        return current if problem.is_no_worse(current.point, start) else problem.assess(start, current.duals)


def _on_conic_face(problem: Subproblem, point: Point, duals: Duals) -> Candidate | None:
    """The model's minimiser on the face that the multipliers point to, if it is no worse than the point."""
    methods = (
        (_by_dense_algebra, by_frames) if problem.feasibility.is_small else (by_frames, _by_dense_algebra)
    )
    best = None
    for method in methods:
        if (found := method(problem, point, duals)) is not None and problem.is_no_worse(found.point, point):
            best = found if best is None or found.phi < best.phi else best
            if problem.is_finished(best, False):
                break
    return best


def _by_dense_algebra(problem: Subproblem, point: Point, duals: Duals) -> Candidate | None:
    model = problem.model
    if not can_cross_over(point.set):
        return None
    found = newton_on_face(
        point, duals, lambda z: (model.gradient(z), model.dense_hessian(z)), length=_length(problem, point)
    )
    settled = None if found is None else problem.feasibility.admit(found[0])
    return None if found is None or settled is None else problem.assess(settled, found[1])


def _length(problem: Subproblem, point: Point) -> float:
    """The scale of a move. Far from the origin, the size of the point may say nothing about it."""
    model = problem.model
    if point.scale <= STRETCH or not (slope := norm(gradient := model.gradient(point.z))):
        return point.scale
    curvature = abs(model.curvature(gradient))
    reach = min(model.reach(slope) if model.sigma else np.inf, slope / curvature if curvature else np.inf)
    return min(max(LONGER * reach, model.length(point.z), SHORTEST * point.scale), point.scale)


def _finish(problem: Subproblem, point: Point, duals: Duals) -> Candidate:
    """The best that the face at the end of a convex move has to offer."""
    if not point.set.cones:
        return problem.assess(polish(problem, point) if problem.feasibility.is_medium else point, duals)
    plain, crossed = problem.assess(point, duals), _on_conic_face(problem, point, duals)
    return crossed if crossed is not None and crossed.phi < plain.phi else plain


def _descend(problem: Subproblem, current: Candidate, convex_move: ConvexMove, rounds: int) -> Candidate:
    model, caution, idle = problem.model, 1.0, 0
    for _ in range(rounds):
        if idle >= 3 or problem.is_finished(current, idle > 0) or problem.is_late:
            break
        if model.length(current.point.z) > problem.longest:
            break
        move = convex_move(problem, current, caution)
        point = None if move is None else _follow(problem, current.point, *move)
        if move is None or point is None:
            caution, idle = caution * CAUTION, idle + 1
            if move is not None:
                judge = _finish if current.point.set.cones else Subproblem.assess
                current = min(current, judge(problem, current.point, move[1]), key=lambda c: c.phi)
            continue
        before, value = current, model.value(current.point.z)
        current = _finish(problem, point, move[1])
        if problem.is_spent(value, current.point.z):
            break
        if problem.has_idled(before, value, current):
            caution, idle = caution * IDLE_CAUTION, idle + 1
            current = min(before, current, key=lambda c: c.phi)
    return current


def _follow(problem: Subproblem, point: Point, d: Array, duals: Duals) -> Point | None:
    """The whole move, exactly on its face, if the model falls enough there; or else a part of it."""
    model = problem.model
    gradient = model.gradient(point.z)
    slack = model.noise(point.z) + SUFFICIENT * min(0.0, float(gradient @ d))
    level = model.value(point.z) + slack + (CONIC_LOSS * point.swing(gradient) if point.set.cones else 0.0)
    whole = cross_over(problem, point, point.z + d, duals)
    if whole is not None and model.value(whole.z) <= level:
        return whole
    found = line_search(problem, point, d)
    return None if found is None else found[0]


def _active_set_move(problem: Subproblem, current: Candidate, caution: float) -> tuple[Array, Duals] | None:
    point, n, size = current.point, problem.model.n, current.point.set.size
    gradient = problem.model.gradient(point.z)
    floor = caution * DUAL_FLOOR * norm(gradient) / point.scale
    hessian = _convex_hessian(problem, current, floor, with_rows=True)
    if size > n:
        hessian, user = np.eye(size) * max(floor, DUAL_FLOOR * hessian.diagonal().mean()), hessian
        hessian[:n, :n] = user
    columns = 1 / np.sqrt(hessian.diagonal())
    unit = largest(gradient * columns)
    if not 0 < unit < np.inf:
        return None
    hessian = hessian * columns * columns[:, None]
    slope, columns = gradient * columns / unit, columns * unit
    matrix = dense(point.matrix) * columns
    lengths = np.concatenate([columns, np.maximum(row_norms(matrix), TINY)])
    below, above = point.limits()
    lower, upper = np.minimum(below, 0.0) / lengths, np.maximum(above, 0.0) / lengths
    guess = None
    if size > WARM and caution == 1:  # a cold start takes one iteration for each active constraint
        pressing = np.concatenate([-current.left.vector, current.duals.rows])
        guess = np.sign(pressing) * (pressing * np.concatenate(point.sides()) > 0)
    rows, tolerance = matrix / lengths[size:, None], QP_ACCURACY * caution**0.5
    found = solve_qp(hessian, slope, rows, lower, upper, tolerance, guess, problem.feasibility.deadline)
    if found is None:
        return None
    multipliers = found[1] * (unit * unit) / lengths
    return found[0] * columns, Duals(point.signed(multipliers[size:]), (), multipliers[:size])


def _conic_move(problem: Subproblem, current: Candidate, caution: float) -> tuple[Array, Duals] | None:
    point, model, feasibility = current.point, problem.model, problem.feasibility
    gradient = model.gradient(point.z)
    floor = caution * CONIC_FLOOR * norm(gradient) / point.scale
    if feasibility.is_medium and (feasibility.is_small or not sp.issparse(model.hessian)):
        hessian = _convex_hessian(problem, current, floor, with_rows=point.set.is_assumed_convex)
    else:
        hessian = _sparse_convex_hessian(problem, point.z, floor)
    padded = sp.csr_array(hessian)
    padded.resize((point.set.size,) * 2)
    length = _length(problem, point) / caution ** (1 / 3)
    answer = solve_conic(point.set, point.z, gradient, padded, length, feasibility.deadline)
    return None if answer is None or answer.is_infeasible else (answer.d, answer.duals)


def _convex_hessian(problem: Subproblem, current: Candidate, floor: float, with_rows: bool) -> Array:
    """Its positive part and ``floor``, over the user's variables. ``with_rows`` adds the rows' curvature."""
    model, z, n = problem.model, current.point.z, problem.model.n
    hessian, curvature = model.dense_hessian(z), current.point.curvature(current.duals) if with_rows else None
    if curvature is not None:
        hessian += dense(curvature)[:n, :n]
    shift: Array | float = RIDGE * abs(hessian.diagonal()) + floor
    if cholesky(hessian, shift - floor / 2) is None:
        if curvature is None and model.hessian is not None and not model.higher:
            values, vectors = model.memory.eigen = model.memory.eigen or eigen(dense(model.hessian))
            shift, along = model.regulariser_hessian(z)
            values = values + shift
        else:
            (values, vectors), along = eigen(hessian), np.zeros(n)
        hessian = (vectors * np.maximum(values, 0.0)) @ vectors.T + along[:, None] * along
        shift = floor / 2 + 10 * RIDGE * largest(values)
    hessian.flat[:: n + 1] += shift
    return hessian


def _sparse_convex_hessian(problem: Subproblem, z: Array, floor: float) -> Matrix:
    """For large problems: the diagonal is raised until it dominates, and an operator becomes its norm."""
    model = problem.model
    hessian, shift = model.taylor_hessian(z), floor + model.p * model.shift(model.length(z))
    if hessian is not None and is_explicit(hessian):
        hessian = sp.csr_array(hessian)
        return hessian + sp.diags_array(dominating_shifts(hessian) + shift)
    if hessian is not None:
        shift += estimated_norm(lambda v: hessian @ v, np.cos(np.arange(model.n) ** 2.0))
    return shift * sp.eye_array(model.n, format="csr")
