"""Certified minimisation of smooth nonconvex objectives over convex sets."""

from iarqp_con.errors import EvaluationError, ModelError
from iarqp_con.objectives.function import Function
from iarqp_con.objectives.jax_function import from_jax
from iarqp_con.result import Bracket, Iteration, Result, Status

__all__ = [
    "Bracket",
    "EvaluationError",
    "Function",
    "Iteration",
    "ModelError",
    "Result",
    "Status",
    "from_jax",
]
