"""A search that is stopped resumes without making its finished calls again."""

from concurrent.futures import ThreadPoolExecutor
from shutil import copytree

import numpy as np
import pytest
from run_cases import Log, himmelblau, himmelblau_gradient, raising, run

import iarqp_con as iq
from iarqp_con.running.checkpoint_file import decode


def search(log, starts, **options):
    problem = {"jac": himmelblau_gradient, "bounds": (-5, 5), "maxfev": 250} | options
    return iq.minimize(log("fun", himmelblau), problem.pop("x0", [0, 0]), starts=starts, **problem)


@pytest.mark.parametrize("starts", [6, "auto"])
@pytest.mark.parametrize("at", [4, 33, 60])
def test_a_killed_search_goes_on(starts, at, tmp_path):
    """What a kill would leave is a copy of the folder, made during a call."""
    (tmp_path / "live").mkdir()
    log = Log(lambda name, number: number == at and copytree(tmp_path / "live", tmp_path / "killed"))
    whole, again = search(log, starts, checkpoint=tmp_path / "live/file"), Log()
    with open(tmp_path / "killed/file", "ab") as file:
        file.write(b'1234 {"torn')
    resumed = search(again, starts, checkpoint=tmp_path / "killed/file")
    assert at - 5 <= resumed.nfev - again.calls["fun"] <= at and resumed.nfev <= 250
    assert len({x.tobytes() for x in log.points[: at - 4]} & {x.tobytes() for x in again.points}) <= 8
    assert resumed.success and resumed.fun < 1e-10 and len(resumed.minimisers) == len(whole.minimisers)


@pytest.mark.parametrize("starts", [4, "auto"])
def test_a_finished_search_costs_one_value(starts, tmp_path):
    log, options = Log(), {"checkpoint": tmp_path / "file", "bounds": (-5, 2.5), "maxfev": 200}
    first, second = search(Log(), starts, **options), search(log, starts, **options)
    entries = [decode(line[9:]) for line in options["checkpoint"].read_bytes().splitlines(True)[2:]]
    runs = [entry["result"] for entry in entries if entry.get("is_value") is False]
    cut = sum(run["status"] == "evaluation_limit" for run in runs)
    assert log.calls["fun"] == 1 and len([*tmp_path.iterdir()]) == 1 + cut < len(runs)
    for name in ("x", "jac", "hess_inv", "unexplored", "message", "certified_order"):
        assert np.array_equal(first[name], second[name])
    assert np.array_equal(first.multipliers.bounds, second.multipliers.bounds)
    assert [one.share for one in first.minimisers] == [one.share for one in second.minimisers]


@pytest.mark.parametrize("starts", [6, "auto"])
def test_an_exception_on_workers_and_then_more_calls(starts, tmp_path):
    log = Log(raising(KeyError(), "fun", 25))
    with ThreadPoolExecutor(2) as pool:
        options = {"checkpoint": tmp_path / "file", "executor": pool}
        with pytest.raises(KeyError):
            search(log, starts, maxfev=50, **options)
        assert search(log, starts, maxfev=50, **options).nfev == log.calls["fun"] <= 50
        result = search(log, starts, maxfev=400, **options)
    assert result.success and result.nfev == log.calls["fun"] <= 400


def test_a_fit_regains_its_residuals(tmp_path):
    t = np.linspace(0, 3, 30)
    options = {"bounds": (0, 12), "starts": 5, "checkpoint": tmp_path / "file"}
    first, second = (
        iq.least_squares(lambda w: np.sin(w * t) - np.sin(7 * t) + 0.01, [1], **options) for _ in "12"
    )
    assert second.x == pytest.approx(7, abs=0.01) and np.allclose(first.fun, second.fun)


def test_another_problem_is_refused(tmp_path):
    path = tmp_path / "file"
    search(Log(), "auto", checkpoint=path, maxfev=40)
    contents = path.read_bytes()
    for name, change in {"set": {"bounds": (-4, 5)}, "start": {"x0": [1, 1]}}.items():
        with pytest.raises(ValueError, match=f"the {name} differs"):
            search(Log(), "auto", checkpoint=path, **change)
    with pytest.raises(ValueError, match="the objective differs"):
        iq.minimize(np.sum, [0, 0], bounds=(-5, 5), starts="auto", checkpoint=path)
    assert path.read_bytes() == contents
    path.write_bytes(contents.replace(b'"nfev":1', b'"nfev":2'))
    with pytest.raises(ValueError, match="damaged"):
        search(Log(), "auto", checkpoint=path)


@pytest.mark.parametrize("kind", ["inexact", "rounded", "noisy"])
def test_errors_in_the_values_do_not_make_it_another_objective(kind, tmp_path):
    rng, options = np.random.default_rng(0), {"starts": 2, "checkpoint": tmp_path / "file", "tol": 1e-2}

    def rough(x):
        return round(himmelblau(x) + 1, 2) if kind == "rounded" else himmelblau(x) + 0.01 * rng.normal()

    first, second = (
        run(kind, **options) if kind == "inexact" else iq.minimize(rough, [0, 0], bounds=(-5, 5), **options)
        for _ in "12"
    )
    assert np.array_equal(first.x, second.x) and second.nfev <= first.nfev + 8
