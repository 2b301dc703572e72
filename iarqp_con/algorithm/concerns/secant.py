"""A third-order correction of a quadratic model's step, from the last two Hessians.

Along a curved valley, or toward a singular minimiser, each step is nearly parallel to the last, and the third
derivative T is known in that direction for free. The step s gains −½ (H + μI)⁻¹ T[s, s] on its face, which
is Chebyshev's method with damping. It is still judged against the decrement that it had before.
"""

from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.algorithm.iterate import Trial
from iarqp_con.algorithm.run import Concern
from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.face_step import face_spectrum
from iarqp_con.subproblems.steps.step import Step

LEAST_COSINE = 0.3  # between the step and the last one, for T to be known along it
LARGEST_SHARE, ALIGNED = 0.7, 0.9  # of the step; a longer correction is cut if this is its cosine, or dropped
DAMPING = 100.0  # μ over the step's own shift: along flat directions the correction would be mostly error


@dataclass
class Secant(Concern):
    last_move: Array | None = None
    last_change: Array | None = None
    last_bend: Array | None = None
    """The last accepted step d, T[d], and T[d, d], which by Hermite's formula is exact for a quartic."""

    def tell(self, trial: Trial) -> None:
        if not trial.accepted:
            return
        run, old, new = trial.iterate.run, trial.iterate.derivatives, trial.derivatives
        self.last_move, self.last_change, self.last_bend = trial.step.s, None, None
        applies = (
            run.constants.is_adaptive and run.feasibility.has_dense_steps and not run.feasibility.set.cones
        )
        if not applies or new is None or new.hessian is None or old.hessian is None:
            return
        if not (new.higher or new.error(2) or old.error(2)) and (change := new.hessian - old.hessian).any():
            d, self.last_change = trial.step.s[: len(change)], change
            self.last_bend = 6 * (old.gradient - new.gradient + new.hessian @ d) - 2 * change @ d

    def corrected(self, problem: Subproblem, step: Step, units: Array) -> Step:
        """The step is in these units."""
        model, point = problem.model, step.point
        if (bend := self._third_derivative(step.s[: model.n] * units, units)) is None:
            return step
        face = problem.feasibility.dense_face(point)
        if not face.basis.shape[1] or (spectrum := face_spectrum(problem, point, face)) is None:
            return step
        values, axes = spectrum
        damped = np.maximum(values, 0.0) + DAMPING * model.shift(step.length)
        correction = axes @ (-0.5 * ((bend * units) @ axes[: model.n]) / damped)
        share = LARGEST_SHARE * step.length / (norm(correction[: model.n]) or np.inf)
        if not share > 0 or (share < 1 and correction @ step.s < ALIGNED * norm(correction) * norm(step.s)):
            return step
        share = min(1.0, share, point.longest(correction, face.rows))
        moved = problem.feasibility.admit(point.z + share * correction)
        if moved is None:
            return step
        s = moved.z - model.centre
        return replace(step, point=moved, s=s, length=norm(s[: model.n]))

    def _third_derivative(self, s: Array, units: Array) -> Array | None:
        """T[s, s], by splitting s along the last step. Variables weigh as much as their curvature changed."""
        if self.last_move is None or self.last_change is None or self.last_bend is None:
            return None
        d, weights = self.last_move[: len(s)], np.abs(self.last_change) @ units / units
        dual = weights * d
        squared, overlap = float(dual @ d), float(dual @ s)
        if overlap * overlap <= LEAST_COSINE**2 * squared * float(s @ (weights * s)):
            return None
        along = overlap / squared
        across = s - along * d
        turned = self.last_change @ across
        return along * along * self.last_bend + 2 * along * turned + float(across @ turned) / squared * dual
