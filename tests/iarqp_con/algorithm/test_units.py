"""The answer does not depend on the units, nor on which derivatives are supplied."""

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess

import iarqp_con as iq
from harness.cliff_problems import trajectory


def test_a_prefactor_of_a_billion():
    kelvin = np.linspace(300, 400, 12)

    def rate(p):
        return p[0] * np.exp(-p[1] / (8.314 * kelvin))

    result = iq.minimize(
        lambda p: np.sum((rate(p) - rate([2e9, 6.5e4])) ** 2), [1e9, 6.5e4], bounds=(0, None)
    )
    assert result.success and result.x == pytest.approx([2e9, 6.5e4], rel=1e-4)


@pytest.mark.parametrize("farads", [2.2e-6, 2.2e-12])
def test_a_capacitance(farads):
    t = np.linspace(0, 2300 * farads, 20)
    volts = np.exp(-t / (1000 * farads))
    result = iq.minimize(
        lambda c: np.sum((np.exp(-t / (1000 * c[0])) - volts) ** 2), [farads / 2.2], bounds=[(1e-18, None)]
    )
    assert result.success and result.x[0] == pytest.approx(farads, rel=1e-5)


@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_likelihood_from_zeros(has_gradient):
    heights = np.random.default_rng(0).normal(170, 8, 200)

    def cost(p):
        return np.sum(np.log(p[1]) + 0.5 * ((heights - p[0]) / p[1]) ** 2)

    def gradient(p):
        z = (heights - p[0]) / p[1]
        return np.array([-z.sum(), np.sum(1 - z * z)]) / p[1]

    result = iq.minimize(
        cost, [0, 0], jac=gradient if has_gradient else None, bounds=[(None, None), (1e-6, None)]
    )
    assert result.success and result.x == pytest.approx([heights.mean(), heights.std()], rel=1e-5)


def test_a_chemical_equilibrium_with_a_trace_species():
    energies = np.array([2.34, -23.17, -24.09, -47.6, 0, 0])
    atoms, totals = [[1, 0, 1, 1, 0, 0], [4, 2, 0, 0, 2, 0], [0, 1, 1, 2, 0, 2]], [2, 14, 3]
    result = iq.minimize(
        lambda n: n @ (energies + np.log(n / n.sum())),
        np.ones(6),
        bounds=(1e-10, None),
        constraints=LinearConstraint(atoms, totals, totals),
    )
    assert result.success and result.fun == pytest.approx(-79.557806, abs=2e-6)


@pytest.mark.parametrize(("centre", "width"), [(2459000.5, 1.0), (1e9, 30.0), (5e-12, 1e-13)])
def test_a_narrow_peak_far_along_its_axis(centre, width):
    result = iq.minimize(lambda x: -np.exp(-(((x[0] - centre) / width) ** 2)), [centre - 0.7 * width])
    assert result.success and result.fun == pytest.approx(-1, abs=1e-9)


def test_a_symmetric_start_does_not_end_at_the_saddle():
    corners = np.array([[0, 0, 3], [8, 0, 3], [0, 6, 3], [8, 6, 3]])
    ranges = np.linalg.norm(corners - [2, 2, 1], axis=1)
    result = iq.minimize(
        lambda x: np.sum((np.linalg.norm(corners - x, axis=1) - ranges) ** 2),
        [4, 3, 3],
        bounds=[(0, 8), (0, 6), (0, 3)],
    )
    assert result.success and result.x == pytest.approx([2, 2, 1], abs=1e-4)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(("length", "size"), [(1.0, 1.0), (1e6, 1e-9), (1e-7, 1e5)])
def test_a_start_at_a_saddle(order, length, size):
    def scaled(function, power):
        return lambda x: size * function(*(x / length - 1)) / length**power

    fun = scaled(lambda a, b: a * a + (b * b - 1) ** 2, 0)
    jac = scaled(lambda a, b: np.array([2 * a, 4 * b * (b * b - 1)]), 1)
    hess = scaled(lambda a, b: np.diag([2, 12 * b * b - 4]), 2)
    result = iq.minimize(iq.Function(*[fun, jac, hess][: order + 1]), [length, length])
    assert result.success and result.fun <= 1e-9 * size


