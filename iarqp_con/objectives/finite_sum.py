"""The mean of many terms, and the paper's scheme: independent samples, as small as the accuracy allows.

See Bellavia, Gurioli, Morini and Toint, arXiv:2104.00592. A sample is cut into chunks, and the scatter of
their means estimates the variance of one term, which sizes the next sample. ``nested_sum`` has the default.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from math import ceil, inf, isnan, nan
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Sampled
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.chunks import Chunks, draw_chunks, mean_of, remembered, total_of, variance_of
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import Callback, require_callbacks
from iarqp_con.objectives.oracle import SECOND_CHANCES, Counts, agrees
from iarqp_con.objectives.parallel.workers import Workers
from iarqp_con.objectives.source import Prober, Source, bundle
from iarqp_con.operators import SymmetricOperator

Estimate = TypeVar("Estimate")

STANDARD_ERRORS = 2.0
"""A sample's error is stated as this many standard errors."""
FIRST_ROWS, FIRST_SHARE, MOST_FIRST_ROWS = 64, 0.01, 4096
"""The first samples hold this share of the rows, within these limits."""
WAVE = 64
"""The results of at most this many chunks are held while they are added up."""
SIGHTING = ("sighted_at", "sighted_rows", "sighted_value")


@dataclass(frozen=True)
class FiniteSum:
    """The mean of many terms, which the solver minimises on samples that it chooses.

    The verdict is exact if it used all the rows, and otherwise holds within the option ``risk``.

    Parameters
    ----------
    size : int
        The number of terms.
    fun, jac : callable
        ``fun(x, indices)`` and ``jac(x, indices)``, the mean value and gradient over an array of integers.
        A ``fun`` from `from_jax` or `from_torch` brings its derivatives.
    hess, hessp : callable, optional
        ``hess(x, indices)`` and ``hessp(x, v, indices)``, the mean Hessian and its product with v.

    Examples
    --------
    >>> import numpy as np
    >>> import iarqp_con as iq
    >>> y = np.linspace(0, 1, 1000)
    >>> loss = iq.FiniteSum(1000, lambda x, i: np.mean((x - y[i]) ** 2) / 2, lambda x, i: x - y[i].mean())
    >>> iq.minimize(loss, [0], seed=0).x.round(4)
    array([0.5])
    """

    size: int
    fun: Any
    jac: Any = None
    hess: Callback | None = None
    hessp: Callback | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.size, Integral) or self.size < 1:
            raise ValueError(f"size is {self.size!r}. Give the number of terms, as a positive integer.")
        if not isinstance(self.fun, Automatic):
            require_callbacks({"fun": self.fun, "jac": self.jac})
        require_callbacks({"hess": self.hess, "hessp": self.hessp}, optional=True)


