"""Large problems over bounds and linear rows, beside their fastest peers, in CPU seconds on one thread.

python benchmarks/rows.py                         # all of them
python benchmarks/rows.py obstacles --scale 10    # one, at ten times its size
"""

import argparse
import sys
import time
from dataclasses import replace
from functools import partial
from itertools import count

from threadpoolctl import threadpool_limits

from harness import row_problems as problems
from harness.solvers import SOLVERS, Limits, ours
from harness.tables import table

LIMITS = Limits(iterations=5000, seconds=300.0)
PEERS = {"ipopt": SOLVERS["ipopt"], "l-bfgs-b": partial(SOLVERS["l-bfgs-b"], gtol=1e-7)}
CASES = {
    "obstacles": (2000, "ipopt", 2.0),
    "increasing_fit": (5000, "ipopt", 2.0),
    "factorisation": (200, "l-bfgs-b", 2.0),
    "flat_factorisation": (200, "l-bfgs-b", 2.0),
    "ring": (1000, "ipopt", None),
    "dense_rows": (300, "ipopt", 1.0),
    "graph_matching": (30, "ipopt", 1.0),
    "transport": (70, "ipopt", 1.0),
    "simplices": (2000, "ipopt", 1.0),
}
"""Each problem's size, its peer, and the most that our time may be, relative to the peer's."""
HEADER = ("problem", "variables", "solver", "status", "value", "calls", "seconds", "ratio", "met")


def measure(solver, problem):
    calls = count()

    def counted(x):
        next(calls)
        return problem.fun(x)

    began = time.process_time()
    answer = solver(replace(problem, fun=counted, start=problem.start.copy()), LIMITS)
    seconds = time.process_time() - began
    return answer, [answer.status, f"{problem.fun(answer.x):.8g}", next(calls), seconds]


def compare(name: str, scale: float, alone: bool):
    size, peer, target = CASES[name]
    problem = getattr(problems, name)(round(size * scale))
    answer, mine = measure(partial(ours, second="hess" if problem.hess else None), problem)
    if alone:
        return [[name, problem.start.size, "ours", *mine, None, None]]
    theirs = measure(PEERS[peer], problem)[1]
    ratio = mine[-1] / theirs[-1]
    is_met = bool(answer.success and (target is None or ratio <= target))
    return [[name, problem.start.size, "ours", *mine, ratio, is_met], ["", "", peer, *theirs, None, None]]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    parser.add_argument("--alone", action="store_true", help="leave out the peers")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        compare("increasing_fit", 0.01, arguments.alone)  # pays for the imports
        rows = [row for name in arguments.names for row in compare(name, arguments.scale, arguments.alone)]
    print(table(HEADER, rows))
    return int(any(row[-1] is False for row in rows))


if __name__ == "__main__":
    sys.exit(main())
