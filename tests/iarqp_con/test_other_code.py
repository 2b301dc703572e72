"""Results in the hands of programs that were written for SciPy's."""

import json
import pickle

import numpy as np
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
