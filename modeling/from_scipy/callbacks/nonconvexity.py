"""Looks for two points that meet every constraint, and whose midpoint does not."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm, row_norms, stack
from iarqp_con.convex_set import EQUALITY_TOLERANCE, ConvexSet
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback, Region
from iarqp_con.modeling.from_scipy.callbacks.differences import jacobian_of
from iarqp_con.tolerances import TINY

START_SPREADS = (0.0, 1.0, 1.0, 0.1, 3.0, 1.0, 10.0, 0.3, 3.0, 1.0, 100.0, 1.0)
"""How far from the start each search begins, relative to the variables."""
NEWTON_STEPS = 40
"""Newton's steps in one search."""
SEARCH_CALLS = 50_000
"""No further search begins after this many calls."""
AIMED_INSIDE = 1e-9
"""A search aims this far inside an inequality, relative to its terms."""
CLEARLY = 1e-6
"""A midpoint is outside if it misses a limit by this much, relative to the row's terms."""
COSTLY = 50
"""With more variables, a Jacobian is updated for as long as the steps gain, and not made anew."""
DIRECT_ENTRIES = 1e5
"""A larger system of rows is solved by iteration."""

Suspect = tuple[Callback, int, float]
"""A callback, a row of it, and the limit that was not proved to bound a convex set."""


@dataclass(frozen=True)
class Witness:
    first: Array
    second: Array
    callback: Callback
    row: int
    value: float

    def error(self) -> ModelError:
        callback, row, middle = self.callback, self.row, (self.first + self.second) / 2
        first, second, between = (
            np.array2string(x, 10**6, separator=", ", threshold=20, formatter={"float": "{:.12g}".format})
            for x in (self.first, self.second, middle)
        )
        error = ModelError(
            f"{callback.row_name(row)} makes the set nonconvex. The points {first} and {second} meet every "
            f"constraint, but at their midpoint {between} it is {self.value:.6g}, outside its limits "
            f"({callback.lower[row]:g}, {callback.upper[row]:g}). Only the objective may be nonconvex: "
            "substitute the constraint into it, penalise it, or give bounds that leave a convex part."
        )
        vars(error)["points"] = self.first, self.second, middle
        return error


