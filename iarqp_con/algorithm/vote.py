"""Stopping with derivatives that are right only by chance: independent draws vote on the point."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.algorithm.constants import ATTEMPTS, LEAD_TO_GO_ON
from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.inexact import lead_needed
from iarqp_con.result import Bracket
from iarqp_con.subproblems.proofs.certificate import Certificate

Ballot = tuple[Certificate, Derivatives]


@dataclass
class Vote(Strategy):
    votes: int = 0

    def hold(self, run: Run, draw: Callable[[], Ballot | None], is_last: bool) -> Ballot | None:
        """Draws until passes lead by k, or failures lead. The ``is_last`` vote of a run needs k either way.

        Bad draws ever lead by k with a chance of at most ((1 − p*)/p*)^k. The m-th vote of a run may spend
        1/(m(m + 1)) of the risk, and these shares add up to one.
        """
        if run.oracle.probability == 1:
            return draw()
        self.votes += 1
        needed = lead_needed(run.oracle.probability, run.options.risk / (self.votes * (self.votes + 1)))
        passes: list[Ballot] = []
        failures: list[Ballot] = []
        while -(needed if is_last else LEAD_TO_GO_ON) < len(passes) - len(failures) < needed:
            ballot = next(filter(None, (draw() for _ in range(ATTEMPTS))), None)
            if ballot is None or ballot[0].is_cut_short:
                return ballot
            (passes if ballot[0].is_stationary and not ballot[0].is_refuted else failures).append(ballot)
        return _joined(max(passes, failures, key=len))


def _joined(ballots: list[Ballot]) -> Ballot:
    """The most typical draw, with brackets that hold if any one of the draws was good."""
    gradients = np.array([derivatives.gradient for _, derivatives in ballots])
    certificate, derivatives = ballots[np.abs(gradients - np.median(gradients, axis=0)).sum(axis=1).argmin()]
    by_order = zip(*(certificate.brackets for certificate, _ in ballots), strict=False)
    brackets = list(map(_widest, by_order))
    return replace(certificate, brackets=brackets + certificate.brackets[len(brackets) :]), derivatives


def _widest(brackets: tuple[Bracket, ...]) -> Bracket:
    """The weakest upper bound, and the weakest lower bound that every draw supports at that radius."""
    high = max(brackets, key=lambda bracket: bracket.upper / bracket.threshold)
    low = min(brackets, key=lambda bracket: bracket.lower)
    if any(bracket.delta != high.delta for bracket in brackets):
        return replace(high, lower=0.0, direction=np.zeros_like(high.direction))
    return replace(high, lower=low.lower, direction=low.direction)
