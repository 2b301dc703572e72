"""The exceptions that users see or raise."""


class ModelError(ValueError):
    """The model holds something that the solver cannot take. The message names it."""


class EvaluationError(Exception):
    """Raise this from a callback to say that it has no value at this point. The solver tries another."""
