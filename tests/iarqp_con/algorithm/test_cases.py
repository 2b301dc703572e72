"""Small problems that defeat other solvers. Each stands for a kind of fault."""

import cvxpy as cp
import numpy as np
import pytest
from random_problems import Polynomial, Region, run
from scipy.optimize import LinearConstraint, rosen, rosen_der, rosen_hess
from scipy.special import softmax

import iarqp_con as iq

HORN = np.array([np.roll([1.0, -1, 1, 1, -1], k) for k in range(5)])
ROSENBROCK = rosen, rosen_der, rosen_hess
WEIGHTS, POWERS = np.array([0.05, 0.4]), np.array([0.64, 0.36])
UTILITY = (
    lambda x: -WEIGHTS @ x**POWERS,
    lambda x: -WEIGHTS * POWERS * x ** (POWERS - 1),
    lambda x: np.diag(-WEIGHTS * POWERS * (POWERS - 1) * x ** (POWERS - 2)),
)
COSINE = lambda x: np.cos(x[0]), lambda x: -np.sin(x), lambda x: -np.cos(x)[None]
ENTROPY = lambda x: x @ np.log(x), lambda x: np.log(x) + 1, lambda x: np.diag(1 / x)
CLIFF = (
    lambda x: np.log(1 + 1e-8 - x[0]),
    lambda x: -1 / (1 + 1e-8 - x),
    lambda x: -1 / (1 + 1e-8 - x)[None] ** 2,
)


def quadratic(matrix, slope=0.0):
    matrix = np.array(matrix, float)
    return (
        lambda x: x @ matrix @ x + np.sum(slope * x),
        lambda x: 2 * matrix @ x + slope,
        lambda x: 2 * matrix,
    )


def scaled(callbacks, factor):
    return tuple(lambda x, f=f: factor * f(x) for f in callbacks)


BOWL = quadratic(-np.eye(2))
FIXED = Region.of(3, [0, 0, 2], [10, 10, 2])
CASES = {
    "saddle on a face": (BOWL, Region.of(2, 0, 100, [1, 1], [10]), [2, 2], -100),
    "start at a maximum": (BOWL, Region.of(2, [-1, -1.1], [1, 1.1]), [0, 0], -2.21),
    "cosine from its top": (COSINE, Region.of(1, -2 * np.pi, 2 * np.pi), [0], -1),
    "zero multiplier": (COSINE, Region.of(1, 0, 12), [0], -1),
    "descent inside a cone": (quadratic([[1, -1.5], [-1.5, 1]]), Region.of(2, 0, 1), [0, 0], -1),
    "flat": (UTILITY, Region.of(2, 0, equalities=[1, 1], levels=[5000]), [2500, 2500], -14.91383949),
    "redundant rows": (
        UTILITY,
        Region.of(2, 0, equalities=[1] * 6, levels=[5000] * 3),
        [2500, 2500],
        -14.91383949,
    ),
    "not smooth on the bound": (ENTROPY, Region.of(1, 0), [0], -1 / np.e),
    "domain ends past the bound": (CLIFF, Region.of(1, 0, 1), [0], np.log(1e-8)),
    "the same, without a gradient": (CLIFF[:1], Region.of(1, 0, 1), [0], np.log(1e-8)),
    "tiny box": (quadratic([[0]], 1e12), Region.of(1, 0.5e-12, 1.5e-12), [1e-12], 0.5),
    "fixed variable": (ROSENBROCK, FIXED, [2, 2, 2], 0.20700471),
    "fixed variable, without a Hessian": (ROSENBROCK[:2], FIXED, [2, 2, 2], 0.20700471),
    "fixed variable, without a gradient": (ROSENBROCK[:1], FIXED, [2, 2, 2], 0.20700471),
    "nothing free": (ROSENBROCK, Region.of(3, 2, 2), [0, 0, 0], 802),
    "nothing free, without a gradient": (ROSENBROCK[:1], Region.of(3, 2, 2), [0, 0, 0], 802),
    "copositive": (quadratic(HORN), Region.of(5, 0, 1), np.zeros(5), 0),
    "tiny saddle": (scaled(quadratic([[1, 0], [0, -1]]), 1e-14), Region.of(2, -1, 1), [0, 0], -1e-14),
    "huge objective": (scaled(quadratic([[1, 0], [0, -1]]), 1e14), Region.of(2, -1, 1), [0.5, 0], -1e14),
}


