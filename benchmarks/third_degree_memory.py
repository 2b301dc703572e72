"""Peak memory of a third-degree solve of a sparse Pyomo model, beside the second-degree one.

Run as ``python -m benchmarks.third_degree_memory [variables]``. Each degree has a process of its own.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import pyomo.environ as pyo

import iarqp_con as iq

TARGET = 2.0
"""In gigabytes. A dense third derivative in 10,000 variables would take 8,000."""


def double_wells(n):
    """A chain of coupled double wells over a box that some of them reach."""
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(n), bounds=(-1, 1), initialize=lambda _, i: 0.5 + 0.2 * pyo.sin(i))
    wells = sum((x[i] ** 2 - 1 + 0.5 * pyo.cos(i)) ** 2 for i in range(n))
    model.energy = pyo.Objective(expr=wells + sum(pyo.cosh(x[i + 1] - x[i]) for i in range(n - 1)))
    return model


def run(n, degree):
    model = double_wells(n)
    began = time.process_time()
    result = iq.solve(model, p=degree)
    seconds = time.process_time() - began
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
        1e9 if sys.platform == "darwin" else 1e9 / 1024
    )
    print(
        f"{degree}  {result.status:11}{result.fun:14.6f}{result.certified_order:8}{result.nfev:7}"
        f"{seconds:9.1f}{peak:9.2f}",
        flush=True,
    )
    return result.success and peak < TARGET


def main():
    n = int(sys.argv[1]) if len(sys.argv) > 1 else 10_000
    print(f"{n:,} variables; the target is a success in under {TARGET:g} GB.")
    print("p  status              value  proved  calls  CPU (s)  peak GB", flush=True)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return int(not all(list(pool.map(run, [n, n], [2, 3]))))


if __name__ == "__main__":
    sys.exit(main())
