"""The exceptions that users see or raise."""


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
