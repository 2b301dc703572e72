"""The values that a run has paid for. They outlast whatever else its oracle has learnt."""

from dataclasses import dataclass, field
from itertools import islice
from typing import Any

import numpy as np

from iarqp_con.arrays import Array

KEPT, RECENT = 2**22, 2**15  # numbers in the points that are kept; and in those for a model or a checkpoint
OVERHEAD = 16  # what an entry costs beyond its point, in numbers


@dataclass
class Samples:
    """Of a function that is known by its values alone. A failure is not kept, since it may be random."""

    values: dict[bytes, float] = field(default_factory=dict)
    noise: float = 0.0
    """Its standard deviation, once differences have shown more of it than they can bear."""
    is_fitted: bool = False
    """Whether regression has done what it can, so that differences go on."""
    notes: dict[str, Any] = field(default_factory=dict)
    """What regression carries from step to step."""

    @property
    def needs_regression(self) -> bool:
        return self.noise > 0 and not self.is_fitted

    def add(self, key: bytes, value: float) -> None:
        if value == value:
            self.values[key] = value
        if (count := len(self.values)) * (len(key) // 8 + OVERHEAD) > KEPT:
            self.values = dict(islice(self.values.items(), count // 2, None))

    def recent(self) -> Array:
        """The latest points, as rows."""
        size = len(next(iter(self.values), b"")) // 8
        keys = [*self.values][-max(1, RECENT // max(size, 1)) :]
        return np.frombuffer(b"".join(keys)).reshape(len(keys), size)

    def save(self) -> dict[str, Any]:
        points = self.recent()
        values = [self.values[z.tobytes()] for z in points]
        return {
            "points": points,
            "values": values,
            "noise": self.noise,
            "is_fitted": self.is_fitted,
        } | self.notes

    def restore(self, saved: dict[str, Any], size: int) -> None:
        """Another translation of the problem may have another ``size`` of point, and then starts afresh."""
        points, values = saved.pop("points", np.empty((0, 0))), saved.pop("values", ())
        self.noise, self.is_fitted = saved.pop("noise", 0.0), saved.pop("is_fitted", False)
        if points.shape[-1] == size:
            self.values = {z.tobytes(): float(value) for z, value in zip(points, values, strict=True)}
            self.notes = saved
