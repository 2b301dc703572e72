"""Wall time of small problems with one thread and with the libraries' default, on an idle and a busy machine.

Each setting runs in a process of its own, since the libraries read the environment when they load. A busy
machine has one spinning process for each core.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from contextlib import ExitStack

import cvxpy as cp
import numpy as np
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

import iarqp_con as iq
from harness.tables import table

VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def valley(n: int, **options: object) -> iq.Result:
    budget = LinearConstraint(np.ones(n), ub=0.8 * n)
    return iq.minimize(rosen, np.zeros(n), jac=rosen_der, bounds=(-2, 2), constraints=budget, **options)


def quadratic(n: int, **options: object) -> iq.Result:
    rng = np.random.default_rng(0)
    matrix, rows = rng.standard_normal((n, n)), rng.standard_normal((n // 2, n))
    matrix += matrix.T
    objective = iq.Function(lambda x: x @ matrix @ x / 2, lambda x: matrix @ x, lambda x: matrix)
    polytope = LinearConstraint(rows, ub=1)
    return iq.minimize(objective, np.full(n, 0.01), bounds=(-1, 1), constraints=polytope, **options)


def purest_state(side: int) -> iq.Result:
    state = cp.Variable((side, side), PSD=True, value=np.diag(np.arange(1.0, side + 1)))
    return iq.solve(cp.Problem(cp.Maximize(cp.sum_squares(state)), [cp.trace(state) == 1]))


PROBLEMS = {
    "Rosenbrock, 10 variables": lambda: valley(10, hess=rosen_hess),
    "Rosenbrock, 60 variables, gradient only": lambda: valley(60),
    "Rosenbrock, 10 variables, Ipopt's steps": lambda: valley(10, hess=rosen_hess, subsolver="ipopt"),
    "Quadratic, 40 variables, Ipopt's steps": lambda: quadratic(40, subsolver="ipopt"),
    "Quadratic, 100 variables": lambda: quadratic(100),
    "Quadratic, 200 variables": lambda: quadratic(200),
    "Semidefinite, side 12": lambda: purest_state(12),
}


def seconds(name: str, repeats: int) -> float:
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        PROBLEMS[name]()
        times.append(time.perf_counter() - began)
    return float(np.median(times))


def measure(is_limited: bool, is_busy: bool, repeats: int) -> list[float]:
    environment = {name: value for name, value in os.environ.items() if name not in VARIABLES}
    environment |= dict.fromkeys(VARIABLES * is_limited, "1")
    with ExitStack() as stack:
        for _ in range((os.cpu_count() or 1) * is_busy):
            spinner = stack.enter_context(subprocess.Popen([sys.executable, "-c", "while True: pass"]))
            stack.callback(spinner.kill)
        command = [sys.executable, __file__, "--here", "--repeats", str(repeats)]
        return json.loads(subprocess.check_output(command, env=environment))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--loads", nargs="+", default=["idle", "busy"], choices=["idle", "busy"])
    parser.add_argument("--here", action="store_true", help="print the times of this process, as JSON")
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps([seconds(name, arguments.repeats) for name in PROBLEMS]))
        return
    columns = {}
    for load in arguments.loads:
        one, default = (
            np.array(measure(limit, load == "busy", arguments.repeats)) for limit in (True, False)
        )
        columns |= {f"One thread, {load}: s": one, f"Default over that, {load}": default / one}
    print(table(["Problem", *columns], zip(PROBLEMS, *columns.values(), strict=True)))


if __name__ == "__main__":
    main()
