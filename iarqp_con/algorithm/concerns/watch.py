"""The watch on progress: rejections, idle iterations, and the noise that steps reveal."""

from dataclasses import dataclass, replace
from math import inf

from iarqp_con.algorithm.iterate import Trial, error_of
from iarqp_con.algorithm.run import Concern

NOISE_OF_VALUE = 1e-6  # the most that passes for noise, relative to |f| now
NOISE_OF_LARGEST = 1e-11  # and to the largest |f| so far
SHRUNK = 0.6  # a step this much shorter than the last tells a model's error, which shrinks, from noise
GAIN, SLOW_GAIN = 0.5, 0.9  # a new least φ₁, relative to the last; a large guess converges only linearly
HOPELESS = 60  # rejections in a row, after which no step counts as progress


@dataclass
class Watch(Concern):
    rejections: int = 0
    """How many steps in a row were rejected."""
    idle: int = 0
    """How many iterations have passed with steps below the resolution of the values, and no gain in φ₁."""
    least_phi: float = inf
    noise: float = 0.0
    largest_value: float = 0.0

    def is_new_noise(self, trial: Trial) -> bool:
        """Whether a step shows a small error in the values that does not shrink with the step."""
        most = max(NOISE_OF_VALUE * abs(trial.iterate.value), NOISE_OF_LARGEST * self.largest_value)
        if trial.iterate.run.oracle.is_random or not self.noise < trial.error <= most:
            return False
        if trial.accepted:
            return trial.decrease == 0 and not trial.iterate.is_negligible(trial.step)
        if trial.decrease == 0 or trial.rejected is None or not trial.iterate.run.oracle.order:
            return trial.decrease == 0  # differences measure their own noise
        shrunk = trial.step.length / (trial.rejected.step_norm or inf)
        return 0 < shrunk < SHRUNK and trial.error > shrunk**0.5 * error_of(trial.rejected)

    def start_afresh(self) -> None:
        self.rejections, self.idle, self.least_phi = 0, 0, inf

    def forget_noise(self) -> None:
        """A guessed Hessian's error can pass for noise. True noise will show again."""
        self.noise = 0.0

    def tell(self, trial: Trial) -> None:
        self.noise = trial.error if self.is_new_noise(trial) else self.noise
        iterate = replace(trial.iterate, noise=self.noise)
        is_negligible = iterate.is_negligible(trial.step)
        if trial.accepted and not is_negligible:
            self.idle, self.least_phi = 0, inf
        elif iterate.here.phi < (SLOW_GAIN if iterate.has_large_guess else GAIN) * self.least_phi:
            self.idle, self.least_phi = 0, iterate.here.phi
        elif is_negligible or self.rejections > HOPELESS:
            self.idle += 1
        self.rejections = 0 if trial.accepted else self.rejections + 1
        if trial.accepted:
            total = trial.value + iterate.run.auxiliary_cost(trial.step.point.z)
            self.largest_value = max(self.largest_value, abs(total))
