"""The time to translate a Pyomo model, beside the time that Pyomo takes to write its NL file.

Run as ``python -m benchmarks.pyomo_translation [variables ...]``. Times are CPU seconds. The derivatives are
built on first use, so they have a column of their own; the NL writer does not make any.
"""

import gc
import io
import sys
import time

import pyomo.environ as pyo
from pyomo.repn.plugins.nl_writer import NLWriter

from iarqp_con.modeling.from_pyomo.model import translate_pyomo

TARGET = 5.0


def chain(n):
    """Rosenbrock's function over a box, with a mutable weight."""
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(n), bounds=(-2, 2), initialize=0.5)
    model.weight = pyo.Param(initialize=100, mutable=True)
    terms = (model.weight * (x[i + 1] - x[i] ** 2) ** 2 + (1 - x[i]) ** 2 for i in range(n - 1))
    model.cost = pyo.Objective(expr=sum(terms))
    return model


def rows(n):
    model = chain(n)
    model.rows = pyo.Constraint(range(n - 2), rule=lambda m, i: m.x[i] + 2 * m.x[i + 1] - m.x[i + 2] <= 3)
    return model


def balls(n):
    model = chain(n)
    model.balls = pyo.Constraint(range(n - 1), rule=lambda m, i: (m.x[i] - 1) ** 2 + m.x[i + 1] ** 2 <= 3)
    return model


def exponentials(n):
    model = chain(n)
    model.sums = pyo.Constraint(
        range(0, n - 1, 2), rule=lambda m, i: pyo.exp(m.x[i]) + pyo.exp(-m.x[i + 1]) <= 5
    )
    return model


def timed(function, *arguments):
    gc.collect()
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def measure(build, n):
    """Prints one line, and returns the ratio to the NL writer."""
    model = build(n)
    writer, _ = timed(NLWriter().write, model, io.StringIO())
    first, translation = timed(translate_pyomo, model)
    derivatives, _ = timed(translation.own.derivatives, translation.start, 2)
    model.weight = 50
    again, _ = timed(translate_pyomo, model)
    print(
        f"{build.__name__:13}{n:10,}{writer:11.2f}{first:11.2f}{first / writer:7.2f}"
        f"{1e6 * first / n:13.0f}{again:7.2f}{derivatives:13.2f}",
        flush=True,
    )
    return first / writer


def main():
    sizes = [int(size) for size in sys.argv[1:]] or [10_000, 100_000]
    print("model         variables  NL writer  translate  ratio  µs/variable  again  derivatives")
    worst = max(measure(build, n) for build in (chain, rows, balls, exponentials) for n in sizes)
    print(f"The worst ratio is {worst:.2f}; the target is at most {TARGET:g}.")
    return int(worst > TARGET)


if __name__ == "__main__":
    sys.exit(main())
