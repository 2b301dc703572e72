"""Corrections of a step, from what is already known or for one value each.

A corrected step is still judged against the decrement that it had before.
"""

from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from iarqp_con.algorithm.constants import (
    ALIGNED,
    CORRECTIONS,
    DAMPING,
    EXTENSIONS,
    FARTHEST,
    GOOD_ENOUGH,
    LARGEST_SHARE,
    LEAST_COSINE,
    RECOVERED,
    WORTH_A_VALUE,
)
from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Curvature
from iarqp_con.subproblems.steps.candidate import Subproblem
from iarqp_con.subproblems.steps.step import Step, face_solve


@dataclass
class Chebyshev(Strategy):
    """A third-order correction of a quadratic model's step, from the last two Hessians.

    Along a curved valley, or toward a singular minimiser, each step is nearly parallel to the last, and the
    third derivative T is known in that direction. The step s gains −½ (H + μI)⁻¹ T[s, s] on its face.
    """

    last_change: Array | None = None
    last_bend: Array | None = None
    """For the last accepted step d: T[d], and T[d, d], which by Hermite's formula is exact for a quartic."""

    @staticmethod
    def applies(run: Run) -> bool:
        return run.oracle.order >= 2 and _may_correct(run)

    def tell(self, trial: Trial) -> None:
        if not trial.accepted:
            return
        old, new, self.last_change = trial.iterate.derivatives, trial.derivatives, None
        if new is None or new.kind is not Curvature.SUPPLIED or new.error(2):
            return
        assert new.hessian is not None and old.hessian is not None
        if np.count_nonzero(change := new.hessian - old.hessian):
            d, self.last_change = trial.step.s[: len(change)], change
            self.last_bend = 6 * (old.gradient - new.gradient + new.hessian.dot(d)) - 2 * change.dot(d)

    def corrected(self, iterate: Iterate, last_move: Array | None, problem: Subproblem, step: Step) -> Step:
        """The step is in the scaled variables."""
        n, units = iterate.taylor.n, iterate.scaling.units[: iterate.taylor.n]
        if last_move is None or step.decrement <= iterate.resolution:
            return step
        if (third := self._third_derivative(step.s[:n] * units, last_move[:n], units)) is None:
            return step
        if (d := face_solve(problem, step, 0.5 * third * units, DAMPING)) is None:
            return step
        share = LARGEST_SHARE * step.length / (norm(d[:n]) or np.inf)
        if not share > 0 or (share < 1 and d @ step.s < ALIGNED * norm(d) * norm(step.s)):
            return step
        return _moved(problem, step, min(1.0, share) * d) or step

    def _third_derivative(self, s: Array, d: Array, units: Array) -> Array | None:
        """T[s, s], by splitting s along the last step. Variables weigh as much as their curvature changed."""
        assert self.last_change is not None and self.last_bend is not None
        weights = abs(self.last_change).dot(units) / units
        dual = weights * d
        squared, overlap = float(dual.dot(d)), float(dual.dot(s))
        if overlap * overlap <= LEAST_COSINE**2 * squared * float(s.dot(weights * s)):
            return None
        along = overlap / squared
        across = s - along * d
        turned = self.last_change.dot(across)
        return (
            along * along * self.last_bend + 2 * along * turned + float(across.dot(turned)) / squared * dual
        )


def _may_correct(run: Run) -> bool:
    feasibility, constants = run.feasibility, run.constants
    return (
        constants.is_adaptive
        and constants.p == 2
        and feasibility.has_dense_steps
        and not feasibility.set.cones
    )


def _moved(problem: Subproblem, step: Step, d: Array) -> Step | None:
    """As far along d as the constraints that are not active allow."""
    point = step.point
    if not point.set.is_whole_space:
        d = d * min(1.0, point.longest(d, point.active()[1] if point.count else None))
    if (end := problem.feasibility.admit(point.z + d)) is None:
        return None
    s = end.z - problem.model.centre
    return Step(end, step.duals, s, norm(s[: problem.model.n]), step.decrement, step.solver)


