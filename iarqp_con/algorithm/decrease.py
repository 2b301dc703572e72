"""The relative decrease test, which no linear change of the variables and no unit of f can alter."""

from dataclasses import dataclass
from math import inf

import numpy as np

from iarqp_con.algorithm.constants import COARSEST, CRAWL, FELT, MARGINAL, PASSED, REMNANT, SHORT_MOVE
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.run import Strategy
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import EPS, any_of
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.options import DEFAULT_TOLERANCE
from iarqp_con.tolerances import ROUNDING


@dataclass
class DecreaseTest(Strategy):
    met_value: float = 0.0
    """|f| where φ₁ first met the tolerance."""
    vanished: float = 0.0
    """What counts as zero, if f has come down to that."""
    tested_value: float = inf
    promise: float = 0.0
    """f where the Newton decrement was last measured, and that decrement if it was significant."""
    is_untested: bool = False
    """Whether an evaluation has failed since, so that the promise may hold for all that the values say."""
    has_restarted: bool = False
    """Whether the run began again from another point. It does so once, since that may be uphill."""
    measured_at: int = 0
    """The iteration at which the curvature was last measured."""
    crawl_value: float = inf
    crawled: int = 0
    """From where, and for how long, an f that has all but vanished has hardly fallen."""

    def note(self, iterate: Iterate, largest: float, scale: Scale | None = None) -> None:
        """Takes an iterate that is within the tolerance.

        An f that tends to zero has no share that is negligible. It has vanished once the last digits of x
        outweigh it, or once it is ε² of what it was when the tolerance was met.
        """
        value, x = abs(iterate.total), iterate.point.z[: iterate.taylor.n]
        self.met_value = self.met_value or value
        terms, is_slow = 0.0, value > (1 - COARSEST) * self.crawl_value
        diagonal = iterate.run.oracle.diagonal(iterate.derivatives)
        if value < REMNANT * largest:
            terms = largest if diagonal is None else float(abs(diagonal).dot(x * x))
        least = max(ROUNDING**2 * terms, _widened(EPS, iterate) ** 2 * self.met_value)
        if scale is not None:  # where f is linear, it keeps the rounding of the longest step
            slopes, moves = abs(iterate.derivatives.gradient), ROUNDING * scale.sizes
            if diagonal is not None:
                slopes = slopes * (abs(diagonal) * moves <= FELT * slopes)
            least = max(least, float(slopes.dot(moves)))
        self.vanished = least if value <= least else 0.0
        if is_slow and value < REMNANT * terms:
            self.crawled += 1
        else:
            self.crawl_value, self.crawled = value, 0

    @property
    def is_crawling(self) -> bool:
        """Whether f has all but vanished, beside its largest and its present terms, and then hardly falls."""
        return self.crawled >= CRAWL

    def threshold(self, iterate: Iterate, scale: Scale, share: float) -> float:
        """The decrease that is negligible: this share of f as it is now, or what its values cannot show."""
        return max(iterate.allowance, _widened(share, iterate) * scale.level(iterate.total), self.vanished)

    def is_due(self, iterate: Iterate, scale: Scale) -> bool:
        """Whether the Newton decrement may tell more than it last did. A promise holds while it pays."""
        if self.is_crawling:
            return False
        gain, threshold = self.tested_value - iterate.total, self.threshold(iterate, scale, PASSED)
        return gain > threshold or (gain > iterate.resolution and self.is_owed(threshold))

    def is_owed(self, threshold: float) -> bool:
        """Whether the last Newton step promised more than rough curvature explains."""
        return self.promise > MARGINAL / PASSED * threshold

    def measure(self, iterate: Iterate, scale: Scale, newton: Proposal) -> bool:
        """Whether Newton's step promises a significant decrease. If errors may explain it, one call tells."""
        threshold, sure = (
            self.threshold(iterate, scale, PASSED),
            newton.decrement - iterate.derivatives.blur(newton.s),
        )
        if not iterate.run.options.maxiter:  # with no run behind it, a value near zero is no yardstick
            is_long = any_of(abs(newton.s) > SHORT_MOVE * np.maximum(abs(iterate.point.z), 1.0))
            return is_long and sure > threshold
        self.tested_value, self.promise, self.is_untested = iterate.total, sure * (sure > threshold), False
        return newton.decrement > threshold

    def may_hide(self, iterate: Iterate, scale: Scale) -> bool:
        """Whether slopes as large as the gradient's errors would lead to a significant decrease."""
        if (spread := iterate.derivatives.spread) is None:
            return False
        move = scale.lengths * np.minimum(1.0, spread * scale.lengths / scale.size)
        return 0.5 * float(spread @ move) > max(MARGINAL * scale.size, self.threshold(iterate, scale, PASSED))


def _widened(share: float, iterate: Iterate) -> float:
    """For a tol above the default. One below it changes nothing, so that it never ends a run sooner."""
    return min(COARSEST, share * max(1.0, iterate.run.tolerance / DEFAULT_TOLERANCE) ** 3)
