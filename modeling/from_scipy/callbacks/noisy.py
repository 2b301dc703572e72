"""A callback whose values carry more noise than rounding, as a simulation's or single precision's do.

Newton's method never settles on such a function. But near a point that was called, a quadratic from
differences is as near to the function as its own values are, so the steps are solved against that.
"""

from collections import deque
from functools import cached_property, lru_cache

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.from_scipy.callbacks.differences import jacobian_of, second_differences, sizes_at
from iarqp_con.objectives.estimation.noise import scatter
from iarqp_con.tolerances import ROUNDING

SPACINGS = (1e-4, 3e-6)
"""Of the points that show the noise, relative to the variables. Noise is the same at both; a bend is not."""
ALIKE = 10.0
"""The ratio within which two estimates of the noise are the same."""
POINTS, DEGREE = 12, 4  # on each line, and of the polynomial that they scatter about
MOST_NOISE = 1e-5
"""Relative to a row's terms. More is taken for a feature of the function, and excuses nothing."""
MOST_ENTRIES = 1e5
"""Of the Hessians of all the rows at one point."""
KEPT = 100
"""Expansions, of which the oldest is dropped."""


def measured_noise(callback: Callback, rows: Array) -> float:
    """Of the noisiest row, relative to its terms; zero if it is only rounding (Moré and Wild, 2011)."""
    first, last = callback.region.few[1:3]
    noises = []
    for spacing in SPACINGS:
        values = callback.table(first + spacing * np.arange(POINTS)[:, None] * (last - first))[:, rows]
        noises.append(scatter(np.arange(POINTS), values - values[0], DEGREE))
    terms = np.abs(values[0]) + abs(jacobian_of(callback, first)[rows]) @ sizes_at(callback, first)
    least, most = np.sort(noises, axis=0) / terms
    return float(
        most.max(initial=0.0, where=(most < ALIKE * least) & (most > ROUNDING) & (most < MOST_NOISE))
    )


class Expansion:
    """The quadratic about a point. Its derivatives are differenced when they are first needed."""

    def __init__(self, callback: Callback, x: Array) -> None:
        self._callback, self.centre, self._values = callback, x, callback.values(x)
        self.radius = callback.noise ** (1 / 3) * sizes_at(callback, x) / 2

    @cached_property
    def _slopes(self) -> Array:
        return jacobian_of(self._callback, self.centre)

    @cached_property
    def bends(self) -> Array:
        """A Hessian for each row."""
        callback = self._callback
        values = lru_cache(None)(lambda key: callback.values(np.frombuffer(key)))

        def of_row(row: int) -> Array:
            return second_differences(callback, lambda y: values(y.tobytes())[row], self.centre)

        return np.array([of_row(row) for row in range(callback.size)])

    def values(self, x: Array) -> Array:
        d = x - self.centre
        return self._values + (self._slopes + self.bends @ d / 2) @ d if d.any() else self._values

    def jacobian(self, x: Array) -> Array:
        d = x - self.centre
        return self._slopes + self.bends @ d if d.any() else self._slopes

    def covers(self, x: Array) -> bool:
        is_near = bool((np.abs(x - self.centre) <= self.radius).all())
        return is_near and bool(np.isfinite(self._values).all() and np.isfinite(self._slopes).all())


class Expansions:
    """The oldest that covers a point speaks for it, so that the point keeps its value."""

    def __init__(self, callback: Callback) -> None:
        self._callback, self._known = callback, deque[Expansion](maxlen=KEPT)

    @classmethod
    def of(cls, callback: Callback) -> "Expansions | None":
        is_wanted = callback.noise > ROUNDING and callback.jac is None
        return cls(callback) if is_wanted and callback.size * callback.n**2 <= MOST_ENTRIES else None

    def at(self, x: Array) -> Expansion:
        found = next((known for known in tuple(self._known) if known.covers(x)), None)
        if found is None:
            self._known.append(found := Expansion(self._callback, x))
        return found
