"""Constraints that cvxpy's rules reject, and what cvxpy's users pass to ``solve``."""

from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyomo_cases
import pytest
from cvxpy.transforms.partial_optimize import partial_optimize
from pyomo_cases import CONVEX, NOT_CONVEX, translate_xyz, xyz
from random_constraints import body, case, shape_excess

import iarqp_con as iq
from iarqp_con.modeling.expressions.graph import evaluate
from iarqp_con.modeling.from_cvxpy.constraints import user_members
from iarqp_con.modeling.from_cvxpy.joined import read_member
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy
from iarqp_con.modeling.from_cvxpy.smooth.objective import graphs_of
from iarqp_con.modeling.from_cvxpy.tree import Pieces
from iarqp_con.modeling.from_cvxpy.variables import Layout

CVXPY = SimpleNamespace(
    exp=cp.exp, log=cp.log, sqrt=cp.sqrt, abs=cp.abs, tanh=cp.nlp.tanh, sin=cp.nlp.sin,
    log10=lambda e: cp.log(e) / np.log(10), cosh=lambda e: (cp.exp(e) + cp.exp(-e)) / 2,
)  # fmt: skip
RANGES = "range with an idle side", "ring"
"""cvxpy has no constraint with two limits."""
DCP = "cube", "two intervals of a domain"
"""cvxpy's rules give these powers another meaning, which is convex."""


def in_cvxpy(write, monkeypatch):
    """One of the Pyomo cases, with cvxpy's functions in the place of Pyomo's."""
    for name, function in {**vars(CVXPY), "pyo": CVXPY}.items():
        monkeypatch.setattr(pyomo_cases, name, function, raising=False)
    variables = [cp.Variable(bounds=[low, 3]) for low in (-3, 0, 0)]
    return write(*variables), variables


@pytest.mark.parametrize("name", [name for name in CONVEX if name not in RANGES])
def test_what_pyomo_accepts_cvxpy_does(name, monkeypatch):
    expected = translate_xyz(xyz(CONVEX[name])).written
    constraint, variables = in_cvxpy(CONVEX[name], monkeypatch)
    written = translate_cvxpy([constraint], None, variables).written
    for point in np.random.default_rng(0).uniform([-3, 0, 0], 3, (10, 3)):
        assert np.less_equal(*written(point)).all() == np.less_equal(*expected(point)).all()


@pytest.mark.parametrize("name", [name for name in NOT_CONVEX if name not in RANGES + DCP])
def test_what_is_not_convex_is_refused(name, monkeypatch):
    constraint, _ = in_cvxpy(NOT_CONVEX[name], monkeypatch)
    with pytest.raises(iq.ModelError, match=r"constraints\[0\].* cannot be proved convex"):
        translate_cvxpy([constraint])


def check_proof(seed):
    """Whether a proof was found. cvxpy's negative powers have a smaller domain than NumPy's."""
    bounds, level, points, excess = case(seed)
    x, pieces = [cp.Variable() for _ in range(3)], Pieces()
    (member,) = user_members(pieces, [body(seed, CVXPY, *x) <= level])
    (inequality,) = read_member(pieces, Layout(x), member)
    sides = inequality.sides(list(map(tuple, bounds.tolist())).__getitem__)
    if any(side.shape is None for side in sides):
        return False

    def is_inside(at, margin):
        excesses = [shape_excess(side.shape, dict(enumerate(at.T))) for side in sides]
        return np.max([np.full(len(at), -1.0), *excesses], axis=0) <= margin

    margin, inside = 1e-7 * (1 + abs(level)), points[is_inside(points, 0.0)]
    assert (excess(inside) <= margin).all(), seed
    assert (excess((inside + np.roll(inside, 1, axis=0)) / 2) <= margin).all(), seed
    for point in points[~is_inside(points, 0.0) & (excess(points) < -margin)][:5]:
        assert np.isnan(evaluate([inequality.body], point.tolist().__getitem__)[0]), seed
    return 0 < len(inside) < len(points)


