"""Compares a Taylor model of degree 3 with one of degree 2 on symbolic problems, in calls and in time.

Both seek second-order points, with default options otherwise. The time is the least of a few runs, and
includes translating the model and building its derivatives.
"""

import argparse
import time

from threadpoolctl import threadpool_limits
from tqdm import tqdm

import iarqp_con as iq
from harness.store import Record, Runs
from harness.symbolic_problems import MODELS
from harness.tables import ratio, table

DEGREES = (2, 3)


def measure(name: str, degree: int, repeats: int) -> Record:
    times = []
    for _ in range(repeats):
        model = MODELS[name]()
        began = time.perf_counter()
        result = iq.solve(model, p=degree, q=2)
        times.append(time.perf_counter() - began)
    return {
        "solved": result.success,
        "outcome": f"{result.fun:.6g}" if result.success else str(result.status),
        "nfev": result.nfev,
        "njev": result.njev,
        "ms": 1e3 * min(times),
    }


def report(second: Runs, third: Runs) -> str:
    columns = {"outcome": "Value", "nfev": "Calls", "njev": "Derivatives", "ms": "ms"}
    header = ["Problem", *(f"{title}, p = {degree}" for title in columns.values() for degree in DEGREES)]
    rows = [[name, *(runs[name][key] for key in columns for runs in (second, third))] for name in second]
    means = [[title, ratio(third, second, key)] for key, title in columns.items() if key != "outcome"]
    return (
        table(header, rows) + "\n" + table(["Where both succeed", "p = 3 over p = 2, geometric mean"], means)
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(MODELS), choices=MODELS, metavar="NAME")
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    results: dict[int, Runs] = {degree: {} for degree in DEGREES}
    with threadpool_limits(1):
        for name in tqdm(arguments.problems, unit="problem"):
            for degree in DEGREES:
                results[degree][name] = measure(name, degree, arguments.repeats)
    print(report(*results.values()))


if __name__ == "__main__":
    main()
