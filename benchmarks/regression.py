"""A quick slice of cutest.py, values.py or units.py, against a stored run of another version, with no peer.

    python benchmarks/regression.py hessians gradients --store     # on the version to compare with
    python benchmarks/regression.py hessians gradients             # after a change
    python benchmarks/regression.py values units --rows

It lists the problems whose verdict changed, or whose calls changed by a quarter. Ratios are geometric means
over the problems that both versions solve. `--problems '*'` takes the whole list.
"""

import argparse
import gc
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import cutest
import numpy as np
import units
import values
from threadpoolctl import threadpool_limits

from harness import s2mpj
from harness.meter import Meter
from harness.problem import Problem
from harness.small import expand
from harness.store import RESULTS, Record, Runs, Store
from harness.tables import ratio, table

QUICK = (Path(__file__).parent / "quick.txt").read_text().split()
NOTABLE = 1.25  # a ratio of calls


def with_derivatives(solver: str, name: str, problem: Problem) -> Record:
    run = cutest.measure(solver, problem, float(np.linalg.norm(problem.grad(problem.start))))
    is_right = run["solved"] and not (run["saddle"] and run["certified_order"] == 2)
    return run | {"solved": is_right and run["success"], "false": run["success"] and not is_right}


def in_other_units(solver: str, name: str, problem: Problem) -> Record | None:
    if problem.start.size > units.LARGEST:
        return None
    return units.compare([solver], name, problem, seed=0)[solver][1]


def from_values(name: str, problem: Problem) -> Record | None:
    if problem.start.size > values.LARGEST:
        return None
    with Meter(problem) as meter:
        seen = values.values_seen("ours", meter.problem)
    best = float(np.nanmin(seen))
    return meter.figures() | {
        "value": best,
        "first": problem.fun(problem.start),
        "seen": seen,
        "solved": True,
    }


SUITES: dict[str, Callable[[str, Problem], Record | None]] = {
    "hessians": partial(with_derivatives, "ours"),
    "gradients": partial(with_derivatives, "ours-gradient"),
    "values": from_values,
    "units": partial(in_other_units, "ours"),
    "units-gradients": partial(in_other_units, "ours-gradient"),
}


def describe(old: Record, new: Record) -> list[str]:
    def verdict(run: Record) -> str:
        word = "FALSE" if run.get("false") else "solved" if run["solved"] else "UNSOLVED"
        claim = "" if run["solved"] else f" {run.get('status', '')[:60]}"
        order = f" {run['certified_order']}" if run.get("certified_order") else ""
        return word + order + claim + (" OUTSIDE" if run["outside"] else "")

    cells = [
        [
            verdict(run),
            f"{run['value']:.6g}",
            str(run["nfev"]),
            str(run["njev"]),
            f"{1e3 * run['own_cpu']:.1f}",
        ]
        for run in (old, new)
    ]
    return [was if was == now else f"{was} → {now}" for was, now in zip(*cells, strict=True)]


def comparison(suite: str, before: Runs, after: Runs, every_row: bool) -> str:
    before = {name: before[name] for name in after if name in before}
    after = {name: after[name] for name in before}
    rows = []
    for name, old in before.items():
        new = after[name]
        if suite == "values":
            for key, record in values.judged({"old": old["seen"], "new": new["seen"]}, old["first"]).items():
                (old if key == "old" else new).update(record)
        cells = describe(old, new)
        if every_row or "→" in cells[0] or not 1 / NOTABLE < (new["nfev"] + 1) / (old["nfev"] + 1) < NOTABLE:
            rows.append([name, *cells])
    counts = (
        f"{key} "
        + " → ".join(str(sum(bool(run.get(key)) for run in runs.values())) for runs in (before, after))
        for key in ("solved", "false", "outside")
    )
    figures = {"nfev": "calls", "own_cpu": "own CPU time"}
    figures |= {"until": "calls until solved"} if suite == "values" else {"njev": "gradients"}
    ratios = (f"{word} {ratio(after, before, key) or np.nan:.3f}" for key, word in figures.items())
    listed = table([suite, "Verdict", "Value", "Calls", "Gradients", "Own ms"], rows) if rows else ""
    return f"{listed}{suite}, of {len(after)}: {', '.join(counts)}. New over stored: {', '.join(ratios)}."


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("suites", nargs="+", choices=SUITES)
    parser.add_argument("--problems", nargs="+", default=QUICK, help="patterns, or any S2MPJ names")
    parser.add_argument(
        "--results", type=Path, default=RESULTS / "regression", help="the stored run's folder"
    )
    parser.add_argument("--store", action="store_true", help="store this run, and compare nothing")
    parser.add_argument("--rows", action="store_true", help="print a row for every problem")
    arguments = parser.parse_args()
    store, began = Store(arguments.results), time.process_time()
    if not arguments.store and (missing := [suite for suite in arguments.suites if not store.read(suite)]):
        parser.error(f"{store.folder} holds no run of {missing[0]}; make one with --store")
    warnings.simplefilter("ignore")
    cutest.warm_up(["ours", "ours-gradient"])
    runs: dict[str, Runs] = {suite: {} for suite in arguments.suites}
    with threadpool_limits(1):
        for name in expand(arguments.problems):
            problem = s2mpj.load(name)
            gc.freeze()
            for suite in arguments.suites:
                if (record := SUITES[suite](name, problem)) is not None:
                    runs[suite][name] = record
                    if arguments.store:
                        store.add(suite, name, record)
    if not arguments.store:
        for suite, after in runs.items():
            print(comparison(suite, store.read(suite), after, arguments.rows))
    print(f"{time.process_time() - began:.0f} s of CPU time.")


if __name__ == "__main__":
    main()
