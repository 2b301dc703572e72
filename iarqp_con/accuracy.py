"""The accuracy to ask of random derivatives: as loose as Lemma 2.3 allows, and carried over from the last step."""

from math import factorial

from iarqp_con.state import Run, State
from iarqp_con.subproblems.step import Step


def first_accuracy(run: Run) -> tuple[float, ...]:
    return (run.constants.omega / 6,) * run.constants.p if run.oracle.is_random else ()


def stopping_accuracy(run: Run) -> tuple[float, ...]:
    """What a certificate can afford in each order."""
    constants = run.constants
    share = constants.omega if run.oracle.is_random else 0.1
    return tuple(
        share * tolerance / factorial(j) for j, tolerance in enumerate(constants.tolerances, start=1)
    )


def next_accuracy(run: Run, state: State, step: Step, accepted: bool) -> tuple[float, ...]:
    """ω ΔT / (6‖s‖^ℓ) for order ℓ, moving by a bounded factor so that one bad draw does little harm."""
    if not run.oracle.is_random:
        return ()
    constants = run.constants
    finest = constants.omega * run.options.theta * min(constants.tolerances) / 6
    wanted = []
    for order, last in enumerate(state.accuracy, start=1):
        ideal = constants.omega * step.decrement / (6 * step.length**order) if step.length else 0.0
        wanted.append(max(finest, last / 10, min(ideal, last * 2 if accepted else last)))
    return tuple(wanted)
