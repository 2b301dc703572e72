"""Constraints given as functions, against SLSQP and closed forms: traced, probed, assumed and refused."""

import math
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize as so
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import iarqp_con as iq
from iarqp_con.modeling.from_scipy.callbacks import assumed

TARGET, START = np.array([2.0, 1.0, -1.0]), np.full(3, 0.1)
S = np.array([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]])


def distance(x):
    return ((x - TARGET) ** 2).sum()


def solve(constraints, fun=distance, x0=START, **given):
    return iq.minimize(fun, x0, jac=lambda x: 2 * (x - TARGET), constraints=constraints, **given)


def opaque(function):
    """As compiled code is: it takes nothing but doubles."""
    return lambda x, *args: function(np.frombuffer(x.tobytes()), *args)


def at_least_zero(function, **entries):
    return {"type": "ineq", "fun": function, **entries}


POLYNOMIAL = {
    "budget": lambda hide: {"type": "EQ", "fun": hide(lambda w: np.sum(w) - 1)},
    "args": lambda hide: at_least_zero(
        hide(lambda x, a, b: b - a @ x), args=(TARGET, 1), jac=lambda x, a, b: -a
    ),
    "ball": lambda hide: NonlinearConstraint(hide(lambda x: x @ x), 0, 1),
    "ellipsoid": lambda hide: at_least_zero(hide(lambda x: 1 - (x - 0.3) @ S @ (x - 0.3))),
    "vector": lambda hide: NonlinearConstraint(
        hide(lambda x: [x[0] + x[1], x[0] ** 2 + x[2] ** 2, np.sin(x[0])]),
        [1, -np.inf, -np.inf],
        [1, 1, np.inf],
    ),
    "cone": lambda hide: [
        at_least_zero(hide(lambda x: x[2] ** 2 - x[:2] @ x[:2])),
        at_least_zero(lambda x: 2 * x[2]),
    ],
    "mixed": lambda hide: [at_least_zero(hide(np.diff)), LinearConstraint([[1, 1, 1], [1, 0, 0]], 0, [0, 9])],
}
CURVED = {
    "norm": lambda hide: at_least_zero(hide(lambda x: 1 - np.linalg.norm(S @ x))),
    "exponentials": lambda hide: at_least_zero(hide(lambda x: [4 - math.exp(x[0]) - math.exp(x[1]), x[2]])),
    "with jac": lambda hide: NonlinearConstraint(
        hide(lambda x: (x**4).sum()), -np.inf, 1, lambda x: 4 * x**3
    ),
    "with hess": lambda hide: NonlinearConstraint(
        hide(lambda x: (x**4).sum()), -np.inf, 1, lambda x: 4 * x**3, lambda x, v: v[0] * np.diag(12 * x**2)
    ),
}


def assert_as_slsqp(constraints, **options):
    visited = []
    result = solve(constraints, lambda x: visited.append(x) or distance(x), **options)
    peer = so.minimize(distance, START, method="SLSQP", constraints=constraints, tol=1e-14)
    assert result.success and result.x == pytest.approx(peer.x, abs=1e-5) and result.maxcv <= 1e-12
    assert result.multipliers == pytest.approx(peer.multipliers, abs=1e-4)
    listed = constraints if isinstance(constraints, list) else [constraints]
    for one in (one for one in listed if isinstance(one, dict)):
        assert min(np.min(one["fun"](x, *one.get("args", ()))) for x in visited) >= -1e-12
    return result.message


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("name", POLYNOMIAL | CURVED)
def test_traced(name):
    assert "rests" not in assert_as_slsqp((POLYNOMIAL | CURVED)[name](lambda function: function))


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("name", POLYNOMIAL)
def test_probed(name):
    assert "constraints[0], as probed" in assert_as_slsqp(POLYNOMIAL[name](opaque))


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.parametrize("name", CURVED)
def test_assumed(name):
    with pytest.raises(iq.ModelError, match=r"constraints\[0\] cannot be traced .*assume_convex=True"):
        solve(CURVED[name](opaque))
    message = assert_as_slsqp(CURVED[name](opaque), assume_convex=True)
    assert "assumption that the constraints are convex" in message
    assert ("finite differences of constraints[0]" in message) == ("with" not in name)


def test_a_table_of_returns_with_a_missing_row():
    returns = pd.DataFrame(np.vstack([np.full(3, np.nan), S]))
    mean = at_least_zero(lambda w: 0.2 - (returns * w).sum(axis=1).mean())
    risk = at_least_zero(lambda w, table: 1 - (table @ w).std(), args=(returns.dropna(),))
    assert "form of constraints[0], as probed" in assert_as_slsqp([mean, risk])


def test_bounds_as_a_constraint():
    result = solve(Bounds(0, [1, 3, 3]))
    assert result.x == pytest.approx([1, 1, 0], abs=1e-6)
    assert result.multipliers.constraints[0] == pytest.approx([2, 0, -2], abs=1e-5)


