"""Times sets with a closed-form projection beside the spectral projected gradient method, in CPU seconds.

Each problem has a process of its own, so that its peak memory is its own. Building the cvxpy model is on the
clock, and imports are off it.
"""

import argparse
import multiprocessing
import sys
import time
from collections import Counter, deque
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from large import peak_megabytes
from threadpoolctl import threadpool_limits

import iarqp_con as iq
from harness import curved_problems as problems
from harness.curved_problems import Curved
from harness.tables import table

USUAL: dict[str, Callable[[], Curved]] = {
    "one-ball-2000": problems.regression,
    "ring-2000": problems.ring,
    "density-64": problems.density,
    "nuclear-40x30": problems.completion,
    "spectral-50x30": problems.spectral_ball,
    "cones-1000": problems.cones,
    "groups-500": problems.groups,
    "centred-5000": problems.centred_ball,
    "entries-64": problems.state_from_entries,
}
CASES = USUAL | {
    "ring-20000": partial(problems.ring, 20_000),
    "nuclear-126x95": partial(problems.completion, 126, 95),
    "entries-202": partial(problems.state_from_entries, 202),
    "entries-300": partial(problems.state_from_entries, 300),
    "purity-200": partial(problems.purity, 200),
    "purity-500": partial(problems.purity, 500),
}


def spg(problem: Curved, tolerance: float = 1e-7, iterations: int = 20_000) -> np.ndarray:
    """Birgin, Martínez and Raydan's method, until the projected gradient is the tolerance."""
    x = problem.project(problem.start)
    gradient, values = problem.grad(x), deque([problem.fun(x)], 10)
    t = 1 / max(np.abs(problem.project(x - gradient) - x).max(), 1e-10)
    for _ in range(iterations):
        if np.linalg.norm(problem.project(x - gradient) - x) <= tolerance:
            break
        d = problem.project(x - t * gradient) - x
        while (value := problem.fun(x + d)) > max(values) + 1e-4 * np.vdot(gradient, d).real and (
            x + d != x
        ).any():
            d = d / 2
        x, last = x + d, gradient
        gradient = problem.grad(x)
        values.append(value)
        if not (bend := np.vdot(d, gradient - last).real):
            break
        t = min(np.vdot(d, d).real / bend if bend > 0 else np.inf, 1e10)
    return x


def ours(problem: Curved, given: str = "hessp", **options: Any) -> iq.Result:
    variable, constraints = problem.model()
    variable.value = problem.start
    derivatives = {"jac": problem.grad} | ({"hessp": problem.hessp} if given == "hessp" else {})
    return iq.solve(
        constraints, objective=iq.Function(problem.fun, **derivatives), variables=variable, **options
    )


def metered(solver: Callable[[Curved], Any], problem: Curved) -> tuple[Any, float, Counter]:
    calls: Counter[str] = Counter()

    def counted(name: str, *arguments: Any) -> Any:
        calls[name] += 1
        return getattr(problem, name)(*arguments)

    began = time.process_time()
    answer = solver(replace(problem, **{name: partial(counted, name) for name in ("fun", "grad", "hessp")}))
    return answer, time.process_time() - began, calls


def measure(name: str, given: str) -> list[object]:
    problem = CASES[name]()
    with threadpool_limits(1):
        ours(problems.completion(8, 6), maxiter=2)
        before = peak_megabytes()
        result, seconds, calls = metered(partial(ours, given=given), problem)
        memory = peak_megabytes()
        x, peer_seconds, peer_calls = metered(spg, problem)
        began = time.process_time()
        for _ in range(5):
            problem.project(x - 1e-3 * problem.grad(x))
        unit = (time.process_time() - began) / 5
    is_met = result.success and seconds <= 5 * peer_seconds + 1 and 4 * calls["fun"] < peer_calls["fun"]
    values = f"{result.fun:.8g}", f"{problem.fun(x):.8g}"
    costs = seconds, peer_seconds, calls["fun"], peer_calls["fun"], calls["hessp"]
    return [
        name,
        result.status.value,
        *values,
        *costs,
        seconds / result.nit / unit,
        memory - before,
        memory,
        is_met,
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"all, or some of {', '.join(CASES)}")
    parser.add_argument("--given", choices=["hessp", "jac"], default="hessp")
    arguments = parser.parse_args()
    rows, context = [], multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["iarqp_con", "cvxpy", "large"])
    for name in list(CASES) if arguments.names == ["all"] else arguments.names or USUAL:
        with ProcessPoolExecutor(1, mp_context=context) as process:
            rows.append(process.submit(measure, name, arguments.given).result())
        print(*rows[-1], file=sys.stderr, flush=True)
    header = ["Problem", "Status", "Value", "SPG's", "Seconds", "SPG's", "Calls", "SPG's", "Products"]
    print(table([*header, "Iteration / projected gradient", "Added MB", "Peak MB", "Met"], rows))


if __name__ == "__main__":
    main()