def test_a_proved_set_is_the_one_written_and_holds_its_midpoints():
    assert sum(map(check_proof, range(150))) >= 25


def test_graphs_have_cvxpys_values():
    x, s = cp.Variable((2, 3)), cp.Variable((2, 2), symmetric=True)
    expressions = [
        *(atom(x, axis=0) for atom in (cp.max, cp.min, cp.log_sum_exp, cp.norm1, cp.norm_inf, cp.cumsum)),
        *(atom(x) for atom in (cp.entr, cp.logistic, cp.log1p, cp.xexp, cp.inv_pos, cp.harmonic_mean)),
        *(atom(x[:, :2], s) for atom in (cp.maximum, cp.minimum, cp.kl_div, cp.rel_entr, cp.matmul)),
        *(cp.pnorm(x[0], p) for p in (0.5, 2, 3)),
        cp.quad_over_lin(x, s[0, 1]) - cp.geo_mean(x[1]) * cp.abs(s[0, 0] - 5) + cp.sum(x**-2),
    ]
    layout = Layout([x, s])
    point = np.random.default_rng(0).uniform(0.5, 2, layout.n)
    layout.store(point)
    for expression in expressions:
        roots = graphs_of(Pieces(), layout, expression, {})
        assert evaluate(roots, point.__getitem__) == pytest.approx(np.ravel(expression.value)), expression


def test_a_product_of_positive_variables_and_its_duals():
    w, h = cp.Variable(pos=True), cp.Variable(pos=True)
    for area in (w * h >= 12, cp.Constant(12) <= w * h, cp.NonNeg(w * h - 12)):
        problem = cp.Problem(cp.Minimize(h), [area, w <= 4])
        assert problem.solve(method="iarqp") == pytest.approx(3)
        assert [row.dual_value for row in problem.constraints] == pytest.approx([0.25, 0.75], abs=1e-5)


def test_a_matrix_of_constraints_with_parameters_and_an_infinite_limit():
    w, h = cp.Variable((2, 2), nonneg=True), cp.Variable((2, 2), nonneg=True)
    least = cp.Parameter((2, 2))
    areas = cp.multiply(w, h) >= least
    problem = cp.Problem(cp.Maximize(-cp.sum(w + h)), [areas])
    for least.value in (np.array([[1.0, 4], [9, 16]]), np.array([[4.0, 1], [-np.inf, 1]])):
        roots = np.sqrt(np.maximum(least.value, 0))
        assert problem.solve(method="iarqp") == pytest.approx(-2 * roots.sum())
        assert areas.dual_value[roots > 0] == pytest.approx(1 / roots[roots > 0], abs=1e-4)


@pytest.mark.parametrize(
    "limit",
    [
        lambda w, s: cp.quad_form(w, s) <= 0.25,
        lambda w, s: cp.sqrt(cp.quad_form(w, s)) <= 0.5,
        lambda w, s: w @ (s @ w) <= 0.25,
        lambda w, s: w @ s @ w <= 0.25,
        lambda w, s: cp.sum(cp.multiply(w, s @ w)) <= 0.25,
        lambda w, s: (w.T @ s @ w) ** 0.5 <= 0.5,
    ],
)
def test_spellings_of_a_singular_covariance(limit):
    rng, w = np.random.default_rng(0), cp.Variable(8, nonneg=True)
    factors, means = rng.standard_normal((8, 3)), rng.random(8)
    best = cp.Problem(cp.Maximize(means @ w), [cp.sum(w) == 1, cp.norm(factors.T @ w) <= 0.5]).solve()
    w.value = None
    problem = cp.Problem(cp.Maximize(means @ w), [cp.sum(w) == 1, limit(w, factors @ factors.T)])
    assert problem.solve(method="iarqp") == pytest.approx(best)


def test_minimize_takes_such_constraints_too():
    x = cp.Variable(2, nonneg=True)
    result = iq.minimize(lambda v: v[0] + 4 * v[1], [3, 3], constraints=[x[0] * x[1] >= 1, x[0] <= 9])
    assert result.fun == pytest.approx(4)


