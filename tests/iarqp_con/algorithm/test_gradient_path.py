"""With a gradient only, an indefinite objective ends at a low corner, for about the calls of any other."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, minimize

import iarqp_con as iq
from harness.many_minima import box_quadratic, lowest_on_cube
from iarqp_con.algorithm import gradient_path


def solve(problem, start, **options):
    return iq.minimize(problem.fun, start, jac=problem.grad, bounds=(0, 1), **options)


def test_the_mean_gap_is_small_and_the_calls_fewer_than_lbfgsbs():
    gaps, calls = [], []
    for problem in map(box_quadratic, range(30, 45)):
        result = solve(problem, problem.start)
        peer = minimize(problem.fun, problem.start, jac=problem.grad, bounds=[(0, 1)] * problem.start.size)
        assert result.success
        gaps.append(1 - result.fun / lowest_on_cube(problem, 100))
        calls.append([result.nfev + result.njev, peer.nfev + peer.njev])
    assert np.mean(gaps) < 0.005
    assert np.less(*np.sum(calls, axis=0))


@pytest.mark.parametrize("seed", range(4))
def test_a_start_near_a_higher_minimiser_stays_with_it(seed):
    problem, rng = box_quadratic(seed), np.random.default_rng(seed)
    n = problem.start.size
    for start in rng.random((5, n)):
        local = minimize(problem.fun, start, jac=problem.grad, bounds=[(0, 1)] * n, tol=1e-14).x
        assert np.allclose(solve(problem, local + 0.01 * (rng.random(n) - local)).x, local, atol=1e-4)


@pytest.mark.parametrize("failing", [None, 10])
def test_every_gradient_is_taken_on_the_simplex_and_one_that_fails_only_ends_the_path(failing):
    half, seen = np.random.default_rng(0).standard_normal((40, 40)), []

    def gradient(x):
        seen.append(x.copy())
        return (half + half.T) @ x * (np.nan if len(seen) == failing else 1.0)

    whole = LinearConstraint(np.ones(40), 1, 1)
    result = iq.minimize(
        lambda x: x @ half @ x, np.full(40, 1 / 40), jac=gradient, bounds=(0, None), constraints=whole
    )
    assert result.success and (failing or len(seen) > result.nit + 10)
    assert np.min(seen) >= 0 and np.allclose(np.sum(seen, axis=1), 1)


def test_a_resumed_run_follows_the_same_path(tmp_path):
    problem, file = box_quadratic(3), tmp_path / "run"
    solve(problem, problem.start, maxiter=1, checkpoint=file)
    resumed, whole = solve(problem, problem.start, checkpoint=file), solve(problem, problem.start)
    assert np.allclose(resumed.x, whole.x) and resumed.nit == whole.nit


def test_a_convex_objective_follows_no_path(monkeypatch):
    monkeypatch.delattr(gradient_path, "_follow")
    for rng in map(np.random.default_rng, range(10)):
        rows, slope = rng.standard_normal((30, 40)), 5 * rng.standard_normal(40)
        result = iq.minimize(
            lambda x, rows, slope: np.logaddexp(0, rows @ x).sum() + slope @ x,
            np.zeros(40),
            (rows, slope),
            jac=lambda x, rows, slope: (1 / (1 + np.exp(-rows @ x))) @ rows + slope,
            bounds=(-1, 1),
        )
        assert result.success and np.isin(result.x, [-1, 1]).mean() > 0.3
