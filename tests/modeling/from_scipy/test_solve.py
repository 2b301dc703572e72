"""SciPy-style calls solved end to end, directly and through ``scipy.optimize.minimize``."""

import gc
from functools import partial

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.sparse as sp
from scipy.optimize import SR1, Bounds, LinearConstraint, NonlinearConstraint, dual_annealing, minimize, rosen

import iarqp_con as iq
from iarqp_con.modeling.expressions.graph import Node
from iarqp_con.modeling.from_scipy.tracing.terms import Term

ROW = np.array([[1.0, 2, 2]])
through_scipy = partial(minimize, method=iq.minimize)
either_way = pytest.mark.parametrize("solve", [iq.minimize, through_scipy], ids=["direct", "through SciPy"])


def value(x, scale=1.0):
    """With the constraints of ``hs36``, the least value is -3300, at (20, 11, 15)."""
    return -scale * x[0] * x[1] * x[2]


def gradient(x, scale=1.0):
    return -scale * np.array([x[1] * x[2], x[0] * x[2], x[0] * x[1]])


def hessian(x, scale=1.0):
    return -scale * np.array([[0, x[2], x[1]], [x[2], 0, x[0]], [x[1], x[0], 0]])


def hs36(solve=iq.minimize, **changes):
    problem = {"fun": value, "x0": np.full(3, 10.0), "jac": gradient, "hess": hessian}
    problem |= {"bounds": Bounds(0.0, [20.0, 11, 42]), "constraints": [LinearConstraint(ROW, -np.inf, 72)]}
    return solve(**problem | changes)


@either_way
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"hess": None, "hessp": lambda x, v, scale: hessian(x, scale) @ v},
        {"hess": lambda x, scale: sp.coo_matrix(hessian(x, scale))},
        {"hess": SR1()},
        {"jac": "3-point", "hess": None, "tol": 1e-3},
        {"bounds": [(0, 20), (0, 11), (0, None)], "constraints": LinearConstraint(sp.csc_array(ROW), ub=72)},
    ],
)
def test_each_way_to_state_a_problem(solve, changes):
    result = hs36(solve, args=(2.0,), **changes)
    assert result.success
    assert (result.fun, *result.x) == pytest.approx((-6600, 20, 11, 15))


@either_way
def test_a_function_that_returns_its_gradient_is_counted_truly(solve):
    calls = []

    def both(x):
        calls.append(x.copy())
        return value(x), gradient(x)

    result = hs36(solve, fun=both, jac=True, x0=[50, -3, 50])
    assert (result.fun, result.nfev) == (pytest.approx(-3300), len(calls))
    assert all((x >= 0).all() and (x <= [20, 11, 42]).all() and ROW @ x <= 72 for x in calls)


@either_way
def test_an_objective_object_as_fun(solve):
    assert hs36(solve, fun=iq.Function(value, gradient), jac=None, hess=None).fun == pytest.approx(-3300)


def test_tol_options_and_both_kinds_of_callback_arrive_through_scipy():
    points, results = [], []
    result = hs36(through_scipy, tol=1e-3, callback=lambda xk: points.append(xk.copy()))
    assert result.certificate[0].threshold == 1e-3
    assert points[-1] == pytest.approx(result.x)
    hs36(through_scipy, callback=lambda intermediate_result: results.append(intermediate_result))
    assert results[-1].fun == pytest.approx(value(results[-1].x))
    assert hs36(through_scipy, options={"maxiter": 0}).x.tolist() == [10, 10, 10]


@pytest.mark.parametrize(
    "changes",
    [
        {"x0": [10, 10, 10]},
        {"x0": (10, 10, 10)},
        {"x0": np.full((3, 1), 10)},
        {"x0": np.full(3, 10, np.float32)},
        {"x0": pd.Series([10, 10, 10], list("abc"))},
        {"bounds": pd.DataFrame({"lower": [0, 0, 0], "upper": [20, 11, 42]})},
        {"bounds": np.float32([[0, 20], [0, 11], [0, 42]])},
        {"constraints": (LinearConstraint(pd.DataFrame([[1, 2, 2]]), ub=pd.Series([72])),)},
        {"constraints": LinearConstraint(sp.lil_matrix(ROW.astype(int)), ub=72)},
        {"fun": lambda x: np.array([value(x)])},
        {"jac": lambda x: gradient(x)[:, None]},
        {"jac": lambda x: pd.Series(gradient(x))},
        {"jac": lambda x: tuple(gradient(x)), "hess": lambda x: hessian(x).tolist()},
        {"hess": lambda x: pd.DataFrame(hessian(x))},
        {"hess": lambda x: sp.dok_array(hessian(x))},
    ],
)
def test_input_as_people_give_it_changes_nothing(changes):
    clean, result = hs36(), hs36(**changes)
    assert (result.status, result.nfev, result.x.shape) == (clean.status, clean.nfev, (3,))
    assert result.x == pytest.approx(clean.x, rel=1e-12)


