"""Exact objectives: what callbacks see, what they may return, and how the pieces are added."""

import itertools
from types import SimpleNamespace

import casadi as ca
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import aslinearoperator

import iarqp_con as iq
from iarqp_con.arrays import dense
from iarqp_con.convex_set import ConvexSet
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.tensors import DenseTensor

H = np.array([[4.0, 1, 0], [1, 6, 2], [0, 2, 8]])
X = np.array([1.0, 2.0, -1.0])


def oracle_of(python, shape=(3,), embedding=None, own=None, sign=1.0):
    n = int(np.prod(shape)) if embedding is None else embedding.shape[1]
    box = ConvexSet.box(np.full(n, -np.inf), np.full(n, np.inf))
    geometry = SimpleNamespace(set=box, contains=lambda z: True, is_projected=False)
    return build_oracle(
        own, python, embedding, shape, sign, geometry, executor=None, rng=np.random.default_rng(0)
    )


def quadratic(fun=float, jac=np.asarray, hess=np.asarray):
    return iq.Function(lambda x: fun(x @ H @ x / 2), lambda x: jac(H @ x), lambda x: hess(H))


def symmetric_tensor(rng, n, order):
    entries = rng.standard_normal((n,) * order)
    return sum(entries.transpose(axes) for axes in itertools.permutations(range(order)))


@pytest.mark.parametrize(
    "form", [int, np.float32, np.array, lambda v: [v], lambda v: np.array([[v]]), pd.Series]
)
def test_forms_of_a_value(form):
    value = oracle_of(quadratic(fun=form)).value(X)
    assert type(value) is float
    assert value == 16.0


@pytest.mark.parametrize(
    "form",
    [
        list,
        tuple,
        np.int32,
        np.float32,
        pd.Series,
        pd.DataFrame,
        lambda g: g[:, None],
        np.atleast_2d,
        sp.csr_matrix,
    ],
)
def test_forms_of_a_gradient(form):
    gradient = oracle_of(quadratic(jac=form)).derivatives(X, 1).gradient
    assert gradient.dtype == float
    np.testing.assert_array_equal(gradient, H @ X, strict=True)


SPARSE = [
    getattr(sp, f"{name}_{kind}")
    for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
    for kind in ("array", "matrix")
]


@pytest.mark.parametrize(
    "form", [np.ndarray.tolist, np.int64, np.float32, pd.DataFrame, aslinearoperator, *SPARSE]
)
def test_forms_of_a_hessian(form):
    hessian = oracle_of(quadratic(hess=form)).derivatives(X, 2).hessian
    assert isinstance(hessian, sp.csr_array) == (form in SPARSE)
    np.testing.assert_array_equal(dense(hessian), H, strict=True)


@pytest.mark.parametrize(
    ("forms", "message"),
    [
        ({"fun": lambda v: [v, v]}, "fun returned an array of shape"),
        ({"fun": lambda v: None}, "fun returned None"),
        ({"fun": lambda v: "16"}, "fun returned a str"),
        ({"fun": lambda v: (v, X)}, "jac=True"),
        ({"fun": lambda v: v * 1j}, "real part"),
        ({"jac": lambda g: g[:2]}, r"jac returned an array of shape \(2,\)"),
        ({"hess": np.diag}, r"hess returned shape \(3,\)"),
        ({"hess": lambda h: aslinearoperator(h[:2, :2])}, r"hess returned shape \(2, 2\)"),
        ({"hess": np.triu}, "hess .* one triangle"),
        ({"hess": sp.tril}, "hess .* one triangle"),
        ({"hess": lambda h: np.tril(h) + 1e6 * np.eye(3)}, "hess .* one triangle"),
    ],
)
def test_mistakes_are_named(forms, message):
    oracle = oracle_of(quadratic(**forms))
    with pytest.raises(ValueError, match=message):
        oracle.value(X)
        oracle.derivatives(X, 2)


def test_a_slightly_asymmetric_hessian_is_averaged():
    skew = np.array([[0, 1e-6, 0], [-1e-6, 0, 0], [0, 0, 0]])
    np.testing.assert_allclose(
        oracle_of(quadratic(hess=lambda h: h + skew)).derivatives(X, 2).hessian, H, atol=1e-15
    )


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_overwriting_the_argument_and_reusing_the_output_do_no_harm(form):
    gradient, hessian = np.empty(3), form(H)

    def jac(x):
        gradient[:] = H @ x
        x[:] = np.nan
        return gradient

    z = X.copy()
    found = oracle_of(iq.Function(lambda x: 0.0, jac, lambda x: hessian)).derivatives(z, 2)
    gradient[:] = 0
    hessian *= 0
    np.testing.assert_array_equal(z, X)
    np.testing.assert_array_equal(found.gradient, H @ X)
    np.testing.assert_array_equal(dense(found.hessian), H)


