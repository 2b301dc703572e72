"""Newton's method on a face of bounds, rows and small cones, which changes many of them at once."""

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.backends.saddle_point import TooDense
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.sparse.central_path import margins
from iarqp_con.subproblems.steps.sparse.contacts import Contact, contact
from iarqp_con.subproblems.steps.sparse.newton import Newton, can_factorise

ROUNDS = 12  # about what the central path costs
SHRINKING = 0.7  # the changes to the face must fall by this factor in two rounds
SETTLING = 1e-3  # after a move of this share of the step, only cones without a multiplier change face
DOUBT = 1e-13  # a multiplier's wrong sign counts above this, relative to the gradient's largest entry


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
    return None if admitted is None else problem.judge(admitted, duals)


def by_frames(problem: Subproblem, point: Point, duals: Duals) -> Candidate | None:
    """Finishes a conic solver's answer on the face that its multipliers point to."""
    if not can_factorise(problem):
        return None
    start = problem.judge(point, duals)
    if not start.phi < np.inf:
        return None
    newton = Newton(problem, start, {}, np.inf)
    pull = np.append(-start.left.vector, duals.rows * point.lengths**2) * (newton.move / newton.force)
    below, above = point.limits()
    try:
        return on_face(newton, point, duals, 1.0 * (pull > above) - (pull < below))
    except (TooDense, np.linalg.LinAlgError):
        return None


def on_face(newton: Newton, point: Point, duals: Duals, face: Array) -> Candidate | None:
    """Every broken side joins the face, and every one that pulls leaves it. None unless that settles soon.

    ``face`` is 1 or −1 for each bound and row that is held on its upper or lower side.
    """
    problem, size = newton.problem, point.set.size
    equal = np.append(point.set.lower == point.set.upper, point.below == point.above)
    face, counts, phi, y = np.where(equal, 1.0, face), [np.inf, np.inf], np.inf, duals.rows
    pairs = zip(newton.frames, duals.cones, strict=True)
    cones = [contact(frame, point.z, dual, newton.move / newton.force) for frame, dual in pairs]
    for _ in range(ROUNDS):
        if problem.is_late or (moved := _move(newton, point, y, face, cones)) is None:
            return None
        z, (point, y, share, count) = point.z, moved
        duals = Duals(point.signed(y), tuple(cone.dual() for cone in cones))
        left = newton.left(point, y, duals.cones)
        pressure = np.append(-left, y * point.lengths) * face
        below, above = point.limits()
        broken = 1.0 * (above < 0) - (below > 0)
        leaving = (pressure < -DOUBT * np.abs(newton.model.gradient(point.z)).max()) & ~equal
        last, face = face, np.where(face != 0, face * ~leaving, broken)
        count += int(np.count_nonzero(face != last))
        if not np.isfinite(norm(point.z) + norm(point.above[point.linear :]) + norm(left)):
            return None
        if not (broken * (last == 0)).any() and all(cone.is_inside(point.z) for cone in cones):
            before, phi = phi, newton.phi(point, duals)
            if phi <= problem.goal(point.z) or (not count and share == 1 and phi > 0.5 * before):
                return admit(newton, point, duals, last[size:])
        is_settling = norm(point.z - z) <= SETTLING * norm(point.z - newton.model.centre)
        if count > SHRINKING * max(counts[-2:]) + 1 and not (is_settling and cones):
            return None
        counts.append(count)
    return None


def _move(
    newton: Newton, point: Point, y: Array, face: Array, cones: list[Contact]
) -> tuple[Point, Array, float, int] | None:
    """The next point and multipliers, the share of Newton's move taken, and the cones that changed face."""
    feasibility, (bounds, rows) = newton.problem.feasibility, np.split(face, [point.set.size])
    z = np.where(bounds > 0, point.set.upper, np.where(bounds < 0, point.set.lower, point.z))
    point, y, frames = feasibility.point(z), y * (rows != 0), [cone.frame for cone in cones]
    if not newton.factorise(point, y, np.where(face != 0, np.inf, 0.0), frames, may_damp=False):
        return None
    force = (sum(cone.force() for cone in cones) - newton.left(point, y)) * (bounds == 0)
    shortfalls = [_shortfall(newton, point, rows), *(cone.shortfall(z) for cone in cones)]
    d, change = newton.solve(force, np.concatenate(shortfalls))
    d *= bounds == 0
    share = min([newton.trusted_share(z, d, abs(float(force @ d))), *(cone.longest(d) for cone in cones)])
    change, *parts = np.split(share * change, np.cumsum([len(part) for part in shortfalls])[:-1])
    point = feasibility.point(z + share * d)
    count = sum(cone.take(point.z, part) for cone, part in zip(cones, parts, strict=True))
    return point, (y + change) * (rows != 0), share, count
