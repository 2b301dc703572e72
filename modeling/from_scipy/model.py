"""A call in the style of ``scipy.optimize.minimize``."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
from cvxpy.constraints.constraint import Constraint
from scipy.optimize import HessianUpdateStrategy, LinearConstraint, NonlinearConstraint

from iarqp_con.arrays import stack
from iarqp_con.convex_set import ConvexSet
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_scipy.inputs import read_bounds, read_rows, read_start
from iarqp_con.modeling.from_scipy.with_cvxpy import translate_with_cvxpy
from iarqp_con.modeling.linear_set import linear_set
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.function import Function, higher_callbacks

DIFFERENCES = ("2-point", "3-point", "cs")

CVXPY_SPELLING = """\
whose convexity cannot be checked. Use a LinearConstraint if it is linear, and otherwise write it in cvxpy, \
on one variable of x0's size:
    x = cvxpy.Variable({n})
    iq.minimize(fun, x0, constraints=[cvxpy.sum_squares(x) <= 1, x[0] >= 0])"""


def translate_scipy(
    fun: Any,
    x0: Any,
    args: Any,
    jac: Any,
    hess: Any,
    hessp: Any,
    higher: Any,
    bounds: Any,
    constraints: Any,
) -> Translation:
    """The arguments are those of ``minimize``."""
    start = read_start(x0)
    objective = _objective(fun, args if isinstance(args, tuple) else (args,), jac, hess, hessp, higher)
    linear, conic = _sorted_constraints(constraints, start.size)
    polyhedron = _polyhedron(bounds, linear, start.size)
    if conic:
        return translate_with_cvxpy(polyhedron, conic, start, objective)
    if start.ndim > 1:
        raise ValueError(f"x0 has shape {start.shape}: flatten it, and reshape x inside fun.")
    return Translation(polyhedron, start, None, objective, None, start.shape)


@dataclass(frozen=True)
class _WithArguments:
    """A callback with SciPy's ``args`` after its own. Unlike a closure, it can be sent to a worker."""

    callback: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *leading: Any) -> Any:
        return self.callback(*leading, *self.args)


def _objective(fun: Any, args: tuple[Any, ...], jac: Any, hess: Any, hessp: Any, higher: Any) -> Any:
    jac, hess, higher = _given(jac, "jac"), _given(hess, "hess"), higher_callbacks(higher)
    if not callable(fun):
        extras = {"args": args or None, "jac": jac, "hess": hess, "hessp": hessp, "higher": higher or None}
        for name, extra in extras.items():
            if extra is not None:
                raise TypeError(
                    f"{name} was given, but fun is a {type(fun).__name__}, not a function. "
                    f"An objective object brings its own derivatives and data: leave {name} out."
                )
        return fun
    owner: Any = getattr(jac, "__self__", None)
    if owner is fun and type(owner).__name__ == "MemoizeJac":
        fun, jac = owner.fun, True  # SciPy's wrapper for jac=True would hide calls from the counts
    if args:
        fun, jac, hess, hessp, *higher = (
            _WithArguments(item, args) if callable(item) else item
            for item in (fun, jac, hess, hessp, *higher)
        )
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


def _sorted_constraints(constraints: Any, n: int) -> tuple[dict[int, LinearConstraint], dict[int, Any]]:
    """The linear constraints, and those written in cvxpy, by their positions."""
    if isinstance(constraints, dict) or not hasattr(constraints, "__iter__"):
        constraints = () if constraints is None else (constraints,)
    linear, conic = {}, {}
    for position, constraint in enumerate(constraints):
        if isinstance(constraint, LinearConstraint):
            linear[position] = constraint
        elif isinstance(constraint, Constraint):
            conic[position] = constraint
        else:
            is_callback = isinstance(constraint, NonlinearConstraint | dict)
            reason = (
                CVXPY_SPELLING.format(n=n) if is_callback else "not a LinearConstraint or a cvxpy constraint."
            )
            raise ModelError(f"constraints[{position}] is a {type(constraint).__name__}, {reason}")
    return linear, conic


def _polyhedron(bounds: Any, linear: dict[int, LinearConstraint], n: int) -> ConvexSet:
    names = [f"constraints[{position}]" for position in linear]
    blocks = [read_rows(constraint, n, name) for constraint, name in zip(linear.values(), names, strict=True)]
    matrices, lower, upper = zip(*blocks or [(np.empty((0, n)), np.empty(0), np.empty(0))], strict=True)

    def row_name(row: int) -> str:
        starts = list(accumulate(map(len, lower), initial=0))
        block = bisect_right(starts, row) - 1
        return names[block] if len(lower[block]) == 1 else f"row {row - starts[block]} of {names[block]}"

    return linear_set(
        read_bounds(bounds, n),
        stack(list(matrices)),
        (np.concatenate(lower), np.concatenate(upper)),
        lambda side, index: f"the {side} bound of x[{index}]",
        row_name,
    ).set
