"""Options as Pyomo's users write them, for Ipopt most often, as the solver's own."""

import ast
import re
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from iarqp_con.options import NAMES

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
