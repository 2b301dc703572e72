"""The public entry points."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np

from iarqp_con.errors import StartError
from iarqp_con.modeling.from_scipy.conventions import own_options
from iarqp_con.modeling.from_scipy.fields import add_path
from iarqp_con.modeling.from_scipy.model import read_objective
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import read_options
from iarqp_con.result import Result, Status
from iarqp_con.running.prepared import (
    Prepared,
    PreparedCall,
    PreparedModel,
    solve_model,
    translate,
    write_back,
)
from iarqp_con.running.problem import Problem
from iarqp_con.running.solver import solve_with


def solve(model: Any, *, objective: Any = None, variables: Any = None, **options: Any) -> Result:
    """Solves a cvxpy problem, a list of cvxpy constraints or a Pyomo model, and writes the answer into it.

    ``objective`` is a Python objective over ``variables``, which is added to the model's own. The start is
    the variables' current values, projected onto the set.
    """
    settings = read_options(options)
    translation = translate(model, objective, variables, settings.assume_convex)
    solution = solve_model(translation, settings)
    write_back(translation, solution)
    return solution.result


def minimize(
    fun: Any,
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Callable[..., Any] | None = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    higher: Sequence[Callable[..., Any]] = (),
    **keywords: Any,
) -> Result:
    """Minimises ``fun`` in the style of ``scipy.optimize.minimize``, which also takes it as ``method``.

    Every ``method`` of SciPy's runs the same solver. An option is a keyword, or an entry of ``options``.
    """
    problem = _prepared_call(
        fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options, higher, keywords
    )
    try:
        result = problem.solve()
    except StartError as error:
        is_scipys = (
            isinstance(method, str) or sys._getframe(1).f_globals.get("__package__") == "scipy.optimize"
        )
        if not is_scipys or "partial_result" not in vars(error):  # SciPy's callers expect a failed result
            raise
        result = replace(vars(error)["partial_result"], status=Status.STALLED, message=str(error))
    if (options or {}).get("return_all", keywords.get("return_all")):
        add_path(result)
        if (layout := result.get("layout")) is not None:
            result.allvecs[:-1] = map(layout.answer, result.allvecs[:-1])
    return result


vars(minimize)["lower"] = lambda: "_custom"  # shgo asks even a function for its name in lower case


def prepare(fun: Any = None, *arguments: Any, **keywords: Any) -> Prepared:
    """Reads a problem once, so that it can be solved again and again, and its answer differentiated.

    Parameters
    ----------
    fun, *arguments, **keywords
        The arguments of ``minimize``; or those of ``solve``, if there is no ``x0``.

    Returns
    -------
    Prepared
        It has the methods ``solve`` and ``sensitivity``. The objective has not been called yet.

    Examples
    --------
    >>> problem = prepare(lambda x, a: (x[0] - a) ** 2, [0.0], args=(1.0,), bounds=[(0, 2)])
    >>> problem.solve().x.round(4)
    array([1.])
    >>> problem.solve(args=(3.0,)).x
    array([2.])
    """
    if not arguments and "x0" not in keywords:
        objective, variables = keywords.pop("objective", None), keywords.pop("variables", None)
        return PreparedModel(
            keywords.pop("model", fun), objective, variables, keywords.pop("args", ()), keywords
        )
    given = signature(minimize).bind(fun, *arguments, **keywords)
    given.apply_defaults()
    problem = _prepared_call(*given.arguments.values())
    problem.check()
    return problem


def _prepared_call(*given: Any) -> PreparedCall:
    """From all the arguments of ``minimize``, in order."""
    fun, x0, args, method, jac, hess, hessp, bounds, constraints, tol, callback, options, higher, rest = given
    own = own_options(
        None if method is minimize else method, options, rest | {"tol": tol, "callback": callback}
    )
    return PreparedCall(read_objective(fun, (), jac, hess, hessp, higher), x0, args, bounds, constraints, own)


def certify(model: Any, *, objective: Any = None, variables: Any = None, **options: Any) -> Result:
    """Measures the model's current point at every order up to q, and leaves the model alone."""
    settings = replace(read_options(options), maxiter=0, starts=1, checkpoint=None)
    translation = translate(model, objective, variables, settings.assume_convex)
    if np.isnan(translation.start).any():
        raise ValueError(
            "A variable has no value, so there is no point to certify. Set every variable's value."
        )
    return solve_with(Problem(translation, settings), settings, is_certifying=True).result


def solve_translation(translation: Translation, **options: Any) -> Solution:
    """What the plug-ins of cvxpy and Pyomo call."""
    return solve_model(translation, read_options(options))
