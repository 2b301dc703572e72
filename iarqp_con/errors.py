"""The exceptions that users see or raise."""


class ModelError(ValueError):
    """The model holds something that the solver cannot take. The message names it."""


class EvaluationError(Exception):
    """Raise this from a callback to say that it has no value at this point. The solver tries another."""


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
