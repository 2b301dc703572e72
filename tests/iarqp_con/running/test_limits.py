"""Each way to cut a run short gives the best feasible point, and a true status."""

import signal
import time
from concurrent.futures import ThreadPoolExecutor
from threading import Event

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.optimize
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL
from run_cases import EXACT, KINDS, START, Log, raising, run
from scipy.optimize import rosen, rosen_der, rosen_hess

import iarqp_con as iq
from iarqp_con.running import solver
from iarqp_con.subproblems.steps import ipopt_backend


def assert_is_best(result, status):
    assert result.status == status and not result.success
    assert np.abs(result.x).max() <= 2 and result.fun == rosen(result.x)
    seen = [value for record in result.history for value in (record.fun, record.trial_fun)]
    assert result.fun <= np.nanmin([np.inf, *seen])
    assert len(result.history) == result.nit


@pytest.fixture
def ctrl_c():
    """A job that a shell starts in the background ignores the signal."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.fixture
def clock(monkeypatch):
    """Lets a test move the solver's time on, by adding to the list."""
    jumps = []
    for module in ("objectives.oracle", "objectives.parallel.workers", "subproblems.geometry.membership"):
        monkeypatch.setattr(f"iarqp_con.{module}.monotonic", lambda: time.monotonic() + sum(jumps))
    return jumps


@pytest.mark.parametrize("kind", EXACT)
@pytest.mark.parametrize("maxiter", [0, 1, 6])
def test_maxiter(kind, maxiter):
    result = run(kind, maxiter=maxiter)
    assert_is_best(result, "iteration_limit")
    assert result.nit == maxiter


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("workers", [0, 2])
def test_maxfev_is_never_passed(kind, workers):
    for maxfev in (1, 2, 3, 7, 12):
        log = Log()
        with ThreadPoolExecutor(2) as pool:
            result = run(kind, log, maxfev=maxfev, executor=pool if workers else None)
        assert result.nfev == log.calls["fun"] <= maxfev and result.status == "evaluation_limit"
        if kind in EXACT:
            assert_is_best(result, "evaluation_limit")


def test_a_limit_that_is_just_enough_is_no_failure():
    free = run("hessian")
    assert run("hessian", maxiter=free.nit).success and run("hessian", maxfev=free.nfev).success


@pytest.mark.parametrize("kind", KINDS)
def test_time_limit(kind, clock):
    log = Log(lambda *call: call == ("fun", 6) and clock.append(1e4))
    result = run(kind, log, max_time=1e3)
    assert result.status == "time_limit" and result.nfev == log.calls["fun"] <= 7
    if kind in EXACT:
        assert_is_best(result, "time_limit")


def test_no_time_at_all_gives_the_projected_start():
    result = run("hessian", start=(3, 0, 0), max_time=0)
    assert_is_best(result, "time_limit")
    assert result.x.tolist() == [2, 0, 0]


def test_time_limit_withdraws_probes_from_an_executor(clock):
    release = Event()

    def hook(name, number):
        if number > 1:
            release.wait(60)

    class Pool(ThreadPoolExecutor):
        def submit(self, *call):
            clock.append(1e4)
            return super().submit(*call)

    log = Log(hook)
    with Pool(1) as pool:
        result = run("values", log, start=np.zeros(40), max_time=1e3, executor=pool)
        release.set()
    assert result.status == "time_limit" and result.nfev == log.calls["fun"] <= 2


def test_time_limit_stops_ipopt_within_its_solve(clock, monkeypatch):
    rounds, intermediate = [], ipopt_backend._Programme.intermediate

    def late(self, *progress):
        rounds.append(clock.append(1e4))
        return intermediate(self, *progress)

    monkeypatch.setattr(ipopt_backend._Programme, "intermediate", late)
    assert_is_best(run("hessian", subsolver="ipopt", max_time=1e3), "time_limit")
    assert len(rounds) == 1


def test_clarabel_is_told_the_time_that_is_left(monkeypatch):
    limits, solve = [], CLARABEL.solve_via_data

    def watched(self, data, warm, verbose, options):
        limits.append(options["time_limit"])
        return solve(self, data, warm, verbose, options)

    monkeypatch.setattr(CLARABEL, "solve_via_data", watched)
    run("hessian", subsolver="cvxpy", max_time=1e3, maxiter=2)
    assert limits and max(limits) < 1e3


