"""The exceptions that users see or raise, and the way of their own past the solver."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec, TypeVar

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


class ModelError(ValueError):
    """The model holds something that the solver cannot take. The message names it, and gives a remedy.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> iq.minimize(sum, [1, 0], constraints={"type": "eq", "fun": lambda x: x @ x - 1})  # a circle
    Traceback (most recent call last):
    iarqp_con.errors.ModelError: ...
    """


class EvaluationError(Exception):
    """Raise this from a callback to say that it has no value at this point. The solver tries another.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> def simulate(x):
    ...     if x[0] <= 0:
    ...         raise iq.EvaluationError("no solution")
    ...     return x[0] + 1 / x[0]
    >>> iq.minimize(simulate, [5]).x.round(3)
    array([1.])
    """


class StartError(EvaluationError, ModelError):
    """The objective fails at the start, and at every feasible point tried near it."""


class Halt(BaseException):  # a user's `except Exception` must not catch it
    """Ends a run from wherever a limit is met. The loop returns the best point with this status."""

    def __init__(self, status: str) -> None:
        self.status = status


class Escape(BaseException):
    """Carries a user's exception past the solver's own handlers, and past iterators that would end on it."""


class Abandon(BaseException):
    """From a callback that has what it needs: the run ends at once, and no result is put together."""


def unwrapped(error: BaseException) -> BaseException:
    """The user's own exception. Raise it outside any ``except`` block, so that its context stays its own."""
    if not isinstance(error, Escape):
        return error
    original: BaseException = error.args[0]
    if original.__traceback__ is None:  # it comes from another process, whose traceback the carrier has
        original.__cause__ = None if error.__cause__ is original else error.__cause__
        return original.with_traceback(error.__traceback__)
    return original


def with_users_errors(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """What a function of the user's raises reaches the user as it was raised."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        try:
            return function(*args, **keywords)
        except Escape as carrier:
            error = unwrapped(carrier)
        raise error

    return wrapper


def listed(names: Sequence[object], most: int, separator: str = ", ") -> str:
    """For a message: the first few, and a count of the rest."""
    rest = [f"and {len(names) - most:,} more"] if len(names) > most else []
    return separator.join([*map(str, names[:most]), *rest])
