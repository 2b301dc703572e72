"""An objective with the derivatives that the user left out filled in."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isfinite, nan
from typing import Any, cast

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.curvature import Survey, Tangent
from iarqp_con.objectives.estimation.differences import Differences, probe_accuracy
from iarqp_con.objectives.estimation.quasi_newton import QuasiNewton
from iarqp_con.objectives.estimation.sampling import Sample, entries_of
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.source import Source, bundle, terms_of
from iarqp_con.tensors import DenseTensor

KEPT = 4  # values: those of a step and of its extensions


class Estimated(Oracle):
    """A missing Hessian of a quadratic model is quasi-Newton. Everything else that is missing is differenced.

    Differences are cheap until a certificate is asked for. A noisy function's are careful from then on.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source, self._geometry, self._scale = source, geometry, cast(Scale | None, None)
        self.counts, self.order = source.counts, source.order
        self.schedule, self.probability = source.schedule, source.probability
        self._given = next(order for order in range(source.order + 1) if not source.supplies(order + 1))
        """Every order up to this one is supplied."""
        self._differences, self._guess = (
            Differences(source.values, source.counts.check_time, geometry),
            QuasiNewton(source.n, source.is_random, geometry.is_projected),
        )
        self._target: float | None = None
        """The accuracy wanted of the gradient, once its differences are careful."""
        self._valued: list[tuple[Array, float]] = []
        """The latest values that the loop asked for."""
        self._here: tuple[Array, float] = np.empty(0), nan
        """The value where Step 1 was last taken."""
        self._careful: tuple[Derivatives | None, int] = (None, 0)
        """The latest derivatives, and the order up to which their differences were careful."""
        self._careful_at = np.empty(0)
        self._restored: dict[str, Array] = {}
        self._rests_on_differences = False

    @property
    def noise(self) -> float:  # type: ignore[override]
        return max(self._source.noise, self._differences.value_noise)

    @property
    def _is_careful(self) -> bool:
        return self._target is not None and not self._differences.smooth.state

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        value = self._source.value(z, accuracy)
        self._valued = [(z, value), *self._valued[: KEPT - 1]]
        return value

    def _known(self, z: Array) -> float | None:
        return next((value for at, value in (self._here, *self._valued) if np.array_equal(at, z)), None)

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        if self.is_random:
            return self._source.compare(z, trial, known, accuracy)
        here, there = super().compare(z, trial, known, accuracy)
        latest = self._careful[0]
        self._here = z, here
        if not self._given and latest is not None and np.array_equal(z, self._careful_at):
            self._differences.watch(latest, (trial - z)[: self._source.n], here, there)
        return here, there

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        if degree <= self._given:
            return self._source.derivatives(z, degree, accuracy)
        (origin, before), value = self._here, None if self.is_random else self._known(z)
        if value is not None:
            self._here, self._valued = (z, value), []
            self._note_step(origin, z, value - before)
        try:
            if degree == 2 and not self._source.supplies(2):
                first, diagonal = self._first_gradient(z) or (self._terms(z, 1, accuracy)[0], None)
                value = nan if value is None else value
                guess = self._guess.hessian(z, first, Sample(value, self._value_error(z, value)), diagonal)
                found = _bundle([first, Sample(guess, inf)])
            else:
                found = _bundle(self._terms(z, degree, accuracy))
        except EvaluationError:
            return None
        self._careful, self._careful_at = (found, int(self._is_careful)), z
        return found

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        if order <= self._given:
            return self._source.conclusive(z, working, order, accuracy)
        terms = _samples(working)
        latest, careful = self._careful
        careful *= latest is not None and latest.gradient is working.gradient
        if not self._given and accuracy and min(working.error(1), self._target or inf) > accuracy[0]:
            careful = 0
        settled = 0 if self.is_random else min(len(terms), max(self._given, careful))
        try:
            for j in range(settled + 1, order + 1):
                wanted = accuracy[j - 1] if j <= len(accuracy) else 0.0
                terms[j - 1 : j] = [self._term(z, j, terms, wanted, is_final=True)]
                if j == 1 and not self._given:
                    self._target = wanted
                    self._guess.correct(terms[0].entries, self._guess.in_units(terms[0]))
        except EvaluationError:
            return None
        self._rests_on_differences = True
        if settled >= order:
            return working
        self._careful, self._careful_at = (_bundle(terms), order), z
        return self._careful[0]

    def diagonal(self, working: Derivatives) -> Array | None:
        return self._guess.diagonal() if self._is_guess(working) else super().diagonal(working)

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        self._scale = scale
        self._differences.use_scale(scale)
        is_new = self._is_guess(working) and self._guess.use_scale(scale)
        return (
            replace(working, hessian=self._guess.matrix(), kind=Curvature.QUASI_NEWTON) if is_new else working
        )

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        source, scale = self._source, self._scale
        if scale is None or not self._is_guess(working):
            return working
        noise = self._guess.in_units(_samples(working)[0]) if self._given else self.noise
        values = None if self._given else self._values
        survey = Survey(
            self._geometry, z, scale, tangent, values, self._cheap_gradient, noise, self.counts.precision
        )
        calls = source.counts.njev if self._given else source.counts.nfev
        measured, downhill = survey.measure(working.hessian, working.gradient, calls)
        self._guess.adopt(measured)
        if (latest := self._careful[0]) is not None and np.array_equal(z, self._careful_at):
            self._careful = replace(latest, downhill=downhill), self._careful[1]
        return replace(working, hessian=measured, downhill=downhill, kind=Curvature.MEASURED)

    def revised(self, z: Array, working: Derivatives) -> Derivatives:
        if self._given or not self._differences.are_outdated:
            return self._stiffened(z, working)
        try:
            [first] = self._terms(z, 1, ())
        except EvaluationError:
            return working
        self._guess.correct(first.entries, self._guess.in_units(first))
        found = replace(_bundle([first, *_samples(working)[1:]]), downhill=working.downhill)
        self._careful, self._careful_at = (found, int(self._is_careful)), z
        return found

    def _is_guess(self, working: Derivatives) -> bool:
        return working.degree == 2 and working.error(2) == inf

    def _values(self, points: Sequence[Array]) -> list[float]:
        known = [self._known(z) for z in points]
        found = iter(self._source.values([z for z, v in zip(points, known, strict=True) if v is None], 0.0))
        return [next(found) if value is None else value for value in known]

    def _value_error(self, z: Array, value: float) -> float:
        return inf if self._scale is None else self.noise + self._scale.roughest(z[: self._source.n], value)

    def _note_step(self, origin: Array, z: Array, rise: float) -> None:
        if self._scale is not None and len(origin):
            self._differences.smooth.note_step(self._scale, (z - origin)[: self._source.n], rise)

    def _stiffened(self, z: Array, working: Derivatives) -> Derivatives:
        """The value at the end of a rejected step tells the curvature along it."""
        if not self._valued or not self._is_guess(working) or (here := self._known(z)) is None:
            return working
        (trial, there), n = self._valued[0], self._source.n
        step, self._valued = (trial - z)[:n], []
        error = working.blur(step) + 2 * self._value_error(z, here)
        if not (isfinite(there) and self._guess.stiffen(working.gradient, step, Sample(there - here, error))):
            return working
        return replace(working, hessian=self._guess.matrix(), kind=Curvature.QUASI_NEWTON)

    def _cheap_gradient(self, z: Array) -> Array:
        return self._term(z, 1, [], 0.0, is_final=False).entries

    def _first_gradient(self, z: Array) -> tuple[Sample, Array] | None:
        if (
            self._given
            or self.is_random
            or self._guess.state
            or self.noise
            or (value := self._known(z)) is None
        ):
            return None
        return self._differences.first_gradient(z, self._source.prober(0.0, False), value)

    def caveat(self) -> str:
        own = "The certificate rests on finite differences, and includes their estimated error."
        return " ".join(filter(None, [self._source.caveat(), own if self._rests_on_differences else ""]))

    def snapshot(self) -> dict[str, Array]:
        parts = {
            "source": self._source.snapshot(),
            "differences": self._differences.state,
            "smooth": self._differences.smooth.state,
            "guess": self._guess.state,
            "latest": self._estimates(),
            "own": {"at": self._here[0], "value": np.array(self._here[1])}
            | ({} if self._target is None else {"target": np.array(self._target)}),
        }
        return {f"{part}.{name}": array for part, state in parts.items() for name, array in state.items()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        def part(prefix: str) -> dict[str, Array]:
            return {k.removeprefix(prefix): v for k, v in snapshot.items() if k.startswith(prefix)}

        self._source.restore(part("source."))
        self._differences.state, self._guess.state = part("differences."), part("guess.")
        self._differences.smooth.state = part("smooth.")
        self._target = float(snapshot["own.target"]) if "own.target" in snapshot else None
        self._here = snapshot.get("own.at", np.empty(0)), float(snapshot.get("own.value", nan))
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
        found = replace(found, spread=saved.get("spread"), downhill=saved.get("downhill"))
        self._careful, self._careful_at = (found, int(saved["careful"])), z
        return found

    def _estimates(self) -> dict[str, Array]:
        """The latest differences, which cost too many calls to be made again."""
        latest, careful = self._careful
        if latest is None or self.is_random:
            return {}
        errors = np.array([latest.error(order) for order in range(1, latest.degree + 1)])
        extras = {"spread": latest.spread, "downhill": latest.downhill}
        return (
            {"at": self._careful_at, "careful": np.array(careful), "errors": errors}
            | {name: array for name, array in extras.items() if array is not None}
            | {
                f"order{order}": entries_of(term, order)
                for order, term in enumerate(terms_of(latest), 1)
                if not self._source.supplies(order) and (order, latest.error(order)) != (2, inf)
            }
        )

    def _terms(self, z: Array, degree: int, accuracy: Sequence[float]) -> list[Sample]:
        """Step 1, with differences for the orders that are missing."""
        terms: list[Sample] = []
        if self._given:
            given = self._source.derivatives(z, self._given, accuracy[: self._given])
            if given is None:
                raise EvaluationError
            terms = _samples(given)
        for j in range(self._given + 1, degree + 1):
            if j == 1 and self._is_careful:
                terms.append(self._term(z, j, terms, self._target or 0.0, is_final=True))
            else:
                terms.append(self._term(z, j, terms, accuracy[j - 1] if accuracy else 0.0, is_final=False))
        return terms

    def _term(self, z: Array, order: int, below: list[Sample], accuracy: float, is_final: bool) -> Sample:
        """One order, where ``below`` holds the lower ones."""
        source = self._source
        base = source.highest_below(order + 1)
        prober = source.prober(probe_accuracy(accuracy, source.n, order - base), is_final)
        if base == order:
            return Sample(prober.evaluate(z, order), prober.error)
        known = None
        if base and not self.is_random:
            known = below[base - 1].entries
        elif not base:
            known = self._known(z)
        target = accuracy if is_final or prober.error else None
        sample = self._differences.estimate(z, order, base, prober, target, known)
        return sample if order <= 2 else Sample(DenseTensor(sample.entries), sample.error)


def _bundle(terms: list[Sample]) -> Derivatives:
    found = bundle([term.entries for term in terms], [term.error for term in terms])
    return replace(found, spread=terms[0].spread)


def _samples(found: Derivatives) -> list[Sample]:
    return [
        Sample(term, found.error(j), found.spread if j == 1 else None)
        for j, term in enumerate(terms_of(found), 1)
    ]
