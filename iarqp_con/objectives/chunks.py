"""Samples of a finite sum's rows, cut into chunks that one callback call evaluates.

The cut depends on the sample alone, so the answer is the same for any number of workers.
"""

from collections.abc import Sequence
from functools import partial, reduce
from math import ceil, isnan
from typing import Any, TypeAlias

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.oracle import Counts
from iarqp_con.objectives.parallel.workers import Workers
from iarqp_con.operators import add

Chunks: TypeAlias = Sequence[Array | range]

FEWEST_CHUNKS, MOST_CHUNKS, CHUNK_ROWS = 8, 256, 16384
WAVE = 64
"""The results of at most this many chunks are held while they are added up."""


def draw_chunks(size: int, rows: int, rng: np.random.Generator, fewest: int = FEWEST_CHUNKS) -> Chunks:
    """A sample without replacement."""
    return cut(range(size) if rows == size else rng.choice(size, rows, replace=False), fewest)


def cut(rows: Array | range, fewest: int = FEWEST_CHUNKS) -> Chunks:
    """Rows in a random order give chunks that are random samples. All the rows come as ranges, in order."""
    size = len(rows)
    count = min(max(ceil(size / CHUNK_ROWS), fewest), MOST_CHUNKS, size)
    chunks = [rows[index * size // count : (index + 1) * size // count] for index in range(count)]
    return chunks if isinstance(rows, range) else [np.sort(chunk) for chunk in chunks]


def mean_of(parts: Any, chunks: Chunks, rows: int = 0) -> Any:
    """The mean over the rows, from each chunk's mean. With ``rows``, these chunks' share of a larger mean."""
    rows = rows or sum(map(len, chunks))
    return _total([part * (len(chunk) / rows) for part, chunk in zip(parts, chunks, strict=True)])


def variance_of(parts: Any, chunks: Chunks) -> float:
    """The variance of one row, summed over the entries, from the scatter of the chunks' means."""
    gaps = np.reshape(np.array(parts) - mean_of(parts, chunks), (len(chunks), -1))
    with np.errstate(over="ignore"):
        return float((gaps * gaps).sum(axis=1) @ [len(chunk) for chunk in chunks]) / (len(chunks) - 1)


class Evaluator:
    """Calls a ``FiniteSum`` on each chunk, here or on an executor. A failure raises ``EvaluationError``."""

    def __init__(self, terms: Any, frame: Frame, executor: Any) -> None:
        self.counts = Counts()
        self.sighting: tuple[Array, Array | range, float] = (np.empty(0), range(0), 0.0)
        """The point, the rows and the value of one recent call, by which a resumed run knows the sum."""
        self._task = partial(_evaluate, terms, frame)
        self._workers = None if executor is None else Workers(executor, self._task)

    def __call__(self, order: int, z: Array, chunks: Chunks, vector: Array | None = None) -> list[Any]:
        """Each chunk's mean of the derivative of this order; or with a vector, of the Hessian's product."""
        calls = [(order, z, chunk, vector) for chunk in chunks]
        if self._workers is not None:
            self.counts.check_time()
            self._count(order, len(calls))
            try:
                parts = self._workers.map(calls, self.counts.deadline)
            finally:
                self._count(order, -self._workers.withdrawn)
        else:
            parts = []
            for call in calls:
                self.counts.check_time()
                self._count(order, 1)
                parts.append(self._task(*call))
                if parts[-1] is None:
                    break
        if any(part is None for part in parts):
            raise EvaluationError("A term of the sum has no value.")
        if order == 0:
            self.sighting = z, chunks[0], parts[0]
        return parts

    def mean(self, order: int, z: Array, chunks: Chunks, vector: Array | None = None) -> Any:
        rows = sum(map(len, chunks))
        total: list[Any] = []
        for start in range(0, len(chunks), WAVE):
            wave = chunks[start : start + WAVE]
            total = [_total([*total, mean_of(self(order, z, wave, vector), wave, rows)])]
        return total[0]

    def _count(self, order: int, calls: int) -> None:
        self.counts.spend(calls * (order == 0))
        self.counts.njev += calls * (order == 1)
        self.counts.nhev += calls * (order == 2)


def _total(parts: list[Any]) -> Any:
    return float(sum(parts)) if isinstance(parts[0], float) else reduce(add, parts)


def _evaluate(
    terms: Any, frame: Frame, order: int, z: Array, chunk: Array | range, vector: Array | None
) -> Any:
    """One call of a callback. A failure is None."""
    x, indices = (
        frame.point(z),
        np.arange(chunk.start, chunk.stop) if isinstance(chunk, range) else chunk.copy(),
    )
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
