"""Close neighbours of the fast problems, each beside its usual tool, in CPU seconds on one thread.

A row is met if the run succeeds, reaches the peer's value, and takes no more than the time allowed.

python benchmarks/cliffs.py                           # all of them
python benchmarks/cliffs.py design --scale 10 --seed 3    # another instance, at ten times the size
"""

import argparse
import sys
import time

from threadpoolctl import threadpool_limits

from harness import cliff_problems as problems
from harness.tables import table

USUAL, TWICE, A_SECOND = (3.0, 0.05), (2.0, 0.0), (0.0, 1.0)
"""The time allowed: a factor on the peer's, and seconds more."""
CASES = {
    "trajectory": (2000, "Ipopt", TWICE),
    "order_sizes": (3, "Clarabel", USUAL),
    "factorisation": (200, "L-BFGS-B", TWICE),
    "simplex": (3000, "accelerated gradients", USUAL),
    "design": (150, "Clarabel", USUAL),
    "trades": (35, "SLSQP, split", USUAL),
    "trades_in_ratio": (35, "SLSQP, split", USUAL),
    "impact": (35, "SLSQP, split", USUAL),
    "correlation": (40, "L-BFGS-B on a factor", A_SECOND),
    "bounded_correlation": (40, None, A_SECOND),
    "tomography": (8, "Clarabel", USUAL),
}
SAME_VALUE = 1e-6
HEADER = ("problem", "status", "value", "steps", "seconds", "peer", "its value", "its seconds", "met")


def compare(name: str, size: int, seed: int, seconds: float) -> list[object]:
    case, (_, peer, (factor, more)) = getattr(problems, name)(size, seed), CASES[name]
    began = time.process_time()
    result = case.ours(max_time=seconds)
    ours, began = time.process_time() - began, time.process_time()
    value = result.fun if case.peer is None else case.peer()
    theirs = time.process_time() - began
    is_reached = case.sign * (result.fun - value) <= SAME_VALUE * max(1.0, abs(value))
    is_met = bool(result.success and is_reached and ours <= factor * theirs + more)
    beside = [None] * 3 if case.peer is None else [peer, f"{value:.8g}", theirs]
    return [name, result.status.value, f"{result.fun:.8g}", result.nit, ours, *beside, is_met]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=10.0, help="the time limit of each run")
    arguments, rows = parser.parse_args(), []
    with threadpool_limits(1):
        for name in arguments.names:
            size = CASES[name][0]
            compare(name, max(size // 10, 3), 0, 0.5)  # pays for the imports
            rows.append(compare(name, round(size * arguments.scale), arguments.seed, arguments.seconds))
    print(table(HEADER, rows))
    return int(not all(row[-1] for row in rows))


if __name__ == "__main__":
    sys.exit(main())
