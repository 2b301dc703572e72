"""Symbolic derivatives against closed forms and dense tensors."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import casadi as ca
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import LinearOperator

from iarqp_con.arrays import dense
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.oracle import Counts

pytestmark = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def exponentials(kind, rows):
    """Σ exp(rows @ x), whose derivative of order k is Σ exp(a @ x) a ⊗ ... ⊗ a."""
    x = kind.sym("x", rows.shape[1])
    return Symbolic(ca.sum1(ca.exp(ca.sparsify(ca.DM(rows)) @ x)), x)


def chain(kind, n):
    x = kind.sym("x", n)
    return Symbolic(ca.sum1(x[:-1] ** 2 * x[1:]), x)


@pytest.mark.parametrize("seed", range(4))
def test_every_order_matches_the_closed_form(kind, seed):
    rng = np.random.default_rng(seed)
    rows = rng.normal(size=(5, 4)) * (rng.random((5, 4)) < 0.6)
    x, s = rng.normal(size=(2, 4))
    oracle, weights = exponentials(kind, rows), np.exp(rows @ x)
    derivatives = oracle.derivatives(np.append(x, 7.0), 5)
    assert oracle.value(np.append(x, 7.0)) == pytest.approx(weights.sum())
    assert derivatives.gradient == pytest.approx(rows.T @ weights)
    assert derivatives.hessian == pytest.approx(rows.T * weights @ rows)
    assert [tensor.order for tensor in derivatives.higher] == [3, 4, 5]
    for tensor in derivatives.higher:
        matrix = rows.T * (weights * (rows @ s) ** (tensor.order - 2)) @ rows
        assert tensor.matrix(s) == pytest.approx(matrix)
        assert tensor.vector(s) == pytest.approx(matrix @ s)
        indices = itertools.product(range(4), repeat=tensor.order)
        slices = np.array([weights @ rows[:, index].prod(axis=1) for index in indices]).reshape(4, -1)
        bound = min(np.linalg.norm(slices), np.abs(slices).sum(axis=1).max())
        assert tensor.norm_bound() == pytest.approx(bound)
        units = rng.normal(size=(4, 500))
        units /= np.linalg.norm(units, axis=0)
        assert np.abs(weights @ (rows @ units) ** tensor.order).max() <= tensor.norm_bound()
    assert oracle.counts == Counts(1, 1, 4)


def test_a_large_sparse_model_stays_sparse_and_its_bound_does_not_grow(kind):
    n = 2000
    derivatives = chain(kind, n).derivatives(np.ones(n), 4)
    third, fourth = derivatives.higher
    assert isinstance(derivatives.hessian, sp.csr_array)
    assert isinstance(third.matrix(np.ones(n)), sp.csr_array)
    assert derivatives.hessian.nnz == 3 * n - 3
    assert derivatives.hessian @ np.ones(n) == pytest.approx([4, *[6] * (n - 2), 2])
    assert third.norm_bound() == pytest.approx(6)
    assert fourth.norm_bound() == 0
    assert not fourth.vector(np.ones(n)).any()


def test_a_bound_that_costs_too_much_is_infinite(kind):
    (third,) = exponentials(kind, np.ones((1, 250))).derivatives(np.zeros(250), 3).higher
    assert third.norm_bound() == math.inf


def test_results_that_are_not_finite_are_failures(kind):
    x, zero = kind.sym("x"), np.zeros(1)
    assert math.isnan(Symbolic(ca.log(x), x).value(zero))
    for degree, power in enumerate([0.5, 1.5, 2.5, 3.5], start=1):
        assert Symbolic(x**power, x).derivatives(zero, degree) is None
        assert Symbolic(x ** (power + 1), x).derivatives(zero, degree).degree == degree


@pytest.mark.parametrize("n", [0, 2])
def test_a_constant(kind, n):
    oracle = Symbolic(3.0, kind.sym("x", n))
    derivatives = oracle.derivatives(np.ones(n), 3)
    assert oracle.value(np.ones(n)) == 3
    assert np.array_equal(derivatives.gradient, np.zeros(n))
    assert np.array_equal(dense(derivatives.hessian), np.zeros((n, n)))
    assert derivatives.higher[0].norm_bound() == 0


def test_copies_and_pickles_keep_their_own_parameters_and_counts(kind):
    x, weight = kind.sym("x"), kind.sym("weight")
    oracle, point = Symbolic(weight * x**3, x, weight), np.array([2.0])
    first, second = oracle.at([1.0]), oracle.at([5.0])
    assert (first.value(point), second.value(point), first.value(point)) == (8, 40, 8)
    assert (oracle.counts.nfev, first.counts.nfev, second.counts.nfev) == (0, 2, 1)
    derivatives = pickle.loads(pickle.dumps(second)).derivatives(point, 3)
    assert (derivatives.gradient[0], derivatives.hessian[0, 0]) == (60, 60)
    assert derivatives.higher[0].norm_bound() == pytest.approx(30)


def test_results_do_not_change_with_later_calls(kind):
    x = kind.sym("x")
    oracle, point = Symbolic(x**4, x), np.ones(1)
    first = oracle.derivatives(point, 3)
    point[0] = 2
    oracle.derivatives(point, 3)
    assert (first.gradient[0], first.hessian[0, 0], first.higher[0].vector(np.ones(1))[0]) == (4, 12, 24)


def test_threads_share_one_expression(kind):
    shared = chain(kind, 300)

    def corner(scale):
        oracle = shared.at() if scale % 2 else chain(kind, 300)
        return {oracle.derivatives(np.full(300, float(scale)), 3).hessian[0, 0] for _ in range(20)}

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(corner, range(8))) == [{2 * scale} for scale in range(8)]


def test_a_hessian_too_full_to_store_is_an_operator(kind):
    n = 6000
    x, s = kind.sym("x", n), np.linspace(0, 1, n)
    derivatives = Symbolic(ca.sum1(x) ** 3 + ca.sumsqr(x), x).derivatives(np.full(n, 1 / n), 4)
    third, fourth = derivatives.higher
    assert isinstance(derivatives.hessian, LinearOperator)
    assert derivatives.hessian @ s == pytest.approx(6 * s.sum() + 2 * s)
    assert third.matrix(s) @ np.ones(n) == pytest.approx(6 * s.sum() * n)
    assert (third.norm_bound(), fourth.norm_bound()) == (math.inf, 0)


def test_one_full_row_leaves_a_hessian_sparse(kind):
    x = kind.sym("x", 2500)
    assert Symbolic(x[0] * ca.sum1(x), x).derivatives(np.ones(2500), 2).hessian.nnz == 4999
