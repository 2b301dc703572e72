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
from iarqp_con.modeling.from_scipy.inputs import read_objective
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
    """Solves a cvxpy or Pyomo model, and writes the answer and the duals into it.

    Parameters
    ----------
    model : cvxpy.Problem, list of cvxpy constraints, or Pyomo model
        Its constraints must be convex. The start is the variables' values, projected onto the set.
    objective : callable or objective object, optional
        A Python function of ``variables``, which is added to the model's own objective.
    variables : variable or list of variables, optional
        What ``objective`` sees and ``Result.x`` holds; by default, all the model's. A list is one vector.
    **options
        As for `minimize`.

    Returns
    -------
    Result
        Its ``fun`` is in the model's own sense, so a maximum is not negated.

    Raises
    ------
    ModelError
        If the model holds something that the solver cannot take.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import iarqp_con as iq
    >>> x = cp.Variable(2, nonneg=True)
    >>> result = iq.solve(cp.Problem(cp.Maximize(x[0] * x[1]), [cp.sum(x) <= 4]))
    >>> round(result.fun, 4), x.value.round(4)
    (4.0, array([2., 2.]))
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
    """Finds a local minimiser of a smooth function over a convex set, and never calls it outside the set.

    It takes the arguments of ``scipy.optimize.minimize``, and also serves as that function's ``method``.

    Parameters
    ----------
    fun : callable or objective object
        ``fun(x, *args)`` returns a number. `Function`, `LeastSquares`, `Inexact`, `FiniteSum`, `from_jax` and
        `from_torch` make objects that bring their own derivatives.
    x0 : array_like or dict
        The start, which is projected onto the set. With a dict, the callbacks get such a dict.
    args : tuple
        Further arguments of ``fun`` and its derivatives.
    method : str, optional
        Every name of SciPy's runs the same solver.
    jac : callable or bool, optional
        The gradient; or True, if ``fun`` returns the value and the gradient. By default, finite differences.
    hess : callable, optional
        The Hessian: dense, sparse or a ``LinearOperator``. By default, a quasi-Newton matrix.
    hessp : callable, optional
        ``hessp(x, v, *args)``, the Hessian's product with v.
    bounds : Bounds, sequence of pairs, pair or dict, optional
        ``(lower, upper)`` for each variable, for all of them, or by name. None is no bound.
    constraints : constraint or list of constraints
        ``LinearConstraint``, ``NonlinearConstraint``, SciPy's dicts, or cvxpy constraints on one variable.
    tol : float or sequence of float, optional
        The absolute tolerance on first-order optimality, 1e-6 by default; or one for each order.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        ``StopIteration``.
    options : dict, optional
        Options in SciPy's manner, under SciPy's names or those below.
    higher : sequence of callable
        The dense symmetric derivatives of orders 3, 4, ...
    **keywords
        Options. The manual's page "Options" has them all; the most used are:

        - ``maxiter``, ``maxfev``, ``max_time``: limits on iterations (1000), calls and seconds.
        - ``starts``, ``seed``: a number of starts, or ``"auto"`` for a global search.
        - ``q``, ``p``: the order of optimality sought, and the degree of the Taylor model.
        - ``x_scale``: the variables' typical sizes.
        - ``assume_convex``: accept constraints that cannot be proved convex.
        - ``verbose``, ``checkpoint``, ``executor``: print, save and resume, or call in parallel.

    Returns
    -------
    Result
        An ``OptimizeResult``, with a certificate of what is proved about ``x``.

    Raises
    ------
    ModelError
        If the set is not proved convex, or the objective fails at the start and near it.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> disc = {"type": "ineq", "fun": lambda x: 2 - x @ x}
    >>> result = iq.minimize(lambda x: -x[0] * x[1], [3, 1], bounds=(0, None), constraints=disc)
    >>> result.success, result.x.round(4)
    (True, array([1., 1.]))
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
        The arguments of `minimize`; or those of `solve`, if there is no ``x0``.

    Returns
    -------
    Prepared
        It has the methods ``solve`` and ``sensitivity``. The objective has not been called yet.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> problem = iq.prepare(lambda x, a: (x[0] - a) ** 2, [0.0], args=(1.0,), bounds=[(0, 2)])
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
    return PreparedCall(read_objective(fun, jac, hess, hessp, higher), x0, args, bounds, constraints, own)


def certify(model: Any, *, objective: Any = None, variables: Any = None, **options: Any) -> Result:
    """Tests a model's current point for optimality, at every order up to ``q``, and leaves the model alone.

    Parameters
    ----------
    model, objective, variables, **options
        As for `solve`. Every variable must have a value, such as another solver's answer.

    Returns
    -------
    Result
        A success, or the status ``not_optimal`` or ``outside_set``. Where an order is refuted, its entry of
        ``certificate`` holds a feasible direction of descent.

    Examples
    --------
    >>> import cvxpy as cp
    >>> import iarqp_con as iq
    >>> x = cp.Variable(2, bounds=[-1, 1], value=[0, 0])
    >>> saddle = iq.certify(cp.Problem(cp.Minimize(x[0] * x[1])))
    >>> saddle.success, saddle.certified_order
    (False, 1)
    """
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
