"""Times four large problems beside their fastest peers, and measures what ten times the variables cost.

Each run has a process of its own, so that its peak memory is its own. Imports are off the clock.
Results are stored as they come, and a second call resumes.
"""

import argparse
import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

from scipy.sparse.linalg import splu
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from harness.large_problems import balanced_double_well, double_well, laplacian, portfolio
from harness.meter import Meter
from harness.problem import Problem
from harness.solvers import SOLVERS, Limits, ours
from harness.store import Record, Runs, add_arguments, open_store
from harness.tables import table

OURS = {"ours": ours, "ours-hessp": partial(ours, second="hessp")}
PEERS = {"l-bfgs-b": partial(SOLVERS["l-bfgs-b"], gtol=1e-7), "ipopt": SOLVERS["ipopt"]}
RUNNERS = OURS | PEERS


@dataclass(frozen=True)
class Case:
    build: Callable[[int], Problem]
    size: int
    peer: str | None
    """None for a case that is there only to measure the scaling."""


CASES = {
    "well-100": Case(double_well, 100, "l-bfgs-b"),
    "well-316": Case(double_well, 316, "l-bfgs-b"),
    "balanced-100": Case(balanced_double_well, 100, "ipopt"),
    "balanced-316": Case(balanced_double_well, 316, None),
    "portfolio-500": Case(portfolio, 500, "ipopt"),
}
TENFOLD = [("well-100", "well-316"), ("balanced-100", "balanced-316")]
MEMORY_LIMIT = 2000  # MB
WARM_UP_SIZE = 30  # large enough to load the code for sparse problems


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e6 if sys.platform == "darwin" else 1e6 / 1024
    )


def measure(solver: str, name: str, limits: Limits) -> Record:
    case = CASES[name]
    RUNNERS[solver](case.build(WARM_UP_SIZE), replace(limits, iterations=2))
    before = peak_megabytes()  # building the problem first would hide the solve under its own peak
    problem = case.build(case.size)
    with threadpool_limits(1), Meter(problem) as meter:
        answer = RUNNERS[solver](meter.problem, limits)
    value = float(problem.fun(answer.x))
    return meter.figures() | {
        "value": value,
        "decrease": float(problem.fun(problem.start)) - value,
        "success": answer.success,
        "status": answer.status,
        "iterations": answer.iterations,
        "certified_order": answer.certified_order,
        "peak_memory": peak_megabytes(),
        "added_memory": peak_megabytes() - before,
    }


def measure_apart(solver: str, name: str, limits: Limits) -> Record:
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as process:
        return process.submit(measure, solver, name, limits).result()


def against_peer(run: Record, peer: Record | None) -> list[object]:
    """The ratios of the decrease and of the time, and whether the target is met."""
    if peer is None or peer is run:
        return [None] * 3
    decrease, seconds = run["decrease"] / peer["decrease"], run["wall_time"] / peer["wall_time"]
    sound = run["success"] and not run["outside"] and run["peak_memory"] < MEMORY_LIMIT
    return [decrease, seconds, sound and decrease >= 0.95 and seconds <= 1]


def comparison(results: dict[str, Runs]) -> str:
    header = ["Problem", "Solver", "Status", "Order proved", "Value", "Steps", "Calls", "Outside"]
    header += ["Wall s", "Peak MB", "Decrease / peer's (≥ 0.95)", "Time / peer's (≤ 1)", "Met"]
    rows = [
        [
            name,
            solver,
            run["status"],
            run["certified_order"],
            f"{run['value']:.7g}",
            *(run[figure] for figure in ("iterations", "nfev", "outside", "wall_time", "peak_memory")),
            *against_peer(run, results.get(case.peer, {}).get(name)),
        ]
        for name, case in CASES.items()
        for solver, runs in results.items()
        if (run := runs.get(name))
    ]
    return table(header, rows)


def factorisation_cost(name: str) -> tuple[float, float]:
    """The seconds and the megabytes of SuperLU's factors of the case's Laplacian."""
    matrix = laplacian(CASES[name].size).tocsc()
    began = time.perf_counter()
    factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", options={"SymmetricMode": True})
    return time.perf_counter() - began, 12e-6 * factors.nnz


def scaling(results: dict[str, Runs]) -> str:
    """The time of an iteration and the memory of the problem and its solve, beside a factorisation's."""
    costs = {
        f"{small} → {large}, {solver}": [
            (runs[name]["wall_time"] / max(1, runs[name]["iterations"]), runs[name]["added_memory"])
            for name in (small, large)
        ]
        for small, large in TENFOLD
        for solver, runs in results.items()
        if small in runs and large in runs
    }
    if not costs:
        return ""
    costs["One sparse factorisation"] = [factorisation_cost(name) for name in TENFOLD[0]]
    rows = [
        [
            label,
            1e3 * seconds,
            1e3 * longer,
            longer / seconds,
            memory,
            more,
            more / memory if memory else None,
        ]
        for label, ((seconds, memory), (longer, more)) in costs.items()
    ]
    return table(["Ten times the variables", "ms a step", "then", "Ratio", "MB added", "then", "Ratio"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(RUNNERS), choices=RUNNERS)
    parser.add_argument("--problems", nargs="+", default=list(CASES), choices=CASES)
    parser.add_argument("--seconds", type=float, default=300.0, help="the time limit of each run")
    add_arguments(parser, "large", RUNNERS)
    arguments = parser.parse_args()
    store, running = open_store(arguments, arguments.solvers, arguments.problems)
    missing = [
        (solver, name)
        for name in arguments.problems
        for solver in running
        if (solver in OURS or solver == CASES[name].peer) and name not in store.read(solver)
    ]
    for solver, name in (progress := tqdm(missing, unit="run", disable=not missing)):
        progress.set_postfix_str(f"{name}, {solver}")
        store.add(solver, name, measure_apart(solver, name, Limits(10_000, arguments.seconds)))
    results = store.select([*arguments.solvers, *running], arguments.problems)
    print(comparison(results), scaling(results), sep="\n")


if __name__ == "__main__":
    main()
