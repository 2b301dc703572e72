"""Certified minimisation of smooth nonconvex objectives over convex sets."""

from importlib.util import find_spec

from iarqp_con.api import certify, minimize, solve, solve_translation
from iarqp_con.diagnostics import check_derivatives
from iarqp_con.errors import EvaluationError, ModelError
from iarqp_con.fitting.curves import curve_fit
from iarqp_con.fitting.residuals import least_squares
from iarqp_con.modeling.from_cvxpy import plugin as cvxpy_plugin
from iarqp_con.modeling.from_pyomo import plugin as pyomo_plugin
from iarqp_con.objectives.automatic.jax_function import from_jax
from iarqp_con.objectives.finite_sum import FiniteSum
from iarqp_con.objectives.function import Function
from iarqp_con.objectives.inexact import Inexact
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.reporting.progress import log_of
from iarqp_con.reporting.summary import summary
from iarqp_con.result import Bracket, Iteration, Result, Status
from iarqp_con.running.landscape import draw

__all__ = [
    "Bracket",
    "EvaluationError",
    "FiniteSum",
    "Function",
    "Inexact",
    "Iteration",
    "LeastSquares",
    "ModelError",
    "Result",
    "Status",
    "certify",
    "check_derivatives",
    "curve_fit",
    "from_jax",
    "least_squares",
    "minimize",
    "solve",
]

Result._describe, Result._draw = summary, draw
cvxpy_plugin.register(solve_translation)
pyomo_plugin.register(pyomo_plugin.Runner(solve_translation, log_of))
if find_spec("pyomo.contrib.solver.common"):  # older Pyomo has only a draft of this interface
    from iarqp_con.modeling.from_pyomo import new_interface

    new_interface.register(pyomo_plugin.Runner(solve_translation, log_of))
