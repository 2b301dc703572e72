"""The curvature of a model on a face of cones, from the inertia of one sparse factorisation."""

from dataclasses import replace

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.sparse.contacts import contact
from iarqp_con.subproblems.steps.sparse.newton import Newton
from iarqp_con.tolerances import TINY_ROOT

SWEEPS = 30  # of inverse iteration, whose shift is within a factor of 4 of the least eigenvalue


def downward_direction(
    problem: Subproblem, current: Candidate, is_held: Array, flat: float, least: float, inside: float
) -> Array | None:
    """A direction on the face where the Lagrangian's curvature is below ``flat``; None if there is none.

    The face has the bounds and rows that are held, and the cones whose multipliers are above ``least`` and
    whose slacks are below ``inside``. Raises LinAlgError if the factorisation tells nothing.
    """
    point, n = current.point, problem.model.n
    newton = Newton(replace(problem, model=replace(problem.model, sigma=TINY_ROOT)), current, {}, inside)
    frames = [
        contact(frame, point.z, dual, inside / max(least, TINY_ROOT), inside).frame
        for frame, dual in zip(newton.frames, current.duals.cones, strict=True)
    ]
    stiffness = np.where(is_held, np.inf, 0.0)
    stiffness[:n] -= flat
    if not newton.factorise(point, current.duals.rows, stiffness, frames):
        raise np.linalg.LinAlgError
    if not newton.damping:
        return None
    d = np.random.default_rng(0).standard_normal(point.set.size) * ~is_held[: point.set.size]
    for _ in range(SWEEPS):
        d = newton.solve(d / norm(d), np.empty(0))[0]
    return d * ~is_held[: point.set.size]
