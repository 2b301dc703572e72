"""Where constraint callbacks are tried: within the bounds, near the start and far from it."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.linear_set import SMALL_WIDTH

SPREADS = (1e-6, 1e-3, 0.1, 1.0, 1.0, 10.0, 1e3, 1e6)
"""The distances of the trial points, relative to each variable's size."""


def _draws(spreads: tuple[float, ...], n: int, seed: int) -> tuple[Array, Array]:
    rng, shape = np.random.default_rng(seed), (len(spreads), n)
    return np.array(spreads)[:, None] * np.abs(rng.standard_normal(shape)), rng.random(shape)


_kept_draws = lru_cache(32)(_draws)


@dataclass(frozen=True)
class Region:
    """``start`` is within the bounds. Every point is drawn from a fixed seed, so that runs repeat."""

    lower: Array
    upper: Array
    start: Array

    def clipped(self, x: Array) -> Array:
        return np.minimum(np.maximum(x, self.lower), self.upper)

    @cached_property
    def sizes(self) -> Array:
        """A typical change of each variable."""
        return np.minimum(np.where(self.start == 0, 1.0, np.abs(self.start)), self.upper - self.lower)

    @cached_property
    def origin(self) -> Array:
        """The point nearest to zero, from which a linear function's terms are least."""
        return self.clipped(np.zeros(len(self.start)))

    def around(self, x: Array, spreads: tuple[float, ...], seed: int = 0) -> Array:
        """A point for each spread. A move that a bound stops falls anywhere between the bounds."""
        lengths, shares = (_kept_draws if len(x) <= SMALL_WIDTH else _draws)(spreads, len(x), seed)
        moves = lengths * np.maximum(self.sizes, np.abs(x))
        near, far = self.clipped(x - moves), self.clipped(x + moves)
        return self.clipped(near + shares * (far - near))

    @cached_property
    def few(self) -> Array:
        """The start, and points near it that have nothing special about them."""
        return np.concatenate([self.start[None], self.around(self.start, (0.1, 1.0, 1.0, 30.0))])

    @cached_property
    def many(self) -> Array:
        """Points at all distances, corners among them, and some at which all variables move together."""
        signs = np.random.default_rng(1).choice([-1.0, 1.0], (len(SPREADS), len(self.start)))
        moves = np.array(SPREADS)[:, None] * np.maximum(self.sizes, 1.0)
        moved = [self.clipped(self.start + sign * moves) for sign in (signs, -signs, 1.0, -1.0)]
        return np.vstack([self.few, self.origin, self.around(self.start, SPREADS, 2), *moved])

    def steps(self, x: Array, lengths: Array) -> Array:
        """Powers of two, up to ``lengths``, that can be taken twice from x toward the side with more room."""
        up, down = self.upper - x, x - self.lower
        longest = np.minimum(lengths, np.maximum(up, down) / 2)
        powers = np.where(longest > 0, np.ldexp(0.5, np.frexp(longest)[1]), 0.0)
        return np.where(up >= 2 * powers, powers, -powers)
