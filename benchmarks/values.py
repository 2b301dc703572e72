"""The CUTEst problems of up to 12 variables, from values alone, within 500(n + 1) calls and 20 s.

As in Moré and Wild's data profiles, a problem is solved at the first call, inside the set, that gains all but
1e-5 of the best decrease that any solver found. Calls are geometric means of ratios to COBYQA's.
"""

import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize

import iarqp_con as iq
from harness.judge import is_outside
from harness.problem import Problem
from harness.small import parse_arguments, small_problems
from harness.solvers import scipy_set
from harness.store import Record, Runs
from harness.tables import ratio, table

LARGEST, CALLS, SECONDS, GAP = 12, 500, 20.0, 1e-5
REFERENCE = "cobyqa"
UNLIMITED = 10**6
SOLVERS: dict[str, Callable[..., Any]] = {
    REFERENCE: partial(
        optimize.minimize, method="COBYQA", options={"final_tr_radius": 1e-8, "maxfev": UNLIMITED}
    ),
    "slsqp": partial(optimize.minimize, method="SLSQP", options={"ftol": 1e-12, "maxiter": UNLIMITED}),
    "ours": partial(iq.minimize, verbose=False),
}


class SpentError(Exception):
    """The budget has run out."""


def values_seen(solver: str, problem: Problem) -> list[float]:
    """The value of each call: infinite where it fails, and NaN outside the set."""
    seen: list[float] = []
    deadline = time.process_time() + SECONDS

    def fun(x: np.ndarray) -> float:
        if len(seen) >= CALLS * (x.size + 1) or time.process_time() > deadline:
            raise SpentError
        value = problem.fun(x)
        seen.append(np.nan if is_outside(problem.region, x) else value if np.isfinite(value) else np.inf)
        return value

    with suppress(SpentError, ValueError, np.linalg.LinAlgError):
        SOLVERS[solver](fun, problem.start.copy(), **scipy_set(problem.region))
    return seen


def judged(seen: dict[str, list[float]], first: float) -> dict[str, Record]:
    best = np.nanmin([first, *(value for values in seen.values() for value in values)])
    records = {}
    for solver, values in seen.items():
        good = np.flatnonzero(np.array(values) <= best + GAP * (first - best))
        until = int(good[0]) + 1 if len(good) else None
        records[solver] = {"solved": bool(until), "until": until, "calls": len(values)}
        records[solver]["left"] = bool(np.isnan(values).any())
    return records


def summary(results: dict[str, Runs]) -> str:
    rows = [
        [
            solver,
            sum(run["solved"] for run in runs.values()),
            *(ratio(runs, results.get(REFERENCE, {}), key) for key in ("until", "calls")),
            sum(run["left"] for run in runs.values()),
        ]
        for solver, runs in results.items()
    ]
    count = len(next(iter(results.values())))
    return table(
        [f"Of {count}", "Solved", "Calls until solved", "Calls until it stops", "Left the set"], rows
    )


def main() -> None:
    arguments = parse_arguments(__doc__, list(SOLVERS), SOLVERS)
    warnings.simplefilter("ignore")
    results: dict[str, Runs] = {solver: {} for solver in arguments.solvers}
    for name, problem in small_problems(arguments, LARGEST):
        seen = {solver: values_seen(solver, problem) for solver in results}
        for solver, record in judged(seen, problem.fun(problem.start)).items():
            results[solver][name] = record
            if arguments.rows:
                print(name, solver, record, flush=True)
    print(summary(results))


if __name__ == "__main__":
    main()
