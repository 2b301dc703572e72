"""A disguised problem, written and solved in each of the three languages."""

from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import iarqp_con as iq
from harness.planted.disguises import Balance, Disguised


class Cvxpy:
    exp, log, inverse = cp.exp, cp.log, cp.inv_pos

    @staticmethod
    def norm(terms: list[Any]) -> Any:
        return cp.norm(cp.hstack(terms))


class Pyomo:
    exp, log = pyo.exp, pyo.log

    @staticmethod
    def inverse(term: Any) -> Any:
        return pyo.exp(-pyo.log(term))  # 1 / term is convex only beside a bound

    @staticmethod
    def norm(terms: list[Any]) -> Any:
        return pyo.sqrt(sum(term**2 for term in terms))


def in_scipy(problem: Disguised, objective: iq.Function, **options: Any) -> iq.Result:
    x = cp.Variable(len(problem.units))
    rows = problem.rows if x.size > 50 else problem.rows.toarray()
    linear = [LinearConstraint(rows, problem.row_lower, problem.row_upper)] if rows.shape[0] else []
    return iq.minimize(
        objective,
        problem.start,
        bounds=Bounds(*problem.bounds),
        constraints=linear + _cvxpy_curves(problem, x) + [_balanced(problem, b) for b in problem.balances],
        **options,
    )


def _balanced(problem: Disguised, balance: Balance) -> NonlinearConstraint:
    def loss(x: np.ndarray) -> float:
        flow = balance.flow(problem.y(x))
        return flow - sum(share * flow for share in balance.shares)

    return NonlinearConstraint(loss, 0, 0)


def in_cvxpy(problem: Disguised, objective: iq.Function, **options: Any) -> iq.Result:
    plain, x = problem.plain, cp.Variable(len(problem.units))
    x.value, (lower, upper) = problem.start, problem.bounds
    constraints, is_equality = _cvxpy_curves(problem, x), problem.row_lower == problem.row_upper
    if len(chosen := np.flatnonzero(np.isfinite(lower))):
        constraints.append(x[chosen] >= lower[chosen])
    if len(chosen := np.flatnonzero(np.isfinite(upper))):
        constraints.append(x[chosen] <= upper[chosen])
    if len(chosen := np.flatnonzero(is_equality)):
        constraints.append(problem.rows[chosen] @ x == problem.row_upper[chosen])
    if len(chosen := np.flatnonzero(~is_equality)):
        constraints.append(problem.rows[chosen] @ x <= problem.row_upper[chosen])
    if problem.derivatives is not None:
        return iq.solve(constraints, objective=objective, variables=x, **options)
    t = problem.y(x) - plain.answer
    own = plain.value + plain.slope @ t + plain.weights @ cp.log(1 + t**2) + plain.stiffness @ t**2
    return iq.solve(cp.Problem(cp.Minimize(problem.size * own), constraints), **options)


def _cvxpy_curves(problem: Disguised, x: cp.Variable) -> list[Any]:
    y = problem.y(x)
    return [c.factor * c.body(y, Cvxpy) <= c.factor * c.limit for c in problem.curves]


def in_pyomo(problem: Disguised, objective: iq.Function, **options: Any) -> iq.Result:
    plain, model, rows = problem.plain, pyo.ConcreteModel(), problem.rows
    lower, upper, start = (v.tolist() for v in (*problem.bounds, problem.start))
    model.x = x = pyo.Var(range(len(start)), bounds=lambda _, i: (lower[i], upper[i]))
    for i, value in enumerate(start):
        x[i].set_value(value, skip_validation=True)
    y = [(x[i] - float(problem.shift[i])) / float(problem.units[i]) for i in x]
    if problem.mixing is not None:
        y = [sum(a * e for a, e in zip(row, y, strict=True) if a) for row in problem.mixing.tolist()]
    model.c = pyo.ConstraintList()
    for b in problem.balances:
        model.c.add(sum(share * b.flow(y) for share in b.shares) == b.flow(y))
    for k, (low, high) in enumerate(zip(problem.row_lower.tolist(), problem.row_upper.tolist(), strict=True)):
        entries = slice(*rows.indptr[k : k + 2])
        pairs = zip(rows.indices[entries].tolist(), rows.data[entries].tolist(), strict=True)
        if terms := [a * x[i] for i, a in pairs]:
            model.c.add(sum(terms) == high if low == high else sum(terms) <= high)
    for c in problem.curves:
        model.c.add(c.factor * c.body(y, Pyomo) <= c.factor * c.limit)
    if problem.derivatives is not None:
        return iq.solve(model, objective=objective, variables=x, **options)
    t = [y[i] - float(plain.answer[i]) for i in x]
    data = zip(t, plain.slope.tolist(), plain.weights.tolist(), plain.stiffness.tolist(), strict=True)
    own = plain.value + sum(g * e + w * pyo.log(1 + e**2) + s * e**2 for e, g, w, s in data)
    model.goal = pyo.Objective(expr=problem.size * own)
    return iq.solve(model, **options)


SOLVERS = {"scipy": in_scipy, "cvxpy": in_cvxpy, "pyomo": in_pyomo}
