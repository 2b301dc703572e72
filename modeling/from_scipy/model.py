"""A call in the style of ``scipy.optimize.minimize``."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.modeling.from_scipy.problem import Call, with_users_errors
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.finite_sum import FiniteSum
from iarqp_con.objectives.function import Function, higher_callbacks
from iarqp_con.objectives.inexact import Inexact
from iarqp_con.objectives.least_squares.residuals import LeastSquares

DIFFERENCES = ("2-point", "3-point", "cs")
CALLBACKS = ("fun", "residuals", "jac", "hess", "hessp")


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
    constraints = list(constraints) if hasattr(constraints, "__next__") else constraints
    objective, x0, bounds, constraints = Names.of(x0, objective, constraints).flat(
        objective, x0, bounds, constraints
    )
    return Call(x0, bounds, constraints, assume_convex).translation(objective)


@dataclass(frozen=True)
class _WithArguments:
    """A callback with SciPy's ``args`` after its own. Unlike a closure, it can be sent to a worker."""

    callback: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, *leading: Any) -> Any:
        return self.callback(*leading, *self.args)


def as_arguments(args: Any) -> tuple[Any, ...]:
    return args if isinstance(args, tuple) else (args,)


def with_arguments(objective: Any, args: tuple[Any, ...]) -> Any:
    """The objective of any kind, whose callbacks get ``args`` after their own arguments."""
    if not args:
        return objective
    if isinstance(objective, Automatic):
        return objective.with_args(args)
    if not isinstance(objective, Function | Inexact | FiniteSum | LeastSquares):
        return _WithArguments(objective, args) if callable(objective) else objective
    parts = {name: with_arguments(item, args) for name, item in vars(objective).items() if name in CALLBACKS}
    if higher := getattr(objective, "higher", ()):
        parts["higher"] = [with_arguments(item, args) for item in higher]
    return replace(objective, **parts)


def read_objective(fun: Any, args: Any, jac: Any, hess: Any, hessp: Any, higher: Any) -> Any:
    jac, hess, higher = _given(jac, "jac"), _given(hess, "hess"), higher_callbacks(higher)
    if not callable(fun):
        extras = {"jac": jac, "hess": hess, "hessp": hessp, "higher": higher or None}
        for name, extra in extras.items():
            if extra is not None:
                raise TypeError(
                    f"{name} was given, but fun is a {type(fun).__name__}, not a function. "
                    f"An objective object brings its own derivatives: leave {name} out."
                )
        return with_arguments(fun, as_arguments(args))
    owner: Any = getattr(jac, "__self__", None)
    if owner is fun and type(owner).__name__ == "MemoizeJac":
        fun, jac = owner.fun, True  # SciPy's wrapper for jac=True would hide calls from the counts
    return with_arguments(Function(fun, jac, hess, hessp, higher), as_arguments(args))


def _given(derivative: Any, name: str) -> Any:
    """None for each of SciPy's ways to ask for an estimate."""
    if derivative is None or callable(derivative):
        return derivative
    if isinstance(derivative, bool | np.bool_):
        return bool(derivative) or None
    if isinstance(derivative, str) and derivative not in DIFFERENCES:
        raise ValueError(f"{name}={derivative!r} is unknown: give a function, or None to have it estimated.")
    return None if isinstance(derivative, str | HessianUpdateStrategy) else derivative
