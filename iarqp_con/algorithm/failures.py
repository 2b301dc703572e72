"""Faces on which the objective keeps failing, as x log x does at 0.

A failure may be random, with the answer on that very face. So a face is avoided only after more than one
failure, and accepted steps wear the count down until the face is tried again.
"""

import numpy as np

from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import EPS, Array, is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point

KEPT = 0.03
"""The share of the distance to an avoided face that a step leaves."""
NEAREST = 1e-100
"""No step goes nearer than this to an avoided bound, where powers of the distance would underflow."""


def note_failure(state: State, trial: Point, point: Point) -> bool:
    """Counts a failure against the faces of ``trial`` that ``point`` is off. True if one is now avoided."""
    convex_set = point.set
    at_lower = (trial.z <= convex_set.lower + 1e-9 * (point.z - convex_set.lower)) & (trial.z < point.z)
    at_upper = (trial.z >= convex_set.upper - 1e-9 * (convex_set.upper - point.z)) & (trial.z > point.z)
    elsewhere = bool(convex_set.cones) or bool(((trial.sides()[1] != 0) & (point.sides()[1] == 0)).any())
    reached = np.concatenate([at_lower, at_upper, [elsewhere]])
    before = np.zeros(len(reached)) if state.strikes is None else state.strikes
    state.strikes = np.minimum(before + reached * (1 + (before > 0.5)), 4.0)
    return bool(((state.strikes > 1) & (before <= 1)).any())


def note_success(state: State) -> None:
    """A bound that the point has all but reached has nothing to offer, and keeps its count."""
    if state.strikes is not None:
        is_reached = np.append(_gaps(state.point) <= EPS * state.point.scale, False) & (state.strikes > 1)
        state.strikes = np.where(is_reached, state.strikes, 0.85 * state.strikes)
        state.strikes = state.strikes if state.strikes.max() > 0.05 else None


def _gaps(point: Point) -> Array:
    return np.concatenate([point.z - point.set.lower, point.set.upper - point.z])


def without_failing_bounds(run: Run, state: State) -> Feasibility:
    if state.strikes is None or not (state.strikes[:-1] > 1).any():
        return run.feasibility
    point, convex_set = state.point, state.point.set
    gaps, least = _gaps(point), np.tile(np.maximum(NEAREST, 4 * EPS * np.abs(point.z)), 2)
    low, high = np.split(np.where(state.strikes[:-1] > 1, np.clip(least, KEPT * gaps, gaps), 0.0), 2)
    return run.feasibility.narrowed(
        np.minimum(convex_set.lower + low, point.z), np.maximum(convex_set.upper - high, point.z)
    )


def cusps(state: State, derivatives: Derivatives) -> Array | None:
    """The variables pressed against a failing bound by a slope that grows without limit, as in √x at 0.

    A Taylor polynomial says nothing about moving them, and their true minimiser cannot be evaluated.
    """
    if state.strikes is None or derivatives.hessian is None or not is_explicit(derivatives.hessian):
        return None
    convex_set, z, slope, n = state.point.set, state.point.z, derivatives.gradient, state.point.set.n
    room = np.where(slope > 0, (z - convex_set.lower)[:n], (convex_set.upper - z)[:n])
    found = (room <= 1e-6 * state.point.scale) & (
        -derivatives.hessian.diagonal() * room > 1e-3 * np.abs(slope)
    )
    return (
        np.concatenate([found & (slope != 0), np.zeros(convex_set.size - n, bool)]) if found.any() else None
    )


def retreat(run: Run, state: State, slope: Array) -> Point | None:
    """A point a little way inside, for a run that is stuck on a face where the objective is singular.

    On the unit sphere, √(1 − x·x) has a value, and a curvature that confines the model's steps to rounding.
    """
    point = state.point
    if not (point.set.cones or any(sides.any() for sides in point.sides())):
        return None
    inward = run.feasibility.interior() - point.z
    if not slope @ inward < -run.constants.tolerances[0]:
        return None
    found = run.feasibility.admit(point.z + KEPT * inward)
    if found is not None:
        note_failure(state, point, found)
    return found


def short_of_failing_faces(run: Run, state: State, trial: Point) -> Point:
    if state.strikes is None or state.strikes[-1] <= 1:
        return trial
    return run.feasibility.admit(trial.z + KEPT * (state.point.z - trial.z)) or trial
