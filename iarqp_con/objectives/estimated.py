"""An objective with the derivatives that the user left out filled in."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.differences import Differences
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.quasi_newton import QuasiNewton
from iarqp_con.objectives.source import Source, bundle, terms_of
from iarqp_con.objectives.tensors import DenseTensor


class Estimated(Oracle):
    """A missing Hessian of a quadratic model is quasi-Newton. Everything else that is missing is differenced.

    Differences are cheap until a certificate is first asked for, and the gradient's are careful from then on.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source = source
        self.counts, self.order = source.counts, source.order
        self.is_random, self.probability = source.is_random, source.probability
        self._given = next(order for order in range(source.order + 1) if not source.supplies(order + 1))
        """Every order up to this one is supplied."""
        self._differences, self._guess = Differences(source, geometry), QuasiNewton()
        self._target: float | None = None
        """The accuracy wanted of the gradient, once its differences are careful."""
        self._last_value: tuple[Array | None, float] = (None, 0.0)
        self._careful: tuple[Derivatives | None, int] = (None, 0)
        """The latest derivatives, and the order up to which their differences were careful."""
        self._rests_on_differences = False

    @property
    def noise(self) -> float:  # type: ignore[override]
        return max(self._source.noise, self._differences.value_noise)

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        value = self._source.value(z, accuracy)
        if not self._given:
            self._last_value = z.copy(), value
        return value

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        if self.is_random:
            return self._source.compare(z, trial, known, accuracy)
        return super().compare(z, trial, known, accuracy)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        if degree <= self._given:
            return self._source.derivatives(z, degree, accuracy)
        terms, errors = [], []
        if self._given:
            given = self._source.derivatives(z, self._given, accuracy[: self._given])
            if given is None:
                return None
            terms, errors = terms_of(given), [given.error(order) for order in range(1, self._given + 1)]
        try:
            for order in range(self._given + 1, degree + 1):
                if order == degree == 2 and not self._source.supplies(2):
                    term, error = self._guess.hessian(z[: self._source.n], terms[0]), inf
                else:
                    term, error = self._term(z, order, self._target if order == 1 else None, terms)
                terms.append(term)
                errors.append(error)
        except EvaluationError:
            return None
        self._careful = bundle(terms, errors), int(self._target is not None)
        return self._careful[0]

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        settled = max(self._given, self._careful[1] if working is self._careful[0] else 0)
        if order <= settled and order <= working.degree and not self.is_random:
            self._rests_on_differences |= order > self._given
            return working
        terms, errors = terms_of(working), [working.error(j) for j in range(1, working.degree + 1)]
        given = min(order, self._given)
        if given and (self.is_random or working.degree < given):
            better = self._source.conclusive(z, working, given, accuracy[:given])
            if better is None:
                return None
            terms[:given] = terms_of(better)[:given]
            errors[:given] = [better.error(j) for j in range(1, given + 1)]
        try:
            for j in range(min(settled, len(terms)) + 1, order + 1):
                target = accuracy[j - 1] if j <= len(accuracy) else 0.0
                term, error = self._term(z, j, target, terms)
                terms[j - 1 : j], errors[j - 1 : j] = [term], [error]
                self._rests_on_differences = True
                if j == 1:
                    self._target = target
                    self._guess.correct(term)
        except EvaluationError:
            return None
        self._careful = bundle(terms, errors), order
        return self._careful[0]

    def caveat(self) -> str:
        own = "The certificate rests on finite differences, and includes their estimated error."
        return " ".join(filter(None, [self._source.caveat(), own if self._rests_on_differences else ""]))

    def snapshot(self) -> dict[str, Array]:
        parts = {
            "source": self._source.snapshot(),
            "differences": self._differences.state,
            "guess": self._guess.state,
            "own": {} if self._target is None else {"target": np.array(self._target)},
        }
        return {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        def part(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in snapshot.items() if k.startswith(prefix)}

        self._source.restore(part("source."))
        self._differences.state, self._guess.state = part("differences."), part("guess.")
        self._target = float(snapshot["own.target"]) if "own.target" in snapshot else None

    def _term(self, z: Array, order: int, target: float | None, below: list[Any]) -> tuple[Any, float]:
        """One order and its error, where ``below`` holds the lower orders."""
        if self._source.supplies(order):
            return self._source.derivative(z, order), 0.0
        base = max(j for j in range(order) if self._source.supplies(j))
        point, value = self._last_value
        known = below[base - 1] if base else value if np.array_equal(point, z) else None  # type: ignore[arg-type]
        sample = self._differences.estimate(z, order, target, None if self.is_random else known)
        return (sample.entries if order <= 2 else DenseTensor(sample.entries)), sample.error
