"""A call in the style of ``scipy.optimize.minimize``."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from iarqp_con.modeling.from_scipy.problem import Call, with_users_errors
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.automatic.jax_function import JaxFunction
from iarqp_con.objectives.function import Function, higher_callbacks

DIFFERENCES = ("2-point", "3-point", "cs")


@with_users_errors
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
    assume_convex: bool = False,
) -> Translation:
    """The arguments are those of ``minimize``. A solve goes through ``Call``, which checks the answer."""
    objective = read_objective(fun, args, jac, hess, hessp, higher)
    return Call(x0, bounds, constraints, assume_convex).translation(objective)


@dataclass(frozen=True)
class _WithArguments:
    """A callback with SciPy's ``args`` after its own. Unlike a closure, it can be sent to a worker."""

    callback: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *leading: Any) -> Any:
        return self.callback(*leading, *self.args)


def _with_arguments(function: Callable[..., Any], args: tuple[Any, ...], x: Any) -> Any:
    """For a ``partial``, whose arrays ``from_jax`` can reach."""
    return function(x, *args)


def read_objective(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, higher: Any) -> Any:
    args = args if isinstance(args, tuple) else (args,)
    jac, hess, higher = _given(jac, "jac"), _given(hess, "hess"), higher_callbacks(higher)
    if args and isinstance(fun, JaxFunction):
        fun, args = JaxFunction(partial(_with_arguments, fun.fun, args)), ()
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
