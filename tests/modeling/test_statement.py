"""Each way to state a constraint leaves its mark on the fingerprint, and rounding does not."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint, rosen

import iarqp_con as iq
from iarqp_con.api import translate
from iarqp_con.running.identity import fingerprint, has_fingerprint


def long_chain(x, r):
    for _ in range(101):
        x = -x + 1e-3 * r
    return [x <= 1]


CVXPY = {
    "bounds": lambda r: [cp.sum(cp.Variable(2, bounds=[0, r])) >= 0],
    "parametric bounds": lambda r: [cp.sum(cp.Variable(2, bounds=[0, cp.Parameter(value=r)])) >= 0],
    "sparse": lambda r: [sp.diags_array([1.0, r, 3.0]) @ cp.Variable(3) == 1],
    "diagonal": lambda r: [cp.trace(cp.Variable((2, 2), diag=True)) <= r],
    "complex": lambda r: [cp.abs(cp.Variable(2, complex=True) - 1j * r) <= 1],
    "hermitian": lambda r: [cp.Variable((2, 2), hermitian=True) >> np.array([[1, 1j * r], [-1j * r, 1]])],
    "log_det": lambda r: [cp.log_det(cp.Variable((2, 2), PSD=True) + r * np.eye(2)) >= 1],
    "far domain": lambda r: [cp.log(cp.Variable(2) - 20 * r) >= 0],
    "exponent": lambda r: [cp.PowCone3D(*(cp.Variable() for _ in range(3)), 0.3 * r)],
    "cone": lambda r: [cp.SOC(cp.Variable(), r * cp.Variable(2))],
    "tiny": lambda r: [cp.norm(cp.Variable(2)) <= 1e-6 * r],
    "large": lambda r: [cp.Variable(20_000) <= np.r_[r, np.full(19_999, 1e9)]],
    "deep": lambda r: long_chain(cp.Variable(2), r),
}


def environ(rule, r):
    model = pyo.ConcreteModel()
    model.x, model.r = pyo.Var(range(2), initialize=0.5), pyo.Var(initialize=r)
    model.r.fix()
    model.named = pyo.Expression(expr=model.x[0] - r)
    model.limit = pyo.Constraint(expr=rule(model, r))
    return model


def kernel(r):
    model = pmo.block()
    model.x = pmo.variable_list(pmo.variable(lb=0) for _ in range(2))
    model.rows = pmo.matrix_constraint(np.array([[1.0, r], [2.0, 1.0]]), ub=1.0, x=list(model.x))
    model.cone = pmo.conic.quadratic(model.x[0], [model.x[1]])
    return model


MODELS = CVXPY | {
    "ranged": lambda r: environ(lambda m, r: (-r, m.x[0] + m.x[1], 1), r),
    "fixed": lambda r: environ(lambda m, r: m.r * m.x[0] + m.x[1] <= 1, r),
    "named": lambda r: environ(lambda m, r: m.named**2 + m.x[1] ** 2 <= 1, r),
    "logarithm": lambda r: environ(lambda m, r: pyo.log(m.x[0] - 20 * r) >= m.x[1], r),
    "root": lambda r: environ(lambda m, r: (r * m.x[0]) ** 0.5 >= m.x[1], r),
    "kernel": kernel,
}


def statement(model):
    translation = translate(model, None, None, False)
    return translation.statement(translation.to_user(translation.start))


@pytest.mark.parametrize("name", MODELS)
def test_a_change_is_seen_and_rounding_is_not(name):
    with np.errstate(all="ignore"):
        first, rounded, changed = (statement(MODELS[name](r)) for r in (1.0, 1 + 4e-16, 1.001))
    saved = fingerprint(first)
    assert has_fingerprint(rounded, saved) and not has_fingerprint(changed, saved)


def test_an_attribute_is_seen():
    plain, signed = (statement([cp.sum(cp.Variable(2, nonneg=flag)) <= 1]) for flag in (False, True))
    assert not has_fingerprint(signed, fingerprint(plain))


def test_a_sparse_matrix_is_the_same_as_a_dense_one(tmp_path):
    rows = np.array([[1.0, 1.0, 0.0], [0.0, 1.0, -1.0]])
    call = {"fun": rosen, "x0": np.zeros(3), "checkpoint": tmp_path / "run.ckpt"}
    iq.minimize(constraints=LinearConstraint(rows, ub=1), maxiter=2, **call)
    assert iq.minimize(constraints=LinearConstraint(sp.csr_array(rows), ub=1), maxiter=1, **call).nit == 2


def test_a_constraint_with_random_noise_resumes(tmp_path):
    rng = np.random.default_rng(0)
    ball = NonlinearConstraint(lambda x: np.cosh(np.array(x, float)).sum() + 1e-7 * rng.random(), -np.inf, 4)
    call = {"constraints": ball, "assume_convex": True, "checkpoint": tmp_path / "run.ckpt"}
    iq.minimize(rosen, np.zeros(2), maxiter=2, **call)
    assert iq.minimize(rosen, np.zeros(2), maxiter=1, **call).nit == 2
