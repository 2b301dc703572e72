"""A fit with all its 95% intervals beside MIGRAD and MINOS, and 200 bootstrap refits beside lmfit's."""

import argparse
from collections.abc import Callable
from statistics import geometric_mean
from time import process_time
from typing import Any

import numpy as np

from harness.estimate_models import Case, cases
from harness.tables import table

REFITS = 200


def measured(case: Case, work: Callable[[], Any], repeats: int) -> tuple[Any, int, float]:
    """What the work gives, its calls of the model, and its least time in ms."""
    times = []
    for _ in range(repeats):
        case.calls, began = 0, process_time()
        outcome = work()
        times.append(1e3 * (process_time() - began))
    return outcome, case.calls, min(times)


def intervals(case: Case, repeats: int) -> list[float]:
    def ours() -> np.ndarray:
        estimate = case.fit()
        return np.array([(*estimate.interval(name), estimate.stderr[name]) for name in case.start])

    found, calls, time = measured(case, ours, repeats)
    minuit, their_calls, their_time = measured(case, lambda: case.minuit().minos(cl=0.95), repeats)
    ends = np.array([(one.lower, one.upper) for one in minuit.merrors.values()])
    theirs = np.column_stack([np.array(minuit.values)[:, None] + ends, minuit.hesse().errors])
    gaps = 100 * np.abs(found - theirs) / np.diff(ends)
    return [gaps[:, :2].max(), gaps[:, 2].max(), calls, their_calls, time, their_time]


def refits(case: Case) -> list[float]:
    """Both resample the residuals, and start from the estimate."""
    estimate, (model, start) = case.fit(absolute_sigma=False), case.lmfit()
    first, rng = model.fit(case.data, start, x=case.x), np.random.default_rng(0)

    def theirs() -> None:
        for _ in range(REFITS):
            noise = rng.choice(case.data - first.best_fit, case.x.size)
            model.fit(first.best_fit + noise, first.params, x=case.x)

    return [measured(case, work, 1)[2] for work in (lambda: estimate.bootstrap(REFITS, seed=0), theirs)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models; by default all")
    parser.add_argument("--scale", type=int, default=1, help="times the usual number of observations")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--no-bootstrap", action="store_true")
    given = parser.parse_args()
    chosen = {
        name: case for name, case in cases(scale=given.scale).items() if name in (given.names or [name])
    }
    rows = [[name, *intervals(case, given.repeats)] for name, case in chosen.items()]
    gaps = ["Ends, % of the interval", "Errors, %"]
    print(table(["Model", *gaps, "Calls", "iminuit's", "ms", "iminuit's"], rows))
    calls, time = (geometric_mean(row[k] / row[k + 1] for row in rows) for k in (3, 5))
    print(
        f"Beside iminuit, in the geometric mean: {calls:.2f} of the calls, and {time:.1f} times the time.\n"
    )
    curves = {name: case for name, case in chosen.items() if case.x is not None}
    if curves and not given.no_bootstrap:
        rows = [[name, *refits(case)] for name, case in curves.items()]
        print(table(["Model", f"{REFITS} refits, ms", "lmfit's"], rows))


if __name__ == "__main__":
    main()
