"""``starts="auto"`` finds the lowest minimiser from inside the set, and counts the others fairly."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context
from threading import Barrier

import cvxpy as cp
import numpy as np
import pytest
from distributed import Client
from objective_sets import SHAPES
from run_cases import HIMMELBLAU_MINIMISERS, Log, himmelblau, himmelblau_gradient, raising, run
from scipy.optimize import LinearConstraint, rosen
from scipy.spatial.distance import cdist

import iarqp_con as iq
from harness.many_minima import landscapes
from iarqp_con.convex_set import ConvexSet
from iarqp_con.running.spread import Region
from iarqp_con.subproblems.geometry.feasibility import Feasibility


def search(fun=himmelblau, **options):
    return iq.minimize(
        fun, [0, 0], **{"jac": himmelblau_gradient, "bounds": (-5, 5), "starts": "auto"} | options
    )


def rastrigin(x):
    return np.sum((x - 0.7) ** 2 - 10 * np.cos(2 * np.pi * (x - 0.7)))


def test_a_census_of_four_minimisers():
    log = Log()
    result = search(log("fun", himmelblau))
    found, shares = zip(*((one.x, one.share) for one in result.minimisers), strict=True)
    assert len(found) == 4 and cdist(HIMMELBLAU_MINIMISERS, found).min(axis=1).max() < 1e-4
    assert result.success and result.certified_order == 1 and result.nfev == log.calls["fun"]
    assert result.unexplored <= 0.02 and sum(shares) + result.unexplored == pytest.approx(1)
    assert np.allclose(shares, 0.25, atol=0.17) and "an estimate" in str(result)
    titles = [axes.get_title() for axes in result.plot(contours=False).axes]
    assert any("estimated share" in title for title in titles)


def test_the_lowest_of_thousands_from_few_values():
    log = Log()
    result = iq.minimize(log("fun", rastrigin), [-4.0] * 4, bounds=(-5, 5), starts="auto", maxfev=700)
    assert result.success and result.fun < -40 + 1e-8 and result.nfev == log.calls["fun"] <= 700
    assert result.unexplored > 0.5


def test_noise_and_failures():
    rng = np.random.default_rng(0)

    def simulator(x):
        return np.nan if x[0] < -2 or rng.random() < 0.02 else rastrigin(x) + 0.02 * rng.uniform(-1, 1)

    result = iq.minimize(simulator, [-4.0, 3], bounds=(-5, 5), starts="auto", maxfev=600)
    assert rastrigin(result.x) < -19.5
    with pytest.raises(iq.ModelError, match="start"):
        iq.minimize(lambda x: np.nan, [0], bounds=(0, 1), starts="auto")


@pytest.mark.parametrize("name", ["fixed", "simplex", "implied", "wedge", "ball", "semidefinite", "one-norm"])
def test_every_call_is_inside_the_set(name):
    shape, log = SHAPES[name], Log()
    wave = iq.Function(log("fun", lambda x: np.sin(4 * x + 1).sum()), lambda x: 4 * np.cos(4 * x + 1))
    alone = iq.minimize(wave, shape.corner, constraints=shape.written())
    result = iq.minimize(wave, shape.corner, constraints=shape.written(), starts="auto", maxfev=70)
    assert all(map(shape.holds, log.points)) and result.success and result.fun <= alone.fun + 1e-6


def test_uniform_starts_on_a_simplex_have_its_moments():
    simplex = ConvexSet(4, np.zeros(4), np.full(4, np.inf), np.ones((1, 4)), np.ones(1), np.ones(1))
    with np.errstate(all="ignore"):
        points = np.array(Region(Feasibility(simplex), np.eye(4)[0], np.random.default_rng(0)).uniform(300))
    assert np.allclose(points.mean(axis=0), 1 / 4, atol=0.04)
    assert points.var() == pytest.approx(3 / 80, rel=0.12)


def test_unexplored_is_right_on_average():
    """A concave function on a cube leads each orthant to its own corner, so each basin's volume is known."""
    peak, misses = np.array([0.1, 0.2, 0.3, 0.4, 0.5]), []
    dome = iq.Function(lambda x: -np.sum((x - peak) ** 2), lambda x: 2 * (peak - x), lambda x: -2 * np.eye(5))
    for seed in range(8):
        result = iq.minimize(dome, peak / 2, bounds=(0, 1), starts="auto", maxfev=330, seed=seed)
        seen = sum(np.where(one.x > 0.5, 1 - peak, peak).prod() for one in result.minimisers)
        misses.append(result.unexplored - (1 - seen))
    assert abs(np.mean(misses)) < 0.1


