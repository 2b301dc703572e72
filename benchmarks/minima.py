"""How low a minimum is found, where there are many. Times are CPU seconds on one thread.

python benchmarks/minima.py quadratics    # indefinite, on a cube: one run, and 20 starts
python benchmarks/minima.py rows          # large, over polyhedra, beside Ipopt
python benchmarks/minima.py budget        # 150 values for each variable, without noise and with it
python benchmarks/minima.py sets          # the same on a simplex, a ball and a polyhedron
python benchmarks/minima.py census        # `unexplored`, beside the truth by brute force
"""

import argparse
import time
import warnings
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy import optimize
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness import many_minima, row_problems
from harness.solvers import SOLVERS, Limits, ours
from harness.tables import table

LIMITS = Limits(iterations=5000, seconds=300.0)
ROWS = {"dense_rows": 300, "graph_matching": 30, "transport": 70, "simplices": 2000}
HIT = 0.01  # of the way from the lowest value to the median


def timed(solve: Callable, problem) -> tuple[float, float]:
    began = time.process_time()
    return problem.fun(solve(problem, LIMITS).x), time.process_time() - began


def restarted(problem, seconds: float) -> tuple[float, float]:
    rng, began, lowest = np.random.default_rng(0), time.process_time(), np.inf
    while time.process_time() < began + seconds:
        start = rng.random(problem.start.size)
        lowest = min(lowest, timed(SOLVERS["l-bfgs-b"], replace(problem, start=start))[0])
    return lowest, seconds


def quadratics(seeds: int) -> str:
    problems = [many_minima.box_quadratic(seed) for seed in range(5 * seeds)]
    solvers = {
        "ours": ours,
        "ours, gradient only": partial(ours, second=None),
        "L-BFGS-B": SOLVERS["l-bfgs-b"],
    }
    solvers["ours, starts=20"] = partial(ours, starts=20)
    found = {name: np.array([timed(solve, one) for one in problems]) for name, solve in solvers.items()}
    found["L-BFGS-B, as long"] = np.array([*map(restarted, problems, found["ours, starts=20"][:, 1])])
    lowest = np.min(
        [[*map(many_minima.lowest_on_cube, problems)], *(f[:, 0] for f in found.values())], axis=0
    )
    gaps = {name: 1 - figures[:, 0] / lowest for name, figures in found.items()}
    rows = [
        [name, int(sum(gap < 1e-6)), f"{gap.mean():.3%}", found[name][:, 1].sum()]
        for name, gap in gaps.items()
    ]
    return table(["Solver", f"Lowest known, of {len(problems)}", "Mean gap", "Seconds"], rows)


def rows(seeds: int) -> str:
    lines = []
    for name, size in ROWS.items():
        problems = [getattr(row_problems, name)(size, seed) for seed in range(seeds)]
        mine, theirs = (
            np.mean([timed(solve, p) for p in problems], axis=0) for solve in (ours, SOLVERS["ipopt"])
        )
        lines.append([name, f"{mine[0]:.5g}", f"{theirs[0]:.5g}", mine[1], theirs[1]])
    return table(["Problem", "Mean value", "Ipopt's", "Seconds", "Ipopt's"], lines)


class SpentError(Exception):
    pass


def on_a_budget(solve: Callable, fun: Callable, maxfev: int, is_inside: Callable) -> tuple[np.ndarray, bool]:
    """Our answer, or a peer's lowest value inside the set; and whether any call lay outside it."""
    seen = []

    def counted(x):
        if len(seen) == maxfev:
            raise SpentError
        seen.append((fun(x), x.copy()))
        return seen[-1][0]

    answer = None
    with suppress(SpentError, SystemError), warnings.catch_warnings(action="ignore"):  # DIRECT's C code
        answer = solve(counted)
    inside = [pair for pair in seen if is_inside(pair[1])]
    lowest = min(inside, key=lambda pair: pair[0], default=seen[0])[1]
    return answer.x if isinstance(answer, iq.Result) else lowest, len(inside) < len(seen)


def cobyqa_restarted(fun: Callable, bounds: optimize.Bounds, rng: np.random.Generator) -> None:
    options = {"scale": True, "initial_tr_radius": 0.4, "final_tr_radius": 1e-3}
    while True:
        optimize.minimize(
            fun, rng.uniform(bounds.lb, bounds.ub), method="COBYQA", bounds=bounds, options=options
        )