class Search:
    """``polyhedron`` holds the bounds and the linear rows, and ``callbacks`` all else that makes the set."""

    def __init__(self, polyhedron: ConvexSet, callbacks: list[Callback], region: Region) -> None:
        self._polyhedron, self._callbacks = polyhedron, callbacks
        lower, upper = polyhedron.lower, polyhedron.upper
        self._region = Region(lower, upper, np.clip(region.start, lower, upper))
        self._lower = np.concatenate([polyhedron.row_lower, *(one.lower for one in callbacks)])
        self._upper = np.concatenate([polyhedron.row_upper, *(one.upper for one in callbacks)])
        ends = np.cumsum([len(polyhedron.row_lower), *(one.size for one in callbacks)])
        self._starts = dict(zip(callbacks, ends.tolist(), strict=False))
        self._is_exact = (self._lower < self._upper) & (np.arange(ends[-1]) >= ends[0])
        """The rows that a point must meet with no tolerance."""

    def witness(self, suspects: list[Suspect]) -> Witness | None:
        """Each search first heads for a suspect's limit, since a set is nonconvex only at its boundary."""
        found: list[Array] = []
        budget = SEARCH_CALLS + self._calls()
        for k, start in enumerate(self._region.around(self._region.start, START_SPREADS)):
            callback, row, limit = suspects[k * len(suspects) // len(START_SPREADS)]
            x = self._feasible(start, (self._starts[callback] + row, limit))
            x = self._feasible(start if x is None else x, None)
            if x is not None:
                for other, one in product(found, dict.fromkeys(suspect[0] for suspect in suspects)):
                    if (witness := _between(one, other, x)) is not None:
                        return witness
                found.append(x)
            if self._calls() > budget:
                break
        return None

    def _calls(self) -> int:
        return sum(callback.calls for callback in self._callbacks)

    def _values(self, x: Array) -> Array:
        return np.concatenate([self._polyhedron.rows @ x, *(one.values(x) for one in self._callbacks)])

    def _feasible(self, x: Array, held: tuple[int, float] | None) -> Array | None:
        """Newton's method on the rows that have failed. ``held`` is a row and the value it is to take."""
        lower, upper, is_exact = self._lower.copy(), self._upper.copy(), self._is_exact.copy()
        if held is not None:
            lower[held[0]], upper[held[0]], is_exact[held[0]] = held[1], held[1], False
        values, has_failed, jacobian = self._values(x), lower == upper, np.empty((0, 0))
        for _ in range(NEWTON_STEPS):
            if not np.isfinite(values).all():
                return None
            misses = np.clip(values, lower, upper) - values
            if not misses.any():
                return x
            has_failed |= misses != 0
            (rows,) = has_failed.nonzero()
            jacobian = jacobian if jacobian.shape[0] == len(rows) else self._jacobian(x, rows)
            terms = abs(jacobian) @ np.abs(x)
            if not np.isfinite(terms).all():
                return None
            if (np.abs(misses[rows]) <= EQUALITY_TOLERANCE * terms * ~is_exact[rows]).all():
                return x
            spare = np.minimum(AIMED_INSIDE * terms, (upper - lower)[rows] / 2)
            move = self._move(x, jacobian, misses[rows] + np.sign(misses[rows]) * spare)
            for share in (1.0, 0.5, 0.1, 0.01):
                if np.isfinite(there := self._values(y := self._region.clipped(x + share * move))).all():
                    break
            if np.array_equal(x, y):
                return None
            has_gained = norm((np.clip(there, lower, upper) - there)[rows]) < norm(misses[rows])
            if has_gained and len(x) > COSTLY and len(rows) * len(x) <= DIRECT_ENTRIES:  # Broyden's update
                d = y - x
                jacobian = dense(jacobian) + np.outer((there - values)[rows] - jacobian @ d, d / (d @ d))
            else:
                jacobian = np.empty((0, 0))
            x, values = y, there
        return None

    def _jacobian(self, x: Array, rows: Array) -> Matrix:
        blocks = [self._polyhedron.rows[rows[rows < len(self._polyhedron.row_lower)]]]
        for callback, start in self._starts.items():
            if len(own := rows[np.searchsorted(rows, start) : np.searchsorted(rows, start + callback.size)]):
                blocks.append(jacobian_of(callback, x)[own - start])
        return stack(blocks)

    def _move(self, x: Array, jacobian: Matrix, change: Array) -> Array:
        """The shortest, in the variables' own sizes, that pushes on no bound."""
        region, units = self._region, self._region.sizes
        for _ in range(3):
            lengths = np.maximum(row_norms(jacobian * units), TINY)
            matrix = jacobian * units * (1 / lengths[:, None])
            if matrix.shape[0] * matrix.shape[1] <= DIRECT_ENTRIES:
                move = units * np.linalg.lstsq(dense(matrix), change / lengths)[0]
            else:
                move = (
                    units * lsqr(matrix, change / lengths, atol=EPS, btol=EPS, iter_lim=10 * NEWTON_STEPS)[0]
                )
            is_stopped = np.where(move > 0, x >= region.upper, (x <= region.lower) & (move < 0))
            if not is_stopped.any():
                break
            units = units * ~is_stopped
        return move


def _between(callback: Callback, first: Array, second: Array) -> Witness | None:
    middle = (first + second) / 2
    values = callback.values(middle)
    if (callback.lower <= values).all() and (values <= callback.upper).all():
        return None
    nearest = np.clip(values, callback.lower, callback.upper)
    slopes = abs(jacobian_of(callback, middle))
    terms = np.nan_to_num(slopes @ (np.abs(first) + np.abs(second))) + np.abs(nearest)
    noise = 16 * callback.noise * (terms + np.nan_to_num(slopes @ callback.region.sizes))
    ends = np.abs(callback.table(np.array([first, second])) - np.nan_to_num(nearest)).min(axis=0)
    allowed = np.maximum(CLEARLY * terms, noise) + 2 * ends * (callback.lower == callback.upper)
    (rows,) = (~(np.abs(values - nearest) <= allowed)).nonzero()
    return Witness(first, second, callback, int(rows[0]), float(values[rows[0]])) if len(rows) else None