def guarded(callbacks, region):
    def guard(callback):
        def inside(x):
            assert region.holds(x), x
            with np.errstate(all="ignore"):
                return callback(x)

        return inside

    return iq.Function(*map(guard, callbacks))


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
@pytest.mark.parametrize("name", CASES)
def test_case(name, subsolver):
    callbacks, region, start, answer = CASES[name]
    result = run(region, guarded(callbacks, region), start, subsolver=subsolver)
    assert result.success, result.message
    assert result.fun == pytest.approx(answer, rel=3e-8, abs=0)
    assert len(callbacks) < 3 or result.certified_order == 2


def test_a_flat_objective_is_followed_to_its_minimiser():
    callbacks, region, start, _ = CASES["flat"]
    assert run(region, guarded(callbacks, region), start).x[0] == pytest.approx(3901.69, abs=0.1)


@pytest.mark.parametrize("given", [1, 2, 3])
@pytest.mark.parametrize("rule", ["adaptive", "paper"])
def test_a_tiny_objective_is_minimised(given, rule):
    region = Region.of(2, -2, 2)
    result = run(region, guarded(scaled(ROSENBROCK, 1e-14)[:given], region), [-1.2, 1], sigma_rule=rule)
    assert result.success
    assert result.x == pytest.approx([1, 1], abs=1e-3)


def test_an_empty_set_costs_no_evaluation():
    objective = Polynomial([0, 0], 2 * np.eye(2))
    result = run(Region.of(2, [2, 0], equalities=[1, 1], levels=[1]), objective.function(), [1, 2])
    assert (result.status, result.success, objective.calls) == ("infeasible", False, [])


def test_an_equality_written_as_two_inequalities():
    region = Region.of(3, -5, 5, [[0.1, 0.7, 0.3], [-0.1, -0.7, -0.3]], [0.9, -0.9])
    plane = Region.of(3, -5, 5, equalities=[0.1, 0.7, 0.3], levels=[0.9])
    result = run(region, Polynomial(np.zeros(3), np.eye(3), region=plane).function(), [3, 3, -3])
    assert (result.status, result.certified_order) == ("converged", 2)
    assert result.x == pytest.approx(np.array([0.1, 0.7, 0.3]) * 0.9 / 0.59)


def test_an_equality_implied_by_three_inequalities():
    rows = [[1, -1, 0], [0, 1, -1], [-1, 0, 1]]  # x ≤ y ≤ z ≤ x
    objective = Polynomial(
        np.zeros(3), -np.eye(3), region=Region.of(3, -1, 2, equalities=rows, levels=[0] * 3)
    )
    result = run(Region.of(3, -1, 2, rows, [0, 0, 0]), objective.function(), [0.3, 0.1, 0.7])
    assert (result.status, result.certified_order) == ("converged", 2)
    assert result.x == pytest.approx([2, 2, 2])


@pytest.mark.parametrize(
    "region",
    [
        Region.of(3, balls=[(np.zeros(3), 1.0)], rows=[-0.6, -0.8, 0], limits=[-1]),
        Region.of(3, balls=[(np.zeros(3), 1.0), (np.array([1.8, 2.4, 0]), 2.0)]),
    ],
    ids=["ball and plane", "two balls"],
)
def test_sets_that_touch_in_one_point(region):
    result = run(region, Polynomial([1, -2, 3], -np.eye(3)).function(), [0, 0, 1])
    assert result.success, result.message
    assert result.x == pytest.approx([0.6, 0.8, 0], abs=1e-6)


