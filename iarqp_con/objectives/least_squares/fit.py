"""What a result keeps of a least-squares run. Error bars are worked out when they are first read."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from math import inf, nan, prod
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix, is_explicit
from iarqp_con.objectives.least_squares.error_bars import Face, Spread, spread
from iarqp_con.objectives.least_squares.losses import Weights


@dataclass(frozen=True)
class Curve:
    """The data of ``curve_fit``, for a picture. No pickle holds the model."""

    x: Array | None
    """None unless it is one number for each observation."""
    y: Array
    fitted: Array
    deviations: Array | None
    model: Callable[[Array], Any] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Curve, (self.x, self.y, self.fitted, self.deviations)


@dataclass(eq=False)
class Fit:
    shape: tuple[int, ...]
    """Of the user's point."""
    residuals: Array
    cost: float = nan
    jacobian: Matrix | None = None
    """With respect to the solver's variables, and weighted for the loss. None if the run ended before one."""
    misses: Array | None = None
    """The norm of each column's error; or after probes along a valley, M such that J d errs by ‖M d‖."""
    face: Face | Callable[[], Face] | None = None
    embedding: Matrix | None = None
    is_absolute: bool = False
    """Whether the residuals are known to have a variance of 1."""
    names: tuple[str, ...] = ()
    curve: Curve | None = None
    robust: Weights | None = None
    """The derivatives of the loss, unless it is linear."""

    @cached_property
    def spread(self) -> Spread:
        size = prod(self.shape)
        if self.jacobian is None or self.misses is None or self.face is None:
            return Spread(np.broadcast_to(nan, (size, size)), np.full(size, nan), size, np.zeros(size, bool))
        with np.errstate(all="ignore"):
            face = self.face() if callable(self.face) else self.face
            return spread(self.jacobian, self.misses, face, self.embedding, self.robust)

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each parameter, in C order."""
        places = (", ".join(map(str, index)) for index in np.ndindex(self.shape))
        return self.names or tuple(f"x[{place}]" if place else "x" for place in places)

    @property
    def freedom(self) -> int:
        return len(self.residuals) - self.spread.dimensions

    @property
    def variance(self) -> float:
        """s², the estimated variance of one residual. A sandwich holds its own."""
        if self.robust is not None:
            return 1.0 if self.freedom > 0 else inf
        return 1.0 if self.is_absolute else 2 * self.cost / self.freedom if self.freedom > 0 else inf

    @property
    def stderr(self) -> Array:
        return np.sqrt(self._scaled(self.spread.diagonal)).reshape(self.shape)

    @property
    def cov(self) -> Any:
        matrix, moves = self.spread.matrix, self.spread.diagonal != 0
        if self.jacobian is None:
            return matrix
        if not is_explicit(matrix):
            return self.variance * matrix
        return np.where(np.outer(moves, moves), inf, 0.0) if self.variance == inf else self._scaled(matrix)

    def _scaled(self, entries: Array) -> Array:
        """Zero and infinity stay as they are, whatever the variance is."""
        scaled = entries.copy()
        scaled[np.isfinite(entries) & (entries != 0)] *= self.variance
        return scaled

    def __getstate__(self) -> dict[str, Any]:
        with np.errstate(all="ignore"):
            state = vars(self) | {"face": self.face() if callable(self.face) else self.face}
        if "spread" in state and not is_explicit(self.spread.matrix):
            del state["spread"]
        return state
