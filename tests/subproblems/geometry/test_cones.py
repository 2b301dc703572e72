"""Curved and conic sets from end to end, judged by another conic solve or by a closed form."""

import cvxpy as cp
import numpy as np
import pytest
from conic_problems import SETS, TERMS, Case
from random_problems import Polynomial

import iarqp_con as iq

SCALES = (1e-6, 1.0, 1e8)
PROVED_AT_ORDER_TWO = ("ball", "ellipsoids", "second-order", "unbounded cone", "semidefinite", *TERMS)


def check_bracket(case, result):
    phi, error = case.first_measure(result.x)
    assert result.certificate[0].lower - error <= phi <= result.certificate[0].upper + error


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(SETS + TERMS)))
def test_a_random_quartic_is_solved_and_proved(seed, kind):
    case = Case(seed, kind, distance=100.0 * (seed % 2))
    order = 2 if kind in PROVED_AT_ORDER_TWO else 1
    result = case.run(q=order)
    assert (result.status, result.certified_order) == ("converged", order), result.message
    assert result.nit <= 20
    check_bracket(case, result)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(SETS + TERMS, start=50)))
def test_the_scale_of_the_objective_costs_no_digits(seed, kind):
    case = Case(seed, kind, scale=1e8 if seed % 2 else 1e-6)
    result = case.run(q=1)
    assert result.success, result.message
    assert result.certificate[0].upper <= 1e-4 * min(case.scale, 10.0)
    check_bracket(case, result)


@pytest.mark.parametrize("solver", [cp.CLARABEL, cp.SCS])
@pytest.mark.parametrize("kind", ["second-order", "semidefinite", "exponential", "nuclear norm"])
def test_another_solvers_answer_gets_a_true_and_narrow_bracket(kind, solver):
    case = Case(7, kind)
    case.polynomial = Polynomial(3 * case.polynomial.tensors[0], np.eye(case.n), region=case)
    x = cp.Variable(case.n)
    cost = case.polynomial.tensors[0] @ x + cp.sum_squares(x) / 2 + case.term(x)
    cp.Problem(cp.Minimize(cost), case.body.constraints(x)).solve(
        solver, **{cp.SCS: {"eps": 1e-7}}.get(solver, {})
    )
    result = case.run(iq.certify, x.value, q=1, tol=1e-10)
    check_bracket(case, result)
    assert result.certificate[0].upper - result.certificate[0].lower <= 1e-8


KINKS = {
    "norm": lambda x: 100 * cp.norm(x),
    "lasso": lambda x: 3 * cp.norm1(x),
    "group lasso": lambda x: 5 * (cp.norm(x[:4]) + 4 * cp.norm(x[4:])),
    "nuclear norm": lambda x: 5 * cp.normNuc(cp.reshape(x, (2, 4), order="C")),
    "maximum": lambda x: 9 * cp.max(cp.abs(x)),
}


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("name", KINKS)
def test_a_minimiser_at_a_kink(name, scale):
    rng = np.random.default_rng(0)
    matrix, target, x = rng.normal(size=(20, 8)), rng.normal(size=20), cp.Variable(8)
    cost = cp.sum_squares(matrix @ x - target) + KINKS[name](x)
    result = iq.solve(cp.Problem(cp.Minimize(scale * cost)))
    assert result.success, result.message
    assert result.fun / scale == pytest.approx(cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL), abs=1e-6)


def test_a_start_at_the_tip_of_a_large_cone():
    target, x = np.random.default_rng(0).standard_normal(2000), cp.Variable(2000)
    result = iq.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target) + 1000 * cp.norm(x))), q=1)
    assert (result.status, result.fun) == ("converged", pytest.approx(target @ target))


def certify_with_norm(norm, point, gradient, hessian):
    x = cp.Variable(len(point), value=point)
    objective = Polynomial(gradient, hessian, centre=point).function()
    return iq.certify(cp.Problem(cp.Minimize(norm(x))), objective=objective, variables=x)


@pytest.mark.parametrize("norm", [cp.norm, lambda x: cp.normNuc(cp.reshape(x, (2, 2), order="C"))])
@pytest.mark.parametrize("spare", [0.5, 0.01])
def test_a_kink_outweighs_negative_curvature_only_nearby(norm, spare):
    """Along the first axis the function is spare · t − 1.5 t²."""
    result = certify_with_norm(norm, np.zeros(4), [spare - 1, 0, 0, 0], -3 * np.eye(4))
    second = result.certificate[1]
    assert result.certified_order == 2
    assert 1.5 * second.delta**2 - spare * second.delta <= second.upper


@pytest.mark.parametrize(("bend", "order"), [(-0.45, 2), (-0.55, 1)])
def test_the_curve_of_a_norm_counts_for_what_it_is(bend, order):
    """At distance 2, the norm has the curvature 0.5 across its gradient."""
    result = certify_with_norm(cp.norm, np.array([2.0, 0, 0]), [-1, 0, 0], np.diag([1, bend, 1]))
    assert (result.certified_order, result.success) == (order, order == 2)
