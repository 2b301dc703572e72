"""A constraint given by a function, as a dict or a ``NonlinearConstraint``: lower ≤ fun(x) ≤ upper."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import inf
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, SMALL_WIDTH, Array, Matrix, dense, power_of_two
from iarqp_con.errors import Escape, EvaluationError, Halt, ModelError
from iarqp_con.modeling.from_scipy.inputs import read_limits
from iarqp_con.objectives.outputs import precision
from iarqp_con.result import Status
from iarqp_con.tolerances import ROUNDING

SPREADS = (1e-6, 1e-3, 0.1, 1.0, 1.0, 10.0, 1e3, 1e6)
"""The distances of the trial points, relative to each variable's size."""
DOMAIN_ERRORS = (ArithmeticError, ValueError, EvaluationError)
"""What a function raises outside its domain, where the search for the set may well call it."""
TYPE_LIMITS = {"eq": (0.0, 0.0), "ineq": (0.0, inf)}


def _draws(spreads: tuple[float, ...], n: int, seed: int) -> tuple[Array, Array]:
    rng, shape = np.random.default_rng(seed), (len(spreads), n)
    return np.array(spreads)[:, None] * np.abs(rng.standard_normal(shape)), rng.random(shape)


_kept_draws = lru_cache(32)(_draws)


@dataclass(frozen=True)
class Region:
    """Where callbacks are tried, always within the bounds. Points come from a fixed seed, so runs repeat."""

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
        """A point for each spread. A move that a bound stops lands anywhere between the bounds."""
        lengths, shares = (_kept_draws if len(x) <= SMALL_WIDTH else _draws)(spreads, len(x), seed)
        moves = lengths * np.maximum(self.sizes, np.abs(x))
        near, far = self.clipped(x - moves), self.clipped(x + moves)
        return self.clipped(near + shares * (far - near))

    def beside(self, x: Array) -> Array:
        """The point, and others on both sides of it, from very near to as far as its own size."""
        moves = self.around(x, SPREADS[:5], seed=3) - x
        return self.clipped(x + np.vstack([0 * x, moves, -moves]))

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
        """Powers of two, up to ``lengths``, that fit twice between x and the bound with more slack."""
        up, down = self.upper - x, x - self.lower
        longest = np.minimum(lengths, np.maximum(up, down) / 2)
        powers = np.where(longest > 0, power_of_two(longest) / 2, 0.0)
        return np.where(up >= 2 * powers, powers, -powers)


