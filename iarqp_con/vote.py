"""Stopping with derivatives that are right only by chance: independent draws vote on the point."""

from collections.abc import Callable

from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.inexact import lead_needed
from iarqp_con.state import Run, State
from iarqp_con.subproblems.certificate import Certificate

Ballot = tuple[Certificate, Derivatives]


def vote(run: Run, state: State, draw: Callable[[], Ballot | None]) -> Ballot | None:
    """Draws until passes or failures lead by k, and returns a draw of the winning side.

    Bad draws ever lead by k with a chance of at most ((1 − p*)/p*)^k. The m-th vote of a run may spend
    1/(m(m + 1)) of the risk, and these shares add up to one.
    """
    if run.oracle.probability == 1:
        return draw()
    state.votes += 1
    needed = lead_needed(run.oracle.probability, run.options.risk / (state.votes * (state.votes + 1)))
    passes: list[Ballot] = []
    failures: list[Ballot | None] = []
    while abs(len(passes) - len(failures)) < needed:
        ballot = draw()
        if ballot is not None and ballot[0].is_stationary and not ballot[0].is_refuted:
            passes.append(ballot)
        else:
            failures.append(ballot)
    if len(passes) > len(failures):
        return max(passes, key=lambda ballot: ballot[0].brackets[0].upper)
    failed = sorted(filter(None, failures), key=lambda ballot: ballot[0].brackets[0].upper)
    return failed[len(failed) // 2] if failed else None
