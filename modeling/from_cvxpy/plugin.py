"""``problem.solve(method="iarqp")``."""

import time
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING
from iarqp_con.modeling.from_cvxpy.model import translate_with_variables
from iarqp_con.modeling.from_cvxpy.private import record_solve
from iarqp_con.modeling.from_cvxpy.tree import describe, leaf_value, parameter_values
from iarqp_con.modeling.translation import NAME, Solver
from iarqp_con.options import NAMES
from iarqp_con.result import Result, Status

STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.PRECISION_LIMIT: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
"""Any other is ``user_limit``, a feasible point with no claim: ``optimal_inaccurate`` passes for success."""
IGNORED = {"qcp", "nlp", "enforce_dpp", "ignore_dpp", "canon_backend", "bibtex", "solver_verbose"}
"""Keywords of ``Problem.solve`` that, like ``solver``, choose among cvxpy's own methods."""
RENAMED = {"best_of": "starts", "time_limit": "max_time", "time_limit_secs": "max_time"}


def solve(own: Solver, problem: Any, /, solver: Any = None, *, gp: bool = False, **given: Any) -> float:
    result = (_solve_in_logarithms if gp else _solve)(own, problem, **_own_options(given, solver))
    if problem.status == cp.USER_LIMIT:
        found = "" if np.isnan(problem.value) else "The point found is feasible, but not shown optimal. "
        warnings.warn(found + result.message, stacklevel=4)
    return problem.value


def _own_options(given: dict[str, Any], solver: Any) -> dict[str, Any]:
    """Beside another solver's name, or ``nlp=True``, an unknown keyword is a setting of that solver."""
    options = {RENAMED.get(name, name): value for name, value in given.items() if name not in IGNORED}
    known = {*NAMES, "objective", "variables", "warm_start", "requires_grad"}
    is_own = solver is None and not given.get("nlp")
    return {name: value for name, value in options.items() if is_own or name in known}


def _solve(
    solver: Solver,
    problem: Any,
    *,
    objective: Any = None,
    variables: Any = None,
    warm_start: bool = True,
    **options: Any,
) -> Result:
    began, assume_convex = time.perf_counter(), bool(options.get("assume_convex"))
    translation, model_variables = translate_with_variables(problem, objective, variables, assume_convex)
    if not warm_start:
        translation = replace(translation, start=np.full(translation.set.n, np.nan))
    translated = time.perf_counter()
    solution = solver(translation, **options)
    result: Any = solution.result
    status = STATUSES.get(result.status, cp.USER_LIMIT)
    if status in (cp.INFEASIBLE, cp.UNBOUNDED):
        value = translation.sign * (np.inf if status == cp.INFEASIBLE else -np.inf)
        for variable in [*model_variables, *(d for c in problem.constraints for d in c.dual_variables)]:
            variable.save_value(None)
        if solution.ray is not None and translation.write_ray is not None:
            translation.write_ray(solution.ray)
    elif solution.x is None:  # the time ran out before a feasible point was found
        value = np.nan
    else:
        assert translation.write_back is not None
        translation.write_back(solution.x, solution.multipliers)
        value = result.fun
    stats = SolverStats(NAME, time.perf_counter() - translated, num_iters=result.nit, extra_stats=result)
    record_solve(problem, _answer(problem, model_variables, status, value), translated - began, stats)
    return result


def _solve_in_logarithms(solver: Solver, problem: Any, **options: Any) -> Result:
    """For ``gp=True``. An objective that follows the DGP rules becomes its logarithm; any other is kept."""
    for name in ("objective", "variables"):
        if options.pop(name, None) is not None:
            raise ModelError(f"gp=True takes no {name}=. Write the objective in cvxpy, or drop gp=True.")
    with TRANSLATING:
        _check_geometric(problem)
        reduction, is_logarithm, variables = Dgp2Dcp(), problem.objective.is_dgp(), problem.variables()
        holder = cp.Minimize(cp.sum(cp.hstack([1, *map(cp.sum, variables)])))
        twin, inverse = reduction.apply(problem if is_logarithm else cp.Problem(holder, problem.constraints))
        by_id = {u.id: u for u in twin.variables()}
        pairs = [(x, by_id[reduction.var_id_map[x.id][0]]) for x in variables]
        for x, u in pairs:
            if x.value is not None and np.all(x.value > 0):
                u.save_value(np.log(x.value))
        if not is_logarithm:
            goal = problem.objective.expr.tree_copy({id(x): cp.exp(u) for x, u in pairs})
            twin = cp.Problem(type(problem.objective)(goal), twin.constraints)
    result = _solve(solver, twin, variables=[u for _, u in pairs], **options)
    duals = {constraint.id: constraint.dual_value for constraint in twin.constraints}
    duals = reduction.invert(Solution(twin.status, None, {}, duals, {}), inverse).dual_vars
    for x, u in pairs:
        x.save_value(None if u.value is None else np.exp(u.value))
    for constraint in problem.constraints:
        constraint.dual_variables[0].save_value(duals.get(constraint.id))
    with np.errstate(over="ignore"):
        value = float(np.exp(twin.value)) if is_logarithm and twin.status != cp.INFEASIBLE else twin.value
    record_solve(
        problem, _answer(problem, variables, twin.status, value), twin.compilation_time, twin.solver_stats
    )
    return result


def _check_geometric(problem: Any) -> None:
    parameter_values(problem.parameters())
    for variable in problem.variables():
        if not variable.is_pos():
            raise ModelError(f"gp=True needs positive variables. Declare {variable.name()} with pos=True.")
    for index, constraint in enumerate(problem.constraints):
        if not constraint.is_dgp():
            raise ModelError(
                f"{constraint.label or f'constraints[{index}]: {describe(constraint)}'} does not follow the "
                "DGP rules, as gp=True needs. Write it as posynomial <= monomial or monomial == monomial."
            )


def _answer(problem: Any, variables: list[Any], status: str, value: float) -> Solution:
    primal = {variable.id: found for variable in variables if (found := leaf_value(variable)) is not None}
    duals = {constraint.id: constraint.dual_value for constraint in problem.constraints}
    return Solution(status, value, primal, duals, {})
