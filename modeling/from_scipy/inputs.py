"""The objective, the start, the bounds and the linear constraints of a SciPy-style call, in clean forms."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from inspect import isgenerator
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, HessianUpdateStrategy, LinearConstraint

from iarqp_con.arrays import Array, Matrix, any_of
from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.function import Function, higher_callbacks
from iarqp_con.objectives.least_squares.residuals import DIFFERENCES

BOUNDS_SPELLING = "give one (lower, upper) pair for each entry of x0, or Bounds(lower, upper)"


@dataclass(frozen=True)
class _WithArguments:
    """A callback with SciPy's ``args`` after its own. Unlike a closure, it can be sent to a worker."""

    callback: Callable[..., Any]
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def __call__(self, *leading: Any) -> Any:
        return self.callback(*leading, *self.args, **self.kwargs)


def as_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def with_arguments(objective: Any, args: tuple[Any, ...], kwargs: dict[str, Any] | None = None) -> Any:
    """The objective of any kind, whose callbacks get these after their own arguments. A loss gets none."""

    def bound(name: str, item: Any) -> Any:
        if isinstance(item, Automatic):
            return item.with_args(args, kwargs)
        return item if name == "loss" else _WithArguments(item, args, kwargs or {})

    return with_callbacks(objective, bound) if args or kwargs else objective


def read_objective(fun: Any, jac: Any, hess: Any, hessp: Any, higher: Any) -> Any:
    jac, hess, higher = _given(jac, "jac"), _given(hess, "hess"), higher_callbacks(higher)
    if not callable(fun):
        extras = {"jac": jac, "hess": hess, "hessp": hessp, "higher": higher or None}
        for name, extra in extras.items():
            if extra is not None:
                raise TypeError(
                    f"{name} was given, but fun is a {type(fun).__name__}, not a function. "
                    f"An objective object brings its own derivatives: leave {name} out."
                )
        return fun
    owner: Any = getattr(jac, "__self__", None)
    if owner is fun and type(owner).__name__ == "MemoizeJac":
        fun, jac = owner.fun, True  # SciPy's wrapper for jac=True would hide calls from the counts
    return Function(fun, jac, hess, hessp, higher)


def _given(derivative: Any, name: str) -> Any:
    """None for each of SciPy's ways to ask for an estimate."""
    if derivative is None or callable(derivative):
        return derivative
    if isinstance(derivative, bool | np.bool_):
        return bool(derivative) or None
    if isinstance(derivative, str) and derivative not in DIFFERENCES:
        raise ValueError(f"{name}={derivative!r} is unknown: give a function, or None to have it estimated.")
    return None if isinstance(derivative, str | HessianUpdateStrategy) else derivative


def read_start(x0: Any, name: str = "x0") -> Array:
    """A finite copy of ``x0``: a vector, unless it has several axes longer than one."""
    if x0 is None:
        raise ValueError("x0 is None, but it sets the number of variables: give any point, feasible or not.")
    if isgenerator(x0) or hasattr(x0, "named_parameters"):
        raise ValueError(
            f"x0 is a {type(x0).__name__}, not an array of real numbers: give an array or a dict, which for "
            "a PyTorch module is dict(module.named_parameters())."
        )
    start = _floats(x0, name)
    if not start.size:
        raise ValueError(f"{name} is empty: give one starting value for each variable.")
    if any_of(~np.isfinite(start)):
        index = int(np.argmin(np.isfinite(start)))
        raise ValueError(
            f"{name}[{index}] is {start.flat[index]}: give a finite number; it need not be feasible."
        )
    return start.ravel() if start.size in (1, *start.shape) else start


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """The lower and upper bounds, from a ``Bounds`` or from pairs."""
    if bounds is None:
        return np.zeros(n) - np.inf, np.zeros(n) + np.inf
    if isinstance(bounds, Bounds):
        return read_limits(bounds.lb, bounds.ub, n, "bounds")
    if hasattr(bounds, "__array__"):
        bounds = np.asarray(bounds)
    try:
        pairs = list(bounds)
        if len(pairs) == 2 and not (np.iterable(pairs[0]) or np.iterable(pairs[1])):
            pairs = [pairs]
        lower, upper = zip(*pairs, strict=True) if pairs else (None, None)
    except (TypeError, ValueError):
        raise ValueError(f"bounds is not a sequence of pairs: {BOUNDS_SPELLING}.") from None
    if len(pairs) not in (0, 1, n):
        raise ValueError(f"bounds has {len(pairs)} pairs, but x0 has {n} entries: {BOUNDS_SPELLING}.")
    return read_limits(lower, upper, n, "bounds")