class SumSource(Source):
    """What both schemes of sampling share. Counts are of calls, one for each chunk."""

    def __init__(self, terms: FiniteSum, frame: Frame, executor: Any, rng: np.random.Generator) -> None:
        self._terms, self.size, self.frame, self.n = terms, int(terms.size), frame, frame.n
        self.counts, self._task = Counts(), partial(_call, terms, frame)
        self._workers = None if executor is None else Workers(executor, self._task)
        self._sighting: tuple[Array, Array | range, float] = (np.empty(0), range(0), 0.0)
        """The point, the rows and the value of one recent call, by which a resumed run knows the sum."""
        self.order = 2 if terms.hess or terms.hessp else 1
        self.second_name = "hess" if terms.hess else "hessp"
        self._seed, self._draws, self._restored_size = rng.integers(2**62, size=2), 0, self.size
        self._all = draw_chunks(self.size, self.size, rng)

    def mean(self, chunks: Chunks, z: Array, order: int, vector: Array | None = None) -> Any:
        if order == 2 and self._terms.hess is None and vector is None:
            return SymmetricOperator(self.n, partial(self.mean, chunks, z.copy(), 2))
        rows, total = sum(map(len, chunks)), list[Any]()
        for start in range(0, len(chunks), WAVE):
            wave = chunks[start : start + WAVE]
            total = [total_of([*total, mean_of(self._evaluate(order, z, wave, vector), wave, rows)])]
        return self.counts.note(total[0]) if order == 1 else total[0]

    def _evaluate(self, order: int, z: Array, chunks: Chunks, vector: Array | None = None) -> list[Any]:
        """Each chunk's mean of the derivative of this order; or with a vector, of the Hessian's product."""
        calls, parts = [(order, z, chunk, vector) for chunk in chunks], []
        if self._workers is not None:
            parts = self.on_workers(self._workers, calls, order)
        else:
            for call in calls:
                self.counts.check_time()
                self._count(order, 1)
                parts.append(self._task(*call))
                if parts[-1] is None:
                    break
        if any(part is None for part in parts):
            raise EvaluationError("A term of the sum has no value.")
        if order == 0:
            self._sighting = z, chunks[0], parts[0]
        return parts

    def caveat(self) -> str:
        return "The certificate was computed on the full sum."

    def snapshot(self) -> dict[str, Array]:
        sighting = dict(zip(SIGHTING, map(np.asarray, self._sighting), strict=True))
        return {"seed": self._seed, "draws": np.array(self._draws), "size": np.array(self.size), **sighting}

    def restore(self, snapshot: dict[str, Array]) -> None:
        """The snapshot may be of the other scheme."""
        self._seed, self._draws = snapshot["seed"], int(snapshot["draws"])
        at, rows, value = (snapshot[name] for name in SIGHTING)
        self._sighting, self._restored_size = (at, rows, float(value)), int(snapshot["size"])

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        """The saved value is a sample's, so the last call is repeated in its place."""
        at, rows, seen = self._sighting
        if self._restored_size != self.size or not len(rows):
            return self._restored_size == self.size
        for _ in range(SECOND_CHANCES):
            with suppress(EvaluationError):
                return agrees(self._evaluate(0, at, [rows])[0], seen, 0.0)
        return False

    def _new_generator(self) -> np.random.Generator:
        """For a sample that is independent of all before it."""
        self._draws += 1
        return np.random.default_rng([*self._seed, self._draws])


def _call(terms: Any, frame: Frame, order: int, z: Array, chunk: Array | range, vector: Array | None) -> Any:
    """One call of a callback. A failure is None."""
    x = frame.point(z)
    indices = np.arange(chunk.start, chunk.stop) if isinstance(chunk, range) else chunk.copy()
    try:
        if order == 0:
            value = frame.value(terms.fun(x, indices))
            return None if isnan(value) else value
        if order == 1:
            return frame.gradient(terms.jac(x, indices))
        if vector is None:
            return frame.hessian(terms.hess(x, indices))
        return frame.gradient(terms.hessp(x, frame.point(vector), indices), "hessp")
    except EvaluationError:
        return None


