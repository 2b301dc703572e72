"""A FiniteSum with values and gradients, in a box, beside L-BFGS-B on the whole sum.

A pass is as many rows as the data have, in values or in gradients. ``risk`` counts false successes at
tolerances so loose that most verdicts come from samples.
"""

import argparse
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean
from time import process_time

import numpy as np
from scipy.optimize import minimize
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness.sum_problems import GENERATED, SCATTERS, Sum, location_trial, photograph
from harness.tables import table

TOLERANCE, RISK = 1e-4, 0.01


def ours(problem: Sum, seed: int, **options: object) -> np.ndarray:
    call = {"bounds": problem.bounds, "tol": TOLERANCE, "seed": seed, **options}
    result = iq.minimize(problem.objective(), problem.start, **call)
    if not (result.success and problem.slope_left(result.x) <= TOLERANCE):
        raise AssertionError(f"Not solved: {result.message}")
    return result.x


def peer(problem: Sum, is_fused: bool = True) -> np.ndarray:
    """Its gtol bounds the largest entry of the gradient, so it has the easier task."""
    rows = np.arange(len(problem.targets))
    fun, jac = (partial(callback, indices=rows) for callback in (problem.fun, problem.jac))
    call = {"fun": problem.both, "jac": True} if is_fused else {"fun": fun, "jac": jac}
    options = {"gtol": TOLERANCE, "ftol": 0.0}
    return minimize(x0=problem.start, bounds=problem.bounds, method="L-BFGS-B", options=options, **call).x


def measured(problem: Sum, solve: Callable[[Sum], np.ndarray]) -> tuple[float, float, float]:
    """The passes, the CPU time and the value reached."""
    problem.rows.clear()
    began = process_time()
    x = solve(problem)
    return problem.passes, process_time() - began, problem.fun(x)


def passes(arguments: argparse.Namespace) -> str:
    makers = {name: partial(make, 100_000, arguments.data) for name, make in GENERATED.items()}
    rows = []
    for name, make in (makers | {"photograph": photograph}).items():
        problem = make()
        runs = [measured(problem, partial(ours, seed=seed)) for seed in range(arguments.seeds)]
        counts, _, values = zip(*runs, strict=True)
        mean, (theirs, _, value) = geometric_mean(counts), measured(problem, peer)
        rows.append([name, mean, max(counts), theirs, mean / theirs, max(values) / value - 1])
    means = [geometric_mean(row[4] for row in some) for some in (rows[:-1], rows)]
    header = ["Passes", "Ours", "At most", "L-BFGS-B", "Ratio", "Excess of f, at most"]
    return table(header, rows) + "Ratio: {:.3f} on the generated ones, {:.3f} on all.\n".format(*means)


def time(arguments: argparse.Namespace) -> str:
    """A fused peer shares work between the value and the gradient, and copies no rows."""
    peers = {"fused": peer} | ({"same callbacks": partial(peer, is_fused=False)} if arguments.same else {})
    rows = []
    for name, make in GENERATED.items():
        problem = make(1_000_000, arguments.data)
        count, mine, _ = measured(problem, partial(ours, seed=0))
        rows.append([name, count, mine, *(mine / measured(problem, solve)[1] for solve in peers.values())])
    rows.append(["all", None, None, *map(geometric_mean, [*zip(*rows, strict=True)][3:])])
    return table(["A million rows", "Passes", "Seconds", *(f"Over L-BFGS-B's, {p}" for p in peers)], rows)


def risk(arguments: argparse.Namespace) -> str:
    rows = []
    for name in SCATTERS:
        runs = [location_trial(name, seed, RISK) for seed in range(arguments.runs // len(SCATTERS))]
        rows.append([name, len(runs), *map(sum, zip(*runs, strict=True))])
    rows.append(["all", *map(sum, [*zip(*rows, strict=True)][1:])])
    return table([f"Rows, at risk={RISK}", "Runs", "Successes", "Without a full pass", "False"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (passes, time, risk)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*parts], help=f"any of {', '.join(parts)}")
    parser.add_argument("--seeds", type=int, default=3, help="of the samples, for the passes")
    parser.add_argument("--data", type=int, default=0, help="the seed of the generated data")
    parser.add_argument("--runs", type=int, default=500, help="for the risk")
    parser.add_argument("--same", action="store_true", help="also time L-BFGS-B with the sum's own callbacks")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts:
            print(parts[name](arguments), flush=True)


if __name__ == "__main__":
    main()
