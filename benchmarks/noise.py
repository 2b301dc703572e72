"""The CUTEst problems of up to 8 variables, as plain functions with noise, within 100(n + 1) calls.

Uniform noise, a share of the possible decrease, is added to each value. A run is solved if the true value at
the point that it returns is within 10 times the noise of the best. Py-BOBYQA runs on the boxes alone.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from scipy import optimize
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness import s2mpj, store
from harness.judge import is_outside
from harness.problem import Problem
from harness.small import expand
from harness.solvers import scipy_set
from harness.tables import table

LARGEST, CALLS, WITHIN, LEVELS = 8, 100, 10, (1e-2, 1e-3, 1e-5)
ROWS = 1500  # beyond these, COBYQA takes many minutes
FEASIBLE = 1e-6  # by how much an answer may miss a constraint


def ours(fun: Callable, problem: Problem, budget: int) -> np.ndarray:
    return iq.minimize(fun, problem.start, **scipy_set(problem.region), maxfev=budget).x


def cobyqa(fun: Callable, problem: Problem, budget: int) -> np.ndarray:
    options = {"maxfev": budget}
    return optimize.minimize(
        fun, problem.start, method="COBYQA", **scipy_set(problem.region), options=options
    ).x


def bobyqa(fun: Callable, problem: Problem, budget: int) -> np.ndarray:
    """It takes no fixed variables, and no first radius beyond half of the narrowest side."""
    import pybobyqa

    lower, upper, x = problem.region.lower, problem.region.upper, problem.start.copy()
    free = lower < upper

    def whole(part: np.ndarray) -> np.ndarray:
        x[free] = part
        return x.copy()

    radius = min(0.1 * max(abs(x).max(), 1.0), 0.49 * (upper - lower)[free].min())
    bounds = np.maximum(lower[free], -1e20), np.minimum(upper[free], 1e20)
    options = {"rhobeg": radius, "maxfun": budget, "objfun_has_noise": True, "do_logging": False}
    return whole(pybobyqa.solve(lambda part: fun(whole(part)), x[free], bounds=bounds, **options).x)


SOLVERS = {"ours": ours, "cobyqa": cobyqa, "bobyqa": bobyqa}


def lowest(problem: Problem) -> float:
    """What exact derivatives reach from the start, by us or by SLSQP."""
    given = {"jac": problem.grad, **scipy_set(problem.region)}
    answers = (
        iq.minimize(problem.fun, problem.start, hess=problem.hess, **given, maxiter=200),
        optimize.minimize(problem.fun, problem.start, method="SLSQP", **given, options={"ftol": 1e-12}),
    )
    return min(one.fun for one in answers if is_feasible(problem, one.x))


def is_feasible(problem: Problem, x: np.ndarray) -> bool:
    matrix, lower, upper = problem.region.stacked()
    return bool((np.maximum(lower - matrix @ x, matrix @ x - upper) <= FEASIBLE).all())


def trial(solver: str, problem: Problem, best: float, level: float, seed: int) -> store.Record:
    noise, rng = level * (problem.fun(problem.start) - best), np.random.default_rng(seed)
    record, began = {"calls": 0, "left": False, "gap": np.inf}, time.process_time()

    def fun(x: np.ndarray) -> float:
        record["calls"] += 1
        record["left"] |= bool(is_outside(problem.region, x))
        return problem.fun(x) + noise * rng.uniform(-1, 1)

    with suppress(ValueError, np.linalg.LinAlgError):
        x = SOLVERS[solver](fun, problem, CALLS * (problem.start.size + 1))
        record["gap"] = float((problem.fun(x) - best) / noise) if is_feasible(problem, x) else np.inf
    return record | {"is_box": problem.region.is_box, "seconds": time.process_time() - began}


def summary(results: dict[str, store.Runs]) -> str:
    rows = []
    for solver, runs in results.items():
        row: list[object] = [solver]
        for level in LEVELS:
            some = [run for key, run in runs.items() if key.endswith(f" {level:g}")]
            for part in (some, [run for run in some if run["is_box"]]):
                row.append(f"{sum(run['gap'] <= WITHIN for run in part)} of {len(part)}")
        calls, left = ([run[key] for run in runs.values()] for key in ("calls", "left"))
        rows.append([*row, int(np.median(calls)), sum(left)])
    levels = [name for level in LEVELS for name in (f"{level:g}", "Boxes")]
    return table(["Solved", *levels, "Median calls", "Left the set"], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solvers", nargs="+", default=list(SOLVERS), choices=SOLVERS)
    parser.add_argument("--problems", nargs="+", default=["*"], help="patterns, or any S2MPJ names")
    parser.add_argument("--levels", nargs="+", type=float, default=LEVELS, choices=LEVELS)
    parser.add_argument("--seed", type=int, default=0)
    store.add_arguments(parser, "noise", SOLVERS)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    names = expand(arguments.problems)
    keys = [f"{name} {level:g}" for name in names for level in arguments.levels]
    results, running = store.open_store(arguments, arguments.solvers, keys)
    for name in names:
        facts = results.read("problems").get(name)
        if facts is not None and not facts["is_used"]:
            continue
        problem = s2mpj.load(name)
        if facts is None:
            is_small = problem.start.size <= LARGEST and problem.region.rows.shape[0] <= ROWS
            best = lowest(problem) if is_small else np.inf
            facts = {"best": float(best), "is_used": bool(best < problem.fun(problem.start))}
            results.add("problems", name, facts)
        for solver in running if facts["is_used"] else ():
            for level in arguments.levels if solver != "bobyqa" or problem.region.is_box else ():
                if (key := f"{name} {level:g}") not in results.read(solver):
                    results.add(solver, key, trial(solver, problem, facts["best"], level, arguments.seed))
    print(summary(results.select(arguments.solvers, keys)))


if __name__ == "__main__":
    with threadpool_limits(1):
        main()