def test_an_assumed_constraint_is_declared():
    x = cp.Variable(2, bounds=[0, 3])
    problem = cp.Problem(cp.Minimize(x[0] - x[1]), [x[1] <= cp.nlp.sin(x[0]) + x[0] / 2])
    with pytest.raises(iq.ModelError, match="assume_convex=True"):
        iq.solve(problem)
    result = iq.solve(problem, assume_convex=True)
    assert result.fun == pytest.approx(np.pi / 6 - np.sqrt(0.75)) and "assum" in result.message


def test_an_empty_set_gets_its_proof():
    x = cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Minimize(0), [x[0] * x[1] >= 4, cp.sum(x) <= 3])
    assert problem.solve(method="iarqp") == np.inf
    assert all(row.dual_value > 0 for row in problem.constraints)


def test_bounds_that_are_products_of_parameters():
    p, q = cp.Parameter(value=2.0), cp.Parameter(value=3.0)
    problem = cp.Problem(cp.Minimize(cp.Variable(bounds=[p * q, None])))
    for q.value in (3.0, -1.0):
        assert problem.solve(method="iarqp") == pytest.approx(2 * q.value)


def test_a_problem_with_no_variables():
    p = cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Maximize(cp.exp(p) + 1), [p <= 3])
    assert (problem.solve(method="iarqp"), problem.status) == (pytest.approx(np.exp(2) + 1), cp.OPTIMAL)
    p.value = 4.0
    assert (problem.solve(method="iarqp"), problem.status) == (-np.inf, cp.INFEASIBLE)


def test_a_geometric_program_has_cvxpys_answer():
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    rows = [2 * (h * w + h * d) <= 100, w * d <= 10, h / w >= 0.5, h / w <= 2, d / w >= 0.5]
    problem = cp.Problem(cp.Maximize(h * w * d), rows)
    expected = [problem.solve(gp=True), h.value, *(row.dual_value for row in rows)]
    h.value = w.value = d.value = None
    found = [problem.solve(cp.SCS, method="iarqp", gp=True), h.value, *(row.dual_value for row in rows)]
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_signomial_objective_over_posynomial_constraints():
    x, y = cp.Variable(pos=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Minimize(x**2 - 2 * x - y), [x * y <= 1, y <= x])
    assert problem.solve(method="iarqp", gp=True) == pytest.approx(-2)
    with pytest.raises(iq.ModelError, match=r"constraints\[0\].*DGP"):
        cp.Problem(cp.Minimize(x), [x + y >= 1]).solve(method="iarqp", gp=True)


def test_terms_that_hold_a_problem_of_their_own():
    x, t = cp.Variable(2), cp.Variable(2)
    one_norm = partial_optimize(cp.Problem(cp.Minimize(cp.sum(t)), [-t <= x, x <= t]), [t])
    for term in (one_norm, cp.suppfunc(t, [cp.abs(t) <= 1])(x)):
        x.value = [2, 2]
        result = iq.solve(cp.Problem(cp.Maximize(x[0] * x[1] - term), [x >= 1, x <= 3]), variables=x)
        assert result.success and [result.fun, *result.x] == pytest.approx([3, 3, 3])


def test_a_relative_entropy_of_matrices():
    state, prior = cp.Variable((2, 2), PSD=True), np.array([[2.0, 0.5], [0.5, 1.0]])
    problem = cp.Problem(cp.Minimize(cp.quantum_rel_entr(state, prior)), [cp.trace(state) == 1])
    assert problem.solve(method="iarqp") == pytest.approx(-np.log(3), abs=1e-5)
    assert state.value == pytest.approx(prior / 3, abs=1e-3)


def test_exponents_of_a_power_cone_that_miss_one_by_rounding(capfd):
    bases, t, shares = cp.Variable(3), cp.Variable(), np.array([0.2, 0.3, 0.50000001])
    problem = cp.Problem(cp.Maximize(t), [cp.PowConeND(bases, t, shares), cp.sum(bases) <= 1])
    assert problem.solve(method="iarqp") == pytest.approx(np.prod(shares**shares))
    assert not capfd.readouterr().err


