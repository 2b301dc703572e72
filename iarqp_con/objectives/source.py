"""Oracles that supply some orders of derivative, one at a time."""

from abc import abstractmethod
from collections.abc import Sequence
from math import inf
from typing import Any

from iarqp_con.arrays import Array
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.sampling import Prober
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.oracle import Oracle


class Source(Oracle):
    """An oracle without estimates: it may be asked only for the orders that it supplies."""

    frame: Frame
    n: int
    second_name: str = "hess"
    """The callback that the second derivatives come from."""

    @abstractmethod
    def supplies(self, order: int) -> bool:
        """Whether the user gave the derivative of this order. Order zero is the value."""

    @abstractmethod
    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        """The gradient, the Hessian or a tensor. A failure raises ``EvaluationError``."""

    def callback_name(self, order: int) -> str:
        if order == 2:
            return self.second_name
        return "jac" if order == 1 else f"higher[{order - 3}]"

    def highest_below(self, order: int) -> int:
        return max(filter(self.supplies, range(order)))

    def values(self, points: Sequence[Array], accuracy: float) -> list[float]:
        """The value at each point, in any order of evaluation."""
        values = []
        for z in points:
            self.counts.check_time()
            values.append(self.value(z, accuracy))
        return values

    def prober(self, accuracy: float, is_final: bool) -> Prober:
        """For a difference of derivatives within ``accuracy``, which is final if a certificate needs it."""
        return Prober(self.derivative, 0.0)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        try:
            return bundle([self.derivative(z, order) for order in range(1, degree + 1)])
        except EvaluationError:
            return None

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        return working if order <= working.degree else self.derivatives(z, order, accuracy)


def bundle(terms: Sequence[Any], errors: Sequence[float] = ()) -> Derivatives:
    """The derivatives of orders 1, 2, ... as one object."""
    kind = Curvature.QUASI_NEWTON if len(errors) > 1 and errors[1] == inf else Curvature.SUPPLIED
    hessian = terms[1] if len(terms) > 1 else None
    return Derivatives(terms[0], hessian, tuple(terms[2:]), tuple(errors), kind=kind)


def terms_of(derivatives: Derivatives) -> list[Any]:
    """The inverse of ``bundle``."""
    return [derivatives.gradient, derivatives.hessian, *derivatives.higher][: derivatives.degree]
