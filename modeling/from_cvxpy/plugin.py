"""``problem.solve(method="iarqp")``."""

import time
import warnings
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.solution import Solution

from iarqp_con.modeling.from_cvxpy.model import translate_with_variables
from iarqp_con.modeling.from_cvxpy.private import record_solve
from iarqp_con.modeling.from_cvxpy.tree import leaf_value
from iarqp_con.modeling.translation import Solver
from iarqp_con.result import Status

METHOD = "iarqp"
STATUSES = {
    Status.CONVERGED: cp.OPTIMAL,
    Status.PRECISION_LIMIT: cp.OPTIMAL,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
}
"""Any other is ``user_limit``, a feasible point with no claim: ``optimal_inaccurate`` passes for success."""


def register(solver: Solver) -> None:
    def solve(
        problem: Any,
        *,
        objective: Any = None,
        variables: Any = None,
        warm_start: bool = True,
        **options: Any,
    ) -> float:
        began = time.perf_counter()
        translation, model_variables = translate_with_variables(problem, objective, variables)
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
        primal = {variable.id: leaf_value(variable) for variable in model_variables}
        duals = {constraint.id: constraint.dual_value for constraint in problem.constraints}
        stats = SolverStats(
            METHOD, time.perf_counter() - translated, num_iters=result.nit, extra_stats=result
        )
        record_solve(problem, Solution(status, value, primal, duals, {}), translated - began, stats)
        if status == cp.USER_LIMIT:
            found = "" if solution.x is None else "The point found is feasible, but not shown optimal. "
            warnings.warn(found + result.message, stacklevel=3)
        return value

    cp.Problem.register_solve(METHOD, solve)
