"""``SolverFactory("iarqp")``. It takes options as Pyomo's users write them, for Ipopt most often."""

import ast
import re
import shlex
import time
from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from pyomo.common.collections import Bunch
from pyomo.core.base import SymbolMap, maximize, minimize
from pyomo.core.base.PyomoModel import ModelSolutions
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolutionStatus, SolverResults, SolverStatus, TerminationCondition

from iarqp_con.modeling.translation import NAME, Solution, Solver
from iarqp_con.options import NAMES
from iarqp_con.result import Result, Status

if TYPE_CHECKING:
    from iarqp_con.modeling.from_pyomo.model import PyomoModel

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
RENAMED = {"max_iter": "maxiter", "max_cpu_time": "max_time", "max_wall_time": "max_time"}
RENAMED |= {"output_file": "logfile"}
FILE_ARGUMENTS = {"executable", "io_options", "keepfiles", "report_timing", "solver_io", "suffixes"}
FILE_ARGUMENTS |= {"symbolic_solver_labels", "validate", "warmstart", "file_determinism"}
"""Pyomo's solvers take these. They change nothing here: no program is run, and every start is warm."""
IPOPT_TUNING = re.compile(
    r"(accept|acceptable|adaptive_mu|alpha|bound|constr|corrector|dependency|derivative_test|expect_infeasible"
    r"|file|filter|findiff|fixed|gradient|hessian|jac|jacobian|kappa|least_square|limited_memory|line_search"
    r"|linear|ma\d\d|mu|mumps|neg_curv|nlp|nu|obj|pardiso|pardisomkl|perturb|print|quality_function|residual"
    r"|resto|skip|slack|soc|soft_resto|spral|tiny_step|warm_start|watchdog|wsmp)_\w+"
    r"|(max|min|first)_(hessian_perturbation|refinement_steps|filter_resets|resto_iter|soft_resto_iters|soc)"
    r"|s_(max|phi|theta)|(eta|gamma)_(phi|theta)|theta_(max|min)_fact|recalc_y(_feas_tol)?|derivative_test"
    r"|sb|compl_inf_tol|dual_inf_tol|halt_on_ampl_error|honor_original_bounds|hsllib|pardisolib|wantsol|outlev"
    r"|mehrotra_algorithm|check_derivatives_for_naninf|diverging_iterates_tol|barrier_tol_factor|tau_min"
    r"|option_file_name|replace_bounds|inf_pr_output|num_linear_variables|sigma_max|delta|rho|grad_f_constant"
    r"|fast_step_computation|start_with_resto|required_infeasibility_reduction|point_perturbation_radius"
    r"|evaluate_orig_obj_at_resto_trial|timing_statistics"
)
"""They steer Ipopt's own method or its output. Nothing here answers to them."""
PATHS = "checkpoint", "logfile"
SWITCHES = {"yes": True, "true": True, "no": False, "false": False}


class Runner(NamedTuple):
    """What the plug-ins are given: the solver, and what writes the log of a result."""

    solver: Solver
    log: Callable[[Result], str]

    def run(self, model: Any, given: Mapping[str, Any]) -> tuple["PyomoModel", Solution]:
        """Leaves the model alone. The log file is opened first, so that a bad path loses no run."""
        from iarqp_con.modeling.from_pyomo.model import PyomoModel  # this file loads during Pyomo's import

        options = own_options(given)
        logfile, objective, variables = (options.pop(k, None) for k in ("logfile", "objective", "variables"))
        translated = PyomoModel(model, objective, variables, bool(options.get("assume_convex")))
        with Path(logfile).open("w", encoding="utf-8") if logfile else nullcontext() as file:
            solution = self.solver(translated.translation, **options)
            if file is not None:
                file.write(self.log(solution.result))
        return translated, solution


def own_version() -> tuple[int, ...]:
    try:
        return tuple(int(part) for part in version("iarqp_con").split(".") if part.isdigit())
    except PackageNotFoundError:  # imported from a checkout
        return ()


