"""The objective of a call in the style of ``scipy.optimize.minimize``."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.function import Function, higher_callbacks
from iarqp_con.objectives.least_squares.residuals import DIFFERENCES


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
