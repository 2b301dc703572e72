"""The paper's oracle: values to any accuracy asked, and derivatives that are accurate by chance."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from math import ceil, log, nan
from numbers import Real
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Drawn
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import Callback, higher_callbacks, require_callbacks, require_tensor_memory
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.source import Prober, Source, bundle, entries_of

MOST_PROBES = 1000
"""A finite difference takes fewer than this many probes, times the square of the number of variables."""
MOST_DRAWS = 30
"""Draws that do not agree after this many times the number expected break the oracle's promise."""


@dataclass(frozen=True)
class Inexact:
    """An objective whose callbacks take ``(x, accuracy)``, and cost less when the accuracy is looser.

    Parameters
    ----------
    fun : callable
        The value, which is always within the absolute ``accuracy``.
    jac, hess : callable
        The gradient and, optionally, the Hessian.
    higher : sequence of callable
        The dense symmetric tensors of orders 3, 4, ...
    probability : float
        The chance, above 0.5, that all the derivatives of one iteration are within their accuracies, in the
        Euclidean norm. Otherwise they may be anything.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> biased = iq.Inexact(lambda x, e: (x[0] - 1) ** 2 + e, lambda x, e: 2 * (x - 1) + e, probability=1)
    >>> iq.minimize(biased, [0]).x.round(4)
    array([1.])
    """

    fun: Callback
    jac: Callback
    hess: Callback | None = None
    higher: Sequence[Callback] = ()
    probability: float = 0.9

    def __post_init__(self) -> None:
        object.__setattr__(self, "higher", higher_callbacks(self.higher))
        require_callbacks({"fun": self.fun, "jac": self.jac})
        require_callbacks({"hess": self.hess}, optional=True)
        if self.higher and self.hess is None:
            raise ValueError("higher is given without hess. Supply the Hessian too, or drop higher.")
        if not (isinstance(self.probability, Real) and 0.5 < self.probability <= 1):
            raise ValueError(
                f"probability is {self.probability!r}, but good draws must be more likely than bad ones. "
                f"Give a number above 0.5 and at most 1."
            )


def lead_needed(probability: float, risk: float) -> int:
    """The least k such that bad draws ever lead good ones by k with a chance of at most ``risk``."""
    if probability == 1:
        return 1
    return max(1, ceil(log(risk) / log((1 - probability) / probability)))


class InexactOracle(Source):
    schedule, is_random = Drawn, True

    def __init__(self, inexact: Inexact, frame: Frame) -> None:
        self._inexact, self.frame, self.n = inexact, frame, frame.n
        self.counts, self.probability = Counts(), float(inexact.probability)
        self.order = 1 if inexact.hess is None else 2 + len(inexact.higher)

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        self.counts.spend(1)
        try:
            return self.frame.value(self._inexact.fun(self.frame.point(z), float(accuracy)))
        except EvaluationError:
            return nan

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        """One draw. The callback's accuracy allows for the embedding, which may stretch its error."""
        inexact: Any = self._inexact
        frame = self.frame
        arguments = frame.point(z), float(accuracy) / (frame.stretch or 1.0) ** order
        if order == 1:
            self.counts.njev += 1
            return frame.gradient(inexact.jac(*arguments))
        error = np.inf if self.probability < 1 else accuracy
        if order > 2:
            require_tensor_memory(frame, order)
        self.counts.nhev += 1
        if order == 2:
            return frame.hessian(inexact.hess(*arguments), error)
        return frame.tensor(inexact.higher[order - 3](*arguments), order, error)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        try:
            terms = [self.derivative(z, order, accuracy[order - 1]) for order in range(1, degree + 1)]
        except EvaluationError:
            return None
        return bundle(terms, accuracy[:degree])

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        return self.derivatives(z, order, accuracy)

    def prober(self, accuracy: float, is_final: bool) -> Prober:
        return Prober(partial(self._consensus, accuracy=accuracy), accuracy)

    def caveat(self) -> str:
        return "The certificate rests on the oracle's stated accuracy, and includes that error."

    def _consensus(self, z: Array, order: int, accuracy: float) -> Any:
        """A draw that is within the accuracy almost surely, since a difference needs many such at once.

        No good draw lies near one that is far off, so such a one can lead only if the bad draws do.
        """
        if self.probability == 1:
            return self.derivative(z, order, accuracy)
        lead = lead_needed(self.probability, (1 - self.probability) / (MOST_PROBES * self.n**2))
        draws: list[Any] = []
        entries: list[Array] = []
        friends = np.empty(0)
        for _ in range(ceil(MOST_DRAWS * lead / (2 * self.probability - 1))):
            draws.append(self.derivative(z, order, accuracy / 3))
            entries.append(entries_of(draws[-1], order).reshape(self.n, -1))
            with np.errstate(over="ignore"):
                gaps = np.linalg.norm(np.array(entries) - entries[-1], axis=(1, 2))
            near = gaps <= 2.001 * accuracy / 3 * self.n ** ((order - 1) / 2)
            friends = np.append(friends + near[:-1], near.sum())
            if 2 * friends.max() - len(draws) >= lead:
                return draws[friends.argmax()]
        raise EvaluationError("The draws of a derivative do not agree.")