def test_differences_lost_in_the_rounding_inside_f_are_no_stall():
    """One minimiser has x[1] = 0, where x's own digits do not show the rounding of x / 1e-5 − 1."""
    result = iq.minimize(
        lambda x: 1e5 * ((x[0] / 1e-5 - 1) ** 2 + ((x[1] / 1e-5 - 1) ** 2 - 1) ** 2), [1e-5] * 2
    )
    assert result.status in ("precision_limit", "noise_limit") and result.fun <= 1e-12


@pytest.mark.parametrize("tol", [None, 1e-8, 1e-14])
def test_a_tighter_tolerance_gives_no_worse_an_answer(tol):
    volatility = np.linspace(0.004, 0.02, 7)
    covariance = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(7))
    result = iq.minimize(
        lambda w: np.var(w * (covariance @ w)),
        np.full(7, 1 / 7),
        bounds=(0, 1),
        constraints=LinearConstraint(np.ones(7), 1, 1),
        tol=tol,
    )
    assert result.success and result.x == pytest.approx(1 / volatility / np.sum(1 / volatility), rel=1e-4)


def test_it_recovers_from_a_steep_start():
    t = np.arange(0, 330, 10.0)

    def cost(p):
        decay = np.exp(-p[1] * t)
        misfit = p[0] * decay - 2 * np.exp(-0.02 * t)
        return misfit @ misfit, 2 * np.array([misfit @ decay, -p[0] * misfit @ (t * decay)])

    with np.errstate(all="ignore"):
        result = iq.minimize(cost, [1, -0.05], jac=True, bounds=(-10, 10))
    assert result.success and result.x == pytest.approx([2, 0.02], rel=1e-5)


def test_a_model_in_gigaohms():
    model = pyo.ConcreteModel()
    model.ohms = pyo.Var(bounds=(0, None), initialize=5e8)
    model.power = pyo.Objective(expr=25 * model.ohms / (model.ohms + 2e9) ** 2, sense=pyo.maximize)
    assert iq.solve(model).success and model.ohms.value == pytest.approx(2e9, rel=1e-5)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("seed", range(3))
def test_a_valley_in_random_units(order, seed):
    rng = np.random.default_rng(seed)
    units, size = 10 ** rng.uniform(-9, 9, 3), 10 ** rng.uniform(-12, 12)
    callbacks = [
        lambda y: size * (1 + rosen(y / units)),
        lambda y: size * rosen_der(y / units) / units,
        lambda y: size * rosen_hess(y / units) / np.outer(units, units),
    ]
    result = iq.minimize(iq.Function(*callbacks[: order + 1]), units * [0.3, 0.5, 0.2], bounds=(0, None))
    assert result.success and result.x / units == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize("start", [[1e-13, 1e-13], [1e-17, 1.0]])
def test_a_tiny_start_that_stands_for_zero(order, start):
    result = iq.minimize(iq.Function(*[rosen, rosen_der, rosen_hess][: order + 1]), start)
    assert result.success and result.x == pytest.approx(1, abs=1e-4)


def test_differences_along_an_equality_between_far_units():
    units, centre = np.array([1e5, 1e-5, 3]), np.array([1.0, 2, -4])
    result = iq.minimize(
        lambda x: np.cosh(x / units - centre).sum(),
        0.1 * units,
        constraints=LinearConstraint(1 / units, 2, 2),
    )
    assert result.success and result.nit < 20
    assert result.x / units == pytest.approx(centre + 1, abs=1e-5)


def test_a_crawl_at_the_bottom_of_a_singular_valley_ends():
    def cost(x):
        return (x[0] - 1) ** 2 + 4 * np.sum((x[1:] - x[:-1] ** 2) ** 2)

    result = iq.minimize(iq.from_jax(cost), np.full(25, 3.0), bounds=(-100, 100), maxiter=150)
    assert result.success and result.fun < 1e-10


def test_a_start_of_one_on_an_axis_of_a_trillion():
    units = np.array([1e12, 1])
    result = iq.minimize(
        lambda x: 1 + np.sum((x / units - 3) ** 2), [1, 1], jac=lambda x: 2 * (x / units - 3) / units
    )
    assert result.success and result.x == pytest.approx(3 * units)