def test_settings_of_a_solver_that_is_named_are_unused():
    problem = cp.Problem(cp.Minimize((cp.Variable() - 2) ** 2 + 1))
    assert problem.solve(solver=cp.SCS, eps=0.1, max_iters=1, method="iarqp") == pytest.approx(1)
    with pytest.raises(TypeError, match="max_iters"):
        problem.solve(max_iters=1, method="iarqp")


def test_variables_that_share_an_id_are_refused():
    x = cp.Variable()
    with pytest.raises(iq.ModelError, match="share the id"):
        iq.solve(cp.Problem(cp.Minimize(cp.Variable(var_id=x.id)), [x >= 1]))


def test_a_parameter_in_a_perspective_is_read_again():
    p, x, s = cp.Parameter(nonneg=True), cp.Variable(), cp.Variable(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.perspective(p * cp.square(x), s) + s), [x >= 2])
    for p.value in (9.0, 1.0):
        assert problem.solve(method="iarqp") == pytest.approx(4 * np.sqrt(p.value))


def test_a_lasso_path_to_weights_that_dwarf_the_data():
    rng, x, weight = np.random.RandomState(1), cp.Variable(10), cp.Parameter(nonneg=True)
    matrix, data = rng.randn(15, 10), rng.randn(15)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - data) + weight * cp.norm1(x)))
    for weight.value in np.logspace(-4, 6)[26::3]:
        assert problem.solve(method="iarqp") == pytest.approx(data @ data)


def test_a_symmetric_constraint_has_a_symmetric_dual():
    x, costs = cp.Variable((2, 2), symmetric=True), np.array([[1.0, 2], [2, 3]])
    for rule in (x >= 1, x == np.ones((2, 2))):
        cp.Problem(cp.Minimize(cp.sum(cp.multiply(costs, x))), [rule]).solve(method="iarqp")
        assert abs(rule.dual_value) == pytest.approx(costs)


def test_a_kink_with_no_weight():
    x = cp.Variable(bounds=[0, 5])
    assert cp.Problem(cp.Maximize(x + 0 * cp.pos(3 - x))).solve(method="iarqp") == pytest.approx(5)


def test_a_trace_that_is_real_up_to_rounding_is_one_constraint():
    rng, x = np.random.default_rng(0), cp.Variable(2)
    turn = np.linalg.qr(rng.standard_normal((2, 2)) + 1j * rng.standard_normal((2, 2)))[0]
    observable, state = (turn @ cp.diag(entries) @ turn.conj().T for entries in (np.array([3.0, 4.0]), x))
    rule = cp.trace(observable @ state) == 5
    assert cp.Problem(cp.Minimize(cp.sum_squares(x)), [rule]).solve(method="iarqp") == pytest.approx(1)
    assert rule.dual_value == pytest.approx(-0.4)
    small = x[0] + 1e-9j * x[1] == 1 + 2e-9j
    assert cp.Problem(cp.Minimize(cp.sum_squares(x)), [small]).solve(method="iarqp") == pytest.approx(5)


def test_the_dual_of_a_complex_semidefinite_constraint():
    costs, x = np.array([[2, 1 - 1j], [1 + 1j, 3]]), cp.Variable((2, 2), hermitian=True)
    floor = x >> np.array([[1, 0.5j], [-0.5j, 1]])
    cp.Problem(cp.Minimize(cp.real(cp.trace(costs @ x))), [floor]).solve(method="iarqp")
    assert floor.dual_value == pytest.approx(costs, abs=1e-5)


@pytest.mark.parametrize("start", [None, [1e-9, 0]])
def test_a_norm_alone_from_a_start_at_zero(start):
    x = cp.Variable(2, value=start)
    assert iq.solve(cp.Problem(cp.Minimize(cp.norm(x - [3, 4])))).success
    assert x.value == pytest.approx([3, 4], abs=1e-5)