def test_no_time_to_find_a_point_is_no_proof_of_emptiness():
    x = cp.Variable(3, value=[5.0, 5.0, 5.0])
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [cp.sum(cp.exp(x)) <= 3, x >= -1])
    assert iq.solve(problem, max_time=0).status == "time_limit"
    x.value = [5.0, 5.0, 5.0]
    with pytest.warns(UserWarning, match="max_time"):
        problem.solve(method="iarqp", max_time=0)
    assert problem.status == cp.USER_LIMIT


@pytest.mark.parametrize(("kind", "name"), [("hessian", "fun"), ("hessian", "jac"), ("products", "hess")])
def test_interrupt_in_the_objective(kind, name):
    assert_is_best(run(kind, Log(raising(KeyboardInterrupt, name, 5))), "interrupted")


@pytest.mark.exact_start
def test_interrupt_at_the_first_value():
    result = run("hessian", Log(raising(KeyboardInterrupt, "fun", 1)))
    assert result.status == "interrupted" and np.isnan(result.fun) and tuple(result.x) == START


@pytest.mark.parametrize(
    "method", ["objective", "gradient", "constraints", "jacobian", "hessian", "intermediate"]
)
def test_interrupt_on_entering_a_callback_of_ipopt(method, monkeypatch, ctrl_c):
    """A signal that comes while Ipopt computes is raised there, before any ``try`` of the callback."""
    original, log, sent = getattr(ipopt_backend._Programme, method), Log(), []

    def interrupted(self, *arguments):
        if log.calls["fun"] >= 3 and not sent:
            sent.append(log.calls["fun"])
            signal.raise_signal(signal.SIGINT)
        return original(self, *arguments)

    monkeypatch.setattr(ipopt_backend._Programme, method, interrupted)
    result = run("hessian", log, subsolver="ipopt")
    assert_is_best(result, "interrupted")
    assert [result.nfev] == sent


def test_interrupt_in_clarabel(monkeypatch, ctrl_c):
    solve, log = CLARABEL.solve_via_data, Log()

    def interrupted(*arguments):
        if log.calls["fun"] >= 3:
            signal.raise_signal(signal.SIGINT)
        return solve(*arguments)

    monkeypatch.setattr(CLARABEL, "solve_via_data", interrupted)
    assert_is_best(run("hessian", log, subsolver="cvxpy"), "interrupted")


@pytest.mark.parametrize("stage", ["completed", "read_solution"])
def test_interrupt_while_finishing_keeps_the_answer(stage, monkeypatch):
    original = getattr(solver, stage)

    def once(*arguments):
        monkeypatch.setattr(solver, stage, original)
        raise KeyboardInterrupt

    monkeypatch.setattr(solver, stage, once)
    result = run("hessian")
    assert result.success and result.x == pytest.approx(1, abs=1e-5)


def test_callback_in_each_of_scipys_styles():
    points, reports = [], []

    def report(intermediate_result):
        reports.append(intermediate_result)

    result = run("hessian", callback=points.append)
    scipy.optimize.minimize(
        rosen,
        START,
        method=iq.minimize,
        jac=rosen_der,
        hess=rosen_hess,
        bounds=[(-2, 2)] * 3,
        callback=report,
    )
    assert len(points) == result.nit and np.array_equal(points[-1], result.x)
    assert np.array_equal(points, [one.x for one in reports])
    assert [one.fun for one in reports] == [rosen(x) for x in points]
    assert [one.nit for one in reports] == list(range(1, result.nit + 1))


def test_callback_may_overwrite_its_argument():
    assert np.array_equal(run("hessian", callback=lambda x: x.fill(9)).x, run("hessian").x)


def test_callback_stops_a_maximisation_and_the_model_gets_the_point():
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(0, 9), initialize=6.0)
    model.gain = pyo.Objective(expr=5 - (model.x - 1) ** 4, sense=pyo.maximize)
    seen = []

    def stop(intermediate_result):
        seen.append(intermediate_result.fun)
        if len(seen) == 2:
            raise StopIteration

    result = iq.solve(model, callback=stop)
    assert (result.status, result.nit) == ("interrupted", 2)
    assert result.fun == seen[-1] == pytest.approx(pyo.value(model.gain))