def second_order_correction(iterate: Iterate, step: Proposal, value: float) -> tuple[Proposal, float]:
    """Of a sum of squares: the best of the step and its corrections, with the oracle's value there.

    In a curved valley the residuals at the trial point miss their linear prediction. The same model, solved
    once more for that miss, leads back to the valley's floor for one value, where a new Jacobian costs n.
    The Jacobian has changed on the way, so later corrections are sized as in Anderson's mixing.
    """
    run, scaling, n, first, best = iterate.run, iterate.scaling, iterate.taylor.n, step, (step, value)
    if not (_falls_short(iterate, step, value) and _may_correct(run)) or iterate.point.set.cost is not None:
        return best
    problem = Subproblem(iterate.model.with_sigma(step.sigma), scaling.feasibility, 0.0)
    before: tuple[Array, Array, Array] | None = None
    for _ in range(CORRECTIONS):
        if not (shortfall := _falls_short(iterate, step, value)):
            break
        if (defect := run.oracle.defect(iterate.point.z, first.point.z, step.point.z)) is None:
            break
        d = face_solve(problem, step.scaled, slope := defect * scaling.units[:n])
        if d is None or -0.5 * float(slope @ d[:n]) < RECOVERED * shortfall:
            break
        move = d if before is None else _mixed(step.scaled.point.z, d, slope, *before)
        if not norm(move[:n]) <= first.scaled.length or (moved := _moved(problem, step.scaled, move)) is None:
            break
        trial = scaling.invert(replace(moved, length=first.scaled.length), iterate.point, step.sigma)
        found = run.oracle.value(trial.point.z)
        if not (found < value or (before is None and isfinite(found))):  # the first may overshoot
            break
        before, step, value = (step.scaled.point.z, d, slope), trial, found
        if value < best[1]:
            best = step, value
    return best


def _falls_short(iterate: Iterate, step: Proposal, value: float) -> float:
    """The promise that the step has not kept, if it is much of that promise or most of what is left of f."""
    shortfall = step.decrement - (iterate.value - value)
    least = min((1 - GOOD_ENOUGH) * step.decrement, GOOD_ENOUGH * value)
    return shortfall if shortfall > max(least, WORTH_A_VALUE * iterate.resolution) else 0.0


def _mixed(y: Array, d: Array, slope: Array, old_y: Array, old_d: Array, old_slope: Array) -> Array:
    """The correction from the point between the last two at which it is least, in the model's norm."""
    change, n = slope - old_slope, len(slope)
    size = float(change @ (d - old_d)[:n])
    return d - float(change @ d[:n]) / size * (y - old_y + d - old_d) if size < 0 else d


def along_the_line(trial: Trial) -> bool:
    """From values alone: moves the trial to where the parabola along its step is least, if f is lower there.

    That is tried if it promises as much for one value as the step gained for each of its n + 1.
    """
    iterate, step, decrease, t = trial.iterate, trial.step, trial.decrease, 1.0
    run, point = iterate.run, iterate.point
    slope = -float(iterate.taylor.slope.dot(step.s))
    if not (run.constants.is_adaptive and slope > 0 and point.set.cost is None):
        return False
    for _ in range(EXTENSIONS):
        curvature = 2 * (slope * t - decrease) / t**2
        goal = min(FARTHEST * t, slope / curvature) if curvature > 0 else FARTHEST * t
        worthwhile = decrease * (1 + 1 / (iterate.taylor.n + 1))
        if goal > 1 and goal * (slope - 0.5 * curvature * goal) >= worthwhile:
            goal = min(goal, 1 + step.point.longest(step.s, np.flatnonzero(step.point.sides()[1] == 2)))
        if goal * (slope - 0.5 * curvature * goal) < worthwhile:
            break
        if decrease < WORTH_A_VALUE * (iterate.allowance + iterate.derivatives.blur(step.s)):
            break
        end = run.feasibility.admit(point.z + goal * step.s)
        if end is None or not iterate.value - (value := run.oracle.value(end.z)) > decrease:
            break
        t, decrease = goal, iterate.value - value
        scaled = replace(step.scaled, length=step.scaled.length * t)
        trial.step = replace(step, point=end, s=end.z - point.z, length=step.length * t, scaled=scaled)
        trial.value, trial.decrease, trial.rho = value, decrease, GOOD_ENOUGH
    return t != 1
