"""Sets too large for dense algebra, judged by closed forms and by other solvers."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint
from scipy.sparse.linalg import spsolve

import iarqp_con as iq

SIDE = 45
N = SIDE * SIDE
LINE = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(SIDE, SIDE))
LAPLACIAN = sp.csr_array(sp.kronsum(LINE, LINE))
TILT = 0.3 * np.random.default_rng(0).standard_normal(N)
ROW_SUMS = sp.csr_array(sp.kron(sp.eye_array(SIDE), np.ones((1, SIDE))))


def well(tilt=TILT):
    return {
        "fun": lambda u: 0.5 * u @ (LAPLACIAN @ u) + np.sum((u * u - 1) ** 2) / 4 - tilt @ u,
        "jac": lambda u: LAPLACIAN @ u + u**3 - u - tilt,
        "hess": lambda u: LAPLACIAN + sp.diags_array(3 * u * u - 1),
    }


def steepest_gain(u, gradient, constraints):
    y = cp.Variable(len(u))
    return cp.Problem(cp.Maximize(gradient @ (u - y)), [*constraints(y), cp.norm(y - u) <= 1]).solve(
        cp.CLARABEL
    )


SETS = {
    "box": lambda y: [y >= -0.9, y <= 0.9],
    "equalities": lambda y: [y >= -0.9, y <= 0.9, ROW_SUMS @ y == 0],
    "inequalities": lambda y: [y >= -0.9, y <= 0.9, ROW_SUMS @ y <= -2],
    "ball": lambda y: [cp.norm(y) <= 20],
    "ball and rows": lambda y: [cp.norm(y) <= 20, ROW_SUMS @ y == 0],
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("name", SETS)
def test_a_sparse_problem_is_solved_and_proved(name):
    callbacks, y = well(), cp.Variable(N)
    result = iq.minimize(x0=np.zeros(N), constraints=SETS[name](y), **callbacks)
    assert (result.status, result.certified_order) == ("converged", 2), result.message
    assert steepest_gain(result.x, callbacks["jac"](result.x), SETS[name]) <= 1e-5


@pytest.mark.parametrize("given", ["hess", "hessp", "jac"])
def test_no_dense_matrix_is_formed(given):
    callbacks = well()
    hess = callbacks.pop("hess")
    extra = {
        "hess": {"hess": hess},
        "hessp": {"hessp": lambda u, v: LAPLACIAN @ v + (3 * u * u - 1) * v},
        "jac": {},
    }
    tracemalloc.start()
    result = iq.minimize(x0=np.zeros(N), bounds=Bounds(-0.9, 0.9), **callbacks, **extra[given])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert result.success and peak < 8 * N * N / 4
    assert np.abs(np.clip(result.x - callbacks["jac"](result.x), -0.9, 0.9) - result.x).max() <= 1e-6
    assert ("searched, not proved" in result.message) == (given == "hessp")


@pytest.mark.parametrize("matrix_free", [False, True])
def test_a_large_saddle_is_left(matrix_free):
    callbacks = well(np.zeros(N))
    if matrix_free:
        callbacks |= {"hess": None, "hessp": lambda u, v: LAPLACIAN @ v + (3 * u * u - 1) * v}
    result = iq.minimize(x0=np.zeros(N), bounds=Bounds(-0.9, 0.9), **callbacks)
    assert result.success and result.fun < 0.5 * N / 4


def test_a_stiff_problem_matches_a_direct_solve():
    n = 4000
    stiffness = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr") * n
    load = np.sin(np.arange(n) / 300) / n
    result = iq.minimize(
        lambda u: 0.5 * u @ (stiffness @ u) - load @ u,
        np.zeros(n),
        jac=lambda u: stiffness @ u - load,
        hess=lambda u: stiffness,
    )
    assert (result.status, result.certified_order) == ("converged", 2)
    assert result.x == pytest.approx(spsolve(stiffness, load), abs=1e-6)


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
def test_a_projection_onto_a_large_simplex(subsolver):
    target = np.random.default_rng(1).standard_normal(N)
    ranked = np.sort(target)[::-1]
    levels = (np.cumsum(ranked) - 1) / np.arange(1, N + 1)
    result = iq.minimize(
        lambda w: 0.5 * (w - target) @ (w - target),
        np.zeros(N),
        jac=lambda w: w - target,
        hess=lambda w: sp.eye_array(N),
        bounds=Bounds(0, np.inf),
        constraints=LinearConstraint(np.ones(N), 1, 1),
        subsolver=subsolver,
    )
    assert result.success, result.message
    assert result.x == pytest.approx(np.maximum(target - levels[ranked > levels][-1], 0), abs=1e-6)
