"""The check of the real constraints before each call of the objective, where their reading is not enough."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.errors import EvaluationError
from iarqp_con.modeling.from_scipy.callbacks.polynomial import Comparison, MisreadError
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading
from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.result import Result

COUNTS = {"fun": "nfev", "residuals": "nfev", "jac": "njev", "hess": "nhev"}
"""The callbacks of an objective that may be the first to see a point, and what counts their calls."""


class Watch:
    """Probed rows must still be their polynomials, and a function with a pole must have a value."""

    def __init__(self, readings: dict[int, Reading]) -> None:
        probed = {k: reading.probed for k, reading in readings.items() if reading.probed is not None}
        self._positions, self._comparison = list(probed), Comparison([*probed.values()]) if probed else None
        self.singular = [reading.callback for reading in readings.values() if reading.has_poles]
        """The set is closed, so it holds the points where these come to log(0) or 0 / 0."""
        self._last = b""
        self._unmade: list[str] = []

    def over(self, objective: Any) -> Any:
        """One in JAX or PyTorch takes no plain arrays, and is left as it is."""

        def watched(name: str, item: Any) -> Any:
            return _Watched(item, self, COUNTS[name]) if name in COUNTS and callable(item) else item

        return with_callbacks(objective, watched) if self._positions or self.singular else objective

    @np.errstate(all="ignore")
    def undefined(self, x: Array) -> str:
        """The name of a constraint that has no value at x, if any."""
        return next((one.name for one in self.singular if np.isnan(one.values(x)[one.limited]).any()), "")

    def check(self, point: Array, count: str) -> None:
        x = point.ravel()
        if (key := x.tobytes()) == self._last:
            return
        if name := self.undefined(x):
            self._unmade.append(count)
            raise EvaluationError(f"{name} is undefined here.")
        if self._comparison is not None:
            with np.errstate(all="ignore"):
                agreement = self._comparison.agreement(x[None])
            if not agreement.all():
                position = self._positions[self._comparison.owners[agreement.argmin()]]
                raise MisreadError(position, x.copy(), count)
        self._last = key

    def discount(self, result: Result) -> None:
        """Takes the calls that were held back out of the counts."""
        while self._unmade:
            result[self._unmade.pop()] -= 1


@dataclass(frozen=True)
class _Watched:
    function: Callable[..., Any]
    watch: Watch
    count: str

    def __call__(self, x: Array, *others: Any) -> Any:
        self.watch.check(x, self.count)
        return self.function(x, *others)
