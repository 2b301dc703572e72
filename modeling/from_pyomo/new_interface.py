"""``SolverFactory("iarqp")`` of ``pyomo.contrib.solver``."""

import datetime
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from pyomo.common.collections import ComponentMap
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import solution_loader, util
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition

from iarqp_con.modeling.from_pyomo.plugin import Runner, own_version
from iarqp_con.modeling.translation import DESCRIPTION, NAME, Solution
from iarqp_con.result import Status

if TYPE_CHECKING:
    from iarqp_con.modeling.from_pyomo.model import Pairs, PyomoModel

ENDINGS = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.PRECISION_LIMIT: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.EVALUATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STALLED: TerminationCondition.minStepLength,
}
_LoaderBase: Any = vars(solution_loader).get("SolutionLoader") or solution_loader.SolutionLoaderBase
"""Pyomo 6.9 has the second name."""


def register(factory: Any, runner: Runner) -> None:
    """Pyomo also lists each such solver in its older factory, where the plain name is taken."""
    bound = type(Interface.__name__, (Interface,), {"runner": runner, "__doc__": Interface.__doc__})
    factory.register(NAME, legacy_name=f"{NAME}_v2", doc=DESCRIPTION)(bound)


class Interface(SolverBase):
    """``solver_options`` are the options of ``iarqp_con.solve``."""

    runner: Runner

    def available(self) -> Any:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return own_version()

    def solve(self, model: Any, **arguments: Any) -> Any:
        stamp, began = datetime.datetime.now(datetime.UTC), time.perf_counter()
        config = self.config(value=arguments, preserve_implicit=True)
        options = dict(config.solver_options.items())
        if sys.stdout in config.tee:
            options["verbose"] = True
        if config.time_limit is not None:
            options["max_time"] = config.time_limit
        translated, solution = self.runner.run(model, options)
        result, results = solution.result, Results()
        results.solver_name, results.solver_version, results.solver_config = NAME, self.version(), config
        results.solver_log = self.runner.log(result)
        for stream in config.tee:
            if stream is not sys.stdout:
                stream.write(results.solver_log)
        results.termination_condition = ENDINGS.get(result.status, TerminationCondition.unknown)
        results.solution_loader = Loader(translated, solution)
        results.extra_info.result, results.extra_info.iteration_count = result, result.nit
        if solution.x is not None:
            results.solution_status = SolutionStatus.optimal if result.success else SolutionStatus.feasible
            results.incumbent_objective = None if translated.objective is None else result.fun
        if config.raise_exception_on_nonoptimal_result and not result.success:
            error = util.NoOptimalSolutionError()
            error.add_note(result.message)
            raise error
        if config.load_solutions:
            if solution.x is None:
                raise util.NoFeasibleSolutionError
            translated.write_back(solution.x, solution.multipliers)
        timing = results.timing_info
        timing.start_timestamp, timing.wall_time = stamp, time.perf_counter() - began
        timing.timer = config.timer or HierarchicalTimer()
        return results


class Loader(_LoaderBase):
    def __init__(self, translated: "PyomoModel", solution: Solution) -> None:
        self._pyomo_model, self._translated, self._solution = translated.model, translated, solution

    def get_number_of_solutions(self) -> int:
        return int(self._solution.x is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        if self._solution.x is None:
            raise util.NoSolutionError
        return _chosen(self._translated.values(self._solution.x), vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> Any:
        return dict(_chosen(self._sensitivities(util.NoDualsError)["dual"], cons_to_load).items())

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Any:
        return _chosen(self._sensitivities(util.NoReducedCostsError)["rc"], vars_to_load)

    def load_import_suffixes(self) -> None:
        x, multipliers = self._solution.x, self._solution.multipliers
        if x is not None:
            self._translated.set_suffixes(x, [] if multipliers is None else [multipliers], is_ray=False)

    def _sensitivities(self, error: type[Exception]) -> dict[str, "Pairs"]:
        if self._solution.x is None or self._solution.multipliers is None:
            raise error
        return self._translated.sensitivities(self._solution.x, self._solution.multipliers)


def _chosen(pairs: "Pairs", items: Sequence[Any] | None) -> Any:
    """An item that the model does not use has no entry."""
    found = ComponentMap(pairs)
    return found if items is None else ComponentMap((item, found[item]) for item in items if item in found)
