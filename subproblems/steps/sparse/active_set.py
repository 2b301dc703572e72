"""Newton's method on a face of bounds and rows, which changes many of them at once."""

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.geometry.first_order import residual, upper_bound
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.sparse.central_path import margins
from iarqp_con.subproblems.steps.sparse.newton import Newton

ROUNDS = 12  # about what the central path costs
SHRINKING = 0.7  # the changes to the face must fall by this factor in two rounds
DOUBT = 1e-13  # a multiplier's wrong sign counts above this, relative to the gradient's largest entry


def judge(problem: Subproblem, point: Point, duals: Duals) -> Candidate:
    """By these multipliers alone, which needs no factorisation."""
    left = residual(point, problem.model.gradient(point.z), duals)
    return Candidate(point, duals, left, upper_bound(point, left))


def _shortfall(newton: Newton, point: Point, sides: Array) -> Array:
    """How far each row of the face has to move, to end within its side by the margin."""
    margin = margins(newton, point)
    return np.where(sides > 0, point.above - margin, np.where(sides < 0, point.below + margin, 0.0))


def admit(newton: Newton, point: Point, duals: Duals, sides: Array) -> Candidate | None:
    """The factors at hand remove what these rows have drifted, which spares the set a factorisation."""
    problem, free = newton.problem, (point.set.lower < point.z) & (point.z < point.set.upper)
    for _ in range(3):
        shortfall = _shortfall(newton, point, sides)
        if (np.abs(shortfall) <= 2 * MARGIN * point.terms).all():
            break
        point = problem.feasibility.point(point.z + free * newton.solve(0 * point.z, shortfall)[0])
    admitted = problem.feasibility.admit(point.z)
    return None if admitted is None else judge(problem, admitted, duals)


def on_face(newton: Newton, point: Point, y: Array, face: Array) -> Candidate | None:
    """Every broken side joins the face, and every one that pulls leaves it. None unless that settles soon.

    ``face`` is 1 or −1 for each bound and row that is held on its upper or lower side.
    """
    problem, model, size = newton.problem, newton.model, point.set.size
    lower, upper = point.set.lower, point.set.upper
    equal = np.append(lower == upper, point.below == point.above)
    face, counts, phi = np.where(equal, 1.0, face), [np.inf, np.inf], np.inf
    for _ in range(ROUNDS):
        bounds, rows = face[:size], face[size:]
        z = np.where(bounds > 0, upper, np.where(bounds < 0, lower, point.z))
        point, y = problem.feasibility.point(z), y * (rows != 0)
        if problem.is_late or not newton.factorise(
            point, y, np.where(face != 0, np.inf, 0.0), may_damp=False
        ):
            return None
        force = -(model.gradient(z) + point.matrix.T @ y) * (bounds == 0)
        d, change = newton.solve(force, _shortfall(newton, point, rows))
        share = newton.trusted_share(z, d, abs(float(force @ d)))
        point, y = (
            problem.feasibility.point(z + share * d * (bounds == 0)),
            (y + share * change) * (rows != 0),
        )
        gradient = model.gradient(point.z)
        pressure = np.append(-(gradient + point.matrix.T @ y), y * point.lengths) * face
        broken = np.append(
            1.0 * (point.z > upper) - (point.z < lower), 1.0 * (point.above < 0) - (point.below > 0)
        )
        leaving = (pressure < -DOUBT * np.abs(gradient).max()) & ~equal
        last, face = face, np.where(face != 0, face * ~leaving, broken)
        count = int(np.count_nonzero(face != last))
        if not np.isfinite(norm(point.z) + norm(point.above[point.linear :])):
            return None
        if not (broken * (last == 0)).any():
            duals = Duals(point.signed(y))
            before, phi = phi, judge(problem, point, duals).phi
            if phi <= problem.goal(point.z) or (not count and share == 1 and phi > 0.5 * before):
                return admit(newton, point, duals, last[size:])
        if count > SHRINKING * max(counts[-2:]) + 1:
            return None
        counts.append(count)
    return None
