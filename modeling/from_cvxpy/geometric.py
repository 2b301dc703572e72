"""``gp=True``: a problem in the logarithms of its variables, where posynomial constraints are convex."""

from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.reductions import Dgp2Dcp
from cvxpy.reductions.solution import Solution

from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.constraints import TRANSLATING, parameter_values
from iarqp_con.modeling.from_cvxpy.tree import describe


class InLogarithms:
    """An objective that follows the DGP rules becomes its logarithm. Any other keeps its value."""

    def __init__(self, problem: cp.Problem) -> None:
        self._original, self._reduction = problem, Dgp2Dcp()
        with TRANSLATING:
            _check(problem)
            self._is_logarithm = problem.objective.is_dgp()
            holder = cp.Minimize(cp.sum(cp.hstack([1, *map(cp.sum, problem.variables())])))
            reduced, self._inverse = self._reduction.apply(
                problem if self._is_logarithm else cp.Problem(holder, problem.constraints)
            )
            by_id, twins = {u.id: u for u in reduced.variables()}, self._reduction.var_id_map
            self.variables = [by_id[twins[x.id][0]] for x in problem.variables()]
            pairs = list(zip(problem.variables(), self.variables, strict=True))
            for x, u in pairs:
                if x.value is not None and np.all(x.value > 0):
                    u.save_value(np.log(x.value))
            if not self._is_logarithm:
                goal = problem.objective.expr.tree_copy({id(x): cp.exp(u) for x, u in pairs})
                reduced = cp.Problem(type(problem.objective)(goal), reduced.constraints)
        self.problem = reduced

    def store(self, status: str, value: float) -> float:
        """Moves the values and the duals to the user's problem, and returns its value."""
        duals = {constraint.id: constraint.dual_value for constraint in self.problem.constraints}
        duals = self._reduction.invert(Solution(status, None, {}, duals, {}), self._inverse).dual_vars
        for x, u in zip(self._original.variables(), self.variables, strict=True):
            x.save_value(None if u.value is None else np.exp(u.value))
        for constraint in self._original.constraints:
            constraint.dual_variables[0].save_value(duals.get(constraint.id))
        with np.errstate(over="ignore"):
            return float(np.exp(value)) if self._is_logarithm and status != cp.INFEASIBLE else value


def _check(problem: Any) -> None:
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