def test_an_equality_that_is_only_nearly_linear():
    with pytest.raises(iq.ModelError, match=r"nearly linear.*LinearConstraint"):
        solve({"type": "eq", "fun": opaque(lambda x: x.sum() - 1 + 1e-8 * np.sin(1e5 * x[0]))}, pytest.fail)


def test_traced_probed_and_assumed_constraints_go_to_a_process_pool():
    constraints = [
        at_least_zero(lambda x: 1 - x @ x - np.sin(x[0]) / 2),
        at_least_zero(opaque(lambda x: [0.3 - x[1], 1.7 - np.exp(x[0])])),
    ]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        result = solve(constraints, assume_convex=True, starts=2, executor=pool)
    peer = so.minimize(distance, START, constraints=constraints, tol=1e-14)
    assert result.success and result.x == pytest.approx(peer.x, abs=1e-5)


def test_a_traced_set_that_is_convex_without_a_proof():
    constraint = at_least_zero(lambda x: 1 - x @ x - np.sin(x[0]) / 2)
    with pytest.raises(iq.ModelError, match="cannot be proved convex"):
        solve(constraint)
    assert "assumption" in assert_as_slsqp(constraint, assume_convex=True)


def test_an_answer_on_a_kink_ends_the_run_and_is_no_success(monkeypatch):
    monkeypatch.setattr(assumed, "MOST_KINKS", 1)
    result = solve(at_least_zero(opaque(lambda x: 0.5 - np.abs(x).max())), assume_convex=True)
    assert result.status == "stalled" and "constraints[0] is not smooth" in result.message
    assert result.maxcv == 0 and result.fun < distance(START)


@pytest.mark.parametrize(
    ("spoil", "status"),
    [
        (lambda value, x: value + 1e-10 * np.sin(1e9 * x @ TARGET), "converged"),
        (lambda value, x: value + 1e-6 * np.sin(1e9 * x @ TARGET), "noise_limit"),
        (lambda value, x: np.float32(value + 4) - np.float32(4), "precision_limit"),
    ],
)
def test_a_noisy_function(spoil, status):
    def spare(x):
        return 4 - np.exp(x).sum()

    seen, noisy = [], opaque(lambda x: spoil(spare(x), x))
    result = solve(at_least_zero(noisy), lambda x: seen.append(noisy(x)) or distance(x), assume_convex=True)
    peer = so.minimize(distance, START, constraints=at_least_zero(spare), tol=1e-14)
    assert result.status == status and result.x == pytest.approx(peer.x, abs=1e-3) and min(seen) >= 0


def test_a_wrong_jac_is_named_and_left_out():
    constraint = at_least_zero(opaque(lambda x: 1 - (x**4).sum()), jac=lambda x: -4 * x**3 * [1, 2, 1])
    result, truth = (
        solve(constraint, assume_convex=True),
        solve(constraint | {"fun": lambda x: 1 - sum(x**4)}),
    )
    assert (
        result.success
        and result.x == pytest.approx(truth.x, abs=1e-5)
        and "contradict the jac" in result.message
    )


@pytest.mark.parametrize("hide", [lambda function: function, opaque])
@pytest.mark.parametrize(
    ("function", "lower", "upper"),
    [
        (lambda x: x @ x, 1, np.inf),
        (lambda x: x @ x, 1, 1),
        (lambda x: x[0] * x[1], 1, np.inf),
        (lambda x: np.sin(3 * x[0]) - x[1], 0, np.inf),
        (lambda x: np.linalg.norm(x - TARGET), 0.01, np.inf),
    ],
)
def test_a_nonconvex_set_is_refused_with_its_points(function, lower, upper, hide):
    constraints = [LinearConstraint([0, 0, 1], -1, -1), NonlinearConstraint(hide(function), lower + 0, upper)]
    if lower == 1:
        constraints[0] = LinearConstraint([0, 1, 3], 0, 0)
    with pytest.raises(iq.ModelError, match=r"constraints\[1\] makes the set nonconvex.*midpoint") as caught:
        solve(constraints, pytest.fail, assume_convex=True)
    first, second, middle = caught.value.points
    assert (
        middle == pytest.approx((first + second) / 2) and not lower - 1e-7 <= function(middle) <= upper + 1e-7
    )
    for x in (first, second):
        assert lower - 1e-9 <= function(x) <= upper + 1e-9
        assert constraints[0].A @ x == pytest.approx(constraints[0].lb, abs=1e-9)


def test_a_set_that_the_other_constraints_make_convex_is_not_called_nonconvex():
    constraints = [at_least_zero(opaque(lambda x: x[0] * x[1] - 3)), LinearConstraint([1, 1, 0], lb=0.5)]
    assert_as_slsqp(constraints, assume_convex=True)


def test_what_is_linear_within_the_bounds():
    result = solve({"type": "eq", "fun": lambda w: np.abs(w).sum() - 1}, bounds=(0, None))
    assert result.success and result.x == pytest.approx([1, 0, 0], abs=1e-6)