class Callback:
    """Each call gets a fresh array. Where the function is undefined, its values are NaN."""

    def __init__(
        self, constraint: Any, name: str, shape: tuple[int, ...], region: Region, deadline: float = inf
    ) -> None:
        self.name, self.shape, self.region = name, shape, region
        self.n, self.deadline = len(region.start), deadline
        self.has_wrong_jac = False
        self.calls = 0
        self.rounding = EPS
        """The relative spacing of the numbers that it returns."""
        self.roughness = 0.0
        """The noise that was measured in its opaque rows, relative to their terms."""
        if isinstance(constraint, Mapping):
            self.fun, jac, hess, self.args, limits = _read_dict(constraint, name)
        else:
            self.fun, jac, hess, self.args = constraint.fun, constraint.jac, constraint.hess, ()
            limits = constraint.lb, constraint.ub
        if not callable(self.fun):
            raise TypeError(f"The fun of {name} is a {type(self.fun).__name__}. Give a function of x.")
        self.jac, self.hess = jac if callable(jac) else None, hess if callable(hess) else None
        self.first_values = self._first_calls()
        """At the region's few points."""
        self.size = self.first_values.shape[1]
        self.lower, self.upper = read_limits(limits[0], limits[1], self.size, name)
        self.limited = ((self.lower > -inf) | (self.upper < inf)).nonzero()[0]
        """The rows that have a limit."""

    def _first_calls(self) -> Array:
        """They also show how many values it has, and of what precision."""
        rows: dict[int, Any] = {}
        errors, points = [], self.region.few
        for k, x in enumerate(points):
            self.check_time()
            try:
                output = self.fun(x.reshape(self.shape).copy(), *self.args)
            except DOMAIN_ERRORS as error:
                errors.append(error)
                continue
            if not (rows or isinstance(output, float)):
                parts = output if isinstance(output, list | tuple) else [output]
                self.rounding = max([EPS, *map(precision, parts)])
            rows[k] = [output] if isinstance(output, float) else self._numbers(output, "fun")
        if not rows:
            raise errors[0]
        sizes = list(map(len, rows.values()))
        if min(sizes) < max(sizes):
            raise self._uneven(min(sizes), max(sizes))
        return np.array([rows[k] if k in rows else [np.nan] * sizes[0] for k in range(len(points))])

    def _uneven(self, size: int, other: int) -> ModelError:
        return ModelError(
            f"The fun of {self.name} returned {size} values at one point and {other} at another. "
            "Make it return the same number everywhere."
        )

    @property
    def noise(self) -> float:
        return max(self.rounding, self.roughness)

    @property
    def is_noisy(self) -> bool:
        """Whether its noise is more than the rounding of the numbers that it returns."""
        return self.roughness > ROUNDING / EPS * self.rounding

    def check_time(self) -> None:
        if monotonic() > self.deadline:
            raise Halt(Status.TIME_LIMIT)

    def drop_derivatives(self) -> None:
        self.jac, self.hess, self.has_wrong_jac = None, None, True

    def row_name(self, row: int) -> str:
        return self.name if self.size == 1 else f"row {row} of {self.name}"

    def values(self, x: Array) -> Array:
        output = self._call(self.fun, x, *self.args)
        if output is DOMAIN_ERRORS:
            return np.full(self.size, np.nan)
        values = np.array([output]) if isinstance(output, float) else self._numbers(output, "fun")
        if len(values) != self.size:
            raise self._uneven(self.size, len(values))
        return values

    def table(self, points: Array) -> Array:
        """A row of values for each point."""
        return np.array([self.values(x) for x in points])

    def jacobian(self, x: Array) -> Matrix:
        """The user's own."""
        assert self.jac is not None
        return self._matrix(self._call(self.jac, x, *self.args), (self.size, len(x)), "jac")

    def hessian(self, x: Array, weights: Array) -> Matrix:
        """The user's own."""
        assert self.hess is not None
        output = self._call(self.hess, x, weights)
        return self._matrix(dense(output) if hasattr(output, "matvec") else output, (len(x),) * 2, "hess")

    def _call(self, function: Callable[..., Any], x: Array, *others: Any) -> Any:
        self.check_time()
        self.calls += 1
        try:
            return function(x.reshape(self.shape).copy(), *others)
        except DOMAIN_ERRORS:
            return DOMAIN_ERRORS
        except Exception as error:
            raise Escape(error) from error

    def _matrix(self, output: Any, shape: tuple[int, int], role: str) -> Matrix:
        if output is DOMAIN_ERRORS:
            return np.full(shape, np.nan)
        if sp.issparse(output) and output.shape == shape:
            return sp.csr_array(output, dtype=float, copy=True)
        entries = self._numbers(output, role)
        if len(entries) != shape[0] * shape[1]:
            raise ModelError(
                f"The {role} of {self.name} returned {len(entries)} numbers. Return shape {shape}."
            )
        return entries.reshape(shape)

    def _numbers(self, output: Any, role: str) -> Array:
        """Flat. A complex number, as from a fractional power of a negative one, is undefined."""
        try:
            array = np.asarray(output.toarray() if sp.issparse(output) else output)
        except ValueError:  # a mixture of numbers and arrays
            return np.concatenate([self._numbers(part, role) for part in output])
        if array.dtype.kind == "c":
            array = np.where(array.imag == 0, array.real, np.nan)
        is_real = array.dtype == object and all(hasattr(item, "__float__") for item in array.flat)
        if array.dtype.kind in "fiu" or is_real:
            return array.astype(float).ravel()
        found = "True or False" if array.dtype == bool else f"a {type(output).__name__}"
        raise ModelError(
            f"The {role} of {self.name} returned {found}. Make it return real numbers: for a <= b, b - a."
        )


def _read_dict(constraint: Mapping[str, Any], name: str) -> tuple[Any, ...]:
    kind = constraint.get("type")
    if not isinstance(kind, str) or kind.lower() not in TYPE_LIMITS:
        problem = "has no 'type'" if kind is None else f"has the type {kind!r}"
        raise ModelError(f"{name} {problem}. Give 'eq' for fun(x) = 0, or 'ineq' for fun(x) >= 0.")
    if "fun" not in constraint:
        raise ModelError(f"{name} has no 'fun'. Give the function of x that it constrains.")
    args = constraint.get("args", ())
    args = tuple(args) if np.iterable(args) else (args,)
    return constraint["fun"], constraint.get("jac"), None, args, TYPE_LIMITS[kind.lower()]
