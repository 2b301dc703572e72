"""Step 2: a feasible step at which the model is a q-th order approximate minimiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import factorial

import numpy as np

from iarqp_con.arrays import Array, any_of, dense, largest, norm
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Subproblem
from iarqp_con.subproblems.steps.directions import WEAK, promising_directions, strong_sides
from iarqp_con.subproblems.steps.engines import minimise
from iarqp_con.subproblems.steps.face_step import face_spectrum, released
from iarqp_con.subproblems.steps.model import Model, Reading
from iarqp_con.tolerances import ROUNDING

FLAT = 1e-10  # negative curvature that a step ignores, relative to the Hessian's largest entry
UNRESOLVED = 1e-14  # the same where order 2 is asked for: only what an eigenvalue's rounding explains
LENGTHS = (1.0, 1e-3)  # of an escape, relative to the point's scale: the far one may leave a narrow cone
BLOCKED = 1e-9  # a direction is blocked if its projection keeps less than this share of it


@dataclass(slots=True)
class Step:
    point: Point
    duals: Duals
    s: Array
    """The displacement of all variables, auxiliary ones too."""
    length: float
    decrement: float
    solver: str


def find_step(
    problem: Subproblem,
    start: Point,
    duals: Duals | None,
    subsolver: str,
    tolerances: Sequence[float],
    witnesses: Sequence[Array] = (),
) -> Step:
    """``tolerances`` are θε_j for j = 1..q, and ``witnesses`` are displacements known to lead downhill.

    If no method passes the test, the step is the best descent found: the ratio test still guards it.
    """
    model = problem.model
    if trials := [point for d in witnesses if (point := _along(problem, start, d, 0.0, 1)) is not None]:
        start = min(trials, key=lambda point: model.value(point.z))
    current, solver = minimise(problem, start, duals, subsolver)
    for _ in range(10 + model.n):
        if (lower := _escape(problem, current, tolerances)) is None or problem.is_late:
            break
        current, solver = minimise(problem, lower, current.duals, subsolver)
    return describe(problem, current.point, current.duals, solver)


def describe(problem: Subproblem, point: Point, duals: Duals, solver: str) -> Step:
    at = problem.model.at(point.z)
    return Step(point, duals, at.step, at.length, at.decrement, solver)


def face_solve(problem: Subproblem, step: Step, slope: Array, damping: float = 1.0) -> Array | None:
    """−(H + damping·λ)⁻¹ slope on the step's face, with the step's shift λ and H's positive part.

    It is the step's answer to a change of slope in the user's variables. None at a vertex.
    """
    model, point = problem.model, step.point
    spectrum = face_spectrum(problem, point, problem.feasibility.dense_face(point, *point.active()))
    if spectrum is None:
        return None
    values, axes = spectrum
    shifted = np.maximum(values, 0.0) + damping * model.shift(step.length)
    return axes.dot(slope.dot(axes[: model.n]) / -shifted)


def _along(problem: Subproblem, point: Point, d: Array, tolerance: float, order: int) -> Point | None:
    """The longest of d, d/3, d/9, ... over which the model falls by more than tolerance · length^j / j!."""
    model = problem.model
    level = model.value(point.z) - model.noise(point.z)
    for _ in range(30):
        z = point.z + d
        goal = level - tolerance * norm(d[: model.n]) ** order / factorial(order)
        if model.value(z) < goal and (trial := problem.feasibility.admit(z)) and model.value(trial.z) < goal:
            return trial
        d = d / 3
    return None


def _has_spectrum_of(model: Model, free: Array, rows: Array) -> bool:
    face = None if model.memory.spectrum is None else model.memory.spectrum[0]
    return (
        face is not None and free.tobytes() == face.free.tobytes() and rows.tobytes() == face.rows.tobytes()
    )


def _is_strict_minimiser(model: Model, current: Candidate, at: Reading) -> bool:
    """Whether the spectrum that the step has left shows it, on a face whose multipliers are all strong."""
    if (spectrum := model.memory.spectrum) is None or spectrum[1][0] + at.shift <= 0:
        return False
    return spectrum[0].is_whole or _has_spectrum_of(model, *strong_sides(current, WEAK * norm(at.gradient)))


def _off_weak_sides(problem: Subproblem, current: Candidate, at: Reading) -> Point | None:
    """Along a small singular value, a fit can gain much where its multipliers are lost in rounding."""
    model, (free, rows) = problem.model, current.point.active()
    if not (rows.size or any_of(~free)):
        return None
    least = ROUNDING * (norm(model.slope) + largest(dense(model.hessian)) * at.length)
    strong = strong_sides(current, least)
    is_settled = _has_spectrum_of(model, free, rows) and _has_spectrum_of(model, *strong)
    return None if is_settled else released(problem, current.point, *strong)


def _escape(problem: Subproblem, current: Candidate, tolerances: Sequence[float]) -> Point | None:
    """A lower point of the model, reached along negative curvature or, above order 2, a flat direction.

    On cones and on large sets a search costs as much as the step, so it is left to the certificate, whose
    witness comes back here.
    """
    model, point, order = problem.model, current.point, 2 if len(tolerances) < 3 else len(tolerances)
    if model.hessian is None or point.set.cones:
        return None
    at = model.at(point.z)
    if model.root is not None and not model.higher:
        return _off_weak_sides(problem, current, at) if problem.feasibility.has_dense_steps else None
    if order == 2 and _is_strict_minimiser(model, current, at):
        return None
    is_rough = problem.forcing and at.length > LONG and not problem.is_finished(current, False)
    if is_rough or at.length > problem.longest or not problem.feasibility.has_dense_steps:
        return None
    hessian = model.dense_hessian(point.z)
    size = largest(hessian)
    flat = -FLAT * size if order == 2 else tolerances[1]
    if len(tolerances) > 1 and order == 2:
        flat = max(flat, -max(tolerances[1], UNRESOLVED * size))
    curvature = point.curvature(current.duals)
    lagrangian = hessian if curvature is None else hessian + dense(curvature)[: model.n, : model.n]
    if (order == 2 and not size) or cholesky(lagrangian, -flat) is not None:
        return None
    for direction in promising_directions(problem, current, hessian, flat):
        for length in LENGTHS:
            target = problem.feasibility.nearest((point.z + length * point.scale * direction)[: model.n])
            if target is None or norm(target.z - point.z) <= BLOCKED * length * point.scale:
                break
            tolerance = -flat if order == 2 else min(tolerances[1:])
            if lower := _along(problem, point, target.z - point.z, tolerance, order):
                return lower
    return None
