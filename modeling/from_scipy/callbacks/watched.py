"""An objective that is not called where a probed constraint departs from what it was taken for."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.from_scipy.callbacks.probing import Comparison, Probed
from iarqp_con.objectives.automatic.jax_function import JaxFunction

COUNTS = {"fun": "nfev", "residuals": "nfev", "jac": "njev", "hess": "nhev"}
"""The callbacks of an objective that may be the first to see a point, and what counts their calls."""


class MisreadError(Exception):
    """The constraint at ``position`` is not what it was read as, at x."""

    def __init__(self, position: int, x: Array, unmade: str = "") -> None:
        """``unmade`` names the count that includes a call which was therefore not made."""
        super().__init__(position, x, unmade)


class Watch:
    def __init__(self, probed: dict[int, Probed]) -> None:
        self._positions, self._comparison, self._last = list(probed), Comparison(list(probed.values())), b""

    def check(self, point: Array, count: str) -> None:
        x = point.ravel()
        if (key := x.tobytes()) != self._last:
            with np.errstate(all="ignore"):
                agreement = self._comparison.agreement(x[None])
            if not agreement.all():
                raise MisreadError(
                    self._positions[self._comparison.owners[agreement.argmin()]], x.copy(), count
                )
            self._last = key


@dataclass(frozen=True)
class _Watched:
    function: Callable[..., Any]
    watch: Watch
    count: str

    def __call__(self, x: Array, *others: Any) -> Any:
        self.watch.check(x, self.count)
        return self.function(x, *others)


def watched(objective: Any, probed: dict[int, Probed]) -> Any:
    """One in JAX is compiled, and is left as it is."""
    if not probed or isinstance(objective, JaxFunction) or not hasattr(objective, "__dataclass_fields__"):
        return objective
    watch = Watch(probed)
    callbacks = {
        field.name: _Watched(item, watch, COUNTS[field.name])
        for field in fields(objective)
        if field.name in COUNTS and callable(item := getattr(objective, field.name))
    }
    return replace(objective, **callbacks)
