"""Evaluating a function along lines, in batches, with failed probes replaced by nearer ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from iarqp_con.arrays import Array, dense
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.probes import Line, Star

RETREATS = (1.0, 0.97, 0.93, 0.89, 0.83, 0.79, 0.71, 0.47, 0.13, 0.017, 0.0013)
"""The shares of its step at which a probe is tried, until one has a value."""
BATCH_ENTRIES = 2**22
"""The points of one batch hold at most this many numbers."""


@dataclass(frozen=True)
class Prober:
    """How the probes of one finite difference are evaluated."""

    evaluate: Callable[[Array, int], Any]
    """The supplied derivative at a point, of an order. A failure raises ``EvaluationError``."""
    error: float


def entries_of(term: Any, order: int) -> Array:
    """A derivative that came from a callback, as a dense array."""
    return dense(term) if order <= 2 else term.entries


@dataclass(frozen=True)
class Sample:
    """A value or a dense derivative, and a bound on the Euclidean norm of its error."""

    entries: Any
    error: float
    spread: Array | None = None
    """For a gradient, the error of each entry."""


Sampler = Callable[[Sequence[Array]], Sequence[Sample | None]]
"""Evaluates at each of many points. A failure is None."""
Node = tuple[float, Sample]
"""A step along a line, and what was found there."""


def sample_lines(star: Star, sampler: Sampler, wanted: Sequence[tuple[Line, float]]) -> list[Node | None]:
    """A node for each line and step. It is None where the set has no room, or nothing has a value."""
    nodes: list[Node | None] = [None] * len(wanted)
    batch = max(1, BATCH_ENTRIES // len(star.z))
    for start in range(0, len(wanted), batch):
        waiting = list(range(start, min(start + batch, len(wanted))))
        for share in RETREATS:
            placed = {i: star.point(wanted[i][0], share * wanted[i][1]) for i in waiting}
            points = {i: point for i, point in placed.items() if point is not None}
            for i, sample in zip(points, sampler(list(points.values())), strict=True):
                nodes[i] = (
                    None
                    if sample is None
                    else (star.step_to(wanted[i][0], share * wanted[i][1], points[i]), sample)
                )
            waiting = [
                i
                for i in waiting
                if nodes[i] is None and (i in points or 0 < wanted[i][1] <= wanted[i][0].reach)
            ]
            if not waiting:
                break
    return nodes


def require_all(nodes: Sequence[Node | None]) -> list[Node]:
    found = [node for node in nodes if node is not None]
    if len(found) < len(nodes):
        raise EvaluationError("The objective has no value at the probes of a finite difference.")
    return found
