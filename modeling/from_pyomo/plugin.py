"""``SolverFactory("iarqp")``."""

import ast
import shlex
import time
from collections.abc import Mapping
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.base import SymbolMap, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.opt import SolutionStatus, SolverFactory, SolverResults, SolverStatus, TerminationCondition

from iarqp_con.modeling.from_pyomo.model import PyomoModel
from iarqp_con.modeling.translation import Solution, Solver
from iarqp_con.result import Result, Status

NAME = "iarqp"

ENDINGS = {
    Status.CONVERGED: (SolverStatus.ok, TerminationCondition.optimal),
    Status.PRECISION_LIMIT: (SolverStatus.ok, TerminationCondition.optimal),
    Status.INFEASIBLE: (SolverStatus.warning, TerminationCondition.infeasible),
    Status.UNBOUNDED: (SolverStatus.warning, TerminationCondition.unbounded),
    Status.ITERATION_LIMIT: (SolverStatus.warning, TerminationCondition.maxIterations),
    Status.EVALUATION_LIMIT: (SolverStatus.warning, TerminationCondition.maxEvaluations),
    Status.TIME_LIMIT: (SolverStatus.warning, TerminationCondition.maxTimeLimit),
    Status.INTERRUPTED: (SolverStatus.aborted, TerminationCondition.userInterrupt),
    Status.STALLED: (SolverStatus.warning, TerminationCondition.minStepLength),
}
OTHER_ENDING = SolverStatus.warning, TerminationCondition.other

FILE_ARGUMENTS = {"io_options", "keepfiles", "logfile", "report_timing", "solver_io", "suffixes"}
FILE_ARGUMENTS |= {"symbolic_solver_labels", "warmstart"}
"""Pyomo's solvers take these. They change nothing here: no file is written, and every start is warm."""


def register(solver: Solver) -> None:
    SolverFactory.register(NAME, doc="Certified minimisation of nonconvex objectives over convex sets")(
        partial(PyomoSolver, solver)
    )


class PyomoSolver:
    """The interface that Pyomo's own solvers have. The options are those of ``iarqp_con.solve``."""

    name = NAME

    def __init__(self, solver: Solver, options: Mapping[str, Any] | None = None, **arguments: Any) -> None:
        self._solver = solver
        self.options = Bunch(**(options or {}), **_without_file_arguments(arguments))
        self.result: Result | None = None
        """The last solve's full result, with its certificate."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        """There is nothing to release."""

    def available(self, exception_flag: bool = False) -> bool:
        return True

    def license_is_valid(self) -> bool:
        return True

    def warm_start_capable(self) -> bool:
        return True

    def version(self) -> tuple[int, ...] | None:
        try:
            return tuple(int(part) for part in version("iarqp_con").split(".") if part.isdigit())
        except PackageNotFoundError:  # imported from a checkout
            return None

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(_parsed(options) if isinstance(options, str) else options)

    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        timelimit: float | None = None,
        options: Mapping[str, Any] | None = None,
        options_string: str = "",
        **arguments: Any,
    ) -> SolverResults:
        """``options``, and any other keywords, hold for this solve alone."""
        began = time.perf_counter()
        chosen = {**self.options, **(options or {}), **_parsed(options_string)}
        chosen |= _without_file_arguments(arguments)
        if tee:
            chosen["verbose"] = True
        if timelimit is not None:
            chosen["max_time"] = timelimit
        translated = PyomoModel(
            model,
            chosen.pop("objective", None),
            chosen.pop("variables", None),
            chosen.pop("assume_convex", False),
        )
        solution = self._solver(translated.translation, **chosen)
        self.result = solution.result
        results = _results(translated, solution)
        if not hasattr(model, "solutions"):  # a block gets these from the solver
            model.solutions = ModelSolutions(model)
        if solution.x is not None:
            _attach(results, translated, solution)
            if load_solutions:
                _load(results, model.solutions)
        elif solution.ray is not None and load_solutions:
            translated.write_ray(solution.ray)
        results.solver.time = results.solver.wallclock_time = time.perf_counter() - began
        return results


def _parsed(text: str) -> dict[str, Any]:
    """Options written as "tol=1e-3 subsolver=ipopt"."""
    options: dict[str, Any] = {}
    for item in shlex.split(text):
        name, _, word = item.partition("=")
        try:
            options[name] = ast.literal_eval(word)
        except (SyntaxError, ValueError):
            options[name] = word
    return options


def _without_file_arguments(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: argument for name, argument in arguments.items() if name not in FILE_ARGUMENTS}


def _results(translated: PyomoModel, solution: Solution) -> SolverResults:
    results, result = SolverResults(), solution.result
    results.solver.name = NAME
    results.solver.status, results.solver.termination_condition = ENDINGS.get(result.status, OTHER_ENDING)
    results.solver.message = results.solver.termination_message = result.message
    results.solver.iterations = result.nit
    problem = results.problem
    problem.name, problem.sense = translated.model.name, minimize if translated.sign > 0 else maximize
    problem.number_of_variables = problem.number_of_continuous_variables = len(translated.variables)
    problem.number_of_constraints = len(translated.constraints)
    problem.number_of_objectives = int(translated.objective is not None)
    if solution.x is not None:  # a local answer bounds the optimum on one side only
        setattr(problem, "upper_bound" if translated.sign > 0 else "lower_bound", result.fun)
    return results


def _attach(results: SolverResults, translated: PyomoModel, solution: Solution) -> None:
    """Puts the answer in the results, for ``model.solutions.load_from``."""
    assert solution.x is not None
    entry, symbols = results.solution.add(), SymbolMap()
    entry.status = SolutionStatus.optimal if solution.result.success else SolutionStatus.feasible
    results._smap = symbols

    def symbol(component: Any) -> str:
        return symbols.getSymbol(component, lambda component: component.name)

    for variable, value in zip(translated.variables, solution.x.tolist(), strict=True):
        entry.variable[symbol(variable)] = {"Value": value}
    if translated.objective is not None:
        entry.objective[symbol(translated.objective)] = {"Value": solution.result.fun}
    if solution.multipliers is not None:
        duals, costs = translated.sensitivities(solution.x, solution.multipliers)
        for constraint, dual in duals:
            entry.constraint[symbol(constraint)] = {"Dual": dual}
        for variable, cost in costs:
            entry.variable[symbol(variable)]["Rc"] = cost


def _load(results: SolverResults, solutions: Any) -> None:
    """As ``load_from`` does, without its warning. ``solutions.store_to`` can then return the answer."""
    solutions.clear(clear_symbol_maps=False)
    solutions.add_symbol_map(results._smap)
    solutions.add_solution(results.solution(0), id(results._smap))
    solutions.select()
    results._smap = None
    results.solution.clear()
