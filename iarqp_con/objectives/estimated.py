"""An objective with the derivatives that the user left out filled in."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf, isfinite, nan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives, Valley
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.curvature import Survey, Tangent
from iarqp_con.objectives.estimation.noise import DEVIATIONS
from iarqp_con.objectives.estimation.quasi_newton import QuasiNewton
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.estimator import Estimate, Estimator, probe_accuracy
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.source import Source, bundle, entries_of, flattened, section, terms_of
from iarqp_con.tensors import DenseTensor

KEPT = 4  # values: those of a step and of its extensions
LEARNT = (Curvature.QUASI_NEWTON, Curvature.MEASURED)
REGRESSED = "The certificate rests on a model fitted to the values, and includes its estimated error."
DIFFERENCED = "The certificate rests on finite differences, and includes their estimated error."


class Estimated(Oracle):
    """A missing Hessian of a quadratic model is quasi-Newton. Everything else that is missing is differenced.

    Differences are quick until a certificate is asked for. A noisy function's are careful from then on.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source, self._geometry, self._n = source, geometry, source.n
        self.counts, self.order, self.is_random = source.counts, source.order, source.is_random
        self.schedule, self.probability = source.schedule, source.probability
        self._given = next(order for order in range(source.order + 1) if not source.supplies(order + 1))
        """Every order up to this one is supplied."""
        self._is_learnt = not source.supplies(2)
        self._estimator = Estimator(source, geometry)
        self.quasi_newton = self._quasi_newton = QuasiNewton(
            source.n, source.is_random, geometry.is_projected
        )
        self._target: float | None = None
        """The accuracy wanted of the gradient, once its differences are careful."""
        self._valued: list[tuple[Array, float]] = []
        """The latest values that the loop asked for."""
        self._here: tuple[Array, float] = np.empty(0), nan
        """The value where Step 1 was last taken."""
        self._latest: tuple[Array, Derivatives, int] | None = None
        """The latest derivatives, their point, and the order up to which their differences were careful."""
        self._restored: dict[str, Any] = {}
        self._rests_on_differences = False

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        value = self._source.value(z, accuracy)
        self._valued = [(z, value), *self._valued[: KEPT - 1]]
        if self._source.noise:
            self._note_noise()
        return value

    def values(self, points: Array, accuracy: float) -> list[float]:
        return self._source.values(points, accuracy)

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        if self.is_random:
            return self._source.compare(z, trial, known, accuracy)
        here, there = self.value(z) if known is None else known, self.value(trial)
        self._here = z, here
        if not self._given and self._latest and z.tobytes() == self._latest[0].tobytes():
            self._estimator.note_trial(self._latest[1], (trial - z)[: self._n], here, there)
            self._note_noise()
        return here, there

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        if degree <= self._given:
            return self._source.derivatives(z, degree, accuracy)
        (origin, before), value = self._here, None if self.is_random else self._known(z)
        if value is not None:
            self._here, self._valued = (z, value), []
            if origin.size and not self._given:
                self._estimator.note_step((z - origin)[: self._n], value - before)
        try:
            if degree == 2 and self._is_learnt:
                found = self._quadratic(z, value, accuracy)
            else:
                found = _bundle(self._terms(z, degree, accuracy))
        except EvaluationError:
            return None
        self._latest = z, found, self._target is not None and not self._estimator.smooth
        return found

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        if order <= self._given:
            return self._source.conclusive(z, working, order, accuracy)
        terms, latest = _estimates(working), self._latest
        careful = latest[2] if latest and latest[1].gradient is working.gradient else 0
        if not self._given and accuracy and min(working.error(1), self._target or inf) > accuracy[0]:
            careful = 0
        settled = 0 if self.is_random else min(len(terms), max(self._given, careful))
        try:
            for j in range(settled + 1, order + 1):
                wanted = accuracy[j - 1] if j <= len(accuracy) else 0.0
                terms[j - 1 : j] = [self._term(z, j, terms, wanted, is_final=True)]
                if j == 1 and not self._given:
                    self._target = wanted
                    self._quasi_newton.correct(*terms[0][:3])
        except EvaluationError:
            return None
        self._rests_on_differences = True
        if settled >= order:
            return working
        found = _bundle(terms) if order > 1 else _with_gradient(working, terms[0])
        self._latest = z, found, order
        return found

    def diagonal(self, working: Derivatives) -> Array | None:
        return self._quasi_newton.diagonal() if self._has_learnt(working) else super().diagonal(working)

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        self._estimator.use_scale(scale)
        if not self._given:
            self._note_noise()
        is_new = self._has_learnt(working) and self._quasi_newton.use_scale(scale)
        return self._with_matrix(working) if is_new else working

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        scale, counts = self._estimator.scale, self.counts
        if scale is None or not self._has_learnt(working):
            return working
        noise = self._quasi_newton.in_units(working.error(1), working.spread) if self._given else self.noise
        values = None if self._given else self._values
        survey = Survey(self._geometry, z, scale, tangent, values, self._gradient, noise, counts.precision)
        found = survey.measure(working, counts.njev if self._given else counts.nfev)
        self._quasi_newton.adopt(found.hessian)
        if self._latest and z.tobytes() == self._latest[0].tobytes():
            self._latest = z, found, self._latest[2] * (self._latest[1].gradient is working.gradient)
        return found

    def revised(self, z: Array, working: Derivatives) -> Derivatives:
        if self._given or not self._estimator.is_outdated:
            return self._stiffened(z, working)
        try:
            [first] = self._terms(z, 1, ())
        except EvaluationError:
            return working
        self._quasi_newton.correct(*first[:3])
        found = _with_gradient(working, first)
        self._latest = z, found, self._target is not None and not self._estimator.smooth
        return found

    def caveat(self) -> str:
        if self.counts.samples.needs_regression:
            return REGRESSED
        return " ".join(filter(None, [self._source.caveat(), DIFFERENCED * self._rests_on_differences]))

    def snapshot(self) -> dict[str, Array]:
        own = {"at": self._here[0], "value": self._here[1], "target": self._target}
        parts = {"source": self._source.snapshot(), "guess": self._quasi_newton.save(), "own": own}
        parts["samples"] = {} if self.order else self.counts.samples.save()
        if self._latest and not self.is_random:  # differences cost too many calls to be made again
            z, found, careful = self._latest
            parts["latest"] = {"at": z, "careful": careful, "is_measured": found.kind is Curvature.MEASURED}
            parts["latest"] |= {name: getattr(found, name) for name in ("spread", "downhill", "root", "flat")}
            parts["valley"] = {} if found.valley is None else found.valley._asdict()
            parts["latest"] |= {"errors": [*map(found.error, range(1, found.degree + 1))]} | {
                f"order{order}": entries_of(term, order)
                for order, term in enumerate(terms_of(found), 1)
                if not (self._source.supplies(order) or (order == 2 and found.kind in LEARNT))
            }
        return flattened(**parts) | self._estimator.snapshot()

    def restore(self, snapshot: dict[str, Array]) -> None:
        own, self._restored = section("own", snapshot), section("latest", snapshot)
        self._restored["valley"] = Valley(**valley) if (valley := section("valley", snapshot)) else None
        self._source.restore(section("source", snapshot, as_arrays=True))
        self._estimator.restore(snapshot)
        self.counts.samples.restore(section("samples", snapshot), self._geometry.set.size)
        self._quasi_newton.restore(section("guess", snapshot))
        self._target, self._here = own.get("target"), (own.get("at", np.empty(0)), own.get("value", nan))
        self._note_noise()

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        noise = max(self.noise, DEVIATIONS * self.counts.samples.noise)
        return self._source.recognises(z, value, accuracy, allowance + 10 * noise)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        saved, terms = self._restored, list[Any]()
        is_saved = np.array_equal(saved.get("at", ()), z) and len(saved["errors"]) == degree
        if not is_saved or self.counts.samples.needs_regression:
            return self.derivatives(z, degree)
        try:
            for order in range(1, degree + 1):
                if (entries := saved.get(f"order{order}")) is not None:
                    terms.append(entries if order <= 2 else DenseTensor(entries))
                elif self._source.supplies(order):
                    terms.append(self._source.derivative(z, order))
                else:
                    terms.append(self._quasi_newton.matrix())
        except EvaluationError:
            return None
        found = bundle(terms, saved["errors"].tolist())
        found.spread, found.downhill, found.root = map(saved.get, ("spread", "downhill", "root"))
        found.flat, found.valley = tuple(map(int, saved.get("flat", ()))), saved["valley"]
        found.kind = Curvature.MEASURED if saved.get("is_measured") else found.kind
        self._latest = z, found, int(saved["careful"])
        return found

    def _note_noise(self) -> None:
        self.noise = max(self._source.noise, self._estimator.noise)

    def _known(self, z: Array) -> float | None:
        for at, value in (*self._valued, self._here):
            if at is z or at.tobytes() == z.tobytes():
                return value
        return None

    def _has_learnt(self, working: Derivatives) -> bool:
        return self._is_learnt and working.kind in LEARNT

    def _with_matrix(self, working: Derivatives) -> Derivatives:
        return replace(working, hessian=self._quasi_newton.matrix(), kind=Curvature.QUASI_NEWTON, root=None)

    def _quadratic(self, z: Array, value: float | None, accuracy: Sequence[float]) -> Derivatives:
        """Step 1 with a quasi-Newton matrix."""
        samples = self.counts.samples
        is_first = not (
            samples.needs_regression or self._given or self._quasi_newton.state or self.noise or value is None
        )
        if is_first and value is not None and (found := self._estimator.first_gradient(z, value)):
            first, diagonal = found
            self._note_noise()
        elif samples.needs_regression:  # differences would be wasted
            zeros = np.zeros(self._n)
            return Derivatives(zeros, np.diag(zeros), (), (inf, inf), kind=Curvature.QUASI_NEWTON)
        else:
            first, diagonal = self._terms(z, 1, accuracy)[0], None
        (gradient, error, spread, flat), value = first, nan if value is None else value
        doubt = self._value_error(z, value)
        hessian = self._quasi_newton.hessian(z[: self._n], gradient, error, spread, value, doubt, diagonal)
        return Derivatives(
            gradient, hessian, (), (error, inf), spread, None, Curvature.QUASI_NEWTON, None, flat
        )

    def _values(self, points: Array) -> Array:
        known = self._known(points[0]) if len(points) == 1 else None
        return np.array(self._source.values(points, 0.0) if known is None else [known])

    def _gradient(self, z: Array) -> Array:
        return self._term(z, 1, [], 0.0, is_final=False).entries

    def _value_error(self, z: Array, value: float) -> float:
        scale = self._estimator.scale
        return inf if scale is None else self.noise + scale.roughest(z[: self._n], value)

    def _stiffened(self, z: Array, working: Derivatives) -> Derivatives:
        """The value at the end of a rejected step tells the curvature along it."""
        if not self._valued or not self._has_learnt(working) or (here := self._known(z)) is None:
            return working
        trial, there = self._valued[0]
        step, self._valued = (trial - z)[: self._n], []
        error = working.blur(step) + 2 * self._value_error(z, here)
        has_changed = isfinite(there) and self._quasi_newton.stiffen(
            working.gradient, step, there - here, error
        )
        return self._with_matrix(working) if has_changed else working

    def _terms(self, z: Array, degree: int, accuracy: Sequence[float]) -> list[Estimate]:
        """Step 1, with differences for the orders that are missing."""
        terms: list[Estimate] = []
        if self._given == 1 and not self.is_random:
            terms = [Estimate(self._source.derivative(z, 1), 0.0)]
        elif self._given:
            if (given := self._source.derivatives(z, self._given, accuracy[: self._given])) is None:
                raise EvaluationError
            terms = _estimates(given)
        for j in range(self._given + 1, degree + 1):
            if j == 1 and self._target is not None and not self._estimator.smooth:
                terms.append(self._term(z, j, terms, self._target, is_final=True))
            else:
                terms.append(self._term(z, j, terms, accuracy[j - 1] if accuracy else 0.0, is_final=False))
        return terms

    def _term(self, z: Array, order: int, below: list[Estimate], accuracy: float, is_final: bool) -> Estimate:
        """One order, where ``below`` holds the lower ones."""
        source = self._source
        if order == 1 and not self._given:
            found = self._estimator.gradient(z, self._known(z), accuracy if is_final else None)
        else:
            base = source.highest_below(order + 1)
            prober = source.prober(probe_accuracy(accuracy, source.n, order - base), is_final)
            if base == order:
                return Estimate(prober.evaluate(z, order), prober.error)
            known = None if self.is_random else below[base - 1].entries if base else self._known(z)
            target = accuracy if is_final or prober.error else None
            found = self._estimator.estimate(z, order, base, prober, target, known)
        self._note_noise()
        return found if order <= 2 else Estimate(DenseTensor(found.entries), found.error)


def _bundle(terms: list[Estimate]) -> Derivatives:
    found = bundle([term.entries for term in terms], [term.error for term in terms])
    found.spread, found.flat = terms[0].spread, terms[0].flat
    return found


def _with_gradient(working: Derivatives, first: Estimate) -> Derivatives:
    errors = (first.error, *working.errors[1:])
    found = replace(working, gradient=first.entries, errors=errors, spread=first.spread, flat=first.flat)
    return found.along(working.valley)


def _estimates(found: Derivatives) -> list[Estimate]:
    first, *others = terms_of(found)
    rest = [Estimate(term, found.error(j)) for j, term in enumerate(others, 2)]
    return [Estimate(first, found.error(1), found.spread, found.flat), *rest]