@either_way
def test_a_constraint_as_a_function(solve):
    result = hs36(solve, constraints=NonlinearConstraint(lambda x: x @ [1, 2, 2], 0, 72))
    assert result.success and result.fun == pytest.approx(-3300)


def test_an_empty_set_names_its_rows():
    result = hs36(constraints=[LinearConstraint([[1, -1, 0], [1, 1, 0]], [-50, 32], 50)])
    assert (result.status, result.nfev) == ("infeasible", 0)
    assert all(name in result.message for name in ("row 1 of constraints[0]", "upper bound of x[1]"))
    assert "row 0" not in result.message


@either_way
@pytest.mark.parametrize("order", [1, 2, 4])
def test_cvxpy_constraints_join_bounds_and_rows(solve, order):
    x = cp.Variable(3)
    constraints = [cp.norm(x, order) <= 3, LinearConstraint([1, -1, 0], 0, 0)]
    result = hs36(solve, bounds=[(0, None), (0, None), (0, 0.5)], constraints=constraints, x0=[1, 1, 0.2])
    side = ((3**order - 0.5**order) / 2) ** (1 / order)
    assert result.success
    assert result.x == pytest.approx([side, side, 0.5], abs=1e-5)
    assert x.value is None


@pytest.mark.parametrize("shape", [(4,), (2, 2)])
def test_a_matrix_variable_is_flattened_by_rows(shape):
    target = np.array([1.0, 2, 3, 4]).reshape(shape)
    general, symmetric = cp.Variable((2, 2)), cp.Variable((2, 2), symmetric=True)
    bounds = [(None, None)] * 3 + [(None, 3.5)]
    for variable, expected in [(general, [1, 0, 3, 3.5]), (symmetric, [1, 0, 0, 3.5])]:
        result = iq.minimize(
            lambda x: ((x - target) ** 2).sum(),
            np.zeros(shape),
            jac=lambda x: 2 * (x - target),
            bounds=bounds,
            constraints=variable[0, 1] <= 0,
        )
        assert result.x == pytest.approx(np.reshape(expected, shape), abs=1e-6)


@pytest.mark.parametrize("constraints", [[cp.Variable(2) >= 0], [cp.Variable(3) >= cp.Variable()]])
def test_cvxpy_constraints_need_one_variable_of_the_right_size(constraints):
    with pytest.raises(iq.ModelError, match=r"one real variable of x0's size, 3.*iq\.solve"):
        hs36(constraints=constraints)


def test_cvxpy_constraints_keep_their_places_among_linear_ones():
    constraints = [LinearConstraint([1, 1], lb=5), cp.norm(cp.Variable(2)) <= 1]
    message = iq.minimize(np.sum, [0, 0], constraints=constraints).message
    assert "constraints[0]; constraints[1]: " in message


def test_one_pair_of_bounds_may_be_arrays_without_axes():
    assert iq.minimize(np.sum, [5, 5, 5], bounds=(np.array(1.0), np.array(9.0))).x.tolist() == [1, 1, 1]


def test_scipy_s_own_drivers_and_its_disp_option(capsys):
    local = {"method": iq.minimize, "bounds": [(0, 2)] * 2, "options": {"disp": True}}
    found = dual_annealing(rosen, local["bounds"], maxiter=2, rng=0, minimizer_kwargs=local)
    assert found.x == pytest.approx([1, 1], abs=1e-4)
    assert "sigma" in capsys.readouterr().out


def test_no_symbol_survives_a_solve():
    def count():
        gc.collect()
        return sum(isinstance(item, Term | Node) for item in gc.get_objects())

    before, budget = count(), {"type": "ineq", "fun": lambda x: 1 - x.sum()}
    for _ in range(5):
        result = iq.minimize(
            lambda x: ((x - 1) @ (x - 1), 2 * (x - 1)), np.zeros(2000), jac=True, constraints=budget
        )
        assert result.x == pytest.approx(np.full(2000, 1 / 2000), rel=1e-4)
    assert count() <= before


@pytest.mark.parametrize(
    "constraint",
    [
        LinearConstraint(np.ones((2, 3)), ub=[1, 2]),
        {"type": "eq", "fun": lambda x: x.sum() - 1},
        {"type": "ineq", "fun": lambda x: 1 - x @ x},
        {"type": "ineq", "fun": lambda x: 1 - np.linalg.norm(x - 0.1)},
        {"type": "ineq", "fun": lambda x: 1 - x @ (np.eye(3) + 1) @ x - x[0]},
        {"type": "ineq", "fun": lambda x: [3 - np.exp(x).sum(), 1 - abs(x).sum()]},
    ],
)
def test_a_small_set_is_read_without_a_sparse_matrix(monkeypatch, constraint):
    for name in ("csr_array", "csc_array", "coo_array"):
        monkeypatch.setattr(scipy.sparse, name, None)
    found = iq.prepare(np.sum, np.zeros(3), bounds=(-1, 1), constraints=constraint).translation().set
    matrices = [found.rows, *(block.factor for block in found.curved), *(cone.matrix for cone in found.cones)]
    assert all(isinstance(matrix, np.ndarray) for matrix in matrices)
    assert sum(map(len, matrices))
