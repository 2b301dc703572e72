"""Many small cones and smooth convex constraints, in CPU seconds on one thread, translation included.

A convex problem is also given to cvxpy's Clarabel, with its compilation on the clock.

python benchmarks/cones.py                     # all of them
python benchmarks/cones.py towns --scale 10    # one, at ten times its size
"""

import argparse
import sys
import time

import cvxpy as cp
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness import cone_problems as problems
from harness.tables import table

SIZES = {
    "order_sizes": (3, 1000),
    "towns": (1000,),
    "soft_limits": (500,),
    "paths": (500,),
    "diverse_mix": (500,),
    "pipes": (500,),
    "denoising": (20,),
    "robust_mix": (200,),
}
SECONDS = 120.0
HEADER = ("problem", "size", "status", "order", "value", "calls", "seconds", "Clarabel's", "its seconds")


def measure(name: str, size: int) -> list[object]:
    problem, began = getattr(problems, name)(size), time.process_time()
    result = iq.solve(problem, max_time=SECONDS)
    seconds, value = time.process_time() - began, f"{result.fun:.9g}"
    row = [name, size, result.status.value, result.certified_order, value, result.nfev, seconds]
    problem, began = getattr(problems, name)(size), time.process_time()
    if not problem.is_dcp():
        return [*row, None, None]
    return [*row, f"{problem.solve(cp.CLARABEL):.9g}", time.process_time() - began]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(SIZES), help=", ".join(SIZES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        measure("towns", 5)  # pays for the imports
        rows = [measure(name, round(n * arguments.scale)) for name in arguments.names for n in SIZES[name]]
    print(table(HEADER, rows))
    return int(any(row[2] not in ("converged", "precision_limit") for row in rows))


if __name__ == "__main__":
    sys.exit(main())
