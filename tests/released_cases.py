"""Calls whose checkpoints and results were stored by earlier releases, and are kept in ``released/``.

Each case takes a ``size``. It is 1 for the stored problem, and any other value makes another problem.
To add a release's files, run this script with that release on the path: ``released_cases.py NAME.zip``.
"""

import pickle
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from zipfile import ZIP_DEFLATED, ZipFile

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
from scipy.optimize import LinearConstraint, NonlinearConstraint

import iarqp_con as iq

STORED_ITERATIONS = 3
START, OUTSIDE = np.array([0.1, 0.2, 0.3]), np.array([3.0, -2.0, 1.0])
TARGET, WEIGHTS = np.array([2.0, 0.5, 1.5]), np.array([1.0, 2.0, 0.5])
TIMES = np.linspace(0, 3, 12)
DECAY = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.02 * np.sin(37 * TIMES)
DATA = np.sin(np.arange(1.0, 601).reshape(200, 3) ** 2)


def bowl(x):
    """Strictly convex, so that each set has one minimiser, and far from quadratic."""
    return WEIGHTS @ np.cosh(2 * (x - TARGET)) / 10


def gradient(x):
    return WEIGHTS * np.sinh(2 * (x - TARGET)) / 5


def hessian(x):
    return np.diag(WEIGHTS * np.cosh(2 * (x - TARGET)) / 2.5)


