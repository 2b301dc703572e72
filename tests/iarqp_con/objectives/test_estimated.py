"""Runs with missing derivatives: only values, noisy values, and quasi-Newton matrices."""

import re

import numpy as np
import pytest
from objective_sets import SHAPES, TRUTH, hashed_noise
from scipy.optimize import rosen, rosen_der

import iarqp_con as iq
from harness.noisy_problems import Classifier
from iarqp_con.arrays import dense
from iarqp_con.convex_set import ConvexSet
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.source import terms_of
from iarqp_con.subproblems.geometry.feasibility import Feasibility


@pytest.mark.parametrize("name", SHAPES)
def test_only_values_from_a_corner_of_each_set(name):
    shape, calls = SHAPES[name], []
    fun = shape.guarded(lambda x: calls.append(x) or TRUTH[0](x))
    result = iq.minimize(fun, shape.corner, constraints=shape.written())
    assert result.status == "converged"
    assert "finite differences" in result.message
    assert (result.nfev, result.njev) == (len(calls), 0)
    assert shape.phi(result.x, TRUTH[1](result.x)) <= result.certificate[0].upper + 1e-7


@pytest.mark.parametrize("jac", [None, lambda x: [2 * x[0], x[1] ** 2 / 2]])
def test_orders_above_those_supplied(jac):
    def run(q):
        return iq.minimize(lambda x: x[0] ** 2 + x[1] ** 3 / 6, [0, 0], jac=jac, bounds=[(-1, 1)] * 2, q=q)

    second, third = run(2), run(3)
    assert (second.certified_order, third.certified_order) == (2, 3)
    assert second.fun <= 0 and (jac is None or second.x == pytest.approx([0, 0], abs=1e-3))
    assert third.x == pytest.approx([0, -1], abs=1e-6)


def test_a_hessian_without_a_gradient():
    result = iq.minimize(lambda x: -x @ x, [0, 0], hess=lambda x: -2 * np.eye(2), bounds=[(-1, 1)] * 2)
    assert (result.fun, result.certified_order, result.njev) == (-2, 2, 0)


NOISY = {
    "single": lambda x: np.float32(TRUTH[0](x)),
    "single inside": lambda x: float(TRUTH[0](np.float32(x))),
    "hashed": lambda x: TRUTH[0](x) + 1e-5 * hashed_noise(x),
    "jumps": lambda x: round(TRUTH[0](x), 4),
}


@pytest.mark.parametrize(("noise", "name"), list(zip(NOISY, ["ball", "simplex"] * 2, strict=True)))
def test_noise_ends_the_run_with_a_tolerance_that_can_be_reached(noise, name):
    shape = SHAPES[name]

    def run(tol):
        def fun(x):
            return NOISY[noise](x) + 4 * np.sum((x - 0.3) ** 2)

        result = iq.minimize(shape.guarded(fun), shape.corner, constraints=shape.written(), tol=tol)
        assert shape.phi(result.x, TRUTH[1](result.x) + 8 * (result.x - 0.3)) <= result.certificate[0].upper
        return result

    limited = run(1e-9)
    assert limited.status == "noise_limit"
    reachable = float(re.search(r"tol=(\S+)", limited.message)[1])
    assert reachable < 0.1
    assert run(reachable).status == "converged"


def test_the_answer_is_on_a_steep_wall():
    result = iq.minimize(lambda x: np.log(1 + 1e-8 - x[0]), [0], bounds=[(0, 1)])
    assert (result.status, result.x[0]) == ("converged", 1)


def test_a_start_where_the_slope_is_almost_infinite_is_soon_forgotten():
    result = iq.minimize(
        lambda x: 3 * x[0] - np.sqrt(1 - x @ x), [1, 1, 1], constraints=SHAPES["ball"].written()
    )
    assert result.fun == pytest.approx(-(10**0.5))
    assert result.nit < 60


def test_values_that_fail_at_random():
    rng = np.random.default_rng(0)
    result = iq.minimize(
        lambda x: np.nan if rng.random() < 0.2 else rosen(x), [-1.2, 1], bounds=[(-2, 2)] * 2
    )
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-5)


@pytest.mark.parametrize("maxfev", [1, 5, 30, 100])
def test_maxfev_holds_within_a_difference(maxfev):
    result = iq.minimize(rosen, np.zeros(10), maxfev=maxfev)
    assert result.status == "evaluation_limit"
    assert result.nfev <= maxfev
    assert result.fun == rosen(result.x) <= 9


def oracle_over_space(objective, n, seed=0):
    geometry = Feasibility(ConvexSet.box(np.full(n, -np.inf), np.full(n, np.inf)))
    return build_oracle(None, objective, None, (n,), 1.0, geometry, rng=np.random.default_rng(seed))


def test_rank_one_updates_recover_an_indefinite_quadratic():
    rng = np.random.default_rng(0)
    hessian = np.diag([3.0, -1, 2, 5]) + 1
    oracle = oracle_over_space(iq.Function(sum, lambda x: hessian @ x), 4)
    *_, found = (oracle.derivatives(x, 2) for x in rng.standard_normal((7, 4)))
    np.testing.assert_allclose(found.hessian, hessian, atol=1e-9)
    assert found.error(2) == np.inf


def test_many_variables_take_limited_memory():
    n = 2000
    weights = np.linspace(1, 100, n)
    function = iq.Function(lambda x: weights @ np.cosh(x - 1) / n, lambda x: weights * np.sinh(x - 1) / n)
    assert not isinstance(oracle_over_space(function, n).derivatives(np.zeros(n), 2).hessian, np.ndarray)
    upper = np.where(np.arange(n) % 2, 0.5, 2.0)
    result = iq.minimize(function, np.zeros(n), bounds=[(0, bound) for bound in upper])
    assert result.success
    assert result.nfev < 150
    assert result.x == pytest.approx(np.minimum(upper, 1), abs=1e-2)


DATA = Classifier(20_000, 3)


@pytest.mark.parametrize(
    "objective",
    [
        rosen,
        iq.Function(rosen, rosen_der),
        *(iq.FiniteSum(DATA.size, DATA.fun, DATA.jac, h) for h in (None, DATA.hess)),
    ],
)
def test_a_restored_oracle_repeats_the_original(objective, tmp_path):
    def advance(oracle, z):
        oracle.compare(z + 0.1, z, None, 1e-3)
        working = oracle.derivatives(z, 2, (0.05, 0.05))
        return [
            dense(term) for term in terms_of(working) + terms_of(oracle.conclusive(z, working, 1, (1e-7,)))
        ]

    points = np.random.default_rng(0).standard_normal((5, 3))
    original, resumed = oracle_over_space(objective, 3), oracle_over_space(objective, 3, seed=1)
    for z in points[:3]:
        advance(original, z)
    np.savez(tmp_path / "state", allow_pickle=False, **original.snapshot())
    resumed.restore(dict(np.load(tmp_path / "state.npz")))
    for z in points[3:]:
        for first, second in zip(advance(original, z), advance(resumed, z), strict=True):
            np.testing.assert_array_equal(first, second)
