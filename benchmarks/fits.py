"""Times large least-squares problems beside SciPy's least_squares, with default options.

The time is CPU time on one thread, the least of a few runs. The memory is the peak of NumPy's and Python's
allocations, in a run of its own. Calls count every evaluation, those of differences too.
"""

import argparse
import time
import tracemalloc
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy import optimize
from threadpoolctl import threadpool_limits
from tqdm import tqdm

import iarqp_con as iq
from harness.tables import table

Problem = tuple[Callable, np.ndarray, dict[str, Any]]
SOLVERS: dict[str, Callable] = {"scipy": optimize.least_squares, "ours": iq.least_squares}


def peaks(count: int = 100_000, **options: Any) -> Problem:
    """Three Gaussian peaks on a constant, with noise."""
    t = np.linspace(0, 10, count)

    def model(p: np.ndarray) -> np.ndarray:
        return p[9] + sum(a * np.exp(-0.5 * ((t - c) / w) ** 2) for a, c, w in p[:9].reshape(3, 3))

    y = model(np.array([3, 2, 0.5, 2, 5, 0.8, 4, 7.5, 0.4, 1])) + np.random.default_rng(0).normal(
        0, 0.1, count
    )
    return lambda p: model(p) - y, np.array([2, 2.3, 0.7, 1.5, 4.6, 1, 3, 7.3, 0.6, 0.5]), options


def broyden(n: int = 20_000, has_jacobian: bool = False, **options: Any) -> Problem:
    """Broyden's tridiagonal equations, whose residuals vanish."""

    def residuals(x: np.ndarray) -> np.ndarray:
        wide = np.pad(x, 1)
        return (3 - 2 * x) * x + 1 - wide[:-2] - 2 * wide[2:]

    def jacobian(x: np.ndarray) -> Any:
        return sp.diags_array([-np.ones(n - 1), 3 - 4 * x, -2 * np.ones(n - 1)], offsets=[-1, 0, 1]).tocsr()

    given = {"jac": jacobian} if has_jacobian else {"jac_sparsity": jacobian(-np.ones(n))}
    return residuals, -np.ones(n), given | options


def rosenbrock(n: int = 20_000) -> Problem:
    """Copies of Rosenbrock's valley, which are all alike: two products with the Jacobian find each step."""
    half = np.arange(n // 2)
    places = np.concatenate([half, half, half + n // 2]), np.concatenate([2 * half, 2 * half + 1, 2 * half])

    def jacobian(x: np.ndarray) -> Any:
        return sp.csr_array((np.concatenate([-20 * x[::2], np.repeat([10.0, -1.0], n // 2)]), places))

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])

    return residuals, np.tile([-1.2, 1.0], n // 2), {"jac": jacobian}


def smoothing(n: int = 20_000, **options: Any) -> Problem:
    """A smooth signal, seen through a nonlinear sensor with noise."""
    signal = np.sin(np.linspace(0, 60, n))
    y = signal + 0.3 * signal**3 + np.random.default_rng(0).normal(0, 0.1, n)
    steps = sp.eye_array(n - 1, n, k=1) - sp.eye_array(n - 1, n)
    options["jac_sparsity"] = sp.vstack([sp.eye_array(n), steps])
    return lambda x: np.concatenate([x + 0.3 * x**3 - y, 3 * np.diff(x)]), np.full(n, 0.1), options


def survey(side: int = 100, neighbours: str = "grid") -> Problem:
    """Places points in the plane from noisy distances between them, and a rough reading of each position."""
    rng, count = np.random.default_rng(0), side * side
    index = np.arange(count).reshape(side, side)
    truth = np.column_stack(np.divmod(index.ravel(), side)) + rng.uniform(-0.2, 0.2, (count, 2))
    pairs = [(index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])]
    one, other = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    if neighbours == "random":
        other = (one + rng.integers(1, count, len(one))) % count
    distances = np.hypot(*(truth[one] - truth[other]).T) + rng.normal(0, 0.01, len(one))
    readings = truth.ravel() + rng.normal(0, 0.1, 2 * count)

    def residuals(x: np.ndarray) -> np.ndarray:
        points = x.reshape(-1, 2)
        return np.concatenate([np.hypot(*(points[one] - points[other]).T) - distances, 0.1 * (x - readings)])

    ends = sp.eye_array(count, format="csr")
    pattern = sp.vstack([sp.kron(ends[one] + ends[other], np.ones((1, 2))), sp.eye_array(2 * count)])
    return residuals, readings.copy(), {"jac_sparsity": pattern}


PROBLEMS: dict[str, Callable[[], Problem]] = {
    "peaks": peaks,
    "peaks, bounds": lambda: peaks(bounds=(0, 10)),
    "peaks, soft_l1": lambda: peaks(loss="soft_l1", f_scale=0.1),
    "broyden": broyden,
    "broyden, jac": lambda: broyden(has_jacobian=True),
    "rosenbrock, jac": rosenbrock,
    "smoothing": smoothing,
    "smoothing, bounds": lambda: smoothing(bounds=(-0.9, 0.9)),
    "survey": survey,
    "survey, random pairs": lambda: survey(neighbours="random"),
}


def measure(solver: Callable, problem: Problem, repeats: int) -> list[Any]:
    residuals, start, options = problem
    calls, seconds = 0, []

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return residuals(x)

    for _ in range(repeats):
        began = time.process_time()
        solver(residuals, start, verbose=0, **options)
        seconds.append(time.process_time() - began)
    tracemalloc.start()
    result = solver(counted, start, verbose=0, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return [str(result.success), f"{result.cost:.10g}", calls, peak / 1e6, min(seconds)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=PROBLEMS, metavar="NAME")
    parser.add_argument("--repeats", type=int, default=3)
    arguments, rows = parser.parse_args(), []
    with threadpool_limits(1):
        for name in tqdm(arguments.problems, unit="problem", disable=None):
            problem = PROBLEMS[name]()
            found = {solver: measure(SOLVERS[solver], problem, arguments.repeats) for solver in SOLVERS}
            rows += [[name, solver, *row, row[-1] / found["scipy"][-1]] for solver, row in found.items()]
    print(table(["Problem", "Solver", "Success", "Cost", "Calls", "Peak MB", "CPU s", "Of SciPy's"], rows))


if __name__ == "__main__":
    main()
