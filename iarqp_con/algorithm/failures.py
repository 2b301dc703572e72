"""Faces on which the objective keeps failing, as x log x does at 0.

A failure may be random, with the answer on that very face. So a face is avoided only after more than one
failure, and accepted steps wear the count down until the face is tried again.
"""

from dataclasses import dataclass

import numpy as np

from iarqp_con.algorithm.constants import BENT, FORGOTTEN, KEPT, MOST_STRIKES, NEAREST, PRESSED, REACHED, WEAR
from iarqp_con.algorithm.iterate import RETREAT, Iterate, Trial
from iarqp_con.algorithm.run import Strategy
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import EPS, Array, is_explicit
from iarqp_con.derivatives import Derivatives
from iarqp_con.subproblems.geometry.point import Point


@dataclass
class FailingFaces(Strategy):
    strikes: Array | None = None
    """Recent failed evaluations on each lower bound, on each upper bound, and last on any other face."""

    def tell(self, trial: Trial) -> bool:
        """Whether this trial's failure makes one more face avoided."""
        old = trial.iterate.point
        if trial.step.scaled.solver == RETREAT:
            self.strikes = self._struck(old, trial.step.point)
        if trial.has_failed:
            before = 0.0 if self.strikes is None else self.strikes
            self.strikes = self._struck(trial.step.point, old)
            return bool(((self.strikes > 1) & (before <= 1)).any())
        if trial.accepted and self.strikes is not None:
            # A bound that the point has all but reached has nothing to offer, and keeps its count.
            is_reached = np.append(_gaps(old) <= EPS * old.scale, False) & (self.strikes > 1)
            self.strikes = np.where(is_reached, self.strikes, WEAR * self.strikes)
            self.strikes = self.strikes if self.strikes.max() > FORGOTTEN else None
        return False

    def _struck(self, failed: Point, point: Point) -> Array:
        """The counts, with a failure against the faces of ``failed`` that ``point`` is off."""
        gaps, left = _gaps(point), _gaps(failed)
        elsewhere = bool(point.set.cones) or bool(((failed.sides()[1] != 0) & (point.sides()[1] == 0)).any())
        reached = np.append((left <= REACHED * gaps) & (left < gaps), elsewhere)
        before = np.zeros(len(reached)) if self.strikes is None else self.strikes
        return np.minimum(before + reached * (1 + (before > 0.5)), MOST_STRIKES)

    def allowed(self, iterate: Iterate) -> tuple[Array, Array] | None:
        """Tighter bounds, if any: short of the failing ones, and with no way out of a cusp.

        The curvature there promises a decrease away from the bound, where the values rise.
        """
        point, z = iterate.point, iterate.point.z
        cusps = self.cusps(point, iterate.derivatives)
        if self.strikes is None or (cusps is None and not (self.strikes[:-1] > 1).any()):
            return None
        gaps, least = _gaps(point), np.tile(np.maximum(NEAREST, 4 * EPS * np.abs(z)), 2)
        low, high = np.split(np.where(self.strikes[:-1] > 1, np.clip(least, KEPT * gaps, gaps), 0.0), 2)
        pressed = 0.0 if cusps is None else cusps * iterate.taylor.slope
        return (
            np.where(pressed < 0, z, np.minimum(point.set.lower + low, z)),
            np.where(pressed > 0, z, np.maximum(point.set.upper - high, z)),
        )

    def stop_short(self, iterate: Iterate, trial: Point) -> Point:
        """Of a failing face that is no bound."""
        if self.strikes is None or self.strikes[-1] <= 1:
            return trial
        return iterate.scaling.feasibility.admit(trial.z + KEPT * (iterate.origin.z - trial.z)) or trial

    def cusps(self, point: Point, derivatives: Derivatives) -> Array | None:
        """The variables pressed against a failing bound by a slope that grows without limit, as in √x at 0.

        A Taylor polynomial says nothing about moving them, and their true minimiser cannot be evaluated.
        """
        if self.strikes is None or derivatives.hessian is None or not is_explicit(derivatives.hessian):
            return None
        slope, n = derivatives.gradient, point.set.n
        slack = np.where(slope > 0, (point.z - point.set.lower)[:n], (point.set.upper - point.z)[:n])
        is_bent = -derivatives.hessian.diagonal() * slack > BENT * np.abs(slope)
        found = (slack <= PRESSED * point.scale) & is_bent
        return np.pad(found & (slope != 0), (0, point.set.size - n)) if found.any() else None


def _gaps(point: Point) -> Array:
    return np.concatenate([point.z - point.set.lower, point.set.upper - point.z])


def retreat(iterate: Iterate, sigma: float) -> Proposal | None:
    """A step a little way inside, for a run that is stuck on a face where the objective is singular.

    On the unit sphere, √(1 − x·x) has a value, and a curvature that confines the model's steps to rounding.
    """
    point, run = iterate.point, iterate.run
    if not (run.constants.is_adaptive and (point.set.cones or any(sides.any() for sides in point.sides()))):
        return None
    inward = run.feasibility.interior() - point.z
    if not iterate.taylor.slope @ inward < -run.tolerance:
        return None
    end = run.feasibility.admit(point.z + KEPT * inward)
    return None if end is None else iterate.step_to(end, iterate.allowance, sigma, RETREAT)
