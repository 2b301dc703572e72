"""The accuracy to ask of random derivatives: as loose as Lemma 2.3 allows, going by the last step.

Each iteration draws once. Drawing again until the lemma's condition held would favour bad draws.
"""

from math import factorial, inf

from iarqp_con.algorithm.state import Run, State
from iarqp_con.subproblems.steps.step import Step

TIGHTENING = 3.0
"""A rejected step may come from a bad draw, so it makes an accuracy finer by at most this factor."""
NEAR = 10.0
"""A step whose mean slope is under this many tolerances is near the stopping test."""
SAMPLED_SHARES = (0.3, 0.7)
"""For a sum the lemma would ask for every row. These shares of ΔT/‖s‖^ℓ take the place of its ω/6."""


def first_accuracy(run: Run) -> tuple[float, ...]:
    """Before any step, ΔT and ‖s‖ are taken to be 1. A sum starts with its smallest sample."""
    if not run.oracle.is_random:
        return ()
    return (inf if run.oracle.is_sampled else run.constants.omega / 6,) * run.constants.p


def stopping_accuracy(run: Run) -> tuple[float, ...]:
    """What a certificate can afford in each order, whose error counts at every order above it too."""
    constants = run.constants
    share = constants.omega if run.oracle.is_random else 0.1
    thresholds = [tolerance / factorial(j) for j, tolerance in enumerate(constants.tolerances, start=1)]
    return tuple(share * min(thresholds[index:]) for index in range(constants.q))


def final_value_accuracy(run: Run) -> float:
    """For the value that the result reports. A sum's is that of all its rows."""
    return 0.0 if run.oracle.is_sampled else stopping_accuracy(run)[0]


def next_accuracy(run: Run, state: State, step: Step, accepted: bool) -> tuple[float, ...]:
    """The values have confirmed an accepted step, so only such a step can loosen an accuracy."""
    if not run.oracle.is_random:
        return ()
    wanted = []
    for order, last in enumerate(state.accuracy, start=1):
        if run.oracle.is_sampled:
            ideal = SAMPLED_SHARES[min(order, 2) - 1] * _size(step, order)
            wanted.append(ideal if accepted else min(ideal, last / 1.5))
        else:
            ideal = _sufficient(run, step, order)
            wanted.append(ideal if accepted else min(last, max(ideal, last / TIGHTENING)))
    return tuple(wanted)


def _size(step: Step, order: int) -> float:
    """How large a derivative of this order would account for the step's decrement."""
    power = step.length**order if step.length < 1e50 else inf
    return max(step.decrement, 0.0) / power if power else 0.0


def _sufficient(run: Run, step: Step, order: int) -> float:
    """ω ΔT / (6‖s‖^ℓ); near the stopping test at most ω θ ε_j / (6 j!); and never under ω θ ε / 6."""
    omega, tolerances = run.constants.omega, run.constants.tolerances
    accuracy = omega * _size(step, order) / 6
    share = omega * run.options.theta / 6
    if order <= len(tolerances) and step.length <= 1 and _size(step, 1) <= NEAR * tolerances[0]:
        accuracy = min(accuracy, share * tolerances[order - 1] / factorial(order))
    return max(accuracy, share * (tolerances[0] if order == 1 else min(tolerances) / factorial(order)))
