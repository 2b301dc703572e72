"""Compares iarqp_con with its peers on the CUTEst problems of cutest.txt.

Every solver starts from the projection of x0, with exact derivatives, a tolerance of 1e-6, 1000
iterations, 40 s and one BLAS thread. Results are stored as they come, and a second call resumes.

    python benchmarks/cutest.py --fresh                          # everything, side by side
    python benchmarks/cutest.py --redo ours                      # against the stored peers
    python benchmarks/cutest.py --redo ours --problems 'HS*' --table
"""

import argparse
import gc
import warnings
from dataclasses import asdict

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from harness import profiles, report, s2mpj
from harness.judge import judge
from harness.meter import Meter
from harness.problem import Answer, Problem
from harness.small import expand
from harness.solvers import BOXES_ONLY, SOLVERS, Limits
from harness.store import Record, Store, add_arguments, open_store

LIMITS = Limits(iterations=1000, seconds=40.0)
DEFAULT_SOLVERS = [
    "ours",
    "ours-gradient",
    "uno",
    "ipopt",
    "pounce",
    "trb",
    "slsqp",
    "trust-constr",
    "l-bfgs-b",
]
WARM_UP = ("HS5", "HS44")


def takes(solver: str, problem: Problem) -> bool:
    return problem.region.is_box or solver not in BOXES_ONLY


def measure(solver: str, problem: Problem, start_gradient_norm: float) -> Record:
    """One judged run. A solver that raises has failed on this problem, and the comparison goes on."""
    gc.collect()
    with Meter(problem) as meter:
        try:
            answer = SOLVERS[solver](meter.problem, LIMITS)
        except Exception as error:
            answer = Answer(np.full(problem.start.size, np.nan), False, repr(error), 0)
    record = asdict(answer) | asdict(judge(problem, answer.x, start_gradient_norm)) | meter.figures()
    del record["x"]
    return record | {"size": problem.start.size, "rows": problem.region.rows.shape[0]}


def warm_up(solvers: list[str]) -> None:
    """Pays for imports and first calls off the clock. A solver that is not installed raises here."""
    for problem in map(s2mpj.load, WARM_UP):
        for solver in solvers:
            if takes(solver, problem):
                SOLVERS[solver](problem, LIMITS)
    gc.freeze()


def run(store: Store, solvers: list[str], names: list[str]) -> None:
    """Runs what the store lacks, with all the solvers on one problem before the next."""
    stored = {solver: store.read(solver) for solver in SOLVERS}
    with_rows = {name for runs in stored.values() for name, record in runs.items() if record["rows"]}
    missing = {
        name: [s for s in solvers if name not in stored[s] and not (s in BOXES_ONLY and name in with_rows)]
        for name in names
    }
    missing = {name: waiting for name, waiting in missing.items() if waiting}
    if not missing:
        return
    warm_up(solvers)
    with threadpool_limits(1), tqdm(missing.items(), unit="problem", mininterval=1) as progress:
        for name, waiting in progress:
            progress.set_postfix_str(name, refresh=False)
            problem = s2mpj.load(name)
            start_gradient_norm = float(np.linalg.norm(problem.grad(problem.start)))
            for solver in waiting:
                if takes(solver, problem):
                    store.add(solver, name, measure(solver, problem, start_gradient_norm))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--solvers",
        nargs="+",
        default=DEFAULT_SOLVERS,
        choices=SOLVERS,
        metavar="SOLVER",
        help=", ".join(SOLVERS),
    )
    parser.add_argument("--problems", nargs="+", default=["*"], help="patterns, or any S2MPJ names")
    parser.add_argument("--skip", nargs="+", default=[], help="patterns or names to leave out")
    add_arguments(parser, "cutest", SOLVERS)
    parser.add_argument("--report", action="store_true", help="run nothing; report what is stored")
    parser.add_argument(
        "--table", nargs="*", choices=SOLVERS, metavar="SOLVER", help="a row for each problem (default: ours)"
    )
    parser.add_argument("--plot", action="store_true", help="draw profiles.png beside the results")
    return parser.parse_args()


def main() -> None:
    arguments = parse_arguments()
    skipped = expand(arguments.skip)
    names = [name for name in expand(arguments.problems) if name not in skipped]
    store, running = open_store(arguments, arguments.solvers, names)
    if not arguments.report:
        warnings.simplefilter("ignore")
        run(store, running, names)
    results = store.select([*arguments.solvers, *running], names)
    if arguments.table is not None:
        for solver in arguments.table or running[:1]:
            print(report.by_problem(solver, results) if solver in results else f"{solver} has no results.")
    print(report.summary(results), report.targets(results), sep="\n")
    for solver in running:
        if solver in results:
            named = report.faults(solver, results[solver]) if solver.startswith("ours") else ""
            print(named + report.slowest(solver, results[solver]))
    if arguments.plot:
        profiles.draw(results, store.folder / "profiles.png")
        print(f"Performance profiles: {store.folder / 'profiles.png'}")


if __name__ == "__main__":
    main()