def residuals(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - DECAY


def sampled(x, rows):
    return bowl(x) + 0.01 * np.mean(DATA[rows] @ x)


def sampled_gradient(x, rows):
    return gradient(x) + 0.01 * DATA[rows].mean(axis=0)


OBJECTIVES = {
    "hessian": lambda: iq.Function(bowl, gradient, hessian),
    "gradient": lambda: iq.Function(bowl, gradient),
    "values": lambda: iq.Function(bowl),
    "squares": lambda: iq.LeastSquares(residuals),
    "inexact": lambda: iq.Inexact(
        lambda x, accuracy: bowl(x) + accuracy * np.sin(1e3 * x[0]),
        lambda x, accuracy: gradient(x) + 0.1 * accuracy * np.cos(1e3 * x),
        lambda x, accuracy: hessian(x),
    ),
    "sum": lambda: iq.FiniteSum(len(DATA), sampled, sampled_gradient),
}

SCIPY_SETS = {
    "box": lambda r: {"bounds": (-r, r)},
    "rows": lambda r: {
        "constraints": LinearConstraint([[1, 1, 1], [1, -2, 0], [0, 0, 0]], -5, [r, np.inf, 1])
    },
    "singletons": lambda r: {"constraints": LinearConstraint([[2, 0, 0], [0, 3, 0], [1, 1, 1]], ub=r)},
    "implied": lambda r: {"constraints": LinearConstraint([[1, -1, 0], [-1, 1, 0], [1, 1, 1]], ub=[0, 0, r])},
    "outside": lambda r: {"x0": OUTSIDE, "constraints": {"type": "ineq", "fun": lambda x: 6 * r - x @ x}},
    "budget": lambda r: {"bounds": (0, 1), "constraints": {"type": "eq", "fun": lambda x: x.sum() - r}},
    "ball": lambda r: {"constraints": NonlinearConstraint(lambda x: x @ x, -np.inf, r)},
    "exponential": lambda r: {"constraints": NonlinearConstraint(lambda x: np.exp(x).sum(), -np.inf, 5 * r)},
    "assumed": lambda r: {
        "constraints": NonlinearConstraint(lambda x: np.cosh(np.array(x, float)).sum(), -np.inf, 3 + r),
        "assume_convex": True,
    },
    "conic": lambda r: {"bounds": (-2, 2), "constraints": [cp.norm(cp.Variable(3), 3) <= r]},
}

CVXPY_SETS = {
    "box": lambda x, r: [x >= -r, x <= r],
    "divided": lambda x, r: [7 * x <= 5 * r, x / 3 >= -0.1],
    "redundant": lambda x, r: [cp.abs(x) <= r, cp.sum(x) <= 9],
    "rows": lambda x, r: [x >= 0, cp.sum(x) == r, x[0] - x[1] <= 0.3],
    "implied": lambda x, r: [x[0] <= x[1], x[0] >= x[1], cp.sum(x) <= r],
    "ball": lambda x, r: [cp.norm(x) <= r],
    "outside": lambda x, r: [cp.norm(x - 3, 4) <= 2 * r],
    "one-norm": lambda x, r: [cp.norm1(x) <= r],
    "p-norm": lambda x, r: [x >= -2, x <= 2, cp.norm(x, 3) <= r],
    "second-order": lambda x, r: [cp.norm(x[:2]) <= r - x[2]],
    "exponential": lambda x, r: [cp.log_sum_exp(x) <= 1.5 * r],
    "power": lambda x, r: [cp.PowCone3D(r - x[0], r - x[1], x[2], 0.3)],
    "geometric": lambda x, r: [cp.geo_mean(1.5 * r - x) >= 0.8],
    "inequality": lambda x, r: [cp.bmat([[r - x[0], x[1]], [x[1], r - x[2]]]) >> 0],
    "beyond": lambda x, r: [cp.sqrt(cp.sum_squares(x) + 1) <= 1.5 * r],
}

PYOMO_SETS = {
    "rows": lambda x, r: [x[0] + x[1] + x[2] <= r, 3 * x[0] - x[1] <= 1],
    "implied": lambda x, r: [x[0] <= x[1], x[0] >= x[1], x[0] + x[2] <= r],
    "ball": lambda x, r: [x[0] ** 2 + x[1] ** 2 + x[2] ** 2 <= r],
    "cones": lambda x, r: [
        pyo.exp(x[0]) + x[1] ** 4 <= 2 * r,
        pyo.sqrt(x[0] ** 2 + x[2] ** 2 + 1) <= 1.5 * r,
    ],
    "assumed": lambda x, r: [pyo.cosh(x[0] + x[2]) + 0.1 * pyo.sin(x[0] + x[2]) + x[1] ** 2 <= 1 + r],
    "defined": lambda x, r: [x[2] == pyo.exp(x[0] + x[1]) / 3, x[0] + x[1] <= r],
}


def in_scipy(name, kind, size=1.0, **options):
    return iq.minimize(OBJECTIVES[kind](), **{"x0": START, "seed": 1} | SCIPY_SETS[name](size) | options)


def in_cvxpy(name, kind, size=1.0, **options):
    x = cp.Variable(3, value=START)
    constraints = CVXPY_SETS[name](x, size)
    if kind == "own":
        cost = WEIGHTS @ (cp.exp(2 * (x - TARGET)) + cp.exp(2 * (TARGET - x))) / 20
        return iq.solve(cp.Problem(cp.Minimize(cost), constraints), **options)
    return iq.solve(constraints, objective=OBJECTIVES[kind](), variables=x, seed=1, **options)


def with_kink(term, size=1.0, **options):
    x = cp.Variable(3, value=START)
    problem = cp.Problem(cp.Minimize(size * term(x - 0.4)), [x <= 1.8])
    return iq.solve(problem, objective=OBJECTIVES["hessian"](), **options)


def on_matrices(attribute, size=1.0, **options):
    matrix = cp.Variable((2, 2), value=np.array([[0.3, 0.1], [0.1, 0.4]]), **{attribute: True})
    cost = cp.sum(cp.exp(-3 * cp.multiply(np.array([[1, 2], [2, 0.5]]), matrix)))
    constraints = [cp.trace(matrix) <= size] + [matrix >> 0] * (attribute != "PSD")
    return iq.solve(cp.Problem(cp.Maximize(-cost), constraints), **options)


def in_pyomo(name, has_kink=False, size=1.0, **options):
    model = pyo.ConcreteModel()
    model.x, model.limits = (
        pyo.Var(range(3), bounds=(-3, 3), initialize=dict(enumerate(START))),
        pyo.ConstraintList(),
    )
    for constraint in PYOMO_SETS[name](model.x, size):
        model.limits.add(constraint)
    cost = sum(WEIGHTS[i] * pyo.cosh(2 * (model.x[i] - TARGET[i])) / 10 for i in range(3))
    model.cost = pyo.Objective(expr=cost + abs(model.x[0] - model.x[2]) if has_kink else cost)
    return iq.solve(model, assume_convex=name == "assumed", **options)


CASES = {
    **{f"scipy-{name}-hessian": partial(in_scipy, name, "hessian") for name in SCIPY_SETS},
    **{f"scipy-box-{kind}": partial(in_scipy, "box", kind) for kind in OBJECTIVES},
    **{f"scipy-budget-{kind}": partial(in_scipy, "budget", kind) for kind in ("values", "squares")},
    **{f"cvxpy-{name}-own": partial(in_cvxpy, name, "own") for name in CVXPY_SETS},
    **{f"cvxpy-p-norm-{kind}": partial(in_cvxpy, "p-norm", kind) for kind in OBJECTIVES},
    **{f"cvxpy-{name}": partial(on_matrices, name) for name in ("PSD", "symmetric")},
    "cvxpy-kink-one-norm": partial(with_kink, cp.norm1),
    "cvxpy-kink-two-norm": partial(with_kink, cp.norm2),
    "cvxpy-kink-huber": partial(with_kink, lambda v: cp.sum(cp.huber(v, 0.5))),
    **{f"pyomo-{name}": partial(in_pyomo, name, False) for name in PYOMO_SETS},
    "pyomo-kink": partial(in_pyomo, "rows", True),
}

RESULTS = {
    "bounds": partial(in_scipy, "box", "hessian"),
    "rows": partial(in_scipy, "rows", "hessian"),
    "ball": partial(in_scipy, "ball", "hessian"),
    "gradient": partial(in_scipy, "box", "gradient"),
    "matrix": partial(on_matrices, "PSD"),
    "large": lambda: iq.minimize(
        lambda x: np.cosh(x).sum(), np.ones(320), jac=np.sinh, hessp=lambda x, v: np.cosh(x) * v
    ),
    "fit": lambda: iq.least_squares(residuals, np.ones(3)),
    "bounded-fit": lambda: iq.least_squares(
        residuals, np.full(3, 0.5), bounds=(0, [5, 1, 5]), loss="soft_l1"
    ),
}


def store(archive):
    """Leaves out what the release does not have, or refuses."""
    lacking = suppress(AttributeError, TypeError, ValueError)
    with TemporaryDirectory() as folder, ZipFile(archive, "w", ZIP_DEFLATED) as stored:
        for name, case in CASES.items():
            with lacking:
                case(checkpoint=(path := Path(folder, name)), maxiter=STORED_ITERATIONS)
                stored.writestr(f"{name}.ckpt", path.read_bytes())
        for name, case in RESULTS.items():
            with lacking:
                stored.writestr(f"{name}.pickle", pickle.dumps(case()))


def stored(suffix):
    """The bytes of each file, by its release and its case."""
    files = {}
    for archive in sorted(Path(__file__).with_name("released").glob("*.zip")):
        with ZipFile(archive) as opened:
            names = (name for name in opened.namelist() if name.endswith(suffix))
            files |= {(archive.stem, name.removesuffix(suffix)): opened.read(name) for name in names}
    return files


if __name__ == "__main__":
    store(sys.argv[1])
