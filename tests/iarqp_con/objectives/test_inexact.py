"""Inexact objectives from end to end, against an oracle that is as wrong as it may be."""

import cvxpy as cp
import numpy as np
import pytest
from objective_sets import SHAPES, TRUTH

import iarqp_con as iq
from harness.noisy_problems import adversary

CUBE = [(-1, 1)] * 3


def solve_and_confirm(name, given, seed, **options):
    shape = SHAPES[name]
    objective = adversary(list(map(shape.guarded, TRUTH[: given + 1])), 0.3, seed)
    start = np.random.default_rng(seed).uniform(-1, 1, 3)
    result = iq.minimize(objective, start, constraints=shape.written(), tol=1e-4, **options)
    assert result.status == "converged"
    first, truth = result.certificate[0], shape.phi(result.x, TRUTH[1](result.x))
    assert first.lower - 1e-7 <= truth <= first.upper + 1e-7
    assert first.upper <= 1e-4
    assert result.fun == pytest.approx(TRUTH[0](result.x), abs=1e-4)
    return result


@pytest.mark.parametrize("seed", range(50))
def test_every_run_converges_though_three_gradients_in_ten_are_garbage(seed):
    solve_and_confirm(["box", "simplex", "ball", "wedge", "fixed"][seed % 5], 2, seed, q=1 + (seed % 4 == 0))


@pytest.mark.parametrize("name", ["implied", "one-norm", "second-order", "semidefinite", "exponential"])
def test_other_sets(name):
    solve_and_confirm(name, 2, 0, q=1, risk=0.05)


@pytest.mark.parametrize(
    ("given", "p", "q"), [(1, 1, 1), (1, 2, 1), (2, 3, 1), (3, 3, 1), (3, 3, 2), (3, 3, 3)]
)
def test_other_degrees_and_orders(given, p, q):
    assert solve_and_confirm("simplex", given, p + q, p=p, q=q, risk=1e-2).certified_order == q


def test_a_missing_hessian_is_differenced_from_draws_that_agree():
    maximum = adversary([lambda x: np.cos(x[0]), lambda x: -np.sin(x)], 0.1, 0)
    result = iq.minimize(maximum, [0], bounds=[(0, 4)], q=2, tol=1e-4, risk=0.05)
    assert result.certified_order == 2
    assert result.x == pytest.approx([np.pi], abs=1e-4)


def test_saddles_of_orders_two_and_three_are_left():
    saddle = [lambda x: x[0] ** 2 - 0.01 * x[1] ** 2, lambda x: [2, -0.02] * x, lambda x: np.diag([2, -0.02])]
    assert iq.minimize(adversary(saddle, 0.3, 0), [0, 0], bounds=CUBE[:2]).fun == pytest.approx(
        -0.01, abs=1e-6
    )
    cubic = [lambda x: x[0] ** 3 / 6, lambda x: x**2 / 2, np.diag, lambda x: np.ones((1, 1, 1))]
    assert iq.minimize(adversary(cubic, 0.3, 0), [0], bounds=CUBE[:1], q=3).x == pytest.approx([-1])


def recorded(calls, order):
    return lambda x, accuracy: calls.append((order, accuracy)) or TRUTH[order](x)


def test_the_history_holds_what_was_asked():
    calls = []
    objective = iq.Inexact(*(recorded(calls, order) for order in range(3)), probability=1)
    result = iq.minimize(objective, [0, 0, 0], bounds=[(-9, 9)] * 3, omega=0.1, theta=0.2, sigma0=1e-3)
    asked = [[accuracy for j, accuracy in calls if j == order] for order in range(3)]
    assert [len(some) for some in asked] == [result.nfev, result.njev, result.nhev]
    assert not all(step.accepted for step in result.history)
    for order in (1, 2):  # one draw in each iteration, rejected ones too
        assert asked[order][: result.nit] == [step.derivative_accuracy[order - 1] for step in result.history]
    for step in result.history:
        assert step.value_accuracy == 0.1 * step.decrement
        assert step.value_accuracy in asked[0]
    assert min(asked[0]) > 0
    assert 0.999 * 0.1 * 0.2 * 1e-6 / 6 <= min(asked[1]) < 1e-6 < 1e-2 < max(asked[1])
    assert result.certificate[0].upper >= asked[1][-1]


@pytest.mark.parametrize(("risk", "draws"), [(1e-2, 3), (1e-6, 7)])
def test_the_vote_takes_as_many_draws_as_the_risk_needs(risk, draws):
    """The first vote may spend half of the risk, and each draw divides it by 9."""
    objective = iq.Inexact(lambda x, accuracy: x[0], lambda x, accuracy: [1.0], probability=0.9)
    result = iq.minimize(objective, [-1], bounds=CUBE[:1], risk=risk)
    assert result.njev == 1 + draws
    assert f"at most {risk:g}" in result.message


def test_a_run_of_zero_draws_is_no_success():
    draws = iter([0.0] * 6)
    objective = iq.Inexact(lambda x, accuracy: x[0], lambda x, accuracy: [next(draws, 1.0)])
    assert iq.minimize(objective, [0.5], bounds=CUBE[:1]).x == [-1]


@pytest.mark.parametrize("seed", range(5))
def test_the_bracket_of_a_lost_vote_holds(seed):
    result = iq.minimize(adversary(TRUTH[:3], 0.3, seed), [0, 0, 0], maxiter=0)
    assert not result.success
    assert result.certificate[0].lower <= np.linalg.norm(TRUTH[1](np.zeros(3))) <= result.certificate[0].upper


def test_the_same_oracle_gives_the_same_run():
    first, second = (
        iq.minimize(adversary(TRUTH[:3], 0.3, 1), [0, 0, 0], bounds=CUBE, seed=1) for _ in range(2)
    )
    assert (first.nit, first.njev, first.x.tolist()) == (second.nit, second.njev, second.x.tolist())


def test_evaluations_that_fail_at_random():
    rng = np.random.default_rng(0)
    failing = [lambda x, exact=exact: exact(x) * (np.nan if rng.random() < 0.2 else 1) for exact in TRUTH[:3]]
    result = iq.minimize(adversary(failing, 0.1, 0), [0, 0, 0], bounds=CUBE)
    assert result.success
    assert result.fun == pytest.approx(TRUTH[0](result.x), abs=1e-6)


def test_maximised_with_the_models_own_objective():
    x = cp.Variable(2)
    linear = adversary(
        [lambda x: x @ [1, 3], lambda x: np.array([1.0, 3]), lambda x: np.zeros((2, 2))], 0.3, 0
    )
    result = iq.solve(cp.Problem(cp.Maximize(-cp.sum_squares(x)), [x <= 1]), objective=linear, variables=x)
    assert result.success
    assert result.fun == pytest.approx(2.25, abs=1e-6)
    assert x.value == pytest.approx([0.5, 1], abs=1e-6)


@pytest.mark.parametrize("probability", [0.5, 1.1, None, np.nan])
def test_a_probability_out_of_range(probability):
    with pytest.raises(ValueError, match=r"probability .* above 0\.5"):
        iq.Inexact(max, max, probability=probability)