@pytest.mark.parametrize("hide", [lambda function: function, opaque])
def test_a_conflict_names_the_callbacks(hide):
    result = solve(
        [at_least_zero(hide(lambda x: [x[1], x[0] + x[2] - 3])), NonlinearConstraint(hide(sum), -9, 1)]
    )
    assert result.status == ("stalled" if hide is opaque else "infeasible")  # probes are no proof
    assert "row 1 of constraints[0]" in result.message
    assert ("as probed" in result.message) == (hide is opaque)


def test_multipliers_cancel_the_gradient_beside_bounds_and_cvxpy():
    y = cp.Variable(3)
    constraints = [
        at_least_zero(lambda x: 4.3 - np.exp(x).sum()),
        cp.norm(y, 3) <= 0.8,
        LinearConstraint([1, 1, 1], ub=5),
    ]
    result = solve(constraints, bounds=[(None, None), (None, None), (-0.3, None)], tol=1e-8)
    x, (exponentials, ball, row), bounds = result.x, result.multipliers.constraints, result.multipliers.bounds
    normal = np.sign(x) * x**2 / 0.8**2
    assert result.jac - exponentials * np.exp(x) + ball * normal + row + bounds == pytest.approx(0, abs=1e-5)
    assert exponentials < 0 < ball and bounds[2] < 0 and len(result.v) == 4


def test_a_ball_has_the_form_that_cvxpy_gives_it():
    y = cp.Variable(3)
    sets = [
        iq.prepare(distance, START, constraints=constraint).translation().set
        for constraint in (at_least_zero(lambda x: 2 - np.linalg.norm(x - TARGET)), cp.norm(y - TARGET) <= 2)
    ]
    assert len({(one.size, one.curved_count, len(one.quadratics), len(one.cones)) for one in sets}) == 1


def test_callbacks_stay_within_the_bounds():
    seen = []
    constraint = at_least_zero(opaque(lambda x: seen.append(x) or [np.sqrt(x).sum() - 2.5, 9 - x @ x]))
    assert solve(constraint, bounds=(0.01, 3), assume_convex=True).success
    assert np.min(seen) >= 0.01 and np.max(seen) <= 3


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        ({"fun": sum}, iq.ModelError, "has no 'type'"),
        ({"type": ">=", "fun": sum}, iq.ModelError, "has the type '>='"),
        ({"type": "eq"}, iq.ModelError, "has no 'fun'"),
        (at_least_zero(3), TypeError, r"fun of constraints\[0\] is a int"),
        (at_least_zero(lambda x: x[0] >= 1), iq.ModelError, "returned True or False"),
        (at_least_zero(lambda x: None), iq.ModelError, "returned a NoneType"),
        (at_least_zero(lambda x: x[0] * np.nan), iq.ModelError, "not finite"),
        (at_least_zero(lambda x: x[7]), IndexError, "out of bounds"),
        (at_least_zero(lambda x: x[0] if x[0] == 0.1 else {}["key"]), KeyError, "key"),
        (NonlinearConstraint(lambda x: x, [0, 0], 1), ValueError, "2 limits on a side: give 3"),
        (sum, iq.ModelError, r"constraints\[0\] is a builtin"),
    ],
)
def test_mistakes_are_named(constraint, error, message):
    with pytest.raises(error, match=message):
        solve(constraint, pytest.fail)


def test_the_time_limit_covers_the_probes():
    result = solve(at_least_zero(opaque(lambda x: 1 - x @ x)), pytest.fail, max_time=0)
    assert result.status == "time_limit"


def test_a_constraint_that_equals_a_bound_takes_the_multiplier():
    constraint = at_least_zero(lambda x: 1 - abs(x[0]))
    result = iq.minimize(lambda x: (x - 3) @ (x - 3), [0, 0], bounds=(None, 1), constraints=constraint)
    assert np.concatenate(result.v) == pytest.approx([-4, 0, 4], abs=1e-5)


def test_a_fine_ripple_in_a_constraint_is_taken_for_noise():
    """At evenly spaced points this one looks smooth, and Newton's method then never settles."""
    n, target, calls = 6, np.random.default_rng(0).uniform(1, 3, 6), []

    def spare(x):
        calls.append(None)
        assert len(calls) < 20_000
        return 2 * n - np.exp(x).sum() + 1e-8 * np.sin(1e9 * x.sum())

    problem = {"fun": lambda x: (x - target) @ (x - target), "x0": np.full(n, 0.3)}
    result = iq.minimize(**problem, constraints=at_least_zero(opaque(spare)), assume_convex=True)
    peer = so.minimize(**problem, constraints=at_least_zero(lambda x: 2 * n - np.exp(x).sum()), tol=1e-14)
    assert "are noisy" in result.message and result.x == pytest.approx(peer.x, abs=1e-3)
