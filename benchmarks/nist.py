"""Fits NIST's 27 nonlinear regressions from both their starts, with no derivatives.

A fit is right when each parameter has 4 certified digits, or the sum of squares is within 1e-6 of the
certified one. A success is false when the fit is not right, and SciPy's least_squares, started there, still
takes 1% off the sum of squares. Calls count every evaluation, those of differences too.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import iarqp_con as iq
from harness.nist import TIGHT, Regression, load
from harness.store import Record, Runs
from harness.tables import ratio, table

REFERENCE = "scipy"
ERROR_AGREEMENT = 0.01  # of a standard error, relative to the certified one


def _summed(residuals: Callable) -> Callable:
    return lambda x: np.sum(residuals(x) ** 2)


SOLVERS: dict[str, Callable[[Callable, np.ndarray], Any]] = {
    REFERENCE: lambda residuals, start: optimize.least_squares(residuals, start, **TIGHT),
    "scipy-defaults": optimize.least_squares,
    "least_squares": lambda residuals, start: iq.least_squares(residuals, start, verbose=0),
    "minimize": lambda residuals, start: iq.minimize(_summed(residuals), start, verbose=False),
}


def measure(solver: str, fit: Regression) -> Record:
    calls = 0

    def counted(parameters: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return fit.residuals(parameters)

    began = time.process_time()
    with np.errstate(all="ignore"):
        result = SOLVERS[solver](counted, fit.start.copy())
    seconds = time.process_time() - began
    is_right, errors = fit.is_right(result.x), getattr(result, "stderr", None)
    return {
        "status": str(result.status),
        "right": is_right,
        "solved": is_right and bool(result.success),
        "false": bool(result.success) and not is_right and fit.can_be_bettered(result.x),
        "errors": None if errors is None else np.allclose(errors, fit.certified_errors, ERROR_AGREEMENT, 0),
        "excess": fit.sum_of_squares(result.x) / fit.certified_sum - 1,
        "calls": calls,
        "seconds": seconds,
    }


def each_fit(results: dict[str, Runs]) -> str:
    keys = ("status", "right", "errors", "excess", "calls", "seconds")
    rows = [
        [name, solver, *(runs[name][key] for key in keys), "FALSE" if runs[name]["false"] else ""]
        for name in next(iter(results.values()))
        for solver, runs in results.items()
    ]
    return table(["Fit", "Solver", *map(str.capitalize, keys), "False success"], rows)


def totals(results: dict[str, Runs]) -> str:
    counted = {
        "right": "Right",
        "solved": "And claimed",
        "false": "False successes",
        "errors": "Errors to 1%",
    }
    rows = [
        [
            solver,
            *(sum(bool(run[key]) for run in runs.values()) for key in counted),
            ratio(runs, results.get(REFERENCE, {}), "calls"),
            sum(run["seconds"] for run in runs.values()),
        ]
        for solver, runs in results.items()
    ]
    return table([f"Of {len(next(iter(results.values())))}", *counted.values(), "Calls", "CPU s"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help="where NIST's .dat files are")
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--problems", nargs="+", default=[""], metavar="PREFIX", help="as MGH or Rat43/1")
    parser.add_argument("--rows", action="store_true", help="print a row for each fit")
    arguments = parser.parse_args()
    try:
        fits = load(arguments.folder)
    except FileNotFoundError as error:
        parser.error(f"{error.filename} is missing. Give the folder that holds all 27 of NIST's files.")
    names = [name for name in fits if name.startswith(tuple(arguments.problems))]
    if not names:
        parser.error(f"No fit's name starts with any of {arguments.problems}. They are {', '.join(fits)}.")
    results: dict[str, Runs] = {solver: {} for solver in arguments.solvers}
    with threadpool_limits(1):
        for name in tqdm(names, unit="fit", disable=None):
            for solver, runs in results.items():
                runs[name] = measure(solver, fits[name])
    print((each_fit(results) + "\n" if arguments.rows else "") + totals(results))


if __name__ == "__main__":
    main()
