"""Whole runs by projection, judged by cvxpy's own solve or by a closed form."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from shaped_sets import SETS

import iarqp_con as iq
from iarqp_con.algorithm import unboundedness
from iarqp_con.objectives.automatic import symbolic_calls
from iarqp_con.subproblems.geometry import feasibility

CHOSEN = [
    "one-ball with rows",
    "one-ball by its rows",
    "one-ball in a ball",
    "ellipsoid with bounds",
    "sum of norms with signs",
    "cones with a row",
    "mixture",
    "floor and ceiling",
    "densities with rows",
    "mixed states",
    "wide nuclear ball",
]


@pytest.fixture
def any_size(monkeypatch):
    monkeypatch.setattr(feasibility, "FEWEST", 0)


def engines(result):
    return {iteration.solver for iteration in result.history}


def quadratic(matrix):
    """xᵀ matrix x, which gives only products with its Hessian."""
    return iq.Function(
        lambda x: x @ matrix @ x, jac=lambda x: 2 * matrix @ x, hessp=lambda x, v: 2 * matrix @ v
    )


@pytest.mark.parametrize("name", CHOSEN)
def test_point_and_duals_are_cvxpys(name, any_size):
    x, constraints = SETS[name]()
    rng = np.random.default_rng(0)
    centre = rng.standard_normal(x.shape) + (1j * rng.standard_normal(x.shape) if x.is_complex() else 0)
    weights = rng.uniform(0.3, 2.0, x.shape)
    cp.Problem(cp.Minimize(cp.sum_squares(cp.multiply(weights, x - centre))), constraints).solve(cp.CLARABEL)
    point, duals, x.value = x.value, [c.dual_value for c in constraints], None
    objective = iq.Function(
        lambda y: np.sum(np.abs(weights * (y - centre)) ** 2),
        jac=lambda y: 2 * weights**2 * (y - centre),
        hessp=lambda y, v: 2 * weights**2 * v,
    )
    result = iq.solve(constraints, objective=objective, variables=x)
    assert result.success and engines(result) == {"projection"}
    assert result.x == pytest.approx(point, abs=3e-4)
    for constraint, dual in zip(constraints, duals, strict=True):
        if constraint.size == 1:  # the others may not be unique
            assert constraint.dual_value == pytest.approx(dual, rel=2e-3, abs=2e-3)


def test_a_ball_is_left_from_its_saddle_for_the_lowest_eigenvector():
    matrix = np.random.default_rng(0).standard_normal((80, 80))
    matrix, x = matrix + matrix.T, cp.Variable(80)
    result = iq.solve([cp.norm(x) <= 1], objective=quadratic(matrix), variables=x)
    assert (result.certified_order, engines(result)) == (2, {"projection"})
    assert result.fun == pytest.approx(np.linalg.eigvalsh(matrix)[0])


@pytest.mark.parametrize("side", [8, 40])
def test_the_mixed_state_is_left_for_a_pure_one(side):
    state = cp.Variable((side, side), PSD=True)
    result = iq.solve(cp.Problem(cp.Maximize(cp.sum_squares(state)), [cp.trace(state) == 1]))
    assert result.success and result.fun == pytest.approx(1)
    assert result.certified_order == (2 if side == 8 else 1)


@pytest.mark.parametrize(
    ("constraint", "farthest"), [(cp.normNuc, 1), (cp.sigma_max, 20)], ids=["nuclear", "spectral"]
)
def test_the_centre_of_a_matrix_ball_is_left_for_an_extreme_point(constraint, farthest):
    x = cp.Variable((30, 20))
    result = iq.solve(cp.Problem(cp.Maximize(cp.sum_squares(x)), [constraint(x) <= 1]))
    assert result.success and result.fun == pytest.approx(farthest)


CENTRE = np.r_[3.0, -2.0, np.linspace(-0.5, 0.5, 78)]
NEAREST = np.r_[2.0, -1.0, np.zeros(78)]  # in the 1-norm ball of radius 3, whose multiplier is then 2


def test_a_scipy_function_and_a_gradient_alone():
    def fun(x):
        assert np.abs(x).sum() <= 3
        return np.sum((x - CENTRE) ** 2)

    ball = {"type": "ineq", "fun": lambda x: 3 - np.linalg.norm(x, 1)}
    result = iq.minimize(fun, np.ones(80), jac=lambda x: 2 * (x - CENTRE), constraints=ball)
    assert result.success and engines(result) == {"projection"}
    assert result.x == pytest.approx(NEAREST, abs=1e-6)
    assert result.multipliers[0] == pytest.approx(2, rel=1e-5)


def test_pyomos_absolute_values_by_rows():
    model, entries = pyo.ConcreteModel(), range(80)
    model.x, model.t = pyo.Var(entries), pyo.Var(entries, within=pyo.NonNegativeReals)
    model.above = pyo.Constraint(entries, rule=lambda m, i: m.x[i] <= m.t[i])
    model.below = pyo.Constraint(entries, rule=lambda m, i: -m.t[i] <= m.x[i])
    model.ball = pyo.Constraint(expr=sum(model.t.values()) <= 3)
    model.cost = pyo.Objective(expr=sum((model.x[i] - CENTRE[i]) ** 2 for i in entries))
    model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    result = iq.solve(model)
    assert result.success and engines(result) == {"projection"}
    assert [model.x[i].value for i in entries] == pytest.approx(NEAREST, abs=1e-6)
    assert model.dual[model.ball] == pytest.approx(-2, rel=1e-5)


@pytest.mark.parametrize("given", ["hess", "hessp"])
def test_an_ill_conditioned_ball_is_handed_to_a_factorisation(given):
    rng = np.random.default_rng(0)
    turn, x = np.linalg.qr(rng.standard_normal((80, 80)))[0], cp.Variable(80)
    matrix, centre = (turn * np.logspace(-6, 4, 80)) @ turn.T, rng.standard_normal(80) / 20
    second = {"hess": lambda y: 2 * matrix, "hessp": lambda y, v: 2 * matrix @ v}
    objective = iq.Function(
        lambda y: (y - centre) @ matrix @ (y - centre),
        jac=lambda y: 2 * matrix @ (y - centre),
        **{given: second[given]},
    )
    result = iq.solve([cp.norm(x) <= 1], objective=objective, variables=x)
    assert result.success and result.nfev < 15
    assert result.x == pytest.approx(centre, abs=1e-4)


@pytest.mark.parametrize("name", ["one-ball with rows", "cones with a row", "densities", "nuclear ball"])
def test_the_bracket_of_order_1_closes_on_cvxpys_value(name, any_size):
    x, constraints = SETS[name]()
    slope, centre = np.random.default_rng(0).standard_normal((2, *x.shape))
    slope = slope + slope.T if x.is_symmetric() else slope
    cp.Problem(cp.Minimize(cp.sum_squares(x - 0.1 * centre)), constraints).solve(cp.CLARABEL)
    judged = iq.certify(cp.Problem(cp.Minimize(cp.sum(cp.multiply(slope, x))), constraints), q=1)
    fall, near = cp.sum(cp.multiply(slope, judged.x - x)), cp.sum_squares(x - judged.x) <= 1
    phi = cp.Problem(cp.Maximize(fall), [*constraints, near]).solve(cp.CLARABEL)
    assert (judged.certificate[0].lower, judged.certificate[0].upper) == pytest.approx((phi, phi), rel=1e-5)


def test_a_models_dense_hessian_is_used_by_its_products(monkeypatch):
    monkeypatch.setattr(symbolic_calls.Program, "matrix", None)
    weights, x = np.linspace(1, 2, 700), cp.Variable(700)
    result = iq.solve(cp.Problem(cp.Minimize(cp.exp(weights @ x)), [cp.norm1(x) <= 1]))
    assert result.success and result.fun == pytest.approx(np.exp(-2))


def test_a_gradient_alone_learns_the_downward_bends_that_a_ball_outweighs():
    n = 400
    axes = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    matrix = axes * np.linspace(-1, 1, n) @ axes.T
    x = cp.Variable(n, value=np.full(n, 0.01))
    objective = iq.Function(lambda x: x @ matrix @ x, lambda x: 2 * matrix @ x)
    result = iq.solve([cp.norm(x) <= 1], objective=objective, variables=x, maxiter=600)
    assert result.success and result.fun == pytest.approx(-1, abs=1e-9)


@pytest.mark.parametrize("is_bounded", [True, False])
def test_a_projection_tells_whether_a_set_ends_ahead(is_bounded, monkeypatch):
    searches, rays = [], unboundedness._rays
    monkeypatch.setattr(unboundedness, "_rays", lambda *arguments: searches.append(1) or rays(*arguments))
    monkeypatch.setattr(unboundedness.UnboundednessTest, "_is_gathering_pace", lambda *_: True)
    matrix = cp.Variable((20, 20), symmetric=True, value=np.eye(20) / 40)
    objective = iq.Function(lambda x: -x[0, 0], lambda x: -np.diag(np.eye(20)[0]))
    constraints = [matrix >> 0, cp.trace(matrix) <= 1][: 1 + is_bounded]
    result = iq.solve(constraints, objective=objective, variables=matrix)
    assert (result.status, bool(searches)) == (("converged", False) if is_bounded else ("unbounded", True))