@pytest.mark.parametrize("kind", ["threads", "processes", "dask"])
def test_one_seed_gives_one_answer_on_any_executor(kind):
    pools = {
        "threads": lambda: ThreadPoolExecutor(3),
        "processes": lambda: ProcessPoolExecutor(1, get_context("spawn")),
        "dask": lambda: Client(n_workers=2, dashboard_address=None, processes=False),
    }
    with pools[kind]() as pool:
        spread, alone = (search(maxfev=150, seed=3, executor=executor) for executor in (pool, None))
    assert np.array_equal(spread.x, alone.x) and (spread.nfev, spread.message) == (alone.nfev, alone.message)


def test_workers_are_called_at_once():
    barrier = Barrier(4)
    log = Log(lambda name, number: 2 < number <= 6 and barrier.wait(60))
    with ThreadPoolExecutor(4) as pool:
        assert search(log("fun", himmelblau), maxfev=100, executor=pool).success


@pytest.mark.parametrize("maxfev", [1, 2, 7, 30])
def test_a_few_calls_still_give_a_point(maxfev):
    log = Log()
    result = search(log("fun", himmelblau), maxfev=maxfev)
    assert result.nfev == log.calls["fun"] <= maxfev
    assert result.fun == pytest.approx(min(map(himmelblau, log.points)), rel=1e-12)


def test_other_ends():
    assert (late := search(max_time=0)).status == "time_limit" and late.fun == 170
    stopped = search(Log(raising(KeyboardInterrupt, "fun", 10))("fun", himmelblau))
    assert stopped.status == "interrupted" and stopped.fun < 170 and stopped.nfev == 10
    with pytest.raises(KeyError) as caught:
        search(Log(raising(KeyError("mine"), "fun", 10))("fun", himmelblau))
    assert caught.value.partial_result.nfev == 10 and caught.value.partial_result.fun == stopped.fun
    assert iq.minimize(lambda x: x[0] ** 3 - 3 * x[0], [1.0], starts="auto").status == "unbounded"
    assert search(constraints=LinearConstraint([[1, 1]], 11, 12)).status == "infeasible"


@pytest.mark.parametrize("kind", ["pair", "inexact", "sum"])
def test_each_kind_of_objective(kind):
    log = Log()
    result = run(kind, log, starts="auto", maxfev=900 if kind == "inexact" else 300, tol=1e-3)
    assert result.fun <= run(kind, tol=1e-3).fun + 1e-3 and result.nfev == log.calls["fun"]


def test_a_maximised_model_with_a_kink():
    x, grid = cp.Variable(), np.linspace(0, 1, 10001)
    x.value = -1.0
    model = cp.Problem(cp.Maximize(x**2 - x**4 + 0.2 * x - 0.1 * cp.abs(x)), [x <= 2, x >= -2])
    result = iq.solve(model, starts="auto", maxfev=150)
    assert result.fun == pytest.approx((grid**2 - grid**4 + 0.1 * grid).max(), abs=1e-6) and x.value > 0


def test_without_a_limit_a_slow_loose_run_is_finished():
    result = iq.minimize(lambda x: rosen(x) + 1, [-1.2, 1], bounds=(-2, 2), starts="auto")
    assert result.status == "converged" and np.allclose(result.x, 1, atol=1e-4) and result.unexplored < 0.05


@pytest.mark.parametrize(("upper", "is_cut"), [(None, True), (4, False), (30, False)])
def test_a_search_says_when_it_kept_near_the_start(upper, is_cut):
    result = iq.minimize(himmelblau, [1, 1], bounds=[(-5, 5), (-2, upper)], starts="auto", maxfev=300)
    assert ("near the start only, for want of bounds on x[1]," in result.message) == is_cut
    assert "x[0]" not in result.message


def test_the_best_point_is_certified_on_a_small_budget():
    levy = landscapes()["Levy, 6"]
    found = [
        iq.minimize(levy.fun, [-3.0] * 6, bounds=(-9, 11), starts="auto", maxfev=900, seed=seed)
        for seed in range(6)
    ]
    assert sum(result.success and result.fun < 1e-9 for result in found) >= 5


@pytest.mark.parametrize("maxfev", [150, 400])
def test_a_well_that_is_too_narrow_to_find_again_is_kept(maxfev):
    def pricked(x):
        return np.sum((x - 0.3) ** 2) - 5 * np.exp(-1e8 * np.sum((x - 0.8) ** 2))

    assert iq.minimize(pricked, [0.80003, 0.8], bounds=(0, 1), starts="auto", maxfev=maxfev).fun < -4.49
