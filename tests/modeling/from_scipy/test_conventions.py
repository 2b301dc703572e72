"""SciPy's methods, options and callbacks; and the solver inside SciPy's global optimisers."""

import numpy as np
import pytest
import scipy.optimize as so
from scipy.optimize import LinearConstraint, rosen, rosen_der

import iarqp_con as iq

PROGRAMS = {
    "SLSQP": {"maxiter": 50, "ftol": 1e-9, "eps": 1e-8, "iprint": 1, "disp": False},
    "L-BFGS-B": {"maxcor": 20, "gtol": 0, "maxfun": np.inf, "maxls": 40},
    "tnc": {"eta": -1, "gtol": -1, "maxfun": None, "scale": [1, 1]},
    "trust-constr": {"xtol": 1e-12, "verbose": 0, "initial_tr_radius": 2},
    "Nelder-Mead": {"xatol": 1e-10, "fatol": 1e-10, "adaptive": True},
    "COBYLA": {"rhobeg": 0.5, "catol": 1e-8, "tol": 1e-7},
}


@pytest.mark.parametrize("method", PROGRAMS)
def test_a_program_runs_with_its_own_method_and_options(method, capsys):
    result = iq.minimize(rosen, [0.5, 0.5], (), method, rosen_der, options=PROGRAMS[method])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)
    assert capsys.readouterr().out == ""


def test_options_that_mean_something_here_take_effect():
    def run(**options):
        return so.minimize(rosen, [-1, 1], jac=rosen_der, method=iq.minimize, tol=1e-7, options=options)

    assert run(gtol=1e-3).certificate[0].threshold == 1e-3
    assert (run(maxfun=5).status, run(maxfun=5).nfev) == ("evaluation_limit", 5)
    assert iq.minimize(rosen, [-1, 1], maxiter=9, options={"maxiter": 2}).nit == 2


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"method": "SQP"}, ValueError, "method='SQP' is unknown.*SLSQP"),
        ({"options": [1]}, TypeError, "options is a list"),
        ({"options": {"maxcorr": 1}}, TypeError, "Did you mean 'maxcor'"),
    ],
)
def test_mistakes_are_named(given, error, message):
    with pytest.raises(error, match=message):
        iq.minimize(rosen, [0, 0], **given)


@pytest.mark.parametrize("method", [None, "trust-constr"])
def test_the_callback_of_trust_constr_stops_the_run(method):
    seen = []

    def callback(x, state):
        seen.append(rosen(x) - state.fun + state.constr_violation)
        assert state.optimality > 0 and state.njev > 0
        return state.niter == 3

    result = iq.minimize(rosen, [-1, 1], method=method, jac=rosen_der, callback=callback)
    assert (result.status, seen) == ("interrupted", [0, 0, 0])


@pytest.mark.exact_start
def test_return_all_gives_the_path():
    path = [np.array([-1.0, 1.0])]
    result = iq.minimize(rosen, path[0], jac=rosen_der, callback=path.append, options={"return_all": True})
    assert np.array_equal(result.allvecs, path)


def test_with_a_method_a_start_without_a_value_is_a_failure_and_no_error():
    result = iq.minimize(lambda x: np.nan, [1.0], method="SLSQP", options={"maxiter": 10.5})
    assert not result.success and np.isnan(result.fun) and "fails" in result.message and result.nfev > 0


def wells(x):
    return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - x[0]) ** 2


BOX, LOWEST = [(-2, 2)] * 2, np.roots([4, 0, -4, 0.3]).min()
LOCAL = {"method": iq.minimize, "bounds": BOX}
SEARCHES = {
    "evolution": lambda: so.differential_evolution(wells, BOX, polish=iq.minimize, maxiter=4, rng=0).x,
    "hopping": lambda: so.basinhopping(wells, [1, 1], 6, stepsize=2, minimizer_kwargs=LOCAL, rng=0).x,
    "annealing": lambda: so.dual_annealing(wells, BOX, maxiter=10, minimizer_kwargs=LOCAL, rng=0).x,
    "shgo": lambda: (
        so.shgo(wells, BOX, n=16, minimizer_kwargs={"method": iq.minimize}, options={"f_tol": 1}).x
    ),
    "brute": lambda: so.brute(wells, BOX, Ns=6, finish=iq.minimize),
}


@pytest.mark.parametrize("name", SEARCHES)
def test_it_is_the_local_solver_of_a_global_one(name):
    assert SEARCHES[name]() == pytest.approx([LOWEST] * 2, abs=1e-5)


def test_global_solvers_pass_on_their_constraints():
    row = LinearConstraint([1, 1], lb=2.5)
    truth = so.minimize(wells, [1, 1], constraints=row, tol=1e-14).x
    evolved = so.differential_evolution(wells, BOX, constraints=row, polish=iq.minimize, maxiter=4, rng=0)
    sampled = so.shgo(wells, BOX, constraints=row, minimizer_kwargs={"method": iq.minimize})
    assert evolved.x == pytest.approx(truth, abs=1e-5) and sampled.x == pytest.approx(truth, abs=1e-5)
