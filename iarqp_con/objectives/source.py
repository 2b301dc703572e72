"""Oracles that supply some orders of derivative, one at a time."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from math import inf
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, dense
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.frame import DOUBLES, Frame
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.outputs import precision, scalar

INFINITE = (
    "The objective has returned infinity. Unless that marks the end of its domain, it overflows: rescale it, "
    "take its logarithm, or bound the variables."
)
SPARSE_PARTS = ("data", "indices", "indptr", "shape")


class Prober(NamedTuple):
    """How the probes of one finite difference are evaluated."""

    evaluate: Callable[[Array, int], Any]
    """The supplied derivative at a point, of an order. A failure raises ``EvaluationError``."""
    error: float


class Source(Oracle):
    """An oracle without estimates: it may be asked only for the orders that it supplies."""

    frame: Frame
    n: int
    second_name: str = "hess"
    """The callback that the second derivatives come from."""

    def supplies(self, order: int) -> bool:
        """Whether the user gave the derivative of this order. Order zero is the value."""
        return order <= self.order

    @abstractmethod
    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        """The gradient, the Hessian or a tensor. A failure raises ``EvaluationError``."""

    def read_value(self, output: Any) -> float:
        """What a function returned, with a note of its precision if that is coarse, and of an infinity."""
        value = self.frame.value(output)
        if value != value and np.isinf(scalar(output, "fun")):
            self.counts.note_fault(INFINITE)
        elif value == value and type(output) not in DOUBLES:
            self.noise = precision(output) * abs(value)
        return value

    def callback_name(self, order: int) -> str:
        if order == 2:
            return self.second_name
        return "jac" if order == 1 else f"higher[{order - 3}]"

    def highest_below(self, order: int) -> int:
        return max(filter(self.supplies, range(order)))

    def on_workers(self, workers: Any, calls: list[tuple[Any, ...]], order: int = 0) -> list[Any]:
        """Calls for the derivative of this order, of which those that never begin are not counted."""
        self.counts.check_time()
        self._count(order, len(calls))
        try:
            return workers.map(calls, self.counts.deadline)
        finally:
            self._count(order, -workers.withdrawn)

    def _count(self, order: int, calls: int) -> None:
        self.counts.spend(calls * (order == 0))
        self.counts.njev += calls * (order == 1)
        self.counts.nhev += calls * (order == 2)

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


def entries_of(term: Any, order: int) -> Array:
    """A derivative that came from a callback, as a dense array."""
    return term if order == 0 else dense(term) if order <= 2 else term.entries


def flattened(**sections: dict[str, Any]) -> dict[str, Array]:
    """Numbers and matrices as the plain arrays that a checkpoint holds. What is None is left out."""
    saved: dict[str, Array] = {}
    for key, item in ((f"{prefix}.{name}", part[name]) for prefix, part in sections.items() for name in part):
        if sp.issparse(item):
            saved |= {f"{key}.{part}": np.asarray(getattr(item, part)) for part in SPARSE_PARTS}
        elif item is not None:
            saved[key] = np.asarray(item)
    return saved


def section(prefix: str, saved: dict[str, Array], as_arrays: bool = False) -> dict[str, Any]:
    """One of the sections that were ``flattened``."""
    found = {key.removeprefix(f"{prefix}."): saved[key] for key in saved if key.startswith(f"{prefix}.")}
    if as_arrays:
        return found
    for name in [key.removesuffix(".indptr") for key in found if key.endswith(".indptr")]:
        *parts, shape = (found.pop(f"{name}.{part}") for part in SPARSE_PARTS)
        found[name] = sp.csr_array(tuple(parts), tuple(shape))
    return {name: item if item.ndim else item.item() for name, item in found.items()}
