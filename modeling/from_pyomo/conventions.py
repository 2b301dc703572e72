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
    r"(acceptable|adaptive_mu|alpha|bound|constr|derivative_test|expect_infeasible|file_print|hessian|jac"
    r"|jacobian|least_square|limited_memory|line_search|linear|ma27|ma57|ma77|ma86|ma97|mu|mumps|nlp|OF|pardiso"
    r"|print|resto|slack_bound|warm_start|watchdog)_\w+"
    r"|sb|max_soc|compl_inf_tol|dual_inf_tol|halt_on_ampl_error|honor_original_bounds|fixed_variable_treatment"
    r"|mehrotra_algorithm|check_derivatives_for_naninf|accept_every_trial_step|diverging_iterates_tol|wantsol"
)
"""They steer Ipopt's own method or its output. Nothing here answers to them."""
PATHS = "checkpoint", "logfile"
SWITCHES = {"yes": True, "true": True, "no": False, "false": False}


def own_options(given: Mapping[str, Any]) -> dict[str, Any]:
    """A value may be text, as on a solver's command line."""
    options = {}
    for name, value in given.items():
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
