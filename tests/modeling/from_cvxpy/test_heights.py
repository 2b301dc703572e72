"""A kinked convex expression is taken wherever the objective is known to rise with it, and nowhere else."""

import cvxpy as cp
import numpy as np
import pytest

import iarqp_con as iq

RNG = np.random.default_rng(0)
ROOT, MEANS = np.eye(6) + 0.2 * RNG.standard_normal((6, 6)), RNG.uniform(0.5, 1.5, 6)
HELD = RNG.dirichlet(np.ones(6))
COSTS = {
    "1-norm": cp.norm1,
    "sum of abs": lambda e: MEANS @ cp.abs(e),
    "maximum": lambda e: cp.sum(cp.maximum(2 * e, -e)),
    "power": lambda e: cp.sum(cp.abs(e) ** 1.5),
    "largest": cp.norm_inf,
}


def portfolio(cost, price=0.1):
    w = cp.Variable(6, nonneg=True, value=HELD)
    gain, risk = MEANS @ w - price * cost(w - HELD), cp.norm(ROOT @ w)
    return cp.Problem(cp.Maximize(gain / risk), [cp.sum(w) == 1]), gain, risk


def best_ratio(problem, gain, risk):
    """By Dinkelbach's convex problems."""
    for _ in range(7):
        cp.Problem(cp.Maximize(gain - problem.objective.value * risk), problem.constraints).solve(cp.CLARABEL)
    return problem.objective.value


@pytest.mark.parametrize("name", COSTS)
def test_a_cost_in_a_numerator(name):
    result = iq.solve(portfolio(COSTS[name])[0])
    assert result.success and result.x.shape == (6,)
    assert result.fun == pytest.approx(best_ratio(*portfolio(COSTS[name])), rel=1e-6)


def test_a_new_price_is_followed_and_a_high_one_stops_all_trades():
    price = cp.Parameter(nonneg=True, value=0.1)
    problem = portfolio(cp.norm1, price)[0]
    assert np.abs(iq.solve(problem).x - HELD).max() > 0.01
    price.value = 5.0
    assert iq.solve(problem).x == pytest.approx(HELD, abs=1e-7)


@pytest.mark.parametrize("maxiter", [0, 1])
def test_an_early_end_reports_the_true_value_and_a_feasible_start_stays(maxiter):
    problem = portfolio(lambda e: cp.norm1(e - 0.1))[0]
    result = iq.solve(problem, maxiter=maxiter)
    problem.variables()[0].value = result.x
    assert result.fun == pytest.approx(problem.objective.value, rel=1e-12)
    assert maxiter or result.x == pytest.approx(HELD, abs=1e-7)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: cp.log1p(cp.abs(x - 1)) + 0.2 * x**2,
        lambda x: cp.multiply(cp.exp(-x), 1 + cp.abs(x)) + x**3 / 9,
        lambda x: -cp.exp(x) / (1 + 3 * cp.abs(x - 0.5)) + x**2,
    ],
)
def test_other_monotone_places(objective):
    x, grid = cp.Variable(value=0.7), np.linspace(0, 2, 20001)
    result = iq.solve(cp.Problem(cp.Minimize(objective(x)), [x >= 0, x <= 2]))
    assert result.success
    assert result.fun == pytest.approx(objective(cp.Constant(grid)).value.min(), abs=1e-6)


@pytest.mark.parametrize(
    "objective",
    [
        lambda x: -cp.norm1(x) / cp.norm(x + 1),
        lambda x: cp.norm1(x) / x[0],
        lambda x: cp.norm1(x) * x[0] ** 3,
        lambda x: cp.sqrt(cp.norm1(x) - 1),
        lambda x: cp.square(cp.norm1(x) - 1),
        lambda x: cp.Parameter(value=1.0) * cp.norm1(x) / cp.norm(x + 1),
    ],
)
def test_an_epigraph_that_may_not_be_exact_is_refused(objective):
    with pytest.raises(iq.ModelError, match="no smooth derivatives"):
        iq.solve(cp.Problem(cp.Minimize(objective(cp.Variable(2)))))
