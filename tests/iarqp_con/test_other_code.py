"""Results in the hands of programs that were written for SciPy's."""

import copy
import json
import multiprocessing
import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize
from scipy.optimize import rosen, rosen_der

import iarqp_con as iq


def test_a_success_is_zero_and_still_its_word():
    status = iq.minimize(rosen, [0, 0], jac=rosen_der).status
    assert status == 0 and status in (0, 9) and not status and int(status) == 0 and status < 1
    assert status == "converged" and status in {"converged"} and status is iq.Status.CONVERGED
    assert pickle.loads(pickle.dumps(status)) is status and f"{status}" == "converged"


@pytest.mark.parametrize(
    ("options", "number"),
    [
        ({"maxiter": 2}, 1),
        ({"maxfev": 3}, 1),
        ({"callback": lambda x: next(iter(()))}, 99),
        ({"bounds": (0, 1), "constraints": optimize.LinearConstraint([1, 1], 3)}, 4),
    ],
)
def test_a_failure_is_not_zero(options, number):
    status = iq.minimize(rosen, [-1, 0], jac=rosen_der, **options).status
    assert status == number and status != 0 and status and status > 0


@pytest.mark.parametrize("value", [np.inf, np.nan])
@pytest.mark.parametrize("jac", [None, lambda x: 2 * x - 3 * np.sin(3 * x)])
def test_basinhopping_goes_on_after_a_hop_to_where_f_fails(value, jac):
    def fun(x):
        return x @ x + np.cos(3 * x).sum() if abs(x).max() < 1.5 else value

    local = {"method": iq.minimize, "jac": jac}
    result = optimize.basinhopping(fun, [0.5], niter=8, stepsize=9, minimizer_kwargs=local, seed=0)
    assert result.minimization_failures > 0
    grid = np.linspace(0, 1.5, 10**5)
    assert result.fun == pytest.approx(min(grid**2 + np.cos(3 * grid)))


@pytest.mark.parametrize("n", [2, 5])
def test_a_result_inside_scipys_prints_briefly(n):
    def printed(method):
        return str(optimize.basinhopping(rosen, np.zeros(n), 1, minimizer_kwargs={"method": method}, seed=0))

    ours = printed(iq.minimize)  # it has the fields of all of SciPy's methods, a line each
    assert len(ours) < 3 * len(printed("BFGS")) and "Translation" not in ours and "Iteration" not in ours


@pytest.mark.parametrize(
    "options",
    [{}, {"bounds": (0, 0.5), "starts": 2}, {"constraints": {"type": "ineq", "fun": lambda x: 1 - x @ x}}],
)
def test_a_result_goes_into_json(options):
    result = iq.minimize(rosen, [0, 0], jac=rosen_der, **options)
    read = json.loads(json.dumps(result, default=lambda item: item.tolist()))
    assert read["x"] == result.x.tolist() and read["status"] == "converged" and read["success"] is True
    assert read["certificate"][0]["upper"] == result.certificate[0].upper


@pytest.mark.parametrize(("n", "bend", "held"), [(101, 0, 0), (150, 0.5, 0), (120, 0.5, 10)])
def test_a_large_inverse_hessian_is_measured_when_it_is_used(n, bend, held):
    weights, calls = np.arange(1.0, n + 1), []
    hessian = 2 * np.diag(weights) + bend * np.sqrt(np.outer(weights, weights)) / n

    def jac(x):
        calls.append(1)
        return hessian @ (x - 1)

    bounds = [(None, 0)] * held + [(None, None)] * (n - held)
    result = iq.minimize(lambda x: (x - 1) @ hessian @ (x - 1) / 2, np.zeros(n), jac=jac, bounds=bounds)
    assert len(calls) == result.njev
    expected = np.pad(np.linalg.inv(hessian[held:, held:]), (held, 0))
    assert result.hess_inv.todense() == pytest.approx(expected, abs=1e-6)


def test_from_values_alone_it_is_withheld():
    assert iq.minimize(lambda x: np.arange(101) @ (x - 1) ** 2, np.zeros(101), maxiter=3).hess_inv is None


SETS = {
    "signs": (lambda x: [x >= 0], [1, 0, 2]),
    "ball": (lambda x: [cp.norm(x) <= 1.5], [0.5, -1, 1]),
    "logarithm": (lambda x: [cp.log(x[1]) >= 0, cp.sum(x) <= 10], [1, 1, 2]),
}


@pytest.mark.parametrize(("limits", "answer"), SETS.values(), ids=SETS)
def test_cvxpy_under_strict_errors_and_then_as_a_deep_copy(limits, answer):
    x = cp.Variable(3)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [1, -2, 2])), limits(x))
    with np.errstate(all="raise"):
        problem.solve(method="iarqp")
    twin = copy.deepcopy(problem)
    twin.variables()[0].value = np.ones(3)
    twin.solve(method="iarqp")
    assert np.array([x.value, twin.variables()[0].value]) == pytest.approx(np.array([answer] * 2), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "ending"),
    [
        ({"derivative_test": "first-order", "hsllib": "libhsl.so", "recalc_y": "yes"}, "optimal"),
        ({"obj_scaling_factor": 2, "tiny_step_tol": 0, "OF_ma28_pivtol": 0.1, "s_max": 9}, "optimal"),
        ({"OF_max_iter": 1}, "maxIterations"),
        ({"OF_max_iter": "2", "OF_mu_init": 0.1}, "maxIterations"),
        ({"OF_max_cpu_time": 1e-9}, "maxTimeLimit"),
    ],
)
def test_ipopts_options(options, ending):
    model = pyo.ConcreteModel()
    model.x = pyo.Var([0, 1], initialize=-1)
    model.cost = pyo.Objective(expr=100 * (model.x[1] - model.x[0] ** 2) ** 2 + (1 - model.x[0]) ** 2)
    assert pyo.SolverFactory("iarqp").solve(model, options=options).solver.termination_condition == ending


def valley(x):
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])


@pytest.mark.parametrize("kind", ["lazy", "listed", "processes"])
def test_workers_may_be_any_map(kind):
    batches = []
    with multiprocessing.get_context("fork").Pool(1) as pool:
        inner = {"lazy": map, "listed": lambda f, items: [f(item) for item in items], "processes": pool.map}

        def mapper(function, items):
            batches.append(len(items))
            return inner[kind](function, items)

        result = iq.least_squares(valley, [-1, 1], workers=mapper)
    assert result.success and result.x == pytest.approx([1, 1]) and max(batches) > 1