def fail(_):
    raise iq.EvaluationError


@pytest.mark.parametrize("spoil", [lambda v: v * np.nan, lambda v: (abs(v) + 1) * -np.inf, fail])
def test_failed_evaluations(spoil):
    assert np.isnan(oracle_of(quadratic(fun=spoil)).value(X))
    assert oracle_of(quadratic(jac=spoil)).derivatives(X, 2) is None
    assert oracle_of(quadratic(hess=spoil)).derivatives(X, 2) is None
    hessian = oracle_of(iq.Function(sum, np.ones_like, hessp=lambda x, v: spoil(v))).derivatives(X, 2).hessian
    with pytest.raises(iq.EvaluationError):
        hessian @ X


def test_other_exceptions_pass_unchanged():
    error = ValueError("mine")

    def broken(x):
        raise error

    with pytest.raises(ValueError, match="mine") as caught:
        oracle_of(broken).derivatives(X, 1)
    assert caught.value is error


def test_counts_are_of_real_calls():
    oracle = oracle_of(iq.Function(sum, np.ones_like, hessp=lambda x, v: H @ v))
    oracle.value(X)
    np.testing.assert_array_equal(oracle.derivatives(X, 2).hessian @ np.eye(3), H)
    assert (oracle.counts.nfev, oracle.counts.njev, oracle.counts.nhev, oracle.order) == (1, 1, 3, 2)


def test_value_and_gradient_from_one_call():
    calls = []
    oracle = oracle_of(iq.Function(lambda x: (calls.append(x) or x @ H @ x / 2, H @ x), jac=True))
    assert oracle.value(X) == 16
    np.testing.assert_array_equal(oracle.derivatives(X, 1).gradient, H @ X)
    np.testing.assert_array_equal(oracle.derivatives(2 * X, 1).gradient, 2 * H @ X)
    assert len(calls) == oracle.counts.nfev == 2


def test_a_matrix_variable_is_flattened_in_c_order():
    weights = np.arange(1.0, 7).reshape(2, 3)
    hess = np.diag(2 * weights.ravel()).reshape(2, 3, 2, 3)
    function = iq.Function(
        lambda x: (weights * x * x).sum(), lambda x: np.asfortranarray(2 * weights * x), lambda x: hess
    )
    found = oracle_of(function, (2, 3)).derivatives(np.ones(6), 2)
    np.testing.assert_array_equal(found.gradient, 2 * np.arange(1.0, 7))
    np.testing.assert_array_equal(found.hessian, np.diag(2 * np.arange(1.0, 7)))
    with pytest.raises(ValueError, match="jac"):
        oracle_of(iq.Function(sum, lambda x: x.T), (2, 3)).derivatives(np.ones(6), 1)


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("kind", ["callbacks", "jax"])
def test_embedding_sign_and_sum_agree_with_one_symbolic_expression(kind, sign):
    rng = np.random.default_rng(1)
    embedding, x, s = rng.standard_normal((4, 3)), ca.SX.sym("x", 3), rng.standard_normal(3)

    def diagonal(u, order):
        entries = np.zeros((4,) * order)
        entries[(np.arange(4),) * order] = np.exp(u).ravel()
        return entries

    higher = [lambda u: diagonal(u, 3), lambda u: diagonal(u, 4)]
    callbacks = iq.Function(
        lambda u: np.exp(u).sum(), np.exp, lambda u: sp.csc_array(diagonal(u, 2)), higher=higher
    )
    python = callbacks if kind == "callbacks" else iq.from_jax(lambda u: jnp.exp(u).sum())
    own = ca.sin(x[0] * x[1]) + x[2] ** 4
    oracle = oracle_of(python, (2, 2), sp.csr_array(embedding), Symbolic(own, x), sign)
    whole = Symbolic(sign * (own + ca.sum1(ca.exp(embedding @ x))), x)
    found, truth = oracle.derivatives(X, 4), whole.derivatives(X, 4)
    assert oracle.value(X) == pytest.approx(whole.value(X), rel=1e-13)
    assert (oracle.counts.nfev, oracle.counts.njev) == (1, 1)
    np.testing.assert_allclose(found.gradient, truth.gradient, rtol=1e-12)
    np.testing.assert_allclose(dense(found.hessian), dense(truth.hessian), rtol=1e-12)
    for tensor, true in zip(found.higher, truth.higher, strict=True):
        np.testing.assert_allclose(tensor.vector(s), true.vector(s), rtol=1e-11)
        np.testing.assert_allclose(dense(tensor.matrix(s)), dense(true.matrix(s)), rtol=1e-11)
        units = rng.standard_normal((100, 3))
        units /= np.linalg.norm(units, axis=1, keepdims=True)
        assert max(abs(true.vector(u) @ u) for u in units) <= tensor.norm_bound() < np.inf


