"""Algorithm 2.1, step by step, on recorded runs; and properties that every run must have."""

from math import factorial

import numpy as np
import pytest
from random_problems import KINDS, Polynomial, Region, random_region, run

CONSTANTS = {"sigma0": 0.01, "sigma_min": 1e-3, "eta": 0.3, "gamma": 3.0, "theta": 0.1, "omega": 0.05}


def model_gradient(objective, x, s, sigma, p):
    taylor = Polynomial(*(objective.at(x, k) for k in range(1, p + 1)))
    return taylor.at(s, 1) + sigma * np.linalg.norm(s) ** (p - 1) * s / factorial(p)


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
@pytest.mark.parametrize(
    ("p", "kind"), [(1, "box"), (2, "polyhedron"), (2, "cut ball"), (3, "ball"), (4, "flat")]
)
def test_the_paper_rule_follows_each_step(p, kind, subsolver):
    rng, tol = np.random.default_rng(p), 1e-3 if p == 1 else 1e-5
    region, start = random_region(rng, 3, kind)
    bowl = np.zeros((3,) * 6)
    bowl[(np.arange(3),) * 6] = 3000
    objective = Polynomial(*Polynomial.random(rng, 3, 2).tensors, bowl, centre=start + 0.2, region=region)
    result = run(
        region,
        objective.function(p),
        start,
        p=p,
        q=1,
        tol=tol,
        sigma_rule="paper",
        subsolver=subsolver,
        **CONSTANTS,
    )
    assert result.status == "converged"
    values = [x for order, x in objective.calls if order == 0]
    assert (result.nfev, result.nit) == (len(values), len(result.history))

    x, sigma = values[0], CONSTANTS["sigma0"]
    for record in result.history:
        assert record.x == pytest.approx(x, abs=1e-14)
        assert record.sigma == pytest.approx(sigma)
        s, decrement = record.step, objective.decrement(x, record.step, p)
        assert any(np.abs(x + s - point).max() <= 1e-14 for point in values)
        assert -decrement + sigma * np.linalg.norm(s) ** (p + 1) / factorial(p + 1) <= 1e-14
        assert (
            region.first_measure(x + s, model_gradient(objective, x, s, sigma, p)) <= CONSTANTS["theta"] * tol
        )
        rho = (objective.at(x, 0) - objective.at(x + s, 0)) / decrement
        assert record.rho == pytest.approx(rho, rel=1e-3)
        assert record.accepted == (rho >= CONSTANTS["eta"])
        x, sigma = (x + s, max(CONSTANTS["sigma_min"], sigma / 3)) if record.accepted else (x, 3 * sigma)
    assert result.x == pytest.approx(x, abs=1e-14)
    assert {record.solver for record in result.history} == {"faces" if subsolver == "auto" else subsolver}


@pytest.mark.parametrize("rule", ["adaptive", "paper"])
@pytest.mark.parametrize(("p", "q"), [(p, q) for p in range(1, 5) for q in range(1, p + 1)])
def test_every_degree_reaches_every_order(p, q, rule):
    rng = np.random.default_rng(10 * p + q)
    region, start = random_region(rng, 3, KINDS[(p + q) % len(KINDS)])
    objective = Polynomial.random(rng, 3, 5, region=region)
    result = run(region, objective.function(p), start, p=p, q=q, sigma_rule=rule)
    assert (result.status, result.certified_order) == ("converged", q)
    assert region.first_measure(result.x, objective.at(result.x, 1)) <= 1.1e-6


@pytest.mark.parametrize("seed", range(60))
def test_random_runs_keep_the_promise_and_succeed_truly(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 7))
    region, _ = random_region(rng, n, KINDS[seed % len(KINDS)])
    objective = Polynomial.random(rng, n, 4, region=region)
    result = run(region, objective.function(2 if seed % 4 else 1), 3 * rng.standard_normal(n))
    gradient = objective.at(result.x, 1)
    assert result.status == "converged", result.message
    assert region.first_measure(result.x, gradient) <= 1e-6 + 1e-7 * np.linalg.norm(gradient)
    assert result.certified_order == len(result.certificate)
    counts = [sum(order == k for order, _ in objective.calls) for k in range(3)]
    assert [result.nfev, result.njev, result.nhev] == counts
    probes = result.njev - 1 - sum(record.accepted for record in result.history)
    assert probes == 0 if result.nhev else 0 <= probes <= 3 * n


@pytest.mark.parametrize("seed", range(12))
def test_a_convex_answer_does_not_depend_on_how_the_set_is_written(seed):
    rng = np.random.default_rng(seed)
    region, start = random_region(rng, 5, "flat")
    root, slope = rng.standard_normal((5, 5)), 5 * rng.standard_normal(5)
    hessian = root @ root.T + np.eye(5)
    plain = run(region, Polynomial(slope, hessian).function(), start)

    order, repeats = rng.permutation(5), rng.integers(0, len(region.rows), 3 * len(region.rows))
    repeats[: len(region.rows)] = np.arange(len(region.rows))
    scales = 10.0 ** rng.uniform(-8, 8, len(repeats))
    rewritten = Region(
        region.lower[order],
        region.upper[order],
        region.rows[repeats][:, order] * scales[:, None],
        region.limits[repeats] * scales,
        region.equalities[:, order] * 1e6,
        region.levels * 1e6,
    )
    other = run(rewritten, Polynomial(slope[order], hessian[np.ix_(order, order)]).function(), start[order])
    assert plain.success and other.success
    assert other.x == pytest.approx(plain.x[order], abs=1e-6)


def test_the_correction_from_successive_hessians_saves_evaluations_at_a_singular_minimiser():
    """Newton's method takes x to 2x/3 on x⁴, so it needs 15 values to bring f under 1e-10."""
    result = run(Region.of(1, -2, 2), Polynomial([0], [[0]], [[[0]]], [[[[24]]]]).function(), [1.0])
    assert result.success and result.fun < 1e-9
    assert next(record.nfev for record in result.history if record.trial_fun < 1e-10) <= 13
