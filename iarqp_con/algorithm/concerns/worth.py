"""The unit-free test: whether a fall is worth having. And the restart that follows if one is promised."""

from dataclasses import dataclass
from math import inf
from typing import NamedTuple

import numpy as np

from iarqp_con.algorithm.concerns.lengths import Lengths
from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.run import Concern
from iarqp_con.arrays import EPS, Array
from iarqp_con.options import DEFAULT_TOLERANCE
from iarqp_con.subproblems.steps.step import Step


class Negligible(NamedTuple):
    fall: float
    """Relative to |f| now."""
    of_length: float
    of_size: float
    """A move, relative to each variable's natural length and to its size."""

    def widened(self, tolerance: float) -> "Negligible":
        """For a tol above the default."""
        factor = max(1.0, tolerance / DEFAULT_TOLERANCE)
        return Negligible(
            *(
                min(COARSEST, share)
                for share in (self.fall * factor**3, self.of_length * factor, self.of_size * factor)
            )
        )


AIMED = Negligible(1e-13, 1e-5, 1e-7)  # where a run stops stepping
GUESSED = Negligible(1e-15, 1e-6, 1e-8)  # the same with a gradient, whose guessed Hessian may understate both
PASSED = Negligible(1e-9, 3e-4, 3e-6)  # what a fresh model may promise at a success, since models differ
VANISHING = 0.25  # a fall of this share of |f| leads to a zero, where |f| is no yardstick for lengths
COARSEST = 1e-2  # no tol widens a share beyond this
REMNANT, CRAWL = 1e-14, 12  # under this share of the largest |f|, so many iterations must gain COARSEST
RENEWALS = 3  # promises in a row that steps may fail to keep
MARGINAL = 1e-7  # a promise under this share of f's size gets only one try, since rough curvature makes such
VANISHED = EPS * EPS  # of |f| when tol was first met: what is left of a tail such as that of exp(−x)
SIGNIFICANT, FINER = 1e-8, 1e-4
"""A fall of this share of a sum of squares is a move that shows beside the error bars, however short it is
beside the variables. Such a move is negligible only if it is shorter still, by this factor."""


@dataclass
class Worth(Concern):
    met_value: float = 0.0
    restart_z: Array | None = None
    restart_value: float = inf
    was_promising: bool = False
    """Where the run last started afresh, and whether its model then promised a fall worth having."""
    is_untested: bool = False
    """Whether an evaluation has failed since, so that the promise may hold for all that the values say."""
    broken: int = 0
    """How many promises in a row have brought nothing worth having."""
    measured_at: int = 0
    """The iteration at which a long run last measured its curvature."""

    is_remnant: bool = False
    crawl_value: float = inf
    crawled: int = 0
    """Whether f has all but vanished; and from where, and for how long, it has then hardly fallen."""

    def note(self, iterate: Iterate, largest: float) -> None:
        value = abs(iterate.total)
        self.is_remnant = value < REMNANT * largest
        if iterate.is_within_tolerance and self.is_remnant and value > (1 - COARSEST) * self.crawl_value:
            self.crawled += 1
        else:
            self.crawl_value, self.crawled = value, 0
        if iterate.is_within_tolerance and not self.met_value:
            self.met_value = abs(iterate.total)

    def tell(self, trial: Trial) -> None:
        self.is_untested |= trial.has_failed

    def of(
        self, iterate: Iterate, lengths: Lengths, fall: float, move: Array, limits: Negligible = AIMED
    ) -> bool:
        """Whether this fall, over this move, is worth having."""
        run, sizes, natural = iterate.run, lengths.sizes, lengths.overall
        if sizes is None or natural is None or fall <= iterate.allowance or self.crawled >= CRAWL:
            return False
        if limits is AIMED and run.oracle.order and iterate.derivatives.error(2) == inf:
            limits = GUESSED
        if fall < VANISHING * abs(iterate.total) and not self.is_remnant:
            natural = lengths.scale.lengths * min(1.0, abs(iterate.total) / lengths.size) ** 0.5
        limits = limits.widened(run.constants.tolerances[0])
        level = min(abs(iterate.total), lengths.swing or inf)
        if fall <= max(limits.fall * level, VANISHED * self.met_value):
            return False
        least = np.minimum(limits.of_length * natural, limits.of_size * np.where(sizes > 0, sizes, inf))
        if run.oracle.is_sum_of_squares and fall > max(SIGNIFICANT, limits.fall) * abs(iterate.total):
            least = FINER * least
        if not run.options.maxiter:  # with no run behind it, a value near zero has only its unit for a size
            least = limits.of_size * np.maximum(sizes, 1.0)
        return bool((np.abs(move[: len(least)]) > least).any())

    def has_restarted(self, iterate: Iterate, lengths: Lengths) -> bool:
        """Whether a new start would only repeat the last. A promise holds until it fails at its own point."""
        if self.restart_z is None or self._has_gained(iterate, lengths):
            return False
        is_renewed = self.was_promising and self.broken < RENEWALS
        return not is_renewed or np.array_equal(iterate.point.z, self.restart_z)

    def is_blurred(self, iterate: Iterate, lengths: Lengths, step: Step) -> bool:
        """Whether the error of differences may be all that hides a fall worth having."""
        blur = iterate.derivatives.blur(step.s)
        return blur > step.decrement / 2 and self.of(iterate, lengths, step.decrement, step.s, PASSED)

    def may_hide(self, iterate: Iterate, lengths: Lengths) -> bool:
        """Whether slopes as large as the gradient's errors would lead to a fall worth having."""
        spread, scale = iterate.derivatives.spread, lengths.scale
        if spread is None:
            return False
        move = scale.lengths * np.minimum(1.0, spread * scale.lengths / scale.size)
        fall = 0.5 * float(spread @ move)
        return fall > MARGINAL * scale.size and self.of(iterate, lengths, fall, move, PASSED)

    def restart(self, iterate: Iterate, lengths: Lengths, step: Step) -> None:
        """``step`` is that of a fresh model."""
        self.broken = 0 if self.restart_z is None or self._has_gained(iterate, lengths) else self.broken + 1
        self.restart_z, self.restart_value, self.is_untested = iterate.point.z, iterate.total, False
        fall = step.decrement - iterate.derivatives.blur(step.s)
        self.was_promising = self.of(iterate, lengths, fall, step.s, PASSED)
        if fall < MARGINAL * min(abs(iterate.total), lengths.size):
            self.broken = RENEWALS

    def _has_gained(self, iterate: Iterate, lengths: Lengths) -> bool:
        fall, move = self.restart_value - iterate.total, iterate.point.z - self.restart_z
        return self.of(iterate, lengths, fall, move, PASSED)
