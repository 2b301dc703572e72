"""Pictures show the run, and keep the feasibility promise."""

import pickle

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from run_cases import Log, himmelblau, himmelblau_gradient, run

import iarqp_con as iq

SETS = {
    "ball": (lambda x: [cp.norm(x) <= 2], lambda x: x @ x <= 4),
    "diamond": (lambda x: [cp.norm1(x) <= 2], lambda x: np.abs(x).sum() <= 2),
    "quadrant": (lambda x: [x >= 0], lambda x: x.min() >= 0),
}


@pytest.fixture(autouse=True)
def off_screen():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def panels(figure):
    return {axes.get_title().split()[0]: axes for axes in figure.axes}


def solve(constraints, log):
    fun = log("fun", himmelblau)
    return iq.minimize(fun, [0.5, 0.5], jac=himmelblau_gradient, constraints=constraints(cp.Variable(2)))


@pytest.mark.parametrize("name", SETS)
def test_contours_stay_in_the_set_and_out_of_the_counts(name):
    log, (constraints, holds) = Log(), SETS[name]
    result = solve(constraints, log)
    counted = log.calls["fun"]
    path = panels(result.plot())["path"]
    assert result.nfev == counted < log.calls["fun"] - 1000 and all(map(holds, log.points))
    assert path.collections and np.array_equal(path.lines[0].get_xydata()[-1], result.x)


def test_nothing_is_evaluated_without_contours_or_on_a_line():
    log = Log()
    flat, round_ = solve(lambda x: [cp.sum(x) == 1], log), solve(SETS["ball"][0], log)
    calls = log.calls["fun"]
    flat.plot()
    outline = panels(round_.plot(contours=False))["path"].patches[0].get_xy()
    assert log.calls["fun"] == calls and np.linalg.norm(outline, axis=1) == pytest.approx(2)


def test_a_result_with_a_local_function_pickles_and_still_plots():
    result = solve(SETS["ball"][0], Log())
    copy = pickle.loads(pickle.dumps(result))
    assert str(copy) == str(result) and not panels(copy.plot())["path"].patches


@pytest.mark.parametrize("maxiter", [0, 5])
def test_the_series_are_the_historys(maxiter):
    result = run("inexact", maxiter=maxiter)
    figure = result.plot()
    figure.canvas.draw()
    drawn = panels(figure)
    assert list(drawn["regularisation"].lines[0].get_ydata()) == [one.sigma for one in result.history]
    assert "path" not in drawn and (len(drawn["accuracy"].lines) == 3 if maxiter else "accuracy" not in drawn)


def test_an_exact_objective_has_no_empty_panel():
    drawn = panels(run("hessian").plot())
    assert len(drawn) == 3 and all(axes.lines for axes in drawn.values())
