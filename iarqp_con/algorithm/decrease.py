"""The relative decrease test, which no linear change of the variables and no unit of f can alter."""

from dataclasses import dataclass
from math import inf

import numpy as np

from iarqp_con.algorithm.constants import COARSEST, CRAWL, MARGINAL, PASSED, REMNANT, SHORT_MOVE
from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.run import Strategy
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import EPS
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.options import DEFAULT_TOLERANCE


@dataclass
class DecreaseTest(Strategy):
    met_value: float = 0.0
    """|f| where φ₁ first met the tolerance."""
    tested_value: float = inf
    promise: float = 0.0
    """f where the Newton decrement was last measured, and that decrement if it was significant."""
    is_untested: bool = False
    """Whether an evaluation has failed since, so that the promise may hold for all that the values say."""
    measured_at: int = 0
    """The iteration at which the curvature was last measured."""
    crawl_value: float = inf
    crawled: int = 0
    """From where, and for how long, an f that has all but vanished has hardly fallen."""

    def note(self, iterate: Iterate, largest: float) -> None:
        """Takes an iterate that is within the tolerance."""
        value, x = abs(iterate.total), iterate.point.z[: iterate.taylor.n]
        self.met_value = self.met_value or value
        if (1 - COARSEST) * self.crawl_value < value < REMNANT * largest:
            diagonal = iterate.run.oracle.diagonal(iterate.derivatives)
            self.crawled += diagonal is None or value < REMNANT * float(abs(diagonal) @ (x * x))
        else:
            self.crawl_value, self.crawled = value, 0

    @property
    def is_crawling(self) -> bool:
        """Whether f has all but vanished, beside its largest and its present terms, and then hardly falls."""
        return self.crawled >= CRAWL

    def threshold(self, iterate: Iterate, scale: Scale, share: float) -> float:
        """The decrease that is negligible: this share of f as it is now, or what its values cannot show.

        An f that tends to zero would never pass, so it is followed only to ε² of its size where tol was met.
        """
        wider = max(1.0, iterate.run.tolerance / DEFAULT_TOLERANCE) ** 3
        level = scale.level(iterate.total)
        vanished = min(COARSEST, wider * EPS) ** 2
        return max(iterate.allowance, min(COARSEST, wider * share) * level, vanished * self.met_value)

    def is_due(self, iterate: Iterate, scale: Scale) -> bool:
        """Whether the Newton decrement may tell more than it last did. A promise holds while it pays."""
        if self.is_crawling:
            return False
        gain, threshold = self.tested_value - iterate.total, self.threshold(iterate, scale, PASSED)
        return gain > threshold or (
            gain > iterate.resolution and self.promise > MARGINAL / PASSED * threshold
        )

    def measure(self, iterate: Iterate, scale: Scale, newton: Proposal) -> bool:
        """Whether Newton's step promises a significant decrease, beyond the gradient's error."""
        decrement = newton.decrement - iterate.derivatives.blur(newton.s)
        is_significant = decrement > self.threshold(iterate, scale, PASSED)
        if not iterate.run.options.maxiter:  # with no run behind it, a value near zero is no yardstick
            is_significant &= bool((abs(newton.s) > SHORT_MOVE * np.maximum(abs(iterate.point.z), 1.0)).any())
        self.tested_value, self.promise, self.is_untested = iterate.total, decrement * is_significant, False
        return is_significant

    def may_hide(self, iterate: Iterate, scale: Scale) -> bool:
        """Whether slopes as large as the gradient's errors would lead to a significant decrease."""
        if (spread := iterate.derivatives.spread) is None:
            return False
        move = scale.lengths * np.minimum(1.0, spread * scale.lengths / scale.size)
        return 0.5 * float(spread @ move) > max(MARGINAL * scale.size, self.threshold(iterate, scale, PASSED))
