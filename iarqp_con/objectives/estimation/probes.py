"""Probes inside the set along any basis of directions, and the difference quotients that they give.

A direction that leaves the set on both sides, as at a vertex or along a curved boundary, is tilted toward a
point of the relative interior. The slope toward that point is measured too, and taken off again.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from math import nan
from typing import Any

import numpy as np

from iarqp_con.arrays import EPS, Array, dense, norm
from iarqp_con.errors import Escape, EvaluationError
from iarqp_con.objectives.estimation.hull import Basis, Hull
from iarqp_con.subproblems.backends.clock import halt_if_late

TILTS = tuple(4.0**power for power in range(-1, 14))  # a direction may be far longer than the set is wide
SHORTEST_REACH = 1e-14  # relative to the lengths
REPAIR = 1e-9  # the share of its step by which a probe may be moved into the set, beyond rounding
RETREATS = (0.97, 0.93, 0.89, 0.79, 0.47, 0.13, 0.017, 0.0013)
"""The shares of its step at which a probe that has failed is tried, until one has a value."""
BATCH_ENTRIES = 2**20  # numbers in the points of one batch
REMEMBERED = 300  # variables, up to which probes are kept

Function = Callable[[Array], Array]
"""Maps a row for each point to a row of values for each. A failure is a row of NaN."""


class Sampler:
    """A scalar or vector function near the point z, where it is ``centre``. No probe is paid for twice."""

    def __init__(self, function: Function, z: Array, centre: Array, remembers: bool = True) -> None:
        self.function, self.z, self.centre = function, z, centre
        self.known: dict[bytes, Array] | None = {} if remembers and z.size <= REMEMBERED else None

    def changes(self, points: Array) -> Array:
        if (known := self.known) is None:
            return self.function(points) - self.centre
        keys = [*map(np.ndarray.tobytes, points)]
        new = [i for i, key in enumerate(keys) if key not in known or known[key][0] != known[key][0]]
        if len(new) == len(keys):
            known.update(zip(keys, changes := self.function(points) - self.centre, strict=True))
            return changes
        if new:
            known.update(zip([keys[i] for i in new], self.function(points[new]) - self.centre, strict=True))
        return np.array([known[key] for key in keys])

    def save(self) -> dict[str, Array]:
        if not self.known:
            return {}
        points = np.array([*map(np.frombuffer, self.known)])
        return {
            "z": self.z,
            "centre": self.centre,
            "points": points,
            "changes": np.array([*self.known.values()]),
        }

    @classmethod
    def restored(cls, function: Function, saved: dict[str, Array]) -> "Sampler | None":
        if not saved:
            return None
        sampler = cls(function, saved["z"], saved["centre"])
        sampler.known = dict(zip(map(np.ndarray.tobytes, saved["points"]), saved["changes"], strict=True))
        return sampler


IS_FAR = ContextVar("is_far", default=False)


def far_away(function: Callable[..., Any], *arguments: Any) -> Any:
    """For probes beyond where the user expects calls: an overflow there, or the like, is only a failure."""
    token = IS_FAR.set(True)
    try:
        return function(*arguments)
    except Escape as escape:
        if isinstance(escape.args[0], ArithmeticError | ValueError | RuntimeWarning):
            return None
        raise
    finally:
        IS_FAR.reset(token)


class Stencil:
    """The lines z + t (weight · move + tilt · inward), which are in the set for t from 0 to their reach.

    There is one for each move of the basis, and last the inward one if any of them is tilted.
    """

    def __init__(self, hull: Hull, z: Array, basis: Basis, steps: Array | float) -> None:
        """The lines have little tilt, and reach as far as ``steps`` unless the set is too thin for that."""
        self.hull, self.z, self.basis, self.count = hull, z, basis, basis.moves.shape[0]
        self.grain = EPS * float(np.maximum.reduce(np.abs(z / basis.scales)[: hull.n], initial=0.0))
        """The step from one floating-point number to the next."""
        self.finest = 16 * self.grain + SHORTEST_REACH
        self.lines, self.weights = np.arange(self.count), np.zeros(self.count) + 1
        self.reach, self.tilts = np.maximum(steps * self.weights, self.finest), 0 * self.weights
        self.is_tilted, self._accepted, self._inward = False, set[bytes](), (0 * z, nan)
        self._is_on_axes = basis.coordinates is not None and basis.coordinates.size == self.count
        if hull.is_box and self._is_on_axes:  # a length is within its bounds, and a step within half of it
            slack = np.where(hull.upper - z < z - hull.lower, (hull.upper - z) / basis.scales, np.inf)
            self.weights[slack[basis.coordinates] < self.reach] = -1.0
        else:
            self._plan()

    def quotients(
        self, sampler: Sampler, lines: Array, steps: Array, retreats: tuple[float, ...] = RETREATS
    ) -> tuple[Array, Array]:
        """The steps that were taken, and for each a row of differences over it; NaN where there is none."""
        if lines.size > 1 and lines.size * self.z.size > BATCH_ENTRIES:
            halves = zip(np.array_split(lines, 2), np.array_split(steps, 2), strict=True)
            one, other = (self.quotients(sampler, *half, retreats) for half in halves)
            return np.concatenate([one[0], other[0]]), np.concatenate([one[1], other[1]])
        points, taken = self.place(lines, steps)
        if taken @ taken > 0:
            found = sampler.changes(points) / taken[:, None]
        else:
            found, inside = np.full((lines.size, sampler.centre.size), nan), ~np.isnan(taken)
            if inside.any():
                found[inside] = sampler.changes(points[inside]) / taken[inside, None]
        if retreats and not found[:, 0] @ found[:, 0] >= 0:
            is_inside = ~np.isnan(taken) | ((steps > 0) & (steps <= self.reach[lines]))
            for share in retreats:
                if (again := is_inside & np.isnan(found[:, 0])).any():
                    taken[again], found[again] = self.quotients(
                        sampler, lines[again], share * steps[again], ()
                    )
        return taken, found

    def place(self, lines: Array, steps: Array, repairs: bool = True) -> tuple[Array, Array]:
        """The point at each step, of either sign; and the step that reaches it, or NaN if it is outside."""
        hull, z, rows = self.hull, self.z, lines % self.count
        if z.size > REMEMBERED:
            halt_if_late()
        moves = dense(self.basis.moves[rows]) * (steps * self.weights[lines])[:, None]
        if self.is_tilted:
            moves += (steps * self.tilts[lines])[:, None] * self._inward[0]
        wanted = z + moves
        points = np.minimum(np.maximum(wanted, hull.lower), hull.upper)
        if self._is_on_axes and not self.is_tilted:  # there the step is known without its rounding
            shares = np.add.reduce(points - z, 1) / np.add.reduce(moves, 1)
            taken = np.where(shares > 0.9, shares * steps, nan)
        else:
            is_within = np.abs(points - wanted).max(axis=1) <= 8 * EPS * np.abs(moves).max(axis=1)
            taken = np.where(is_within, steps, nan)
        for i in () if hull.is_box else np.flatnonzero(taken == taken):
            if (key := points[i].tobytes()) in self._accepted or hull.geometry.contains(points[i]):
                self._accepted.add(key if z.size <= REMEMBERED else b"")
                continue
            may_repair, n = repairs and 0 < steps[i] <= self.reach[lines[i]], hull.n
            settled = hull.geometry.settle(points[i]) if may_repair else None
            allowed = REPAIR * norm(moves[i, :n]) + 64 * EPS * norm(wanted[i, :n])
            if settled is not None and norm(settled[:n] - wanted[i, :n]) <= allowed:
                points[i] = settled
            else:
                taken[i] = nan
        return points, taken

    @property
    def sides(self) -> Array:
        """For each move: 1 if it is a variable on its lower bound, −1 on its upper one, and else 0."""
        sides, free = np.zeros(self.count), self.basis.coordinates
        sides[: free.size] = (1.0 * (self.z == self.hull.lower) - (self.z == self.hull.upper))[free]
        return sides

    def _plan(self) -> None:
        waiting, asked = self.lines, self.reach.copy()
        batch = max(1, BATCH_ENTRIES // self.z.size)
        for repairs, share, weight, tilt in self._candidates(asked.max(initial=0.0)):
            if not waiting.size:
                break
            if tilt and np.isnan(self._inward[1]):
                way = self.hull.geometry.inside_near(self.z, self.basis.scales) - self.z
                distance = norm(way / self.basis.scales)
                self._inward, self.is_tilted = (way / (distance or 1.0), distance), True
            tried = waiting[share * asked[waiting] * tilt <= self._inward[1]] if tilt else waiting
            self.reach[tried], self.weights[tried], self.tilts[tried] = share * asked[tried], weight, tilt
            for part in (tried[start : start + batch] for start in range(0, tried.size, batch)):
                is_outside = np.ones(self.count, bool)
                is_outside[part] = np.isnan(self.place(part, self.reach[part], repairs)[1])
                waiting = waiting[is_outside[waiting]]
        if waiting.size:
            raise EvaluationError("No probe for a finite difference was found inside the set.")
        self.is_tilted = bool(self.tilts.any())
        if self.is_tilted:
            self.reach = np.append(self.reach, min(self.reach[self.tilts > 0].max(), self._inward[1]))
            self.weights, self.tilts = np.append(self.weights, 0.0), np.append(self.tilts, 1.0)
            self.lines = np.arange(self.count + 1)

    @staticmethod
    def _candidates(longest: float) -> Iterator[tuple[bool, float, float, float]]:
        for repairs in (False, True):
            share = 1.0
            while share * longest >= SHORTEST_REACH:
                for tilt in (0.0, *TILTS):
                    weight = 1 / max(1.0, tilt)
                    yield repairs, share, weight, weight * tilt
                    yield repairs, share, -weight, weight * tilt
                share /= 8
