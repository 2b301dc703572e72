"""The border between the solver and the user's functions.

The solver ignores floating-point errors and catches exceptions of its own. Neither may reach across.
"""

from collections.abc import Callable, Mapping
from contextvars import Context, copy_context
from types import SimpleNamespace
from typing import Any

import numpy as np

from iarqp_con.errors import Escape, EvaluationError
from iarqp_con.objectives.assemble import with_callbacks
from iarqp_con.objectives.estimation.probes import IS_FAR
from iarqp_con.threads import POOLS, users_work

PLAIN = (np.float64, np.ndarray, float)
OVERFLOW = (
    "The objective overflows at a point of the set. Rescale it, take its logarithm, or bound the variables. "
    "If it returns infinity there, as NumPy's exp does, the solver tries another point."
)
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
            run, function = self._context.copy().run, self._function
            function = np.errstate(all="ignore")(function) if IS_FAR.get() else function
            output = users_work(run, function, *arguments) if POOLS.is_needed else run(function, *arguments)
        except EvaluationError:
            raise
        except Exception as error:
            if type(error) is OverflowError:
                error.add_note(OVERFLOW)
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
    return with_callbacks(objective, lambda name, item: Guarded(item, context) if callable(item) else item)
