"""Small everyday calls, each made to iarqp_con and to SciPy, by CPU time on one thread.

An answer is right if it lies in the set and its value is no higher than SciPy's, to 1e-6 of the decrease.

    python benchmarks/everyday.py                    # all eleven
    python benchmarks/everyday.py disc rows --seed 3
    python benchmarks/everyday.py --profile sharpe
    python benchmarks/everyday.py --first            # the import and a first solve
"""

import argparse
import cProfile
import gc
import pstats
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from statistics import geometric_mean
from typing import Any

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness.everyday_calls import CALLS, Call
from harness.tables import table

BATCH_SECONDS, BATCHES = 0.1, 3  # the CPU clock may tick at 4 ms
AS_LOW, INSIDE = 1e-6, 1e-8
HEAVY = ("cvxpy", "pyomo", "casadi", "jax", "clarabel", "matplotlib", "scipy.stats")
FIRST_SOLVE = f"""
import sys, time
from scipy import optimize
began = time.process_time()
import iarqp_con as iq
imported = time.process_time()
budget = optimize.LinearConstraint([[1, 1]], ub=1.5)
assert iq.minimize(optimize.rosen, [-1.2, 1], bounds=[(-2, 2)] * 2, constraints=budget).success
print(imported - began, time.process_time() - imported, *(name for name in {HEAVY} if name in sys.modules))
"""


def ours(call: Call, **more: Any) -> Any:
    return getattr(iq, call.entry)(*call.arguments, **call.keywords, **more)


def scipys(call: Call) -> Any:
    return getattr(optimize, call.entry)(*call.arguments, **call.keywords, **call.for_scipy)


def batch(solve: Callable) -> float:
    """Seconds for one solve."""
    count, began = 0, time.process_time()
    while (spent := time.process_time() - began) < BATCH_SECONDS:
        solve()
        count += 1
    return spent / count


def profiled(solve: Callable, repeats: int = 1) -> pstats.Stats:
    with cProfile.Profile() as profile:
        for _ in range(repeats):
            solve()
    return pstats.Stats(profile)


def counted(solve: Callable, call: Call) -> tuple[Any, int]:
    """The answer, and the number of calls of the user's function."""
    function, seen = call.arguments[0], []

    def counting(*arguments: Any) -> Any:
        seen.append(None)
        return function(*arguments)

    return solve(replace(call, arguments=(counting, *call.arguments[1:]))), len(seen)


def point_of(answer: Any) -> np.ndarray:
    return answer[0] if isinstance(answer, tuple) else answer.x


def iterations(call: Call) -> int:
    if call.entry != "curve_fit":
        return ours(call).nit
    model, t, y = call.arguments
    keywords = {name: value for name, value in call.keywords.items() if name != "p0"}
    return iq.least_squares(lambda p: model(t, *p) - y, call.start, **keywords).nit


def measure(call: Call) -> dict[str, Any]:
    (answer, calls), (peer, peer_calls) = counted(ours, call), counted(scipys, call)
    x, best = point_of(answer), call.value(point_of(peer))
    # SciPy may gain by standing a little outside the set.
    allowance = max(AS_LOW, call.violation(point_of(peer))) * (call.value(call.start) - best)
    is_right = call.value(x) <= best + allowance and call.violation(x) <= INSIDE
    solves = partial(ours, call), partial(scipys, call)
    own, theirs = np.min([[batch(solve) for solve in solves] for _ in range(BATCHES)], axis=0)
    return {
        "Ours, ms": 1e3 * own,
        "SciPy, ms": 1e3 * theirs,
        "Ratio": own / theirs,
        "Right": bool(is_right and getattr(answer, "success", True)),
        "Iterations": iterations(call),
        "Evaluations": f"{calls} : {peer_calls}",
        "Python calls": " : ".join(str(profiled(solve).total_calls) for solve in solves),
    }


def first_solve() -> str:
    """The best of three new processes, since the first may have to compile the source."""
    runs = [subprocess.check_output([sys.executable, "-c", FIRST_SOLVE], text=True).split() for _ in range(3)]
    importing, solving, *loaded = min(runs, key=lambda words: float(words[0]) + float(words[1]))
    return (
        f"Beyond scipy.optimize: {float(importing):.2f} s to import, {float(solving):.2f} s to solve. "
        f"Loaded: {', '.join(loaded) or 'no heavy package'}."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CALLS), help=", ".join(CALLS))
    parser.add_argument("--seed", type=int, default=0, help="varies the starts and the data")
    parser.add_argument("--profile", choices=CALLS, metavar="NAME", help="profile ten solves of this call")
    parser.add_argument("--sort", default="cumulative", help="the profile's order, such as tottime or ncalls")
    parser.add_argument("--lines", type=int, default=50, help="the profile's length")
    parser.add_argument("--first", action="store_true", help="time the import and a first solve")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - CALLS.keys():
        parser.error(f"no call is named {', '.join(unknown)}; choose from {', '.join(CALLS)}")
    if arguments.first:
        print(first_solve())
        return
    names = [arguments.profile] if arguments.profile else arguments.names
    calls = {name: CALLS[name](np.random.default_rng(arguments.seed)) for name in names}
    for call in calls.values():
        ours(call)
    gc.freeze()
    with threadpool_limits(1):
        if arguments.profile:
            statistics = profiled(partial(ours, calls[arguments.profile]), 10)
            statistics.strip_dirs().sort_stats(arguments.sort).print_stats(arguments.lines)
            return
        results = {name: measure(call) for name, call in calls.items()}
    print(
        table(["Ours : SciPy", *results[names[0]]], ([name, *row.values()] for name, row in results.items()))
    )
    print(f"Geometric mean of the ratios: {geometric_mean(row['Ratio'] for row in results.values()):.3g}")


if __name__ == "__main__":
    main()
