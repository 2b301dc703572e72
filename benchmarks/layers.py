"""The processor time of a layer's solve and of its vector-Jacobian product, with 1,000 parameters.

The product's time includes the work that a forward pass does only because a backward pass will follow.
`python benchmarks/layers.py jax torch` measures both libraries; PyTorch is not in the bench extra.
"""

import sys
from importlib import import_module
from time import process_time

import numpy as np
from scipy.optimize import LinearConstraint

import iarqp_con as iq

PARAMETERS, REPEATS = 1000, 3


def seconds(action):
    """The least of a few runs, after one that compiles."""
    times = []
    for _ in range(REPEATS + 1):
        began = process_time()
        action()
        times.append(process_time() - began)
    return min(times[1:])


def measure(library, size):
    """A nonconvex fit of ``size`` shares to the observations, which are the parameters."""
    rng = np.random.default_rng(0)
    design = rng.standard_normal((PARAMETERS, size))
    observed = design @ rng.dirichlet(np.full(size, 0.3)) + 0.3 * rng.standard_normal(PARAMETERS)
    where = {"bounds": [(0, None)], "constraints": LinearConstraint(np.ones(size), 1, 1)}
    module = import_module("jax.numpy" if library == "jax" else library)

    def misfit(x, observed, design):
        return module.log1p((design @ x - observed) ** 2).mean() + 0.1 * x @ x

    argmin = getattr(iq, f"{library}_layer")(misfit, np.ones(size) / size, **where)
    observed, design = module.asarray(observed), module.asarray(design)
    if library == "jax":
        gradient = import_module("jax").grad(lambda y: (argmin(y, design) ** 2).sum())
        solve, both = seconds(lambda: argmin(observed, design)), seconds(lambda: gradient(observed))
    else:
        solve = seconds(module.no_grad()(lambda: argmin(observed, design)))
        both = seconds(lambda: (argmin(observed.requires_grad_(), design) ** 2).sum().backward())
    return solve, both - solve


def main(libraries):
    print("library  variables  solve (s)  product (s)  ratio")
    for library in libraries:
        for size in (10, 100, 1000):
            solve, product = measure(library, size)
            print(f"{library:<8} {size:9} {solve:10.3f} {product:12.3f} {product / solve:6.2f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or ["jax"])
