"""Certified minimisation of smooth nonconvex objectives over convex sets."""

from iarqp_con.errors import EvaluationError, ModelError
from iarqp_con.result import Bracket, Iteration, Result, Status

__all__ = ["Bracket", "EvaluationError", "Iteration", "ModelError", "Result", "Status"]