def test_a_semidefinite_set_with_no_interior():
    matrix, weights = cp.Variable((3, 3), PSD=True), np.array([[1.0, 5, 5], [5, 2, 1], [5, 1, 2]])
    constraints = [matrix[0, 0] == 0, cp.trace(matrix) == 1]
    result = iq.solve(
        cp.Problem(cp.Minimize(cp.trace(weights @ matrix) - cp.sum_squares(matrix)), constraints)
    )
    assert result.success, result.message
    assert result.fun == pytest.approx(0, abs=1e-6)


def test_variables_of_very_different_sizes():
    sizes = np.array([1e4, 1, 8e6, 1, 1e-3, 5e8])
    centre = np.array([1, 1, 0.25, 10, 1, 0.2]) * sizes
    result = iq.minimize(
        lambda x: np.sum(((x - centre) / sizes) ** 2),
        np.zeros(6),
        jac=lambda x: 2 * (x - centre) / sizes**2,
        hess=lambda x: np.diag(2 / sizes**2),
        bounds=[(0, 20 * size) for size in sizes],
        constraints=LinearConstraint([1, 4e3, 0, 0, 0, 0], 1.4e4, 1.4e4),
    )
    assert result.success
    assert result.x == pytest.approx(centre, rel=1e-3)


def saddle(name):
    """Polynomials whose low derivatives vanish at the origin."""
    third, fourth = np.zeros((2,) * 3), np.zeros((2,) * 4)
    if name == "cubic":
        return Polynomial([0], [[0]], [[[1]]]), Region.of(1, -1, 1)
    if name == "monkey":
        third[0, 0, 0], third[0, 1, 1] = 6, -18
        return Polynomial([0, 0], np.zeros((2, 2)), third), Region.of(2, balls=[(np.zeros(2), 1.0)])
    fourth[0, 0, 0, 0] = -24
    return Polynomial([0, 0], np.diag([0, 2]), third, fourth), Region.of(2, balls=[(np.zeros(2), 1.0)])


@pytest.mark.parametrize("subsolver", ["auto", "ipopt", "cvxpy"])
@pytest.mark.parametrize(
    ("name", "order", "least"), [("cubic", 3, -1 / 6), ("monkey", 3, -1), ("quartic", 4, -1)]
)
def test_a_degenerate_saddle_is_left_at_its_own_order(name, order, least, subsolver):
    objective, region = saddle(name)
    objective.region = region
    origin = np.zeros(len(region.lower))
    stays = run(region, objective.function(4), origin, q=order - 1, subsolver=subsolver)
    assert (stays.status, stays.fun, stays.certified_order) == ("converged", 0, order - 1)
    leaves = run(region, objective.function(4), origin, q=order, subsolver=subsolver)
    assert (leaves.status, leaves.certified_order) == ("converged", order)
    assert leaves.fun == pytest.approx(least)


@pytest.mark.parametrize("q", [3, 4])
def test_a_degenerate_minimiser_is_proved(q):
    x = cp.Variable(2, value=np.array([0.7, -0.4]))
    result = iq.solve(cp.Problem(cp.Minimize(x[0] ** 4 + x[1] ** 2), [x >= -1, x <= 1]), q=q)
    assert (result.status, result.certified_order) == ("converged", q)
    assert result.x == pytest.approx([0, 0], abs=1e-2)


def test_an_inflection_is_passed():
    objective, region = saddle("cubic")
    assert run(region, objective.function(3), [0.5], q=3).x == pytest.approx([-1])


@pytest.mark.parametrize("seed", range(4))
def test_a_concave_cost_whose_slope_is_infinite_at_its_minimiser(seed):
    """Σ c xᵢ^0.6 with Σ x = 1 has a local minimum at each vertex, where it cannot be differentiated."""
    rng = np.random.default_rng(seed)
    costs, region = rng.uniform(1, 2, 4), Region.of(4, 0, equalities=np.ones(4), levels=[1])
    callbacks = (
        lambda x: costs @ x**0.6,
        lambda x: 0.6 * costs * x**-0.4,
        lambda x: np.diag(-0.24 * costs * x**-1.4),
    )
    result = run(region, guarded(callbacks, region), rng.dirichlet(np.ones(4)))
    assert (result.status, result.certified_order) == ("converged", 1), result.message
    assert result.fun == pytest.approx(costs[result.x.argmax()], abs=1e-6)
    assert result.nfev < 60


