"""A run that is cut short goes on from its file, and a file that does not fit is left alone."""

import shutil
import signal
import subprocess
import sys
from pathlib import Path

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from run_cases import KINDS, START, Log, raising, run
from scipy.optimize import LinearConstraint, rosen, rosen_der

import iarqp_con as iq
from iarqp_con.running import checkpoint, checkpoint_file

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint_file.os, "fsync", lambda descriptor: None)  # no test cuts the power
    return tmp_path / "run.ckpt"


def dearest_iteration(result):
    return np.diff([0, *(record.nfev for record in result.history), result.nfev]).max()


@pytest.mark.parametrize("kind", KINDS)
def test_an_iteration_resumes_to_the_same_answer(kind, path, tmp_path):
    saved, call = [], {"start": (0.98, 0.97, 0.93), "checkpoint": path, "maxiter": 25}
    whole = run(kind, **call, callback=lambda x: saved.append(path.read_bytes()))
    assert len(saved) == whole.nit and [*tmp_path.iterdir()] == [path]
    for done in {1, whole.nit // 2, whole.nit - 1, whole.nit}:
        path.write_bytes(saved[done - 1])
        log = Log()
        resumed = run(kind, log, **call)
        assert np.array_equal(resumed.x, whole.x) and (resumed.status, resumed.nit) == (
            whole.status,
            whole.nit,
        )
        assert resumed.nfev == whole.history[done - 1].nfev + log.calls["fun"]
        assert resumed.nfev - whole.nfev <= (1 if kind != "sum" else 9)
        assert np.array_equal([one.x for one in resumed.history], [one.x for one in whole.history])


def test_limited_memory_and_a_models_own_objective_resume(path):
    def solve(**options):
        x = cp.Variable(310, value=np.linspace(0, 1, 310))
        objective = iq.Function(rosen, rosen_der)
        return iq.solve(cp.Problem(cp.Minimize(cp.sum(x**4)), [x >= 0]), objective=objective, **options)

    solve(maxiter=3, checkpoint=path)
    assert np.array_equal(solve(maxiter=6, checkpoint=path).x, solve(maxiter=6).x)


@pytest.mark.exact_start
def test_sigkill(path):
    script = (
        f"import os, sys; sys.path[:0] = {[str(HERE.parents[1]), str(HERE.parents[2])]!r}\n"
        "from run_cases import Log, run\n"
        "run('values', Log(lambda _, call: call == 60 and os.kill(os.getpid(), 9)), checkpoint=sys.argv[1])"
    )
    assert subprocess.run([sys.executable, "-c", script, path]).returncode == -signal.SIGKILL
    log, whole = Log(), run("values")
    assert np.array_equal(run("values", log, checkpoint=path).x, whole.x)
    assert 60 + log.calls["fun"] <= whole.nfev + dearest_iteration(whole) + 1 < 60 + whole.nfev


def test_a_failed_save_keeps_the_one_before(path, monkeypatch):
    def full(descriptor):
        raise OSError("the disk is full")

    def fill(x):
        monkeypatch.setattr(checkpoint_file.os, "fsync", full)

    with pytest.raises(OSError, match="full") as caught:
        run("hessian", checkpoint=path, callback=fill)
    monkeypatch.undo()
    assert caught.value.partial_result.nit == 2
    assert run("hessian", checkpoint=path, maxiter=1).nit == 1


@pytest.mark.parametrize("limit", [{"maxiter": 4}, {"maxfev": 30}])
def test_a_raised_limit_continues_and_the_counts_add_up(limit, path):
    log = Log()
    first, again = (run("values", log, checkpoint=path, **limit) for _ in range(2))
    assert not first.success and again.status == first.status and again.nit == first.nit
    last = run("values", log, checkpoint=path)
    assert last.success and last.nfev == log.calls["fun"] and last.x == pytest.approx(1, abs=1e-4)


def test_an_exception_loses_nothing(path):
    with pytest.raises(KeyError):
        run("gradient", Log(raising(KeyError(), "jac", 9)), checkpoint=path)
    assert np.array_equal(run("gradient", checkpoint=path).x, run("gradient").x)


def test_other_derivatives_or_another_degree_go_on_from_the_saved_point(path):
    first = run("values", checkpoint=path, maxiter=5, p=1)
    result = run("hessian", checkpoint=path)
    assert result.certified_order == 2 and np.array_equal(result.history[5].x, first.x)


def matrix_model():
    matrix = cp.Variable((2, 2), symmetric=True, value=np.array([[0.3, 0.1], [0.1, 0.4]]))
    cost = cp.sum((matrix - np.array([[0.5, 0.2], [0.2, 0.1]])) ** 4)
    return cp.Problem(cp.Minimize(cost), [matrix >> 0, cp.trace(matrix) <= 1])


def pyomo_model():
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=-1.0), pyo.Var()
    model.ball = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1.5)
    model.cost = pyo.Objective(expr=-100 * (model.y - model.x**2) ** 2 - (1 - model.x) ** 2, sense=-1)
    return model