def test_a_weak_curvature_beside_a_strong_one_is_not_taken_for_the_end():
    t = np.linspace(0, 5e-9, 50)
    volts = 3e-3 * np.exp(-t / 1.2e-9) + 2e-4
    result = iq.minimize(
        lambda p: np.sum((p[0] * np.exp(-t / p[1]) + p[2] - volts) ** 2),
        [1, 1, 1],
        bounds=[(0, None), (1e-15, None), (None, None)],
        maxiter=60,
    )
    assert not result.success or result.x[1] < 1e-6


def test_x_scale_sets_the_first_steps_proportions():
    def first_step(x_scale):
        call = {"jac": lambda x: np.ones(2), "hess": lambda x: np.zeros((2, 2)), "maxiter": 1}
        return iq.minimize(np.sum, [1, 1], x_scale=x_scale, **call).history[0].step

    even, uneven = first_step(1), first_step([1, 8])
    assert even[1] / even[0] == pytest.approx(1) and uneven[1] / uneven[0] == pytest.approx(64)


@pytest.mark.parametrize("x_scale", [[1, 2, 3], [1, 0], -1, np.nan])
def test_a_bad_x_scale_is_named(x_scale):
    with pytest.raises(ValueError, match="x_scale"):
        iq.minimize(rosen, [0, 0], x_scale=x_scale)


def test_more_iterations_are_advised_only_while_the_run_gains():
    gaining = iq.minimize(rosen, [-1.2, 1], jac=rosen_der, maxiter=15)
    assert gaining.status == "iteration_limit" and "Raise it" in gaining.message

    def fails_off_the_start(x):
        return 1.0 if x[0] == 0 else np.nan

    stuck = iq.minimize(fails_off_the_start, [0], jac=lambda x: [1.0], maxiter=14)
    assert stuck.status == "iteration_limit" and "Raise it" not in stuck.message


@pytest.mark.parametrize("start", [[0.0, 0.0, 0.0], [0.0, 1.0, -2.0], [1.0, 0.3, 0.3]])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_a_variable_that_cancels_out_gets_no_length_from_its_rounding(order, start):
    features, shares = np.array([[1.0, 0, 0], [1, 1, 0], [1, 0, 1]]), np.array([0.2, 0.3, 0.5])

    def odds(x):
        return np.exp(features @ x) / np.exp(features @ x).sum()

    derivatives = {
        "jac": lambda x: (odds(x) - shares) @ features,
        "hess": lambda x: features.T @ (np.diag(odds(x)) - np.outer(odds(x), odds(x))) @ features,
    }
    given = dict([*derivatives.items()][:order])
    result = iq.minimize(lambda x: -shares @ np.log(odds(x)), start, maxfev=200, **given)
    assert result.success and odds(result.x) == pytest.approx(shares, abs=1e-5) and abs(result.x[0]) < 100


@pytest.mark.parametrize("n", [150, 500])
@pytest.mark.parametrize("decades", [1, 3])
def test_many_variables_in_uneven_units_with_a_gradient(n, decades):
    rng = np.random.default_rng(n)
    matrix, units = rng.standard_normal((3 * n, n)), 10 ** rng.uniform(-decades, decades, n)
    truth = rng.standard_normal(n)

    def cauchy(x):
        misses = matrix @ (x / units - truth) / n**0.5
        return np.log1p(misses**2).sum(), 2 * (misses / (1 + misses**2)) @ matrix / n**0.5 / units

    result = iq.minimize(cauchy, np.zeros(n), jac=True, maxiter=300)
    assert result.success and result.x / units == pytest.approx(truth, abs=1e-5)


def test_an_ill_conditioned_run_outgrows_limited_memory():
    n = 120
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    hessian = axes * np.logspace(0, 6, n) @ axes.T
    result = iq.minimize(
        lambda x: 0.5 * (x - 1) @ hessian @ (x - 1), np.zeros(n), jac=lambda x: hessian @ (x - 1)
    )
    assert result.success and result.x == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize("seed", [4, 5, 7])
def test_the_small_velocities_of_a_projected_trajectory_are_no_units(seed):
    case = trajectory(300, seed)
    result = case.ours(max_time=60)
    assert result.success and result.fun == pytest.approx(case.peer(), rel=1e-5)
