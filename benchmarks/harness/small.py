"""The smaller problems of the CUTEst list, for the benchmarks that pose them in another way."""

import argparse
from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from harness import s2mpj
from harness.problem import Problem

LISTED = (Path(__file__).parents[1] / "cutest.txt").read_text().split()


def expand(patterns: list[str]) -> list[str]:
    """A pattern picks from the list. A name that matches nothing there is left for S2MPJ to find."""
    matches = ([name for name in LISTED if fnmatchcase(name, pattern)] or [pattern] for pattern in patterns)
    return list(dict.fromkeys(name for names in matches for name in names))


def parse_arguments(description: str, default: list[str], solvers: Collection[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--solvers", nargs="+", default=default, choices=solvers)
    parser.add_argument("--problems", nargs="+", default=["*"], help="patterns, or any S2MPJ names")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", action="store_true", help="print a row for each run")
    return parser.parse_args()


def small_problems(arguments: argparse.Namespace, largest: int) -> Iterator[tuple[str, Problem]]:
    with threadpool_limits(1):
        for name in tqdm(expand(arguments.problems), unit="problem", disable=None):
            if (problem := s2mpj.load(name)).start.size <= largest:
                yield name, problem
