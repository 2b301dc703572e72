"""The CUTEst problems of up to 30 variables, in their own units and in others.

Each variable is multiplied by 10^U(−4, 4) and the objective by 10^U(−8, 8), seeded. The judge measures the
answer in the original units. A value as low as any found there, to 1e-7 of the decrease, is solved too.
"""

import warnings
import zlib
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from cutest import LIMITS

from harness.judge import VIOLATION_LIMIT, judge
from harness.meter import Meter
from harness.problem import Answer, Polyhedron, Problem
from harness.small import parse_arguments, small_problems
from harness.solvers import SOLVERS
from harness.store import Record, Runs
from harness.tables import ratio, table

LARGEST = 30
AS_LOW = 1e-7  # of the decrease from the start


def in_other_units(problem: Problem, name: str, seed: int) -> tuple[Problem, Callable]:
    """The problem in y = factors · x, and the way back."""
    rng, region = np.random.default_rng([zlib.crc32(name.encode()), seed]), problem.region
    factors, weight = 10 ** rng.uniform(-4, 4, problem.start.size), 10 ** rng.uniform(-8, 8)
    lower, upper = region.lower * factors, region.upper * factors

    def original(y: np.ndarray) -> np.ndarray:
        x = np.select([y == lower, y == upper], [region.lower, region.upper], y / factors)
        # A bound that y keeps is not to be crossed, nor left, by this rounding.
        return np.where((lower <= y) & (y <= upper), np.clip(x, region.lower, region.upper), x)

    return replace(
        problem,
        region=Polyhedron(lower, upper, region.rows / factors, region.row_lower, region.row_upper),
        start=problem.start * factors,
        fun=lambda y: weight * problem.fun(original(y)),
        grad=lambda y: weight * problem.grad(original(y)) / factors,
        hess=lambda y: weight * problem.hess(original(y)) / np.outer(factors, factors),
    ), original


def measure(solver: str, problem: Problem, posed: Problem, back: Callable) -> Record:
    with Meter(posed) as meter:
        try:
            answer = SOLVERS[solver](meter.problem, LIMITS)
        except Exception as error:
            answer = Answer(np.full(problem.start.size, np.nan), False, repr(error), 0)
    verdict = judge(problem, back(answer.x), float(np.linalg.norm(problem.grad(problem.start))))
    value = verdict.value if verdict.violation <= VIOLATION_LIMIT else np.inf
    claim = {"success": answer.success, "status": answer.status}
    return meter.figures() | claim | {"stationary": verdict.solved, "value": value}


def compare(solvers: list[str], name: str, problem: Problem, seed: int) -> dict[str, list[Record]]:
    """For each solver, the runs before and after the change of units."""
    forms = (problem, np.asarray), in_other_units(problem, name, seed)
    runs = {solver: [measure(solver, problem, *form) for form in forms] for solver in solvers}
    best = min(before["value"] for before, _ in runs.values())
    level = best + AS_LOW * (problem.fun(problem.start) - best)
    for before, after in runs.values():
        for run in (before, after):
            is_right = run["stationary"] or (run is after and run["value"] <= level)
            run.update(solved=is_right and run["success"], false=run["success"] and not is_right)
    return runs


def main() -> None:
    arguments = parse_arguments(__doc__, ["ours", "ours-gradient", "ipopt", "slsqp"], SOLVERS)
    warnings.simplefilter("ignore")
    results: dict[str, tuple[Runs, Runs]] = {solver: ({}, {}) for solver in arguments.solvers}
    for name, problem in small_problems(arguments, LARGEST):
        for solver, pair in compare(arguments.solvers, name, problem, arguments.seed).items():
            results[solver][0][name], results[solver][1][name] = pair
            if arguments.rows:
                cells = (
                    f"{r['status']} {r['nfev']} {r['njev']} {r['value']:.9g} {r['solved']}" for r in pair
                )
                print(name, problem.start.size, solver, *cells, sep=" | ", flush=True)
    rows = [
        [
            solver,
            " → ".join(str(sum(run["solved"] for run in runs.values())) for runs in (before, after)),
            " ".join([str(len(false := [name for name in after if after[name]["false"]])), *false[:5]]),
            ratio(after, before, "nfev"),
            ratio(after, before, "njev"),
        ]
        for solver, (before, after) in results.items()
    ]
    count = len(results[arguments.solvers[0]][0])
    print(table([f"Of {count}", "Solved and claimed", "False successes after", "Calls", "Gradients"], rows))


if __name__ == "__main__":
    main()
