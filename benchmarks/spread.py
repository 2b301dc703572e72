"""How the calls of delicate fits vary when the start is moved by a few rounding errors, beside SciPy's.

A wide spread shows a method whose path rounding decides. All the fits but the last are from Moré, Garbow and
Hillstrom (1981). No Jacobian is given, so the calls include those of differences.
"""

import argparse
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import optimize

import iarqp_con as iq
from harness.tables import table

SOLVERS: dict[str, Callable] = {
    "ours": iq.least_squares,
    "lm": partial(optimize.least_squares, method="lm"),
    "trf": optimize.least_squares,
}
TIMES = np.arange(1, 21) / 5


def singular_root(x: np.ndarray) -> list[float]:
    return [x[0] + 10 * x[1], 5**0.5 * (x[2] - x[3]), (x[1] - 2 * x[2]) ** 2, 10**0.5 * (x[0] - x[3]) ** 2]


def large_residuals(x: np.ndarray) -> np.ndarray:
    return (x[0] + TIMES * x[1] - np.exp(TIMES)) ** 2 + (x[2] + x[3] * np.sin(TIMES) - np.cos(TIMES)) ** 2


def badly_scaled(x: np.ndarray) -> list[float]:
    return [1e4 * x[0] * x[1] - 1, np.exp(-x[0]) + np.exp(-x[1]) - 1.0001]


def valley(x: np.ndarray) -> list[float]:
    return [10 * (x[1] - x[0] ** 2), 1 - x[0]]


def long_valley(x: np.ndarray) -> np.ndarray:
    t = np.linspace(1, 1.1, 12)
    return x[0] * np.exp(x[1] * t) - np.exp(t)


STARTS = {
    singular_root: [3, -1, 0, 1],
    large_residuals: [25, 5, -5, -1],
    badly_scaled: [0, 1],
    valley: [-1.2, 1],
    long_valley: [np.exp(-53.0), 50],
}


def measure(solve: Callable, residuals: Callable, start: np.ndarray) -> tuple[int, float, bool]:
    calls = []
    result = solve(lambda x: calls.append(None) or residuals(x), start)
    return len(calls), result.cost, result.success


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=20)
    count, rows = parser.parse_args().starts, []
    for residuals, start in STARTS.items():
        starts = start * (
            1 + np.finfo(float).eps * np.random.default_rng(0).integers(-4, 5, (count, len(start)))
        )
        for solver, solve in SOLVERS.items():
            calls, costs, claims = zip(*(measure(solve, residuals, x) for x in starts), strict=True)
            figures = min(calls), int(np.median(calls)), max(calls), float(max(costs)), sum(claims)
            rows.append([residuals.__name__, solver, *figures])
    print(
        table(
            ["Fit", "Solver", "Fewest calls", "Median", "Most", "Highest cost", f"Successes of {count}"], rows
        )
    )


if __name__ == "__main__":
    main()
