"""Each solver, set up for a Problem. A solver's package is imported only when it runs."""

import importlib
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, sparse

from harness.problem import Answer, Polyhedron, Problem

TOLERANCE = 1e-6


@dataclass(frozen=True)
class Limits:
    iterations: int
    seconds: float


def ours(problem: Problem, limits: Limits, second: str | None = "hess", **options: Any) -> Answer:
    """``second`` names the second derivative to pass. The tolerance is the default one."""
    import iarqp_con as iq

    result = iq.minimize(
        problem.fun,
        problem.start,
        jac=problem.grad,
        **({second: getattr(problem, second)} if second else {}),
        **scipy_set(problem.region),
        maxiter=limits.iterations,
        max_time=limits.seconds,
        **options,
    )
    return Answer(result.x, result.success, str(result.status), result.nit, result.certified_order)


class _IpoptCallbacks:
    """The problem as cyipopt and POUNCE take it, with sparse derivatives."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.objective, self.gradient = problem.fun, problem.grad
        self.entries = sparse.coo_array(problem.region.rows)
        self.iterations = 0

    def constraints(self, x: np.ndarray) -> np.ndarray:
        return self.problem.region.rows @ x

    def jacobianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.entries.row, self.entries.col

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        return self.entries.data

    def hessianstructure(self) -> tuple[np.ndarray, np.ndarray]:
        return self.problem.pattern

    def hessian(self, x: np.ndarray, multipliers: np.ndarray, factor: float) -> np.ndarray:
        self.iterations += 1
        return factor * self.problem.hess(x)[self.problem.pattern]


def interior_point(package: str, problem: Problem, limits: Limits) -> Answer:
    region, callbacks = problem.region, _IpoptCallbacks(problem)
    solver = importlib.import_module(package).Problem(
        problem.start.size,
        region.rows.shape[0],
        callbacks,
        region.lower,
        region.upper,
        region.row_lower,
        region.row_upper,
    )
    options = {
        "tol": TOLERANCE,
        "max_iter": limits.iterations,
        "max_cpu_time": limits.seconds,
        "jac_c_constant": "yes",
        "jac_d_constant": "yes",
        "print_level": 0,
        "sb": "yes",
    }
    for name, value in options.items():
        solver.add_option(name, value)
    x, report = solver.solve(problem.start)
    return Answer(x, report["status"] == 0, str(report["status"]), callbacks.iterations)


def uno(problem: Problem, limits: Limits) -> Answer:
    """Its filter SQP method with a trust region. The callbacks fill arrays that Uno owns."""
    import unopy

    region, callbacks = problem.region, _IpoptCallbacks(problem)

    def filling(function: Callable) -> Callable:
        def fill(x: np.ndarray, *rest: Any) -> None:
            np.copyto(rest[-1], function(x.copy(), *rest[:-1]))
            if not np.isfinite(rest[-1]).all():  # its QP solver would never return
                raise FloatingPointError("A derivative is not finite.")

        return fill

    size, count, (rows, columns) = problem.start.size, region.rows.shape[0], problem.pattern
    model = unopy.Model(unopy.PROBLEM_NONLINEAR, size, region.lower, region.upper, unopy.ZERO_BASED_INDEXING)
    model.set_objective(unopy.MINIMIZE, lambda x: problem.fun(x.copy()), filling(problem.grad))
    if count:
        sides, entries = (region.row_lower, region.row_upper), callbacks.entries
        jacobian = entries.nnz, entries.row, entries.col, filling(callbacks.jacobian)
        model.set_constraints(count, filling(callbacks.constraints), *sides, *jacobian)
    hessian = filling(lambda x, factor, multipliers: callbacks.hessian(x, multipliers, factor))
    model.set_lagrangian_hessian(rows.size, unopy.LOWER_TRIANGLE, rows, columns, hessian)
    model.set_initial_primal_iterate(problem.start)
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    options = {"dual_tolerance": TOLERANCE, "max_iterations": limits.iterations, "time_limit": limits.seconds}
    for name, value in (options | {"logger": "SILENT"}).items():
        solver.set_option(name, value)
    result = solver.optimize(model)
    x, status = np.array(list(result.primal_solution))[:size], result.solution_status.name
    return Answer(x, status == "FEASIBLE_KKT_POINT", status, result.number_iterations)


def galahad_trb(problem: Problem, limits: Limits) -> Answer:
    os.environ["GFORTRAN_UNBUFFERED_PRECONNECTED"] = "y"  # or the warning below is printed at exit
    from galahad import trb

    with _no_output():  # it warns about a linear solver that is replaced below
        options = trb.initialize()
    options.update(
        maxit=limits.iterations,
        clock_time_limit=limits.seconds,
        stop_pg_absolute=TOLERANCE,
        subproblem_direct=True,
        error=0,
        out=0,
    )
    options["trs_options"].update(symmetric_linear_solver="sytr ", definite_linear_solver="potr ")
    options["psls_options"].update(definite_linear_solver="potr ")
    size, region, (rows, columns) = problem.start.size, problem.region, problem.pattern
    trb.load(size, "coordinate", rows.size, rows.copy(), columns.copy(), None, options)
    try:
        x, _ = trb.solve(
            size,
            rows.size,
            region.lower,
            region.upper,
            problem.start.copy(),
            problem.fun,
            problem.grad,
            lambda x: problem.hess(x)[rows, columns],
        )
        report = trb.information()
    finally:
        trb.terminate()
    return Answer(x, report["status"] == 0, str(report["status"]), report["iter"])


@contextmanager
def _no_output() -> Iterator[None]:
    """Discards what compiled code writes to standard output."""
    saved = os.dup(1)
    try:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        yield
    finally:
        os.dup2(saved, 1)
        os.close(saved)


def scipy_method(method: str, problem: Problem, limits: Limits, **options: Any) -> Answer:
    deadline = time.perf_counter() + limits.seconds

    def stop_when_late(intermediate_result: optimize.OptimizeResult) -> None:
        if time.perf_counter() > deadline:
            raise StopIteration

    result = optimize.minimize(
        problem.fun,
        problem.start,
        method=method,
        jac=problem.grad,
        hess=problem.hess if method == "trust-constr" else None,
        **scipy_set(problem.region),
        callback=stop_when_late,
        options={"maxiter": limits.iterations, **options},
    )
    return Answer(result.x, bool(result.success), str(result.status), result.get("nit", 0))


def scipy_set(region: Polyhedron) -> dict[str, Any]:
    """SciPy's methods want the equalities apart from the inequalities."""
    equal = region.row_lower == region.row_upper
    constraints = [
        optimize.LinearConstraint(region.rows[kind], region.row_lower[kind], region.row_upper[kind])
        for kind in (equal, ~equal)
        if kind.any()
    ]
    return {"bounds": optimize.Bounds(region.lower, region.upper), "constraints": constraints}


Solver = Callable[[Problem, Limits], Answer]

SOLVERS: dict[str, Solver] = {
    "ours": ours,
    "ours-gradient": partial(ours, second=None),
    "ours-ipopt": partial(ours, subsolver="ipopt"),
    "ours-cvxpy": partial(ours, subsolver="cvxpy"),
    "ours-paper": partial(ours, sigma_rule="paper"),
    "ipopt": partial(interior_point, "cyipopt"),
    "pounce": partial(interior_point, "pounce"),
    "uno": uno,
    "trb": galahad_trb,
    "slsqp": partial(scipy_method, "SLSQP", ftol=1e-12),
    "trust-constr": partial(scipy_method, "trust-constr", gtol=TOLERANCE),
    "l-bfgs-b": partial(scipy_method, "L-BFGS-B", gtol=TOLERANCE, ftol=0.0),
}
BOXES_ONLY = ("trb", "l-bfgs-b")
