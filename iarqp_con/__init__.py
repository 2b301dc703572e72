"""Certified minimisation of smooth nonconvex objectives over convex sets."""

from iarqp_con.api import certify, minimize, prepare, solve, solve_translation
from iarqp_con.diagnostics import check_derivatives
from iarqp_con.errors import EvaluationError, ModelError
from iarqp_con.fitting.curves import curve_fit
from iarqp_con.fitting.estimates.estimate import Estimate
from iarqp_con.fitting.estimates.fit import fit
from iarqp_con.fitting.estimates.models import Curve, Likelihood
from iarqp_con.fitting.residuals import least_squares
from iarqp_con.layers.public import jax_layer, torch_layer
from iarqp_con.modeling import plugins
from iarqp_con.objectives.automatic.function import from_jax, from_torch
from iarqp_con.objectives.finite_sum import FiniteSum
from iarqp_con.objectives.function import Function
from iarqp_con.objectives.inexact import Inexact
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.reporting.progress import log_of
from iarqp_con.reporting.summary import summary
from iarqp_con.result import Bracket, Iteration, Result, Status
from iarqp_con.running.landscape import draw
from iarqp_con.running.prepared import Prepared
from iarqp_con.running.sensitivity import Sensitivity

__all__ = [
    "Bracket",
    "Curve",
    "Estimate",
    "EvaluationError",
    "FiniteSum",
    "Function",
    "Inexact",
    "Iteration",
    "LeastSquares",
    "Likelihood",
    "ModelError",
    "Prepared",
    "Result",
    "Sensitivity",
    "Status",
    "certify",
    "check_derivatives",
    "curve_fit",
    "fit",
    "from_jax",
    "from_torch",
    "jax_layer",
    "least_squares",
    "minimize",
    "prepare",
    "solve",
    "torch_layer",
]

Result._describe, Result._draw = summary, draw
plugins.register(solve_translation, log_of)