def search_of_a_box(landscape, seed: int, noise: float, name: str) -> bool:
    rng, n = np.random.default_rng(seed), landscape.n
    shift, maxfev = rng.uniform(-0.15, 0.15, n) * (landscape.high - landscape.low), 150 * n
    box = optimize.Bounds(landscape.low + shift, landscape.high + shift)
    depth = np.median(landscape.fun(rng.uniform(box.lb, box.ub, (2000, n)))) - landscape.lowest
    solve = {
        "ours": partial(
            iq.minimize, x0=(box.lb + box.ub) / 2, bounds=box, starts="auto", maxfev=maxfev, seed=seed
        ),
        "DIRECT": partial(optimize.direct, bounds=box, maxfun=maxfev),
        "COBYQA": partial(cobyqa_restarted, bounds=box, rng=rng),
        "dual_annealing": partial(optimize.dual_annealing, bounds=box, seed=seed),
    }[name]
    x, _ = on_a_budget(
        solve, lambda x: landscape.fun(x) + noise * depth * rng.uniform(-1, 1), maxfev, np.size
    )
    return landscape.fun(x) - landscape.lowest <= HIT * depth


def budget(seeds: int, names: tuple[str, ...] = ("ours", "DIRECT", "COBYQA", "dual_annealing")) -> str:
    cases = [*product(many_minima.landscapes().values(), range(seeds + 1))]
    lines = [
        [noise, *(int(sum(search_of_a_box(*case, noise, name) for case in cases)) for name in names)]
        for noise in (0.0, 1e-3)
    ]
    return table([f"Hits of {len(cases)}, at a noise of", *names], lines)


def sets(seeds: int) -> str:
    lines = []
    for name, shape in many_minima.shapes().items():
        n, figures = shape.points.shape[1], []
        given = {"bounds": [shape.bounds] * n, "constraints": shape.constraint}
        for seed in range(2 * seeds):
            fun = many_minima.waves(n, seed, shape.width)
            values = fun(shape.points)
            solvers = (
                partial(iq.minimize, x0=shape.points[0], starts="auto", maxfev=150 * n, seed=seed, **given),
                partial(optimize.differential_evolution, seed=seed, **given),
                partial(optimize.shgo, n=16 * n, iters=5, sampling_method="sobol", **given),
            )
            ends, left = zip(
                *(on_a_budget(solve, fun, 150 * n, shape.holds) for solve in solvers), strict=True
            )
            found = np.array([fun(x) if shape.holds(x) else np.inf for x in ends])
            polished = (
                optimize.minimize(fun, x, method="SLSQP", **given).x
                for x in shape.points[values.argsort()[:20]]
            )
            lowest = min(*found, *map(fun, filter(shape.holds, polished)))
            figures.append([found - lowest <= HIT * (np.median(values) - lowest), left])
        lines.append([name, *(f"{hits} ({left})" for hits, left in np.sum(figures, axis=0).T)])
    return table([f"Hits of {2 * seeds} (left the set)", "ours", "differential_evolution", "shgo"], lines)


def census(seeds: int) -> str:
    """On three sums of waves. The error is that of the mean difference, from the searches alone."""
    figures, rng = {300: [], 600: []}, np.random.default_rng(0)
    for fun in (many_minima.waves(2, seed, 0.5) for seed in range(3)):
        solve = partial(iq.minimize, fun, jac=fun.gradient, bounds=(0, 1))
        ends = np.array([solve(x).x for x in rng.random((200 * seeds, 2))])
        for maxfev, _ in product(figures, range(6 * seeds)):
            result = solve([0.5] * 2, starts="auto", maxfev=maxfev, seed=rng)
            distances = cdist(ends, [one.x for one in result.minimisers]).min(axis=1)
            figures[maxfev].append([result.unexplored, np.mean(distances > 1e-3)])
    lines = [
        [maxfev, *np.mean(pairs, axis=0), np.diff(pairs).std() / len(pairs) ** 0.5]
        for maxfev, pairs in figures.items()
    ]
    return table(["maxfev", "Mean unexplored", "Mean share truly unseen", "Standard error"], lines)


def main() -> None:
    parts = {part.__name__: part for part in (quadratics, rows, budget, sets, census)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=5, help="scales the number of instances")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts:
            print(parts[name](arguments.seeds), flush=True)


if __name__ == "__main__":
    main()
