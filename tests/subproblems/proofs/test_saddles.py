"""No success at a strict saddle, nor where only an overflow or another variable's rounding excuses one."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import iarqp_con as iq
from harness.saddle_problems import Trial

ONCE_SADDLES = (6, 42, 77, 78, 80, 149, 164, 344, 393, 476)


def quadratic(hessian, slope=0.0, **arguments):
    start = np.zeros(hessian.shape[0])
    return iq.minimize(
        lambda x: (slope + 0.5 * (hessian @ x)) @ x,
        start,
        jac=lambda x: slope + hessian @ x,
        hess=lambda x: hessian,
        **arguments,
    )


@pytest.mark.filterwarnings("ignore:.*is being approximated")
@pytest.mark.parametrize("seed", [*ONCE_SADDLES, 127, 355, 954, *range(12, 24)])
def test_a_seeded_trial_ends_at_no_saddle(seed):
    trial = Trial(seed)
    result = trial.solve()
    assert result.success and not trial.is_strict_saddle(result.x)


@pytest.mark.parametrize("seed", [6, 77, 344])
def test_the_judge_knows_a_saddle(seed):
    trial = Trial(seed)
    assert trial.is_strict_saddle(trial.start)


def test_a_saddle_beside_a_slack_curved_constraint():
    x = cp.Variable(2, value=np.zeros(2))
    result = iq.solve(cp.Problem(cp.Minimize(3 * x[0] * x[1] - x[1] ** 2), [x >= 0, cp.sum(cp.exp(x)) <= 5]))
    assert result.success and result.fun == pytest.approx(-(np.log(4) ** 2))


@pytest.mark.parametrize("size", [200, 400, 2000])
@pytest.mark.parametrize("support", [1, 2, 3])
def test_a_few_variables_that_fall_together_among_many_that_rise(size, support):
    half = sp.random_array((size, size), density=1.0 if size < 1000 else 1e-3, rng=0)
    hessian = sp.lil_array(half + half.T + 0.1 * sp.eye_array(size))
    chosen = [100, 17, 150][:support]
    hessian[np.ix_(chosen, chosen)] = np.eye(support) - 1.5 / support  # no smaller part of it falls
    result = quadratic(hessian.tocsr() if size > 1000 else hessian.toarray(), bounds=[(0, 1)] * size)
    assert result.success and result.fun == pytest.approx(-0.25 * support)


def test_multipliers_of_mere_rounding_hide_nothing():
    half = np.random.default_rng(1).random((40, 40))
    hessian = half + half.T
    hessian[7, 7] = -0.5
    assert quadratic(hessian, 1e-14, bounds=[(0, 1)] * 40).fun == pytest.approx(-0.25)


def test_a_gradient_whose_square_overflows_proves_nothing():
    t = np.arange(0.0, 101, 10)

    def misfit(p):
        return p[0] * np.exp(p[1] * t) - 2 * np.exp(0.03 * t)

    result = iq.minimize(
        lambda p: misfit(p) @ misfit(p),
        [1.0, 2.0],
        jac=lambda p: 2 * np.array([np.ones(11), p[0] * t]) @ (misfit(p) * np.exp(p[1] * t)),
        bounds=[(0.1, 10), (0, 5)],
    )
    assert not result.success or result.fun < 1e-10


def test_a_slope_of_mere_rounding_does_not_shorten_the_escape():
    hessian = np.array([[1.0, -2.0], [-2.0, 1.0]])
    result = iq.minimize(
        lambda x: 0.5 * x @ hessian @ x + 1e-14 * x[0],
        np.zeros(2),
        jac=lambda x: hessian @ x + [1e-14, 0],
        hess=lambda x: hessian,
        bounds=[(-1, 1)] * 2,
    )
    assert result.success and result.fun == pytest.approx(-1) and result.nit <= 2


def test_weak_bounds_hide_no_saddle_in_a_large_set_with_a_ball():
    trial = Trial(364)
    result = trial.solve()
    assert len(result.x) == 2000 and result.success and not trial.is_strict_saddle(result.x)
