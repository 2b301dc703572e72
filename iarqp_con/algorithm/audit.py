"""Catches a gradient that the values contradict.

Steps cost nothing to watch. Only when they raise a suspicion are a few more values spent to settle it.
"""

from dataclasses import dataclass
from math import inf, isfinite

from iarqp_con.algorithm.iterate import RETREAT, Iterate, Trial, error_of
from iarqp_con.algorithm.run import Concern
from iarqp_con.arrays import Array, norm

CLEAR = 1e4  # an error counts once it is this many times the error of the values
ALIKE = 0.8  # two rates within this factor are the same
MINOR = 1e-2  # an error in the slope, relative to φ₁, that a run can bear
SHORTEST, LONGEST = 1e-6, 1e-2  # the first probe, relative to the suspect step
ENOUGH = 3  # suspicions in a row


@dataclass
class Audit(Concern):
    suspect: Array | None = None
    suspect_rate: float = 0.0
    suspicions: int = 0
    """A displacement along which values and gradient disagreed, by how much, and how many have in a row."""

    def tell(self, trial: Trial) -> None:
        """Compares the change in value with what the derivatives at the step's ends allow."""
        iterate, step, run = trial.iterate, trial.step, trial.iterate.run
        is_predicted = isfinite(trial.decrease) and step.length and step.solver != RETREAT
        if run.oracle.is_random or not run.oracle.order or not is_predicted:
            return
        error, weight = _oddness(trial)
        if error <= CLEAR * iterate.allowance:
            return
        if weight and error > 10 * min(run.constants.tolerances[0], MINOR * iterate.here.phi) * step.length:
            self.suspect, self.suspect_rate = -step.s if trial.accepted else step.s, error / step.length
            self.suspicions += weight
        elif trial.accepted:
            self.suspect, self.suspicions = None, 0

    def settle_if_due(self, iterate: Iterate, iteration: int) -> str:
        if self.suspicions < ENOUGH:
            return ""
        self.suspicions = -iteration  # after a false alarm, wait as long again
        return self.settle(iterate)

    def settle(self, iterate: Iterate) -> str:
        """Says how the values contradict the gradient along the suspect step, or nothing if they do not.

        An error in the gradient gives the same error in the slope over every short distance. Curvature and
        noise do not.
        """
        d, self.suspect, taylor, run = self.suspect, None, iterate.taylor, iterate.run
        if d is None:
            return ""
        z, errors, slopes = iterate.point.z, [], []
        rate = max(abs(float(taylor.slope @ d)) / norm(d), 10 * run.constants.tolerances[0])
        rate = min(rate, self.suspect_rate)
        share = min(LONGEST, max(SHORTEST, CLEAR * iterate.allowance / (rate * norm(d))))
        for factor in (1, 4, 16):
            probe = run.feasibility.admit(z + share * factor * d)
            if probe is None or not (length := norm(probe.z - z)):
                return ""
            change = run.oracle.value(probe.z) - iterate.value
            found = (change + run.auxiliary_cost(probe.z) - run.auxiliary_cost(z)) / length
            claimed = -taylor.decrement(probe.z) / length
            errors.append(found - claimed)
            least = max(0.1 * rate, 20 * iterate.allowance / length)
            if not (
                change and abs(errors[-1]) > least and abs(errors[-1] - errors[0]) < 0.1 * abs(errors[0])
            ):
                return ""
            slopes.append(abs(found))
        if slopes[-1] < 0.5 * slopes[0]:  # the point is a singular one, as 0 is for a square root
            return ""
        return (
            f"Along a step that was tried, the values have slope {found:.3g} and the gradient {claimed:.3g}."
        )


def _oddness(trial: Trial) -> tuple[float, int]:
    """The error in the value, and how many suspicions it is worth."""
    step, old, new, last = trial.step, trial.iterate.derivatives, trial.derivatives, trial.rejected
    if new is None:  # an error of first order shrinks only as fast as the step
        if last is None or not step.length < ALIKE * last.step_norm:
            return trial.error, 0
        before = error_of(last) / last.step_norm
        return trial.error, int(ALIKE * before < trial.error / step.length < before / ALIKE)
    s = step.s[: len(new.gradient)]  # the trapezoid rule errs by a twelfth of the change in curvature
    bend = float((new.gradient - old.gradient) @ s)
    error = abs(trial.decrease + float(trial.iterate.taylor.slope @ step.s) + 0.5 * bend)
    expected, is_cheap = 0.2 * abs(bend), trial.iterate.run.feasibility.is_small
    if old.hessian is not None and new.hessian is not None and old.error(2) < inf and is_cheap:
        first, second = float(s @ (old.hessian @ s)), float(s @ (new.hessian @ s))
        expected = min(abs(first - bend) + abs(second - bend), 0.1 * expected + abs(second - first))
    return error, (error > expected) + (error > max(10 * expected, 0.5 * abs(trial.decrease)))