def read_constraints(constraints: Any) -> list[Any]:
    """As a list, from None, from one constraint, or from any iterable of them."""
    if isinstance(constraints, dict | Mapping):
        return [constraints] if constraints else []
    if hasattr(constraints, "__iter__"):
        return list(constraints)
    return [] if constraints is None else [constraints]


def read_rows(constraint: LinearConstraint, n: int, name: str) -> tuple[Matrix, Array, Array]:
    """The matrix, dense if it was given dense, and its two sides."""
    rows = constraint.A
    if not isinstance(rows, np.ndarray) and sp.issparse(rows):
        rows = sp.csr_array(rows.reshape(1, -1) if rows.ndim == 1 else rows, copy=True)
        rows.data = _floats(rows.data, f"{name}.A")
        rows.sum_duplicates()
        rows.eliminate_zeros()
    else:
        rows = _floats(rows, f"{name}.A")
    if rows.shape[1:] != (n,):
        raise ValueError(
            f"{name}.A has shape {rows.shape}, but x0 has {n} entries: give one column for each of them."
        )
    if any_of(~np.isfinite(rows if isinstance(rows, np.ndarray) else rows.data)):
        entries = sp.coo_array(rows)
        k = np.argmin(np.isfinite(entries.data))
        raise ValueError(
            f"{name}.A[{entries.row[k]}, {entries.col[k]}] is {entries.data[k]}: give finite coefficients."
        )
    return rows, *read_limits(constraint.lb, constraint.ub, rows.shape[0], name)


def _floats(given: Any, name: str) -> Array:
    try:
        array = np.asarray(given)
        if array.dtype.kind != "c":
            return array.astype(float, order="C")
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} is not an array of real numbers: fill in or remove the entries that are not.")


def read_limits(given_lower: Any, given_upper: Any, size: int, name: str) -> tuple[Array, Array]:
    lower, upper = _side(given_lower, -np.inf, size, name), _side(given_upper, np.inf, size, name)
    valid = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not any_of(~valid):
        return lower, upper
    index = int(np.argmin(valid))
    low, high = lower[index], upper[index]
    if np.isnan(low) or np.isnan(high):
        problem = "one is NaN. Write -np.inf or np.inf for a side that has no limit"
    elif low > high:
        problem = "they are crossed. Put the lower limit first"
    else:
        problem = "no number lies between them. Write -np.inf for no lower limit and np.inf for no upper one"
    raise ValueError(f"In {name}, entry {index} has the limits ({low:g}, {high:g}), and {problem}.")


def _side(given: Any, absent: float, size: int, name: str) -> Array:
    """One side of some limits, with None as ``absent`` and a single number repeated."""
    if type(given) is float:
        return np.zeros(size) + given
    if type(given) is np.ndarray and given.shape == (size,) and given.dtype.kind == "f":
        return given.astype(float)
    try:
        side = np.asarray(given)
    except ValueError:  # a mixture of numbers and one-element arrays
        side = np.concatenate([np.ravel(entry) for entry in given])
    if side.dtype == object:
        side = np.array([absent if entry is None else entry for entry in side.ravel().tolist()])
    side = _floats(side, name).ravel()
    if len(side) == size:
        return side
    if len(side) == 1:
        return side.repeat(size)
    raise ValueError(f"{name} has {len(side)} limits on a side: give {size}, or one for all.")
