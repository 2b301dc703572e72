"""A third-order correction of a quadratic model's step, from the last two Hessians.

Along a curved valley, or toward a singular minimiser, each step is nearly parallel to the last, and the third
derivative T is known in that direction for free. The step s gains −½ (H + μI)⁻¹ T[s, s] on its face, which
is Chebyshev's method with damping. It is still judged against the decrement that it had before.
"""

from dataclasses import replace

import numpy as np

from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.face_step import face_spectrum
from iarqp_con.subproblems.steps.step import Step

LEAST_COSINE = 0.3
LARGEST_SHARE = 0.7
"""The correction is at most this share of the step."""
DAMPING = 100.0
"""μ, in units of the step's own shift. Along flat directions the correction would be mostly error."""


def remember(run: Run, state: State, old: Derivatives, new: Derivatives | None, d: Array) -> None:
    """Keeps T[d] and T[d, d] at the new point. The second, by Hermite's formula, is exact for a quartic."""
    state.last_change = state.last_bend = None
    applies = run.constants.is_adaptive and run.feasibility.is_small and not state.point.set.cones
    if not applies or new is None or new.hessian is None or old.hessian is None:
        return
    if not (new.higher or new.error(2) or old.error(2)):
        change = new.hessian - old.hessian
        if change.any():
            state.last_change = change
            state.last_bend = 6 * (old.gradient - new.gradient + new.hessian @ d) - 2 * change @ d


def corrected(state: State, problem: Subproblem, step: Step) -> Step:
    model, point = problem.model, step.point
    bend = _third_derivative(state, step.s[: model.n])
    face = problem.feasibility.dense_face(point)
    spectrum = None if bend is None or not face.basis.shape[1] else face_spectrum(problem, point, face)
    if bend is None or spectrum is None:
        return step
    values, axes = spectrum
    damped = np.maximum(values, 0.0) + DAMPING * model.shift(step.length)
    correction = axes @ (-0.5 * (bend @ axes[: model.n]) / damped)
    share = LARGEST_SHARE * step.length / norm(correction[: model.n]) if correction.any() else 0.0
    if not share > 0 or (share < 1 and correction @ step.s < 0.9 * norm(correction) * norm(step.s)):
        return step
    share = min(1.0, share, point.longest(correction, face.rows))
    moved = problem.feasibility.admit(point.z + share * correction)
    if moved is None:
        return step
    s = moved.z - model.centre
    return replace(step, point=moved, s=s, length=norm(s[: model.n]))


def _third_derivative(state: State, s: Array) -> Array | None:
    """T[s, s], by splitting s along the last step. Variables weigh as much as their curvature changed."""
    if state.last_move is None or state.last_change is None or state.last_bend is None:
        return None
    d, weights = state.last_move[: len(s)], np.abs(state.last_change).sum(axis=1)
    dual = weights * d
    squared, overlap = float(dual @ d), float(dual @ s)
    if overlap * overlap <= LEAST_COSINE**2 * squared * float(s @ (weights * s)):
        return None
    along = overlap / squared
    across = s - along * d
    turned = state.last_change @ across
    return along * along * state.last_bend + 2 * along * turned + float(across @ turned) / squared * dual
