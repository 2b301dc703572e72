"""The problems of ``rows.py`` with one ordinary change at a time. Each cell is CPU seconds, and iterations.

python benchmarks/changes.py --scale 0.5 transport
"""

import argparse
import time
from dataclasses import replace

import numpy as np
from rows import CASES
from scipy import sparse
from threadpoolctl import threadpool_limits

from harness import row_problems
from harness.problem import Polyhedron, Problem
from harness.solvers import Limits, ours
from harness.tables import table


def in_other_units(problem: Problem) -> Problem:
    """Each variable is divided by a power of ten, from 1/100 to 100."""
    units, own = 10.0 ** np.random.default_rng(0).integers(-2, 3, problem.start.size), problem.region
    scaling = sparse.diags_array(units)
    return Problem(
        Polyhedron(own.lower / units, own.upper / units, own.rows @ scaling, own.row_lower, own.row_upper),
        problem.start / units,
        lambda x: problem.fun(x * units),
        lambda x: problem.grad(x * units) * units,
        problem.hess and (lambda x: scaling @ problem.hess(x * units) @ scaling),
        problem.pattern,
    )


def with_one_more_bound(problem: Problem) -> Problem:
    """The variable in the middle may not rise above its start."""
    upper, middle = problem.region.upper.copy(), problem.start.size // 2
    upper[middle] = problem.start[middle]
    return replace(problem, region=replace(problem.region, upper=upper))


CHANGES = {
    "as it is": lambda problem: problem,
    "start outside": lambda p: replace(p, start=p.start + np.random.default_rng(0).normal(size=p.start.size)),
    "gradient only": lambda problem: replace(problem, hess=None),
    "other units": in_other_units,
    "one more bound": with_one_more_bound,
}


def measure(problem: Problem, seconds: float) -> str:
    began = time.process_time()
    answer = ours(problem, Limits(5000, seconds), "hess" if problem.hess else None)
    return f"{time.process_time() - began:.2f}, {answer.iterations}{'' if answer.success else ', unsolved'}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1.0, help="a factor on every size")
    parser.add_argument("--seconds", type=float, default=20.0, help="the time limit of each run")
    arguments, rows = parser.parse_args(), []
    with threadpool_limits(1):
        measure(row_problems.increasing_fit(50), 1.0)  # pays for the imports
        for name in arguments.names:
            problem = getattr(row_problems, name)(round(CASES[name][0] * arguments.scale))
            rows.append([name, *(measure(change(problem), arguments.seconds) for change in CHANGES.values())])
    print(table(("problem", *CHANGES), rows))


if __name__ == "__main__":
    main()