class FiniteSumOracle(SumSource):
    """The paper's scheme: a new sample for each request. An accuracy of zero asks for the full sum."""

    schedule, is_random = Sampled, True

    def __init__(self, terms: FiniteSum, frame: Frame, executor: Any, rng: np.random.Generator) -> None:
        super().__init__(terms, frame, executor, rng)
        self._variances = np.zeros(4)
        """Of one term's value, gradient, Hessian along a unit step, and change along a unit step."""
        self._fewest = min(max(FIRST_SHARE * self.size, FIRST_ROWS), MOST_FIRST_ROWS)
        self._direction = np.zeros(self.n)
        """The latest step."""
        self._full: list[dict[bytes, Any]] = [{}, {}, {}]
        """The latest full sums, by order and point."""

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        try:
            return self._sampled(0, accuracy, partial(self._measure, z, 0))[0]
        except EvaluationError:
            return nan

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        """Both values come from one sample, so that their difference is far more accurate than either."""
        step = (trial - z)[: self.n]
        length = norm(step) or 1.0
        self._direction = step / length

        def measure(chunks: Chunks) -> tuple[tuple[float, float], float]:
            if chunks is self._all:
                return (self.derivative(z, 0), self.derivative(trial, 0)), 0.0
            there, here = (np.array(self._evaluate(0, point, chunks)) for point in (trial, z))
            values = mean_of(here, chunks), mean_of(there, chunks)
            return values, variance_of((here - there) / length, chunks)

        try:
            return self._sampled(3, 2 * accuracy / length, measure)[0]
        except EvaluationError:
            return (nan if known is None else known), nan

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        """The full sum."""
        return remembered(self._full[order], z, partial(self.mean, self._all, z, order), 1 if order else 2)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        wanted = [*accuracy, 0.0, 0.0]
        try:
            gradient, error = self._sampled(1, wanted[0], partial(self._measure, z, 1))
            if degree == 1:
                return bundle([gradient], [error])
            if not self._direction.any():
                self._direction = gradient / (norm(gradient) or 1.0)
            hessian, along = self._sampled(2, wanted[1], partial(self._measure, z, 2))
        except EvaluationError:
            return None
        kind = Curvature.SAMPLED if along else Curvature.SUPPLIED
        return Derivatives(gradient, hessian, (), (error, inf if along else 0.0), kind=kind)

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        """The full sums. If the run goes on after them, samples have misled it, so later ones are larger."""
        self._fewest = min(4 * self._fewest, self.size)
        try:
            return bundle([self.derivative(z, j) for j in range(1, order + 1)])
        except EvaluationError:
            return None

    def prober(self, accuracy: float, is_final: bool) -> Prober:
        """All the probes of a difference share one sample."""
        chunks = self._all if is_final else self._draw(self._fewest)
        return Prober(partial(self.mean, chunks), 0.0)

    def snapshot(self) -> dict[str, Array]:
        own = {"variances": self._variances, "fewest": self._fewest, "direction": self._direction}
        return super().snapshot() | {name: np.array(item) for name, item in own.items()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        super().restore(snapshot)
        if "variances" in snapshot:
            self._variances, self._direction = snapshot["variances"].copy(), snapshot["direction"]
            self._fewest = float(snapshot["fewest"])

    def _sampled(
        self, slot: int, accuracy: float, measure: Callable[[Chunks], tuple[Estimate, float]]
    ) -> tuple[Estimate, float]:
        """An estimate and its error. It is made again only if its own variance asks for twice the rows."""
        while True:
            chunks = self._draw(self._rows_needed(self._variances[slot], accuracy))
            estimate, variance = measure(chunks)
            if chunks is self._all:
                return estimate, 0.0
            rows = sum(map(len, chunks))
            self._variances[slot] = variance = max(variance, 0.5 * (variance + self._variances[slot]))
            if self._rows_needed(variance, accuracy) < 2 * rows:
                error = STANDARD_ERRORS * (variance * (1 / rows - 1 / self.size)) ** 0.5
                return estimate, max(error, np.finfo(float).tiny)

    def _rows_needed(self, variance: float, accuracy: float) -> float:
        spread = STANDARD_ERRORS**2 * float(variance)
        if not (accuracy > 0 and spread < inf):
            return self.size
        return max(self._fewest, spread and spread / (accuracy * accuracy + spread / self.size))

    def _draw(self, rows: float) -> Chunks:
        """Over half of the rows cost little less than all, which can be kept for the next request."""
        if 2 * rows > self.size:
            return self._all
        return draw_chunks(self.size, ceil(rows), self._new_generator())

    def _measure(self, z: Array, order: int, chunks: Chunks) -> tuple[Any, float]:
        """The mean over the chunks, and the variance of one term. A Hessian's is along the latest step."""
        if chunks is self._all:
            return self.derivative(z, order), 0.0
        if order == 2 and self._terms.hess is None:
            products = self._evaluate(2, z, chunks, self._direction)
            return self.mean(chunks, z, 2), variance_of(products, chunks)
        parts = self._evaluate(order, z, chunks)
        scattered = [part @ self._direction for part in parts] if order == 2 else parts
        return mean_of(parts, chunks), variance_of(scattered, chunks)
