"""The objective as the loop sees it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import inf, isfinite, isnan, nan
from time import monotonic
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import Halt
from iarqp_con.objectives.accuracy import Exact
from iarqp_con.objectives.estimation.curvature import Tangent
from iarqp_con.objectives.estimation.samples import Samples
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.result import Status

SAME_VALUE = 1e-9  # two values this close, relative to their size, come from the same function
SECOND_CHANCES = 8
"""An evaluation that once succeeded, and now fails, may be failing at random. It is tried this often."""


@dataclass
class Counts:
    """Real calls to the user's functions. Hessian products and higher derivatives count in ``nhev``."""

    nfev: int = 0
    njev: int = 0
    nhev: int = 0

    maxfev = inf
    deadline = inf
    precision = 0.0
    """The relative spacing of the user's gradients, if they are coarser than doubles."""
    silent = np.empty(0, int)
    """The variables for which every gradient that the user wrote by hand has been exactly zero."""
    has_gradients = False
    fault = ""
    """A sentence that names the entry at which the first evaluation to fail did so, if that is known."""

    def __post_init__(self) -> None:
        self.samples = Samples()

    def note_fault(self, fault: str) -> None:
        self.fault = self.fault or fault

    def note(self, gradient: Array, precision: float = 0.0) -> Array:
        if not self.has_gradients:
            self.has_gradients, self.silent = True, np.arange(len(gradient))
        if self.silent.size:
            self.silent = self.silent[gradient[self.silent] == 0]
        if precision > self.precision:
            self.precision = precision
        return gradient

    def spend(self, values: int) -> None:
        """Counts calls for values that are about to be made, unless they would pass ``maxfev``."""
        if self.nfev + values > self.maxfev:
            raise Halt(Status.EVALUATION_LIMIT)
        self.nfev += values

    def check_time(self) -> None:
        """For work of many calls, such as a finite difference, which the loop cannot interrupt."""
        if monotonic() > self.deadline:
            raise Halt(Status.TIME_LIMIT)


class Oracle(ABC):
    """Values and derivatives of the function to minimise.

    Points are the set's z; the function depends on z[:n] alone, and derivatives are with respect to those.
    A failed evaluation is NaN for a value and None for derivatives.
    """

    counts: Counts
    order: int
    """The highest order of derivative that is supplied rather than estimated."""
    schedule: type[Exact] = Exact
    """The kind of oracle, with the accuracies to ask of it."""
    probability: float = 1.0
    """The chance that the result of ``conclusive`` is as accurate as it says."""
    noise: float = 0.0
    """The absolute error in values that no accuracy removes, beyond double rounding, if any was measured."""
    is_sum_of_squares: bool = False
    is_random: bool = False
    """Whether derivatives are drawn afresh, and values depend on the accuracy asked."""
    quasi_newton: Any = None
    """What learns its Hessian, if that is not supplied. A warm start hands its matrix on."""
    sample: Any = None
    """The ``NestedSum`` behind this oracle, if it is a sum on a sample that grows."""

    @abstractmethod
    def value(self, z: Array, accuracy: float = 0.0) -> float:
        """f(z), within ``accuracy``. An exact oracle ignores the accuracy."""

    @abstractmethod
    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        """Step 1: orders 1 to ``degree``, with one accuracy for each."""

    def values(self, points: Array, accuracy: float) -> list[float]:
        """The value at each point, in any order of evaluation."""
        values, is_timed = list[float](), self.counts.deadline < inf
        for z in points:
            if is_timed:
                self.counts.check_time()
            values += [self.value(z, accuracy)]
        return values

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        """Step 3: f(z) and f(trial). ``known`` is f(z) if the loop has it to this accuracy."""
        return self.value(z, accuracy) if known is None else known, self.value(trial, accuracy)

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        """Derivatives up to ``order`` that a certificate can rest on, where ``working`` came from Step 1.

        These are ``working`` itself when exact, the full sum for a sample, careful differences in place of
        cheap ones, and one more independent draw of a random oracle.
        """
        return working

    def diagonal(self, working: Derivatives) -> Array | None:
        """What the Hessian's diagonal is known to be, for the natural lengths; None if nothing is."""
        hessian: Matrix = working.hessian
        return hessian.diagonal() if hasattr(hessian, "diagonal") else None

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        """Takes the natural lengths for its estimates. ``working`` comes back, perhaps with a new matrix."""
        return working

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        """With a Hessian that can bear the test of a success on a face, where ``working`` has an estimate."""
        return working

    def revised(self, z: Array, working: Derivatives) -> Derivatives:
        """After a rejected step: the same object, or what its value has shown to be a better estimate."""
        return working

    def defect(self, z: Array, planned: Array, reached: Array) -> Array | None:
        """What the value at ``reached`` adds to the model's gradient at ``planned``, if it tells anything."""
        return None

    def shortcut(self, z: Array) -> tuple[Array, float] | None:
        """A lower point with its value, if the objective's structure shows one beyond a step's reach."""
        return None

    def gram(self) -> Matrix | None:
        """Of a sum of squares, the latest JᵀJ. It is not learnt, so it can bear the rounding floor."""
        return None

    def fit(self, z: Array) -> Any:
        """What a least-squares result keeps of this point; None for any other objective."""
        return None

    def caveat(self) -> str:
        """What a certificate from this oracle rests on, as a sentence for the result's message."""
        return ""

    def snapshot(self) -> dict[str, Array]:
        """Whatever a resumed run needs in order to repeat this one, as plain arrays."""
        return {}

    def restore(self, snapshot: dict[str, Array]) -> None:  # noqa: B027 (most oracles keep no state)
        """Undo ``snapshot``."""

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        """After ``restore``: whether one value shows this to be the function that gave ``value`` at z."""
        if isnan(value):
            return True
        values = (self.value(z, accuracy) for _ in range(SECOND_CHANCES))
        return agrees(next(filter(isfinite, values), nan), value, allowance + 2 * accuracy + 10 * self.noise)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        """After ``restore``: Step 1 at z as it was, with no estimate made again."""
        return self.derivatives(z, degree)


def agrees(found: float, saved: float, allowance: float) -> bool:
    return abs(found - saved) <= SAME_VALUE * abs(saved) + allowance
