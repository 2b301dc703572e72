"""Newton's method on the last step's face; and where that fails, the central path to a new one."""

from dataclasses import replace

import numpy as np

from iarqp_con.subproblems.backends.saddle_point import SaddlePoint, TooDense
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import is_tangled
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Subproblem, Unsuited
from iarqp_con.subproblems.steps.sparse.active_set import admit, on_face
from iarqp_con.subproblems.steps.sparse.central_path import CentralPath
from iarqp_con.subproblems.steps.sparse.newton import Newton, can_factorise

SPREADS = (1.0, 1e-2)  # of the path's start: the second stays in the start's own basin, if the first did not
ROUNDS = 80  # of the path: several times what it needs when it works
STEADY = 2e-3  # the path has shown the face once an iteration changes less than this share of it
LEAST_GAP = 1e-3  # that the path aims for, relative to the goal for φ₁
STALE = 4  # iterations in which neither φ₁ nor the gap halves, once the gap is no longer what is left
BEGUN = 0.1  # until φ₁ has fallen to this share of the first, a slow path is not stale
RETRY = 0.01  # a face is tried again once the gap is this share of that at the last try
MANY = 24  # cones, from which arrays beat a loop over them even in a small set
WIDE = 150  # variables, from which one conic solve with a dense Hessian costs more than the whole path
THIN = 20  # entries for each variable
LONGER = 10.0  # a step is expected to be at most this many times the last


class Sparse:
    name = "sparse"

    def __init__(self) -> None:
        self._systems: dict[int, SaddlePoint] = {}
        self._length, self._is_on_face = np.inf, True

    def accepts(self, problem: Subproblem) -> bool:
        convex_set = problem.feasibility.set
        pieces = sum(cones.count for cones in convex_set.cones)
        is_dear = pieces >= MANY or (convex_set.size > WIDE and (pieces > 0 or _is_thin(problem)))
        return (is_dear or not problem.feasibility.is_small) and can_factorise(problem)

    def minimise(self, problem: Subproblem, start: Point, duals: Duals | None) -> Candidate:
        current = problem.assess(start, duals)
        if problem.is_finished(current, False) or not current.phi < np.inf:
            return current
        ball = problem.feasibility.ball
        expected = LONGER * self._length if ball is None else ball[1]
        try:
            found = self._improve(Newton(problem, current, self._systems, expected), current)
        except TooDense:
            raise Unsuited from None
        if not problem.is_search:
            self._length = problem.model.length(found.point.z) or self._length
        return found

    def _improve(self, newton: Newton, current: Candidate) -> Candidate:
        problem, start, found = newton.problem, current.point, None
        for spread in (0.0, *SPREADS) if self._is_on_face else SPREADS:
            if spread:
                found = self._along_path(newton, CentralPath(newton, current, spread))
            else:
                found = on_face(newton, start, current.duals, np.sign(np.concatenate(start.sides())))
            if found is not None and problem.is_no_worse(found.point, start):
                return found
            if found is not None:  # the start may be the minimiser, and have lacked only these multipliers
                current = min(current, problem.judge(start, found.duals), key=lambda c: c.phi)
                if problem.is_finished(current, True):
                    break
        return current

    def _along_path(self, newton: Newton, path: CentralPath) -> Candidate | None:
        problem, model, face = newton.problem, newton.model, path.face()
        best, least = (path.point, path.duals), newton.phi(path.point, path.duals)
        self._is_on_face, stale, tried, first = False, 0, np.inf, least
        equalities, goal, share = 1.0 * path.equal[path.size :], problem.tolerance, LEAST_GAP
        for _ in range(ROUNDS):
            if problem.is_late or stale >= STALE or not path.advance(share * goal):
                break
            point, duals, gap, last, face = path.point, path.duals, path.gap, face, path.face()
            z, phi = point.z, newton.phi(point, duals)
            goal = goal if problem.is_search else problem.goal(z) or problem.tolerance  # z may be outside
            share = min(LEAST_GAP, 0.1 * gap / phi) if phi > goal else share  # φ₁ may be many times the gap
            length, decrease = model.length(z), -model.value(z)
            is_idle = phi > 0.5 * least and gap < 0.1 * phi and not newton.damping and least < BEGUN * first
            stale = stale + 1 if is_idle and path.gain <= model.noise(z) + gap else 0
            if phi < least or not stale:
                best, least = (point, duals), phi
            rest = path.gain / (1.0 if newton.damping else path.shares[0])
            is_spent = length > LONG and gap + rest <= problem.forcing * decrease  # a new model gains more
            is_done = phi <= goal or is_spent or (length > problem.longest and decrease > 0)
            changes = np.count_nonzero(face != last)
            is_steady = changes <= STEADY * np.count_nonzero(face) and not newton.damping
            if is_steady and (is_done or stale) and gap < RETRY * tried:
                exact, tried = on_face(newton, point, replace(duals, rows=path.y), face), gap
                if exact is not None:
                    self._is_on_face = True
                    return exact
            is_inside = is_done and path.is_inside()
            if is_done and not is_inside and path.shares[0] == 1 and problem.feasibility.learn_hull(point):
                break  # sides that have no slack anywhere stay broken, even by a whole move
            found = admit(newton, point, duals, equalities) if is_inside else None
            if found is not None and (
                found.phi <= goal or (length > LONG and -model.value(found.point.z) > 0.5 * decrease)
            ):
                return found
        admitted = problem.feasibility.admit(best[0].z)
        return None if admitted is None else problem.judge(admitted, best[1])


def _is_thin(problem: Subproblem) -> bool:
    """Whether the data are sparse, with curved or tangled rows, which cost a dense step many programmes."""
    convex_set = problem.feasibility.set
    if not (convex_set.curved or convex_set.size > convex_set.n or is_tangled(convex_set)):
        return False
    matrices = [convex_set.rows, *(block.factor for block in convex_set.quadratics)]
    return sum((matrix != 0).sum() for matrix in matrices) <= THIN * convex_set.size