@pytest.mark.parametrize("build", [matrix_model, pyomo_model])
def test_a_model_resumes_from_its_answer_or_from_its_first_start(build, path):
    model, whole = build(), iq.solve(build(), maxiter=5)
    iq.solve(model, checkpoint=path, maxiter=2)
    assert iq.solve(model, checkpoint=path, maxiter=3).nit == 3
    assert iq.solve(build(), checkpoint=path, maxiter=5).x == pytest.approx(whole.x, abs=1e-9)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"x0": (*START, 0)}, "number of variables"),
        ({"x0": (0, 0, 0)}, "start"),
        ({"bounds": (-2, 3)}, "set"),
        ({"constraints": LinearConstraint([1, 1, 1], ub=9)}, "set"),
        ({"fun": lambda x: 1.001 * rosen(x)}, "objective differs"),
        ({"fun": KINDS["sum"](Log())}, "kind"),
    ],
)
def test_another_problem(change, reason, path):
    run("values", checkpoint=path, maxiter=3)
    before = path.read_bytes()
    with pytest.raises(ValueError, match=f"another problem.*{reason}"):
        iq.minimize(**{"fun": rosen, "x0": START, "bounds": (-2, 2), "checkpoint": path} | change)
    assert path.read_bytes() == before


def test_another_sum(path):
    run("sum", checkpoint=path, maxiter=2)
    with pytest.raises(ValueError, match="objective differs"):
        run("sum", lambda name, function: lambda *given: 1.01 * function(*given), checkpoint=path)


def test_damaged_and_newer_files(path):
    run("hessian", checkpoint=path, maxiter=2)
    good = path.read_bytes()
    cases = [(good[:cut], "damaged") for cut in (0, 20, good.index(b"\n") + 1, len(good) // 2, -1)]
    cases += [(good[:i] + bytes([good[i] ^ 1]) + good[i + 1 :], "damaged") for i in range(0, len(good), 97)]
    cases += [(b"[1]\n", "damaged"), (good.replace(b'"version":3', b'"version":4'), "newer")]
    for contents, reason in cases:
        path.write_bytes(contents)
        with pytest.raises(ValueError, match=reason):
            run("hessian", Log(raising(AssertionError, "fun", 1)), checkpoint=path)
        assert path.read_bytes() == contents


def test_a_path_that_cannot_be_written_is_refused_before_any_call(tmp_path):
    for path in (tmp_path / "missing" / "run.ckpt", tmp_path):
        with pytest.raises(ValueError, match="checkpoint"):
            run("hessian", Log(raising(AssertionError, "fun", 1)), checkpoint=path)


def test_version_1(path):
    shutil.copy(HERE / "version_1.ckpt", path)
    log = Log()
    result = run("gradient", log, checkpoint=path)
    assert result.success and np.array_equal(log.points[0], result.history[5].x)
    assert tuple(result.history[0].x) == START


def test_fields_that_came_or_went_are_tolerated(path):
    run("hessian", checkpoint=path, maxiter=2)
    body = path.read_bytes().partition(b"\n")[2]
    checkpoint_file.write(path, body.replace(b'"idle"', b'"gone"').replace(b'"solver"', b'"former"'))
    assert run("hessian", checkpoint=path).success


def test_only_the_latest_points_are_saved(path, monkeypatch):
    monkeypatch.setattr(checkpoint, "POINT_BYTES", 150)
    run("hessian", checkpoint=path, maxiter=6)
    history = run("hessian", checkpoint=path, maxiter=6).history
    assert [record.x is None for record in history] == [True] * 4 + [False] * 2
