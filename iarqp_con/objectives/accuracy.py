"""The accuracy to ask of each kind of oracle. Each iteration draws once: redrawing favours bad draws."""

from math import factorial, inf, prod
from typing import Protocol

from iarqp_con.options import Constants

Accuracy = tuple[float, ...]

ESTIMATED_SHARE = 0.1  # of a certificate's threshold, which finite differences may take
TIGHTENING = 3.0  # a rejected step may come from a bad draw, so it tightens by at most this factor
NEAR_STOPPING = 10.0  # a step whose mean slope is under this many tolerances is near the stopping test
SAMPLED_SHARES = (0.3, 0.7)  # of ΔT/‖s‖^ℓ, in place of the lemma's ω/6, which would ask for every row
SAMPLED_TIGHTENING = 1.5  # the least factor after a rejected step, so that a sample always grows


class Move(Protocol):
    length: float
    decrement: float


class Exact:
    """Nothing is asked of an oracle that gives the same answer every time."""

    kind, is_random = "exact", False

    def __init__(self, constants: Constants, theta: float) -> None:
        self.omega, self.theta = constants.omega, theta
        self.p, self.tolerances = constants.p, constants.tolerances

    def first(self) -> Accuracy:
        return ()

    def after(self, step: Move, accepted: bool, last: Accuracy) -> Accuracy:
        """The values have confirmed an accepted step, so only such a step can loosen an accuracy."""
        return tuple(self._next(step, accepted, order, old) for order, old in enumerate(last, start=1))

    def _next(self, step: Move, accepted: bool, order: int, last: float) -> float:
        return last

    def stopping(self) -> Accuracy:
        """What a certificate can afford in each order, whose error counts at every order above it too."""
        share = self.omega if self.is_random else ESTIMATED_SHARE
        thresholds = [tolerance / factorial(j) for j, tolerance in enumerate(self.tolerances, start=1)]
        return tuple(share * min(thresholds[index:]) for index in range(len(thresholds)))

    @staticmethod
    def reported(accuracy: float) -> float:
        """For a value that is shown to the user."""
        return accuracy

    def first_sigma(self, size: float) -> float:
        """For the paper's rule, from the size of the first derivatives."""
        return min(1.0, size)


class Nested(Exact):
    """A sum on a sample that stays the same throughout a stage."""

    kind = "sum"


class Drawn(Exact):
    """As loose as Lemma 2.3 allows, going by the last step. Before any, ΔT and ‖s‖ are taken to be 1."""

    kind, is_random = "inexact", True

    def first(self) -> Accuracy:
        return (self.omega / 6,) * self.p

    def _next(self, step: Move, accepted: bool, order: int, last: float) -> float:
        """ω ΔT / (6‖s‖^ℓ); near the stopping test at most ω θ ε_j / (6 j!); and never under ω θ ε / 6."""
        tolerances, share = self.tolerances, self.omega * self.theta / 6
        ideal = self.omega * _size(step, order) / 6
        if order <= len(tolerances) and step.length <= 1 and _size(step, 1) <= NEAR_STOPPING * tolerances[0]:
            ideal = min(ideal, share * tolerances[order - 1] / factorial(order))
        ideal = max(ideal, share * (tolerances[0] if order == 1 else min(tolerances) / factorial(order)))
        return ideal if accepted else min(last, max(ideal, last / TIGHTENING))

    def first_sigma(self, size: float) -> float:
        return 1.0  # the first draw may be a bad one


class Sampled(Exact):
    """A sum starts with its smallest sample, and reports the value of all its rows."""

    kind, is_random = "sum", True

    def first(self) -> Accuracy:
        return (inf,) * self.p

    def _next(self, step: Move, accepted: bool, order: int, last: float) -> float:
        ideal = SAMPLED_SHARES[min(order, 2) - 1] * _size(step, order)
        return ideal if accepted else min(ideal, last / SAMPLED_TIGHTENING)

    @staticmethod
    def reported(accuracy: float) -> float:
        return 0.0

    def first_sigma(self, size: float) -> float:
        return size


def _size(step: Move, order: int) -> float:
    """How large a derivative of this order would account for the step's decrement."""
    power = prod([step.length] * order)  # unlike **, it overflows to infinity
    return max(step.decrement, 0.0) / power if power else 0.0
