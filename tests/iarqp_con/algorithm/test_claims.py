"""A result claims no more than is known, and blames the gradient only when it is wrong."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der

import iarqp_con as iq

KINKS = {
    "between the axes": (lambda x: -x.min(), [0, 0], {"bounds": (0, 1)}, -1),
    "in five variables": (lambda x: -x.min(), [0] * 5, {"bounds": (0, 1)}, -1),
    "under a row": (
        lambda x: -x.min(),
        [0, 0, 0],
        {"bounds": (0, 1), "constraints": LinearConstraint([1, 1, 1], ub=1)},
        -1 / 3,
    ),
    "even": (lambda x: x[1] ** 2 - abs(x[0]), [0, 0], {"bounds": (-1, 1)}, -1),
    "a cone's tip": (lambda x: -np.linalg.norm(x - 3), [3, 3], {"bounds": (2, 4)}, -(2**0.5)),
    "beside a steep bound": (lambda x: 1e3 * x[1] - abs(x[0]), [0, 0], {"bounds": [(-1, 1), (0, 1)]}, -1),
    "with a subgradient": (
        lambda x: -abs(x).sum(),
        [0, 0],
        {"bounds": (-1, 1), "jac": lambda x: -np.sign(x)},
        -2,
    ),
}


@pytest.mark.parametrize("name", KINKS)
def test_no_success_at_a_kink_that_leads_down(name):
    fun, start, arguments, least = KINKS[name]
    result = iq.minimize(fun, start, **arguments)
    assert result.fun == pytest.approx(least) or not (result.success or result.certified_order)
    assert "contradict" not in result.message


def test_no_order_is_proved_at_the_bottom_of_a_kink():
    result = iq.minimize(lambda x: abs(x).sum(), [0, 0])
    assert result.fun == 0 and not result.certified_order and "kink" in result.message


@pytest.mark.parametrize(("power", "size"), [(1.5, 1), (2, 1), (4, 1), (2, 1e8), (4, 1e8)])
def test_a_smooth_minimiser_is_no_kink(power, size):
    assert iq.minimize(lambda x: size * np.sum(abs(x) ** power), [0, 0]).success


ENERGIES = np.array([2.34, -23.17, -24.09, -47.6, 0, 0])
ATOMS = np.array([[1, 0, 1, 1, 0, 0], [4, 2, 0, 0, 2, 0], [0, 1, 1, 2, 0, 2]])


@pytest.mark.parametrize("floor", [1e-14, 1e-25, 1e-60])
def test_the_right_gradient_of_a_gibbs_energy(floor):
    def potentials(n):
        return ENERGIES + np.log(n / n.sum())

    balance = LinearConstraint(ATOMS, [2, 14, 3], [2, 14, 3])
    result = iq.minimize(
        lambda n: n @ potentials(n), np.ones(6), jac=potentials, bounds=(floor, np.inf), constraints=balance
    )
    assert result.fun == pytest.approx(-79.557806, abs=1e-6) and "contradict" not in result.message


@pytest.mark.parametrize("forgotten", [0, 3])
@pytest.mark.parametrize("size", [1e-3, 1e5])
@pytest.mark.parametrize("where", ["space", "bound", "simplex"])
def test_an_entry_left_at_zero(forgotten, size, where):
    """The last two variables are idle, so their entries are rightly zero."""
    centre = np.array([0.4, 0.3, 0.2, 0.1])

    def jac(x):
        gradient = np.append(2 * size * (x[:4] - centre), [0, 0])
        gradient[forgotten] = 0
        return gradient

    arguments = {
        "space": {},
        "bound": {"bounds": (0, 1)},
        "simplex": {"bounds": (0, 1), "constraints": LinearConstraint(np.ones(6), 2, 2)},
    }[where]
    result = iq.minimize(lambda x: size * np.sum((x[:4] - centre) ** 2), np.zeros(6), jac=jac, **arguments)
    assert result.status == "stalled" and "contradict the gradient" in result.message
    assert where == "simplex" or f"Entry {forgotten} has" in result.message


@pytest.mark.parametrize("unit", [1e-11, 1e-7, 1e7])
@pytest.mark.parametrize("start", [0, 1])
def test_an_entry_left_at_zero_in_any_unit(unit, start):
    result = iq.minimize(
        lambda x: (x[0] - 1) ** 2 + (x[1] / unit - 3) ** 2,
        [0, start * unit],
        jac=lambda x: np.array([2 * (x[0] - 1), 0]),
    )
    assert result.status == "stalled" and "Entry 1 has" in result.message


def test_an_entry_left_at_zero_in_a_finite_sum():
    rows = np.random.default_rng(0).normal(1, 0.1, (200, 2))
    terms = iq.FiniteSum(
        200,
        lambda x, i: np.mean(np.sum((x - rows[i]) ** 2, axis=1)),
        lambda x, i: 2 * (x - rows[i]).mean(axis=0) * [1, 0],
    )
    result = iq.minimize(terms, [0, 0], tol=1e-3, seed=0)
    assert result.status == "stalled" and "Entry 1 has" in result.message


@pytest.mark.parametrize("weight", [0, 1, 1e9])
def test_an_entry_that_is_rightly_zero_costs_few_values(weight):
    def solve(padding):
        return iq.minimize(
            lambda x: rosen(x[:2]) + weight * x[2:] @ x[2:],
            [-1.2, 1] + [0] * padding,
            jac=lambda x: np.append(rosen_der(x[:2]), 2 * weight * x[2:]),
        )

    result = solve(20)
    assert result.success and result.nfev - result.history[-1].nfev <= (2 if weight <= 1 else 6)


@pytest.mark.parametrize("centre", [0, 1e-5, 3])
def test_with_a_hessian_one_value_clears_an_entry_that_is_rightly_zero(centre):
    """A right Hessian does not vouch for the gradient, so that one value is needed."""
    result = iq.minimize(
        lambda x: np.sum((x - [1, centre]) ** 2),
        [0, 0],
        jac=lambda x: np.array([2 * (x[0] - 1), 0]),
        hess=lambda x: 2 * np.eye(2),
    )
    if centre:
        assert result.status == "stalled" and "Entry 1 has" in result.message
    else:
        assert result.success and result.nfev - result.history[-1].nfev == 1


@pytest.mark.parametrize("centre", [0.1, 1000.1])
@pytest.mark.parametrize("is_rounded_first", [True, False])
def test_the_bracket_holds_for_a_gradient_in_single_precision(centre, is_rounded_first):
    def jac(x):
        return (
            200 * (x.astype("f") - np.float32(centre))
            if is_rounded_first
            else (200 * (x - centre)).astype("f")
        )

    start = np.full(2, np.float32(centre), float)  # where the first of these gradients is exactly zero
    result = iq.minimize(lambda x: 100 * np.sum((x - centre) ** 2), start, jac=jac)
    assert result.certificate[0].upper >= (1 - 1e-9) * np.linalg.norm(200 * (result.x - centre))
    assert result.success or is_rounded_first
    assert "contradict" not in result.message


def test_huge_values_on_a_bounded_set_are_not_unboundedness():
    result = iq.minimize(
        lambda x: -x.prod(), np.full(120, 100.0), jac=lambda x: -x.prod() / x, bounds=(1, 200)
    )
    assert result.status != "unbounded"


def test_a_steep_start_is_not_unboundedness():
    result = iq.minimize(lambda x: 1e200 * x[0] * (x[0] - 2e6), [0.0], jac=lambda x: 2e200 * (x - 1e6))
    assert result.status != "unbounded"


def test_a_fall_that_levels_off_far_away_is_not_unboundedness():
    result = iq.minimize(lambda x: x[0] * (1e-26 * x[0] - 1), [0.0], jac=lambda x: 2e-26 * x - 1)
    assert result.success and result.x == pytest.approx([5e25], rel=1e-5)


def test_a_promise_that_only_failures_have_stopped_is_no_success():
    def valley(x):
        return 1e6 * (x[0] - x[1]) ** 2 - 1e-3 * x[0] if abs(x[0]) < 1e9 else np.inf

    result = iq.minimize(valley, [1, 1], jac=lambda x: 2e6 * (x - x[::-1]) - [1e-3, 0])
    assert result.status == "stalled" and "fails or overflows" in result.message
