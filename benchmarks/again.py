"""Solving again: its time beside a peer's, its memory, its answers, and their derivatives.

python benchmarks/again.py                       # 40 solves of each of five kinds, by CPU time
python benchmarks/again.py profile --names sharpe
python benchmarks/again.py memory --count 10000  # the growth over so many solves, shared among the kinds
python benchmarks/again.py agree --count 1000    # warm against cold, on random changes to convex problems
python benchmarks/again.py slopes --count 200    # sensitivities against differences of whole solves
    python benchmarks/again.py kinks --count 60      # planted weakly active constraints
"""

import argparse
import cProfile
import gc
import pstats
import sys
import time
from collections.abc import Callable
from itertools import cycle, islice
from statistics import geometric_mean

import numpy as np
from threadpoolctl import threadpool_limits

from harness.changing import KINDS, disagreements, is_kink_flagged, slope_error
from harness.repeated import PERIODS, REPEATED
from harness.tables import table

PASSES, CHANGES = 3, 8
SAME_VALUE, SAME_SLOPE = 1e-6, 1e-4
WITHOUT_KINK = ("simplex", "polyhedron", "rows", "lasso")  # an equality or a cost may be all that holds x


def timed(solve: Callable[[int], float]) -> tuple[float, np.ndarray]:
    """Milliseconds for each solve but the first, and the values."""
    solve(0)
    began, values = time.process_time(), [*map(solve, range(1, PERIODS))]
    return 1e3 * (time.process_time() - began) / len(values), np.array(values)


def speed(names: list[str], count: int, seed: int) -> None:
    rows = []
    for name in names:
        pair = REPEATED[name](np.random.default_rng(seed))
        passes = [[*map(timed, pair)] for _ in range(PASSES)]
        ours, theirs = (min(one[side][0] for one in passes) for side in (0, 1))
        (_, values), (_, best) = passes[0]
        rows.append(
            [name, ours, theirs, ours / theirs, bool((values <= best + SAME_VALUE * abs(best)).all())]
        )
    print(table(["", "Ours, ms", "Peer, ms", "Ratio", "As low"], rows))
    print(f"Geometric mean of the ratios: {geometric_mean(row[3] for row in rows):.3g}")


def profile(names: list[str], count: int, seed: int) -> None:
    for name in names:
        timed(ours := REPEATED[name](np.random.default_rng(seed))[0])
        with cProfile.Profile() as found:
            timed(ours)
        pstats.Stats(found).strip_dirs().sort_stats("cumulative").print_stats(90)


def memory(names: list[str], count: int, seed: int) -> None:
    for name in names:
        ours, blocks = REPEATED[name](np.random.default_rng(seed))[0], []
        for solves in (2 * PERIODS, max(1, count // len(names) // PERIODS) * PERIODS):
            for period in range(solves):
                ours(period % PERIODS)
            gc.collect()
            blocks.append(sys.getallocatedblocks())
        print(f"{name}: {blocks[1] - blocks[0]:+} of Python's {blocks[0]} blocks, after {solves} more solves")


def agree(names: list[str], count: int, seed: int) -> None:
    cases = enumerate(islice(cycle(KINDS), count // CHANGES), seed)
    report({(name, k): disagreements(name, k, CHANGES) for k, name in cases}, SAME_VALUE)


def slopes(names: list[str], count: int, seed: int) -> None:
    cases = enumerate(islice(cycle(KINDS), count), seed)
    report({(name, k): [slope_error(name, k)] for k, name in cases}, SAME_SLOPE)


def kinks(names: list[str], count: int, seed: int) -> None:
    kinds = [name for name in KINDS if not any(word in name for word in WITHOUT_KINK)]
    found = {(name, k): is_kink_flagged(name, k) for k, name in enumerate(islice(cycle(kinds), count), seed)}
    report({case: [1.0 - flag] for case, flag in found.items() if flag is not None}, 0.0)


def report(errors: dict[tuple[str, int], list[float]], allowed: float) -> None:
    for (name, seed), found in errors.items():
        if not np.max(found) <= allowed:
            print(f"{name}, seed {seed}: {np.max(found):.2g}")
    found = np.concatenate([*errors.values()])
    print(f"{(found <= allowed).sum()} of {len(found)} within {allowed:g}; the worst is {found.max():.2g}")


def main() -> None:
    jobs = {job.__name__: job for job in (speed, profile, memory, agree, slopes, kinks)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("job", nargs="?", default="speed", choices=jobs)
    parser.add_argument("--names", nargs="+", default=list(REPEATED), choices=REPEATED)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    gc.freeze()
    with threadpool_limits(1):
        jobs[arguments.job](arguments.names, arguments.count, arguments.seed)


if __name__ == "__main__":
    main()
