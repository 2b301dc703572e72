"""Functions of matrices have the derivatives that differences show, and reach cvxpy's optima."""

import pickle

import cvxpy as cp
import numpy as np
import pytest

import iarqp_con as iq
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy

RNG = np.random.default_rng(0)
POINTS, SIDES, EYE = RNG.standard_normal((12, 6)), RNG.standard_normal((6, 2)), np.eye(6)
WAVES = POINTS + 1j * RNG.standard_normal((12, 6))
GAPS = np.subtract.outer(np.arange(6.0), np.arange(6.0)) ** 2


def information(w, points=POINTS):
    return points.conj().T @ cp.diag(w) @ points


def kernel(w):
    return w[0] * cp.exp(-w[1] * GAPS) + w[2] * EYE


def column(w):
    return cp.reshape(w, (6, 2), order="C")


OBJECTIVES = {
    "log_det": lambda w: cp.log_det(information(w)),
    "complex": lambda w: cp.log_det(information(w, WAVES)),
    "tr_inv": lambda w: cp.tr_inv(information(w)) + cp.sum(cp.exp(w)),
    "varying sides": lambda w: cp.matrix_frac(column(w) + SIDES, information(w)),
    "curved argument": lambda w: cp.log_det(EYE + column(w) @ column(w).T),
    "likelihood": lambda w: cp.log_det(kernel(w)) + cp.matrix_frac(SIDES[:, 0], kernel(w)) + cp.sum(w),
    "composed": lambda w: cp.exp(cp.log_det(information(w)) / 6) * cp.tr_inv(information(w)) / w[0],
    "nested": lambda w: cp.log_det(information(w) + cp.tr_inv(information(w)) * EYE),
    "weighted": lambda w: (
        cp.Parameter(value=-3.0) * cp.log_det(information(w) + cp.Parameter(value=2.0) * EYE)
    ),
}


@pytest.mark.parametrize("dense_block", [2000, 2])
@pytest.mark.parametrize("name", OBJECTIVES)
def test_derivatives_are_those_of_differences(name, dense_block):
    x, d = np.random.default_rng(1).uniform(0.5, 1.5, (2, 12))
    w = cp.Variable(12, value=x)
    expression = OBJECTIVES[name](w)
    oracle = pickle.loads(pickle.dumps(translate_cvxpy(cp.Problem(cp.Minimize(expression))).own))
    oracle.dense_block, h = dense_block, 1e-5
    here, ahead, behind = (oracle.derivatives(x + t * d, 2) for t in (0, h, -h))
    slope = (oracle.value(x + h * d) - oracle.value(x - h * d)) / (2 * h)
    assert oracle.value(x) == pytest.approx(expression.value.real, rel=1e-9)
    assert here.gradient @ d == pytest.approx(slope, rel=1e-6)
    assert here.hessian @ d == pytest.approx((ahead.gradient - behind.gradient) / (2 * h), rel=1e-5, abs=1e-7)
    if dense_block > 12:
        third = oracle.derivatives(x, 3).higher[0].vector(d)
        assert third == pytest.approx((ahead.hessian - behind.hessian) @ d / (2 * h), rel=1e-5, abs=1e-7)


def test_an_indefinite_matrix_has_no_value():
    w = cp.Variable(12)
    oracle = translate_cvxpy(cp.Problem(cp.Maximize(cp.log_det(information(w))))).own
    assert np.isnan(oracle.value(-np.ones(12)))  # though the determinant is positive
    assert oracle.derivatives(-np.ones(12), 2) is None


@pytest.mark.parametrize("criterion", [lambda m: -cp.log_det(m), cp.tr_inv], ids=["D", "A"])
def test_an_optimal_design_needs_no_conic_step(criterion):
    w, points = cp.Variable(40, nonneg=True), np.random.default_rng(2).standard_normal((40, 5))
    problem = cp.Problem(cp.Minimize(criterion(information(w, points))), [cp.sum(w) == 1])
    result = iq.solve(problem)
    assert result.success and result.history[-1].solver == "faces"
    assert result.fun == pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6)
