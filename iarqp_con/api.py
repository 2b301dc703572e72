"""The public entry points."""

import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from iarqp_con.errors import StartError
from iarqp_con.modeling.from_scipy.conventions import own_options
from iarqp_con.modeling.from_scipy.fields import add_path
from iarqp_con.modeling.from_scipy.model import read_objective
from iarqp_con.modeling.from_scipy.named import Names
from iarqp_con.modeling.from_scipy.problem import solve_problem
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import Options, read_options
from iarqp_con.result import Result, Status
from iarqp_con.running.multistart import solve_from_many
from iarqp_con.running.problem import Problem
from iarqp_con.running.solver import despite_interrupts, solve_with


def solve(model: Any, *, objective: Any = None, variables: Any = None, **options: Any) -> Result:
    """Solves a cvxpy problem, a list of cvxpy constraints or a Pyomo model, and writes the answer into it.

    ``objective`` is a Python objective over ``variables``, which is added to the model's own. The start is
    the variables' current values, projected onto the set.
    """
    settings = read_options(options)
    translation = translate(model, objective, variables, settings.assume_convex)
    solution = _solve(translation, settings)
    if solution.x is not None and translation.write_back is not None:
        despite_interrupts(partial(translation.write_back, solution.x, solution.multipliers))
    elif solution.ray is not None and translation.write_ray is not None:
        translation.write_ray(solution.ray)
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
    keywords |= {"tol": tol, "callback": callback}
    objective = read_objective(fun, args, jac, hess, hessp, higher)
    names = Names.of(x0, objective)
    settings = read_options(
        names.options(own_options(None if method is minimize else method, options, keywords))
    )
    objective, x0, bounds, constraints = names.flat(objective, x0, bounds, constraints)
    try:
        with names.in_errors():
            result = solve_problem(objective, x0, bounds, constraints, settings, _solve).result
    except StartError as error:
        is_scipys = (
            isinstance(method, str) or sys._getframe(1).f_globals.get("__package__") == "scipy.optimize"
        )
        if not is_scipys or "partial_result" not in vars(error):  # SciPy's callers expect a failed result
            raise
        result = replace(vars(error)["partial_result"], status=Status.STALLED, message=str(error))
    if (options or {}).get("return_all", keywords.get("return_all")):
        add_path(result)
    return names.result(result)


vars(minimize)["lower"] = lambda: "_custom"  # shgo asks even a function for its name in lower case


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
    return _solve(translation, read_options(options))


def _solve(translation: Translation, options: Options) -> Solution:
    return (solve_with if options.starts == 1 else solve_from_many)(Problem(translation, options), options)


def translate(model: Any, objective: Any, variables: Any, assume_convex: bool) -> Translation:
    """Each language is imported at its first use."""
    if {"BlockData", "IBlock"} & {kind.__name__ for kind in type(model).__mro__}:
        from iarqp_con.modeling.from_pyomo.model import translate_pyomo

        return translate_pyomo(model, objective, variables, assume_convex)
    from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

    return translate_cvxpy(model, objective, variables, assume_convex)
