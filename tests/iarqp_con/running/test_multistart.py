"""Several starts find the minimisers that one misses, and account for every call."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest
from distributed import Client
from objective_sets import SHAPES
from run_cases import HIMMELBLAU_MINIMISERS, Log, himmelblau, himmelblau_gradient, raising
from scipy.spatial.distance import cdist, pdist

import iarqp_con as iq


def search(log=None, **options):
    fun = himmelblau if log is None else log("fun", himmelblau)
    return iq.minimize(fun, [0, 0], jac=himmelblau_gradient, **{"bounds": (-5, 5), "starts": 10} | options)


def wells():
    x = cp.Variable(2)
    return cp.Problem(cp.Maximize(x[0] ** 2 - x[0] ** 4 + 0.1 * x[0] - cp.abs(x[1] - 0.5) - 2 * cp.abs(x[1])))


@pytest.fixture(params=[None, "threads"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield request.param and pool


def test_finds_each_minimiser_once_and_counts_every_call(executor):
    log = Log()
    result = search(log, executor=executor)
    found = [other.x for other in result.minimisers]
    assert result.success and len(found) == 4 and cdist(HIMMELBLAU_MINIMISERS, found).min(axis=1).max() < 1e-4
    assert result.fun == min(other.fun for other in result.minimisers) and result.nfev == log.calls["fun"]
    assert any(not point.any() for point in log.points)


@pytest.mark.parametrize("kind", ["processes", "dask"])
def test_other_processes_give_the_same(kind):
    settings = {"n_workers": 1, "dashboard_address": None, "processes": False}
    with Client(**settings) if kind == "dask" else ProcessPoolExecutor(1, get_context("spawn")) as pool:
        spread, model = search(executor=pool), iq.solve(wells(), starts=3, executor=pool)
        with pytest.raises(ZeroDivisionError) as caught:
            iq.minimize(lambda x: 1 / float(x[0] < 0.5), [0], bounds=(0, 1), starts=3, executor=pool)
    assert caught.value.partial_result.fun == 1
    alone = search()
    assert np.array_equal(spread.x, alone.x) and spread.nfev == alone.nfev
    peak = np.linspace(0, 1, 10001)
    assert model.fun == pytest.approx((peak**2 - peak**4 + 0.1 * peak).max() - 0.5, abs=1e-6)


@pytest.mark.parametrize("name", ["box", "simplex", "ball", "one-norm", "semidefinite"])
def test_starts_are_feasible_and_apart(name):
    shape, log = SHAPES[name], Log()
    flat = iq.Function(lambda x: 0.0, log("jac", np.zeros_like), lambda x: np.zeros((3, 3)))
    iq.minimize(flat, shape.corner, constraints=shape.written(), starts=5, maxiter=0)
    assert len(log.points) == 5 and all(map(shape.holds, log.points)) and pdist(log.points).min() > 0.2


@pytest.mark.parametrize("maxfev", [3, 25])
def test_maxfev_is_for_all_the_runs_together(maxfev, executor):
    log = Log()
    result = search(log, maxfev=maxfev, executor=executor)
    assert result.status == "evaluation_limit" and result.nfev == log.calls["fun"] <= maxfev


def test_no_time_leaves_the_users_start(executor):
    result = search(max_time=0, executor=executor)
    assert (result.status, result.nfev, result.fun) == ("time_limit", 1, 170)


def test_an_interrupt_or_an_exception_keeps_what_was_found(executor):
    result = search(Log(raising(KeyboardInterrupt, "fun", 60)), executor=executor)
    assert result.status == "interrupted" and result.minimisers
    error = StopIteration("mine")
    log = Log(raising(error, "fun", 60))
    with pytest.raises(StopIteration) as caught:
        search(log, executor=executor)
    assert caught.value is error and error.partial_result.minimisers
    assert error.partial_result.nfev == log.calls["fun"]


def test_starts_that_fail_are_an_error_only_if_all_do():
    result = iq.minimize(lambda x: (x[0] - 9) ** 2 if x[0] > 7 else np.nan, [0], bounds=(0, 10), starts=4)
    assert result.success and "failed" in result.message
    with pytest.raises(iq.ModelError, match="start"):
        iq.minimize(lambda x: np.nan, [0], bounds=(0, 1), starts=2)


def test_an_empty_set():
    x = cp.Variable(2)
    assert iq.solve([x >= 1, cp.sum(x) <= 1], objective=himmelblau, starts=3).status == "infeasible"


@pytest.mark.parametrize(("unit", "size"), [(1e-6, 1.0), (1e-12, 1e-6), (1e6, 1e9)])
@pytest.mark.parametrize("width", [2.0, 1e4, np.inf])
def test_minimisers_are_counted_alike_in_any_units(unit, size, width):
    def count(fun):
        box = -width * unit, width * unit
        result = iq.minimize(lambda x: size * fun(x / unit), [0.3 * unit, 0.4 * unit], bounds=box, starts=6)
        return len(result.minimisers)

    assert count(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2) == 2
    assert count(lambda x: x[0] ** 4 + x[1] ** 2 + 1) == 1
