"""What holds for a sum under both schemes of sampling, and the paper's independent draws."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from objective_sets import SHAPES
from scipy.optimize import NonlinearConstraint, minimize

import iarqp_con as iq
from harness.noisy_problems import Classifier

RULES = pytest.mark.parametrize("rule", [None, "paper"])


def ball(n, radius):
    return [cp.norm(cp.Variable(n)) <= radius]


@RULES
def test_a_large_classifier_in_few_passes(rule):
    data = Classifier(400_000, 30)
    objective = iq.FiniteSum(data.size, data.fun, data.jac, data.hess)
    result = iq.minimize(
        objective, np.zeros(30), constraints=ball(30, 4), tol=1e-3, q=1, seed=0, sigma_rule=rule
    )
    assert result.status == "converged"
    assert data.passes <= 35
    assert result.fun == pytest.approx(data.fun(result.x), rel=1e-12)
    inside = NonlinearConstraint(lambda x: x @ x, 0, 16, jac=lambda x: 2 * x)
    peer = minimize(data.fun, result.x, jac=data.jac, constraints=inside, method="SLSQP", tol=1e-7)
    assert result.fun == pytest.approx(peer.fun, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "second", "p", "q"),
    [
        ("box", "hess", 2, 2),
        ("simplex", "hessp", 2, 2),
        ("ball", None, 2, 1),
        ("wedge", None, 2, 2),
        ("one-norm", None, 1, 1),
        ("second-order", "hess", 2, 1),
        ("semidefinite", "hess", 3, 1),
        ("ball", "hess", 3, 3),
    ],
)
@RULES
def test_the_certificate_holds_for_the_full_sum(name, second, p, q, rule):
    shape, data = SHAPES[name], Classifier(5000, 3, seed=p + q)
    callbacks = {key: shape.guarded(getattr(data, key)) for key in ("fun", "jac", second) if key}
    objective = iq.FiniteSum(data.size, **callbacks)
    result = iq.minimize(
        objective, [0.3, 0.1, 0.2], constraints=shape.written(), p=p, q=q, tol=1e-5, seed=0, sigma_rule=rule
    )
    assert (result.status, result.certified_order) == ("converged", q)
    first = result.certificate[0]
    assert first.lower - 1e-7 <= shape.phi(result.x, data.jac(result.x)) <= first.upper + 1e-7


def squares(targets, weights, log=None):
    """The mean of weights · (x − targets)², with a sparse Hessian."""

    def term(order, formula):
        def logged(x, indices):
            if log is not None:
                log.append((order, indices))
            return formula(x, indices)

        return logged

    return iq.FiniteSum(
        len(targets),
        term(0, lambda x, i: (weights[i] * (x - targets[i]) ** 2).sum(axis=1).mean()),
        term(1, lambda x, i: (2 * weights[i] * (x - targets[i])).mean(axis=0)),
        term(2, lambda x, i: sp.diags_array(2 * weights[i].mean(axis=0))),
    )


@pytest.mark.parametrize("seed", range(3))
@RULES
def test_one_row_that_samples_miss_still_decides_the_answer(seed, rule):
    targets = np.zeros((20_000, 2))
    targets[123] = 4000, -8000
    result = iq.minimize(squares(targets, np.ones_like(targets)), [1, 1], seed=seed, sigma_rule=rule)
    assert result.success
    assert result.x == pytest.approx([0.2, -0.4], abs=1e-6)


@RULES
def test_a_saddle_that_only_the_full_sum_shows(rule):
    weights = np.ones((20_000, 2))
    weights[7, 1] = -40_000
    result = iq.minimize(squares(0 * weights, weights), [0, 0], bounds=[(-1, 1)] * 2, seed=0, sigma_rule=rule)
    assert np.abs(result.x) == pytest.approx([0, 1])


def test_the_papers_samples_counts_and_seeds():
    targets = np.random.default_rng(0).standard_normal((10_000, 2))

    def run(seed):
        log = []
        return iq.minimize(
            squares(targets, np.ones_like(targets), log), [5, 5], seed=seed, sigma_rule="paper"
        ), log

    (result, log), (_, same), (_, other) = run(1), run(1), run(2)
    assert [sum(order == j for order, _ in log) for j in range(3)] == [result.nfev, result.njev, result.nhev]
    values = [rows for order, rows in log if order == 0]
    assert np.array_equal(np.concatenate(values[:8]), np.concatenate(values[8:16])), "a common sample"
    assert len(np.unique(np.concatenate(values[:8]))) == sum(map(len, values[:8])) < 1000
    assert not np.array_equal(log[0][1], values[0]), "independent draws"
    assert all(np.array_equal(a[1], b[1]) for a, b in zip(log, same, strict=True))
    assert not np.array_equal(log[0][1], other[0][1])


@pytest.mark.parametrize("size", [1, 3, 129])
@RULES
def test_a_sum_of_few_terms(size, rule):
    targets = np.arange(size, dtype=float)[:, None]
    result = iq.minimize(squares(targets, 1 + 0 * targets), [7.0], sigma_rule=rule)
    assert result.x == pytest.approx([(size - 1) / 2], abs=1e-6)


@RULES
def test_maxfev_is_kept(rule):
    data = Classifier(5000, 3)
    result = iq.minimize(
        iq.FiniteSum(data.size, data.fun, data.jac), np.zeros(3), maxfev=50, seed=0, sigma_rule=rule
    )
    assert result.status == "evaluation_limit"
    assert result.nfev <= 50


def test_a_size_that_is_no_count():
    with pytest.raises(ValueError, match=r"size is 0\.5"):
        iq.FiniteSum(0.5, max, max)
