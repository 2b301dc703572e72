"""Fits in other coordinates: polynomials far from zero, and curves in any unit, beside SciPy's `lm`.

A success is false if its cost is 1% over the least, and the same fit in centred units lowers it by 1%.
"""

import argparse
import warnings
from collections import Counter

import numpy as np
from scipy import optimize

import iarqp_con as iq
from harness.coordinates import Fit, make
from harness.tables import table


def by_least_squares(solve, fit: Fit, **options):
    jac = {"jac": fit.jacobian} if fit.has_jacobian else {}
    return solve(fit.residuals, fit.start, **jac, **options)


def by_minimize(fit: Fit, order: int):
    return iq.minimize(iq.Function(*fit.callbacks[: order + 1]), fit.start)


SOLVERS = {
    "least_squares": lambda fit: by_least_squares(iq.least_squares, fit),
    "values": lambda fit: by_minimize(fit, 0),
    "gradients": lambda fit: by_minimize(fit, 1),
    "hessians": lambda fit: by_minimize(fit, 2),
    "lm": lambda fit: by_least_squares(optimize.least_squares, fit, method="lm"),
}
VERDICTS = ("solved", "false", "elsewhere", "unclaimed", "failed")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    parser.add_argument("--count", type=int, default=300)
    parser.add_argument("--show", nargs="*", default=["false"], help="the verdicts to list one by one")
    parser.add_argument("--only", nargs="+", type=int, help="the numbers of the fits to run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    rows = []
    for solver in arguments.solvers:
        for seed in arguments.seeds:
            tally, calls = Counter(), []
            for index in arguments.only or range(arguments.count):
                fit = make(seed, index)
                result = SOLVERS[solver](fit)
                tally[verdict := fit.judge(result)] += 1
                calls.append(result.nfev)
                if verdict in arguments.show and solver != "lm":
                    ending = f"{fit.cost(result.x) / fit.least:.3g} {result.status} {result.nit}"
                    print(solver, seed, index, fit.kind, verdict, ending, flush=True)
            rows.append([solver, seed, *(tally[verdict] for verdict in VERDICTS), int(np.median(calls))])
    print(table(["Solver", "Seed", *map(str.capitalize, VERDICTS), "Median calls"], rows))


if __name__ == "__main__":
    main()