class PyomoSolver:
    """The interface that Pyomo's own solvers have. The options are those of ``iarqp_con.solve``."""

    name = NAME

    def __init__(self, runner: Runner, options: Mapping[str, Any] | None = None, **arguments: Any) -> None:
        self._runner = runner
        self.options = Bunch(**(options or {}), **arguments)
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
        return own_version() or None

    def set_options(self, options: str | Mapping[str, Any]) -> None:
        self.options.update(parsed(options) if isinstance(options, str) else options)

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
        layers = self.options, options or {}, parsed(options_string), arguments
        chosen = {name: value for layer in layers for name, value in own_options(layer).items()}
        if tee:
            chosen["verbose"] = True
        if timelimit is not None:
            chosen["max_time"] = timelimit
        translated, solution = self._runner.run(model, chosen)
        self.result = solution.result
        results = _results(translated, solution)
        if not (isinstance(model, IBlock) or hasattr(model, "solutions")):
            model.solutions = ModelSolutions(model)  # a block gets these from the solver
        if solution.x is not None:
            _attach(results, translated, solution)
            if load_solutions and isinstance(model, IBlock):
                translated.write_back(solution.x, solution.multipliers)
            elif load_solutions:
                _load(results, model.solutions)
        elif solution.ray is not None and load_solutions:
            translated.write_ray(solution.ray)
        results.solver.time = results.solver.wallclock_time = time.perf_counter() - began
        return results


def _results(translated: "PyomoModel", solution: Solution) -> SolverResults:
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


def _attach(results: SolverResults, translated: "PyomoModel", solution: Solution) -> None:
    """Puts the answer in the results, for ``model.solutions.load_from`` or a kernel's ``load_solution``."""
    assert solution.x is not None
    entry, symbols = results.solution.add(), SymbolMap()
    entry.status = SolutionStatus.optimal if solution.result.success else SolutionStatus.feasible
    results._smap = symbols
    if isinstance(translated.model, IBlock):
        entry.symbol_map, entry.default_variable_value = symbols, None

    def label(component: Any) -> str:
        """A model may use the variables of another, whose names can be the same."""
        is_taken = component.name is None or component.name in symbols.bySymbol
        return f"{component.name} ({len(symbols.bySymbol)})" if is_taken else component.name

    for variable, value in translated.values(solution.x):
        entry.variable[symbols.getSymbol(variable, label)] = {"Value": value}
    if translated.objective is not None:
        entry.objective[symbols.getSymbol(translated.objective, label)] = {"Value": solution.result.fun}
    if solution.multipliers is not None:
        for name, pairs in translated.sensitivities(solution.x, solution.multipliers).items():
            entries = entry.constraint if name == "dual" else entry.variable
            for item, value in pairs:
                entries.setdefault(symbols.getSymbol(item, label), {})[name[0].upper() + name[1:]] = value


def _load(results: SolverResults, solutions: Any) -> None:
    """As ``load_from`` does, without its warning. ``solutions.store_to`` can then return the answer."""
    solutions.clear(clear_symbol_maps=False)
    solutions.add_symbol_map(results._smap)
    solutions.add_solution(results.solution(0), id(results._smap))
    solutions.select()
    results._smap = None
    results.solution.clear()


def own_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """A value may be text, as on a solver's command line."""
    options = {}
    for written, value in given.items():
        name = written.removeprefix("OF_")  # Pyomo's way to put an option in Ipopt's file
        if name in NAMES or not (name in FILE_ARGUMENTS or IPOPT_TUNING.fullmatch(name)):
            own = RENAMED.get(name, name)
            options[own] = _value(value) if isinstance(value, str) and own not in PATHS else value
    return options


def parsed(text: str) -> dict[str, Any]:
    """Options written as "tol=1e-3 subsolver=ipopt"."""
    pairs = (item.partition("=") for item in shlex.split(text))
    return {name: word if name in PATHS else _value(word) for name, _, word in pairs}


def _value(word: str) -> Any:
    with suppress(SyntaxError, ValueError):
        return ast.literal_eval(word.strip())
    return SWITCHES.get(word.lower(), word)
