"""Stall detection, and the estimate of the noise that steps reveal."""

from dataclasses import dataclass
from math import inf

from iarqp_con.algorithm.constants import (
    FELT,
    GAIN,
    HOPELESS,
    NOISE_OF_LARGEST,
    NOISE_OF_VALUE,
    PATIENCE,
    SHRUNK,
)
from iarqp_con.algorithm.iterate import Iterate, Trial, error_of
from iarqp_con.algorithm.run import Strategy


@dataclass
class StallMonitor(Strategy):
    rejections: int = 0
    """How many steps in a row were rejected."""
    idle: int = 0
    """How many iterations have passed with steps below the resolution of the values, and no gain in φ₁."""
    least_phi: float = inf
    noise: float = 0.0
    largest_value: float = 0.0

    def tell(self, trial: Trial) -> None:
        iterate, step = trial.iterate, trial.step
        is_noise = not trial.decrease > 0 and self._is_new_noise(trial)
        if is_noise:
            self.noise = trial.error
        elif trial.decrease and trial.error < FELT * self.noise:  # so that error was the model's
            self.noise = 0.0
        is_negligible = step.decrement <= iterate.resolution + 2 * is_noise * self.noise
        if trial.accepted and not is_negligible:
            self.idle, self.least_phi = 0, inf
        elif iterate.here.phi < GAIN * self.least_phi:
            self.idle, self.least_phi = 0, iterate.here.phi
        elif is_negligible or self.rejections > HOPELESS:
            self.idle += 1
        self.rejections = 0 if trial.accepted else self.rejections + 1
        if trial.accepted and abs(trial.value + step.cost) > self.largest_value:
            self.largest_value = abs(trial.value + step.cost)

    def reset(self) -> None:
        self.rejections, self.idle, self.least_phi = 0, 0, inf

    def has_stalled(self, iterate: Iterate, iterations: int) -> bool:
        """A run that has converged slowly and linearly also sets its new lows in φ₁ seldom."""
        is_slow = iterate.converges_linearly and not iterate.run.is_random
        return self.idle > max(patience(iterate), is_slow * iterations // 8)

    def _is_new_noise(self, trial: Trial) -> bool:
        """Whether a step shows a small error in the values that does not shrink with the step."""
        iterate, last = trial.iterate, trial.rejected
        most = max(NOISE_OF_VALUE * abs(iterate.value), NOISE_OF_LARGEST * self.largest_value)
        if iterate.run.is_random or not self.noise < trial.error <= most:
            return False
        if trial.accepted and trial.decrease == 0:
            return trial.step.decrement > iterate.resolution
        if trial.decrease == 0 or last is None or not iterate.run.oracle.order:
            return trial.decrease == 0  # differences measure their own noise
        shrunk = trial.step.length / (last.step_norm or inf)
        return 0 < shrunk < SHRUNK and trial.error > shrunk**0.5 * error_of(last)


def patience(iterate: Iterate) -> int:
    """A draw, or an estimated Hessian, needs more tries."""
    return PATIENCE * (5 if iterate.run.is_random else 3 if iterate.is_estimated else 1)
