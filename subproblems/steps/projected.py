"""The tuned path for large sets with a cheap projection. It needs only products with the Hessian.

Projected gradient steps find a face, and conjugate gradients, which are the Lanczos process, work on it.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from iarqp_con.arrays import Array, is_explicit, norm
from iarqp_con.memory import TooLarge
from iarqp_con.operators import add
from iarqp_con.subproblems.backends.factors import symmetric_factors
from iarqp_con.subproblems.geometry.faces import Face
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import BoxProjector, cheap_projector
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import SUFFICIENT, Candidate, Subproblem, Unsuited
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.tolerances import TINY

Product = Callable[[Array], Array]
GRADIENT_STEPS = 4  # more of them change the face little, and cost as much as the Newton move
PATIENCE = 150  # conjugate gradients that need more iterations get a sparse factorisation to help them
FARTHEST = 1e3  # the longest move without curvature, relative to the point's scale
SETTLED = 1e-3  # the face is found once a step changes less than this share of the variables
RIDGE = 1e-10  # keeps the preconditioner's factorisation alive, relative to the Hessian's diagonal
LEAST_DIAGONAL = 1e-8  # of the diagonal preconditioner, relative to its largest entry


class Projected:
    name = "projection"

    def accepts(self, problem: Subproblem) -> bool:
        return not problem.feasibility.is_small and cheap_projector(problem.feasibility.set) is not None

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        model, feasibility = problem.model, problem.feasibility
        projector = cheap_projector(start.set)
        assert projector is not None
        current, idle = problem.assess(start), 0
        for attempt in range(200):
            if idle >= 2 or problem.is_finished(current, idle > 0) or problem.is_late:
                break
            if model.memory.is_stiff and _can_factorise(problem) and (feasibility.is_medium or attempt >= 12):
                raise Unsuited
            value = model.value(current.point.z)
            before, z = current, current.point.z
            if not start.set.is_whole_space or idle or model.hessian is None:  # or there is no face to find
                z = _gradient_steps(model, projector, current)
                current = problem.assess(feasibility.point(z))
            if current.phi > problem.goal(z):
                d = _newton_move(problem, current)
                if current.point.count:  # the rows' correction must not lift a variable off its bound
                    v = current.left.vector
                    d -= np.sign(v) * np.abs(d).max() * (v * current.point.sides()[0] < 0)
                z = _projected_search(model, projector, z, d)
                current = problem.assess(feasibility.point(z))
            if problem.is_spent(value, z):
                break
            idle = idle + 1 if problem.has_idled(before, value, current) else 0
        point = (feasibility.admit(current.point.z) or start) if start.count else current.point
        return current if np.array_equal(point.z, current.point.z) else problem.assess(point, current.duals)


def _can_factorise(problem: Subproblem) -> bool:
    hessian = problem.model.hessian
    return sp.issparse(hessian) or (problem.feasibility.is_medium and isinstance(hessian, np.ndarray))


def _gradient_steps(model: Model, projector: BoxProjector, current: Candidate) -> Array:
    """Barzilai–Borwein steps, for as long as they keep changing the face."""
    z, v, convex_set = current.point.z, current.left.vector, projector.set
    lower, upper = convex_set.lower, convex_set.upper
    is_flat = (convex_set.row_lower == convex_set.row_upper).all() and not convex_set.curved
    normal = v - model.gradient(z) if is_flat else 0.0  # the projection would only have to remove it
    downhill = v * (((z > lower) | (v < 0)) & ((z < upper) | (v > 0)))
    size = norm(downhill)
    if not size:
        return z
    curvature = abs(downhill @ _hessian_product(model, current.point, current.duals)(downhill)) / size**2
    share = min(model.reach(size), size / max(curvature, TINY), FARTHEST * current.point.scale) / size
    held, gradient = (z <= lower) | (z >= upper), model.gradient(z)
    for _ in range(GRADIENT_STEPS):
        moved = _projected_search(model, projector, z, -share * (gradient + normal))
        before, held = held, (moved <= lower) | (moved >= upper)
        if np.count_nonzero(before != held) <= SETTLED * len(z):
            return moved
        step, z, last, gradient = moved - z, moved, gradient, model.gradient(moved)
        bend = float(step @ (gradient - last))
        share = float(step @ step) / bend if bend > 0 else 2 * share
    return z


def _projected_search(model: Model, projector: BoxProjector, z: Array, d: Array) -> Array:
    value, gradient, level = model.value(z), model.gradient(z), None
    failures = 0
    for _ in range(25):
        trial = projector(z + d)
        failures += trial is None
        if failures > 2:
            raise Unsuited
        if trial is not None:
            excess = model.value(trial) - value - SUFFICIENT * min(0.0, float(gradient @ (trial - z)))
            if excess <= 0 or excess <= (level := level or model.noise(trial)):
                return trial
        d = d / 3
    return z


def _hessian_product(model: Model, point: Point, duals: Duals) -> Product:
    hessian, curvature = model.taylor_hessian(point.z), point.curvature(duals)
    if curvature is not None:
        hessian = curvature if hessian is None else add(hessian, curvature)
    shift, vector = model.regulariser_hessian(point.z)
    is_shared = not is_explicit(hessian)  # an operator may keep the array that it returns

    def product(v: Array) -> Array:
        result = shift * v if hessian is None else daxpy(v, np.array(hessian @ v, copy=is_shared), a=shift)
        return daxpy(vector, result, a=float(vector @ v))

    return product


def _newton_move(problem: Subproblem, current: Candidate) -> Array:
    """Truncated conjugate gradients on the face, which leave along any negative curvature that they meet."""
    model, point = problem.model, current.point
    face, product = problem.feasibility.face(point), _hessian_product(model, point, current.duals)
    r = -face.tangent(current.left.vector)
    size, d = norm(r), np.zeros(len(r))
    if not size:
        return d
    target = max(0.5 * problem.goal(point.z), 0.1 * size if problem.forcing else 0.01 * size)
    reach = min(model.reach(size) + model.length(point.z), FARTHEST * point.scale * len(r) ** 0.5)
    precondition = _preconditioner(model, point, face)
    y = precondition(r)
    direction, ry = y.copy(), float(r @ y)
    for iteration in range(10 * PATIENCE):
        bent = product(direction)
        curvature, length = float(direction @ bent), norm(direction)
        if curvature * reach <= ry * length:
            extra = ry / abs(curvature) if curvature else np.inf
            return d + direction * min(reach / length, max(extra, norm(d) / length))
        d = daxpy(direction, d, a=ry / curvature)
        r = daxpy(face.tangent(bent), r, a=-ry / curvature)
        if norm(r) <= target or (iteration % 8 == 7 and _overshoots(point, d)):
            break
        if iteration == PATIENCE and not model.memory.is_stiff and _can_factorise(problem):
            model.memory.is_stiff = True
            break
        y, previous = precondition(r), ry
        ry = float(r @ y)
        if not ry > 0:
            break
        direction *= ry / previous
        direction += y
    return d


def _overshoots(point: Point, d: Array) -> bool:
    """Whether the bounds would cut off so much of the move that refining it further is wasted."""
    z = point.z + d
    return norm(z - np.minimum(np.maximum(z, point.set.lower), point.set.upper)) > 0.1 * norm(d)


def _preconditioner(model: Model, point: Point, face: Face) -> Product:
    """The diagonal; or, once that has proved too weak, the factors of the Hessian on the face."""
    hessian, shift = model.hessian, model.shift(model.length(point.z))
    if hessian is None or not is_explicit(hessian):
        return np.asarray
    if model.memory.diagonal is None:
        model.memory.diagonal = np.abs(hessian.diagonal())
    diagonal = model.memory.diagonal + shift
    if model.memory.is_stiff:
        free = face.free.nonzero()[0]
        matrix = hessian[free][:, free] + sp.diags_array(shift + RIDGE * diagonal[free])
        rows = sp.csr_array(point.matrix[face.rows])[:, free]
        border = -RIDGE / max(float(diagonal.mean()), TINY) * sp.eye_array(rows.shape[0])
        try:
            factors = symmetric_factors(sp.block_array([[matrix, rows.T], [rows, border]]))
        except (np.linalg.LinAlgError, TooLarge):
            factors = None
        if factors is not None and np.count_nonzero(factors.U.diagonal() < 0) == rows.shape[0]:

            def solve(r: Array) -> Array:
                y = np.zeros(len(r))
                y[free] = factors.solve(np.concatenate([r[free], np.zeros(rows.shape[0])]))[: len(free)]
                return face.tangent(y)

            return solve
    diagonal = np.maximum(diagonal, LEAST_DIAGONAL * diagonal.max() + TINY)
    if diagonal.max() <= 10 * diagonal.min():
        return np.asarray
    return lambda r: face.tangent(r / diagonal)
