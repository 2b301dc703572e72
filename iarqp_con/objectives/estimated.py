"""An objective with the derivatives that the user left out filled in."""

from collections.abc import Sequence
from math import inf
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.differences import Differences, probe_accuracy
from iarqp_con.objectives.estimation.quasi_newton import QuasiNewton
from iarqp_con.objectives.estimation.sampling import entries_of
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.source import Source, bundle, terms_of
from iarqp_con.tensors import DenseTensor

Term = tuple[Any, float]
"""A derivative, and a bound on its error."""


class Estimated(Oracle):
    """A missing Hessian of a quadratic model is quasi-Newton. Everything else that is missing is differenced.

    Differences are cheap until a certificate is first asked for, and the gradient's are careful from then on.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source = source
        self.counts, self.order = source.counts, source.order
        self.schedule, self.probability = source.schedule, source.probability
        self._given = next(order for order in range(source.order + 1) if not source.supplies(order + 1))
        """Every order up to this one is supplied."""
        self._differences, self._guess = (
            Differences(source.values, source.counts.check_time, geometry),
            QuasiNewton(source.n, source.is_random),
        )
        self._target: float | None = None
        """The accuracy wanted of the gradient, once its differences are careful."""
        self._last_value: tuple[bytes, float] = (b"", 0.0)
        self._careful: tuple[Derivatives | None, int] = (None, 0)
        """The latest derivatives, and the order up to which their differences were careful."""
        self._careful_at = np.empty(0)
        self._restored: dict[str, Array] = {}
        self._rests_on_differences = False

    @property
    def noise(self) -> float:  # type: ignore[override]
        return max(self._source.noise, self._differences.value_noise)

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        value = self._source.value(z, accuracy)
        if not self._given:
            self._last_value = z.tobytes(), value
        return value

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        if self.is_random:
            return self._source.compare(z, trial, known, accuracy)
        here, there = super().compare(z, trial, known, accuracy)
        latest = self._careful[0]
        if not self._given and latest is not None and np.array_equal(z, self._careful_at):
            self._differences.watch(latest, (trial - z)[: self._source.n], here, there)
        return here, there

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        if degree <= self._given:
            return self._source.derivatives(z, degree, accuracy)
        try:
            if degree == 2 and not self._source.supplies(2):
                [(gradient, error)] = self._terms(z, 1, accuracy)
                found = Derivatives(gradient, self._guess.hessian(z, gradient, error), (), (error, inf))
            else:
                found = _bundle(self._terms(z, degree, accuracy))
        except EvaluationError:
            return None
        self._careful, self._careful_at = (found, int(self._target is not None)), z
        return found

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        if order <= self._given:
            return self._source.conclusive(z, working, order, accuracy)
        terms = [(term, working.error(j)) for j, term in enumerate(terms_of(working), 1)]
        latest, careful = self._careful
        careful *= latest is not None and latest.gradient is working.gradient
        settled = 0 if self.is_random else min(len(terms), max(self._given, careful))
        try:
            for j in range(settled + 1, order + 1):
                wanted = accuracy[j - 1] if j <= len(accuracy) else 0.0
                terms[j - 1 : j] = [self._term(z, j, terms, wanted, is_final=True)]
                if j == 1 and not self._given:
                    self._target = wanted
                    self._guess.correct(*terms[0])
        except EvaluationError:
            return None
        self._rests_on_differences = True
        if settled >= order:
            return working
        self._careful, self._careful_at = (_bundle(terms), order), z
        return self._careful[0]

    def caveat(self) -> str:
        own = "The certificate rests on finite differences, and includes their estimated error."
        return " ".join(filter(None, [self._source.caveat(), own if self._rests_on_differences else ""]))

    def snapshot(self) -> dict[str, Array]:
        parts = {
            "source": self._source.snapshot(),
            "differences": self._differences.state,
            "guess": self._guess.state,
            "latest": self._estimates(),
            "own": {} if self._target is None else {"target": np.array(self._target)},
        }
        return {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        def part(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in snapshot.items() if k.startswith(prefix)}

        self._source.restore(part("source."))
        self._differences.state, self._guess.state = part("differences."), part("guess.")
        self._target = float(snapshot["own.target"]) if "own.target" in snapshot else None
        self._restored = part("latest.")

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        return self._source.recognises(z, value, accuracy, allowance + 10 * self.noise)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        saved, terms = self._restored, list[Any]()
        if not (np.array_equal(saved.get("at", ()), z) and len(saved["errors"]) == degree):
            return self.derivatives(z, degree)
        try:
            for order in range(1, degree + 1):
                if (entries := saved.get(f"order{order}")) is not None:
                    terms.append(entries if order <= 2 else DenseTensor(entries))
                elif self._source.supplies(order):
                    terms.append(self._source.derivative(z, order))
                else:
                    terms.append(self._guess.matrix())
        except EvaluationError:
            return None
        found = bundle(terms, saved["errors"].tolist())
        self._careful, self._careful_at = (found, int(saved["careful"])), z
        return found

    def _estimates(self) -> dict[str, Array]:
        """The latest differences, which cost too many calls to be made again."""
        latest, careful = self._careful
        if latest is None or self.is_random:
            return {}
        errors = np.array([latest.error(order) for order in range(1, latest.degree + 1)])
        return {"at": self._careful_at, "careful": np.array(careful), "errors": errors} | {
            f"order{order}": entries_of(term, order)
            for order, term in enumerate(terms_of(latest), 1)
            if not self._source.supplies(order) and (order, latest.error(order)) != (2, inf)
        }

    def _terms(self, z: Array, degree: int, accuracy: Sequence[float]) -> list[Term]:
        """Step 1, with differences for the orders that are missing."""
        terms: list[Term] = []
        if self._given:
            given = self._source.derivatives(z, self._given, accuracy[: self._given])
            if given is None:
                raise EvaluationError
            terms = [(term, given.error(j)) for j, term in enumerate(terms_of(given), 1)]
        for j in range(self._given + 1, degree + 1):
            if j == 1 and self._target is not None:
                terms.append(self._term(z, j, terms, self._target, is_final=True))
            else:
                terms.append(self._term(z, j, terms, accuracy[j - 1] if accuracy else 0.0, is_final=False))
        return terms

    def _term(self, z: Array, order: int, below: list[Term], accuracy: float, is_final: bool) -> Term:
        """One order, where ``below`` holds the lower ones."""
        source = self._source
        base = source.highest_below(order + 1)
        prober = source.prober(probe_accuracy(accuracy, source.n, order - base), is_final)
        if base == order:
            return prober.evaluate(z, order), prober.error
        known = None
        if base and not self.is_random:
            known = below[base - 1][0]
        elif not base and self._last_value[0] == z.tobytes():
            known = self._last_value[1]
        target = accuracy if is_final or prober.error else None
        sample = self._differences.estimate(z, order, base, prober, target, known)
        return (sample.entries if order <= 2 else DenseTensor(sample.entries)), sample.error


def _bundle(terms: list[Term]) -> Derivatives:
    return bundle(*zip(*terms, strict=True))