@pytest.mark.parametrize("kind", ["hess", "hessp", "jax"])
def test_complex_variables(kind):
    rng = np.random.default_rng(2)
    embedding = rng.standard_normal((2, 3)) + 1j * rng.standard_normal((2, 3))
    weights = np.array([[2, 1 - 1j], [1 + 1j, 3]])
    second = {"hess": lambda u: 2 * weights, "hessp": lambda u, v: 2 * weights @ v}

    def fun(u):
        return u.conj() @ weights @ u

    python = (
        iq.from_jax(fun)
        if kind == "jax"
        else iq.Function(fun, lambda u: 2 * weights @ u, **{kind: second[kind]})
    )
    oracle = oracle_of(python, (2,), sp.csr_array(embedding))
    truth = 2 * (embedding.conj().T @ weights @ embedding).real
    found = oracle.derivatives(X, 2)
    assert oracle.value(X) == pytest.approx(X @ truth @ X / 2)
    np.testing.assert_allclose(found.gradient, truth @ X)
    np.testing.assert_allclose(dense(found.hessian), truth)


@pytest.mark.parametrize("order", [3, 4, 5])
def test_tensor_bounds_hold_and_are_exact_at_rank_one(order):
    rng = np.random.default_rng(order)
    tensor = DenseTensor(symmetric_tensor(rng, 2, order))
    circle = np.array([np.cos(np.linspace(0, np.pi, 2000)), np.sin(np.linspace(0, np.pi, 2000))]).T
    truth = max(abs(tensor.vector(u) @ u) for u in circle)
    assert truth <= tensor.norm_bound() <= 2 * truth
    outer = np.einsum(*itertools.chain(*((X, [axis]) for axis in range(order))))
    assert DenseTensor(outer).norm_bound() == pytest.approx(np.linalg.norm(X) ** order)


def test_an_asymmetric_tensor_is_refused():
    third = np.zeros((3, 3, 3))
    third[0, 0, 1] = 1.0
    with pytest.raises(ValueError, match=r"higher\[0\] .* permutation"):
        oracle_of(iq.Function(sum, np.ones_like, lambda x: H, higher=[lambda x: third])).derivatives(X, 3)


def test_a_tensor_too_large_for_memory_is_refused_before_the_call():
    n = 100_000
    function = iq.Function(sum, np.ones_like, lambda x: sp.eye_array(n), higher=[pytest.fail])
    with pytest.raises(iq.ModelError, match=r"higher\[0\].*memory.*from_jax"):
        oracle_of(function, (n,)).derivatives(np.zeros(n), 3)


def test_jax_works_in_double_precision_and_leaves_its_configuration_alone():
    oracle = oracle_of(iq.from_jax(lambda x: jnp.sum(x**2)))
    assert oracle.value(np.array([1 + 1e-12, 0, 0])) == pytest.approx(1 + 2e-12, abs=1e-15)
    assert not jax.config.jax_enable_x64


def test_jax_forms_no_matrix_or_tensor_for_many_variables():
    n = 50_000
    x, s = np.linspace(0, 1, n), np.linspace(1, 2, n)
    found = oracle_of(iq.from_jax(lambda x: jnp.sum(x**4)), (n,)).derivatives(x, 3)
    np.testing.assert_allclose(found.hessian @ s, 12 * x**2 * s)
    np.testing.assert_allclose(found.higher[0].matrix(s) @ s, 24 * x * s**2)


def test_arguments_that_are_not_functions():
    with pytest.raises(TypeError, match="hess must be callable"):
        iq.Function(sum, hess=H)
    with pytest.raises(TypeError, match=r"higher=\[third\]"):
        iq.Function(sum, higher=sum)
    with pytest.raises(iq.ModelError, match="Pass a function"):
        oracle_of(3.0)
