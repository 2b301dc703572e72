"""The border between the solver and the user's functions.

The solver ignores floating-point errors and catches exceptions of its own. Neither may reach across.
"""

from collections.abc import Callable, Mapping
from contextvars import Context, copy_context
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np

from iarqp_con.errors import Escape, EvaluationError
from iarqp_con.objectives.finite_sum import FiniteSum
from iarqp_con.objectives.function import Function
from iarqp_con.objectives.inexact import Inexact
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.threads import POOLS, users_work

PLAIN = (np.float64, np.ndarray, float)
ErrorState = Mapping[str, Any]
"""What ``np.geterr`` returns."""


class Guarded:
    """A function of the user's, which runs under their error state and whose exceptions escape."""

    def __init__(self, function: Callable[..., Any], context: Context) -> None:
        self._function, self._context = function, context

    def __reduce__(self) -> tuple[Any, ...]:
        return guarded, (self._function, self._context.copy().run(np.geterr))

    def __call__(self, *arguments: Any) -> Any:
        try:
            run = self._context.copy().run
            output = (
                users_work(run, self._function, *arguments)
                if POOLS.is_needed
                else run(self._function, *arguments)
            )
        except EvaluationError:
            raise
        except Exception as error:
            raise Escape(error) from error
        if type(output) not in PLAIN and hasattr(output, "matvec"):  # its products are the user's code too
            names = [name for name in ("matvec", "rmatvec") if hasattr(output, name)]
            products = {name: Guarded(getattr(output, name), self._context) for name in names}
            return SimpleNamespace(shape=output.shape, **products)
        return output


def guarded(objective: Any, error_state: ErrorState) -> Any:
    """The objective with every callback guarded. One in JAX or PyTorch guards itself."""
    with np.errstate(**error_state):  # NumPy keeps it in the context, which is far cheaper to enter
        context = copy_context()
    if not isinstance(objective, Function | Inexact | FiniteSum | LeastSquares):
        return Guarded(objective, context) if callable(objective) else objective
    callbacks: dict[str, Any] = {
        name: Guarded(item, context) for name, item in vars(objective).items() if callable(item)
    }
    if higher := getattr(objective, "higher", ()):
        callbacks["higher"] = [Guarded(item, context) for item in higher]
    return replace(objective, **callbacks)


def unwrapped(error: BaseException) -> BaseException:
    """The user's own exception. Raise it outside any ``except`` block, so that its context stays its own."""
    if not isinstance(error, Escape):
        return error
    original: BaseException = error.args[0]
    if original.__traceback__ is None:  # it comes from another process, whose traceback the carrier has
        original.__cause__ = None if error.__cause__ is original else error.__cause__
        return original.with_traceback(error.__traceback__)
    return original
