"""Solves random problems with a planted minimiser, conflict or ray, each in four disguises.

A problem counts as solved when it gets the planted verdict and value within the time limit, which is on CPU
time. Every other problem is listed at once by its number, which ``--first N --count 1`` runs again.
"""

import argparse
import sys
from collections import Counter, defaultdict
from contextlib import suppress

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from harness.planted.disguises import DISGUISES
from harness.planted.problems import SIZES
from harness.planted.trial import attempt, numbered
from harness.tables import table

WORDS = ("solved", "slow", "unsolved", "error", "false", "left the set")
LIMIT = 10.0
FEW = 101
PATIENCE = 10  # times the limit, by the wall clock, for a run that ends no iteration


def _place(group: str) -> tuple[bool, bool, str]:
    return group == "all", group.endswith("variables"), group


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--largest", type=int, default=max(SIZES), help="the most variables")
    parser.add_argument("--without", nargs="+", default=[], choices=DISGUISES, help="disguises to leave out")
    parser.add_argument("--limit", type=float, default=LIMIT, help="CPU seconds for each problem")
    arguments = parser.parse_args()
    only, limit = tuple(set(DISGUISES) - set(arguments.without)), arguments.limit
    tallies: dict[str, Counter[str]] = defaultdict(Counter)
    with threadpool_limits(1), suppress(KeyboardInterrupt):
        for number in tqdm(range(arguments.first, arguments.first + arguments.count), disable=None):
            problem = numbered(number, arguments.largest, only)
            outcome = attempt(problem, limit, max_time=PATIENCE * limit, verbose=False)
            words = ["slow" if outcome.word == "solved" and outcome.seconds > limit else outcome.word]
            words += ["left the set"] * bool(outcome.calls_outside)
            size = f"{'up to' if len(problem.units) <= FEW else 'over'} {FEW} variables"
            for group in (problem.plain.verdict, size, "all"):
                tallies[group].update(["problems", *words])
            if words != ["solved"]:
                tqdm.write(
                    f"{number} {', '.join(words)} in {outcome.seconds:.1f} s ({problem}) {outcome.detail}"
                )
                sys.stdout.flush()
    columns = ("problems", *WORDS)
    rows = [[group, *(tallies[group][word] for word in columns)] for group in sorted(tallies, key=_place)]
    print(table(["Planted", *map(str.capitalize, columns)], rows))
    sys.exit(bool(tallies["all"]["false"] + tallies["all"]["left the set"]))


if __name__ == "__main__":
    main()
