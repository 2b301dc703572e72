"""Nested samples of a finite sum: the leading rows of one random order. And new samples, for a verdict."""

from math import inf, log, nan
from typing import Any

import numpy as np
from scipy.special import stdtrit

from iarqp_con.arrays import Array, dense, row_norms
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.accuracy import Nested
from iarqp_con.objectives.chunks import (
    FEWEST_CHUNKS,
    Chunks,
    cut,
    draw_chunks,
    mean_of,
    remembered,
    variance_of,
)
from iarqp_con.objectives.finite_sum import FiniteSum, SumSource
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.source import bundle

STAGE_GROWTH = 5  # of the sample from stage to stage, so that all before the last cost a quarter of it
FEWEST_ROWS, ROWS_PER_VARIABLE = 128, 10  # a smaller sample is fitted exactly, and its Hessian is singular
VERDICT_CHUNKS = 128  # of a sample that bears a verdict, so that their scatter is well known


class Sample(SumSource):
    """The mean over the first ``rows`` rows, as an exact function."""

    schedule = Nested

    def __init__(self, terms: FiniteSum, frame: Frame, executor: Any, rng: np.random.Generator) -> None:
        super().__init__(terms, frame, executor, rng)
        self.fewest = max(FEWEST_ROWS, ROWS_PER_VARIABLE * self.n)
        self.sizes = [self.size]
        while self.sizes[0] >= STAGE_GROWTH * self.fewest:
            self.sizes.insert(0, self.sizes[0] // STAGE_GROWTH // FEWEST_CHUNKS * FEWEST_CHUNKS)
        self._order = np.empty(0, int)
        self.resize(self.sizes[0])

    def resize(self, rows: int) -> None:
        self.rows, self._chunks = rows, self.leading(rows)
        self._values: dict[bytes, float] = {}
        self._gradients: dict[bytes, tuple[Array, list[Array]]] = {}
        """The latest two of each. A gradient comes with its chunks' parts."""

    def leading(self, rows: int, fewest: int = FEWEST_CHUNKS) -> Chunks:
        """The order is drawn a stage at a time, since a huge sum may never need most of it."""
        if rows == self.size:
            return self._all
        while (known := len(self._order)) < rows:
            count = next(size for size in self.sizes if size > known) - known
            rng = np.random.default_rng([*self._seed, 0, known + 1])
            ranks = rng.choice(self.size - known, count, replace=False)  # among the rows that are left
            skipped = np.searchsorted(np.sort(self._order) - np.arange(known), ranks, side="right")
            self._order = np.concatenate([self._order, ranks + skipped])
        return cut(self._order[:rows], fewest)

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        try:
            return remembered(self._values, z, lambda: self.mean(self._chunks, z, 0))
        except EvaluationError:
            return nan

    def derivative(self, z: Array, order: int, accuracy: float = 0.0) -> Any:
        return self._gradient(z)[0] if order == 1 else self.mean(self._chunks, z, order)

    def variance(self, z: Array, along: Array | None = None) -> float:
        """Of one row's gradient, or of its product with a step. The full sum's chunks do not tell it."""
        parts = np.array(self._gradient(z)[1])
        return variance_of(parts if along is None else parts @ along[: self.n], self._chunks)

    def independent(self, z: Array, degree: int, rows: int, risk: float) -> Derivatives:
        """From a new sample, with errors that bound the distance to the full sum's, but for the risk."""
        chunks = draw_chunks(self.size, rows, self._new_generator(), VERDICT_CHUNKS)
        terms, errors = [], []
        for order in range(1, degree + 1):
            if order == 2 and self._terms.hess is None:
                parts = np.stack([self._evaluate(2, z, chunks, axis) for axis in np.eye(self.n)], axis=1)
            else:
                parts = np.array([*map(dense, self._evaluate(order, z, chunks))])
            terms.append(mean_of(parts, chunks))
            errors.append(_error_bound((parts - terms[-1]).reshape(len(chunks), -1), risk / degree))
        return bundle(terms, errors)

    def snapshot(self) -> dict[str, Array]:
        return super().snapshot() | {"rows": np.array(self.rows)}

    def restore(self, snapshot: dict[str, Array]) -> None:
        super().restore(snapshot)
        self._order, rows = np.empty(0, int), int(snapshot.get("rows", 0))
        self.resize(rows if rows in self.sizes else self.sizes[0])

    def _gradient(self, z: Array) -> tuple[Array, list[Array]]:
        def evaluate() -> tuple[Array, list[Array]]:
            if self.rows == self.size:
                return self.mean(self._all, z, 1), []
            parts = self._evaluate(1, z, self._chunks)
            return self.counts.note(mean_of(parts, self._chunks)), parts

        return remembered(self._gradients, z, evaluate)


def rows_for_error(variance: float, error: float, n: int, risk: float) -> float:
    """With which the bound is likely to be under this error, if a few directions share the variance."""
    return variance * ((1 + (2 * log(2 / risk) / min(n, 9)) ** 0.5) * 2 / error) ** 2


def _error_bound(gaps: Array, risk: float) -> float:
    """On the norm of a mean's error, from the gaps of the chunks' means to it. It has Bernstein's two terms.

    The first is for normal means: the norm exceeds its root mean square by no more than the widest direction
    allows. The second is for skew, and holds if no one row outweighs the most unusual chunk.
    """
    if not np.isfinite(squares := gaps @ gaps.T / (len(gaps) * (len(gaps) - 1))).all():
        return inf
    deviations = -stdtrit(len(gaps) - 1, risk / 4)
    typical, widest = np.trace(squares) ** 0.5, np.linalg.eigvalsh(squares)[-1] ** 0.5
    skew = 2 / 3 * log(2 / risk) * row_norms(gaps).max() / len(gaps)
    return float(min(deviations * typical, typical + deviations * widest) + skew)