@pytest.mark.parametrize("given", [2, 3])
@pytest.mark.parametrize("start", [[0, 0, 0], [3, 1, 0], [-2, 4, -1]])
def test_an_objective_that_is_singular_on_the_sphere(start, given):
    """c·x − √(1 − x·x) is least at −√(1 + c·c), inside the ball."""
    c, region = np.array([1, -2, 0.5]), Region.of(3, balls=[(np.zeros(3), 1.0)])
    callbacks = (
        lambda x: c @ x - np.sqrt(1 - x @ x),
        lambda x: c + x / np.sqrt(1 - x @ x),
        lambda x: np.eye(3) / np.sqrt(1 - x @ x) + np.outer(x, x) / (1 - x @ x) ** 1.5,
    )
    result = run(region, guarded(callbacks[:given], region), start)
    assert result.success, result.message
    assert result.fun == pytest.approx(-2.5)


def test_a_huge_curvature_beside_a_bound_is_no_rounding_floor():
    """log x falls without limit toward 0, and φ₁ = 1 all the way."""
    region = Region.of(1, 0, 1)
    callbacks = lambda x: np.log(x[0]), lambda x: 1 / x, lambda x: -(x[None] ** -2.0)
    assert not run(region, guarded(callbacks, region), [0.5]).success


def test_one_variable_s_rounding_excuses_no_other():
    x = cp.Variable(2, value=np.array([1.0, 0.0]))
    judged = iq.certify(cp.Problem(cp.Minimize(1e18 * (x[0] - 1) ** 2 + (x[1] - 1) ** 2)), q=1)
    assert judged.status == "not_optimal"


def test_a_long_run_beside_a_failing_bound_does_not_underflow_onto_it():
    def gradient(x):
        return np.append(rosen_der(x[:-1]), x[-1] ** 2 / x[-1] ** 2)  # 1, but NaN at 0 and after underflow

    region, start = Region.of(21, [-5] * 20 + [0]), [-1.2, 1] * 10 + [1]
    result = run(region, guarded((lambda x: rosen(x[:-1]) + x[-1], gradient), region), start)
    assert result.success, result.message
    assert 0 < result.x[-1] <= 1e-6


@pytest.mark.parametrize("seed", range(3))
def test_what_a_projection_leaves_of_zero_is_no_unit(seed):
    """The start is moved to x = 1, where the epigraph's variables may stay at zero."""
    weights, x, t = np.random.default_rng(seed).uniform(1, 9, (2, 3)), cp.Variable(3), cp.Variable(3)
    weights[0] = 1.0
    cone = cp.constraints.RelEntrConeQuad(x, cp.Constant(np.ones(3)), t, 2, 2)
    problem = cp.Problem(cp.Minimize(cp.sum(t) + weights[1] @ (x - 1)), [cone, cp.sum(x) == 3])
    result = iq.solve(problem, maxiter=3)
    assert result.success and result.fun == pytest.approx(problem.solve(solver="CLARABEL"), abs=1e-5)


@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("has_gradient", [False, True])
def test_a_search_far_away_neither_warns_nor_repeats_a_call(has_gradient, recwarn):
    """x[0] shifts all the logits, which changes nothing until their exponentials overflow."""
    shares, logits, calls = np.arange(1, 5) / 10, np.eye(4), []
    logits[:, 0] = 1.0

    def fun(x):
        calls.append(x.tobytes())
        return np.log(np.exp(logits @ x).sum()) - shares @ logits @ x

    jac = (lambda x: (softmax(logits @ x) - shares) @ logits) if has_gradient else None
    result = iq.minimize(fun, np.zeros(4), jac=jac)
    assert result.success and softmax(logits @ result.x) == pytest.approx(shares, abs=1e-5)
    assert not recwarn.list and len(set(calls)) == len(calls)
