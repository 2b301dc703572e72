"""Samples of a finite sum's rows, cut into chunks that one callback call evaluates.

The cut depends on the sample alone, so the answer is the same for any number of workers.
"""

from collections.abc import Callable, Sequence
from functools import reduce
from math import ceil
from typing import Any, TypeAlias

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.operators import add

Chunks: TypeAlias = Sequence[Array | range]

FEWEST_CHUNKS, MOST_CHUNKS, CHUNK_ROWS = 8, 256, 16384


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
    return total_of([part * (len(chunk) / rows) for part, chunk in zip(parts, chunks, strict=True)])


def variance_of(parts: Any, chunks: Chunks) -> float:
    """The variance of one row, summed over the entries, from the scatter of the chunks' means."""
    gaps = np.reshape(np.array(parts) - mean_of(parts, chunks), (len(chunks), -1))
    with np.errstate(over="ignore"):
        return float((gaps * gaps).sum(axis=1) @ [len(chunk) for chunk in chunks]) / (len(chunks) - 1)


def total_of(parts: list[Any]) -> Any:
    return float(sum(parts)) if isinstance(parts[0], float) else reduce(add, parts)


def remembered(latest: dict[bytes, Any], z: Array, evaluate: Callable[[], Any], most: int = 2) -> Any:
    """The mean at z, which is kept among the ``most`` latest."""
    key = z.tobytes()
    latest[key] = latest.pop(key) if key in latest else evaluate()
    if len(latest) > most:
        del latest[next(iter(latest))]
    return latest[key]
