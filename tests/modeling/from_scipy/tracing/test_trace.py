"""A trace has the function's own values everywhere, or there is none."""

import contextlib
import math
from functools import partial
from math import sqrt

import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse as sp
from scipy.special import entr, expit, logsumexp, rel_entr, xlogy

from iarqp_con.modeling.from_scipy.tracing.arrays import symbols
from iarqp_con.modeling.from_scipy.tracing.terms import evaluate
from iarqp_con.modeling.from_scipy.tracing.trace import traces

POINTS = np.random.default_rng(0).uniform(0.2, 3, (5, 4))
A = np.random.default_rng(1).standard_normal((4, 4))
SPARSE, FRAME, SERIES = sp.csr_matrix(np.triu(A)), pd.DataFrame(A), pd.Series(A[0])


def filled(x):
    out = np.zeros(3, dtype=float)
    out[0] = math.exp(x[0]) - float(x[1])
    out[1:] += x[2:] ** 2
    return out


def overwriting(x):
    x *= 2
    x[0] = 7
    a, b, *rest = x
    return a * b + sum(rest)


class Plant:
    gain = 3.0

    def margin(self, x):
        return self.gain - self.load(x) - sqrt(x[0])

    def load(self, x):
        return x @ x


FUNCTIONS = [
    lambda x: 1 - np.sum(x) / 3 + x.mean() - np.prod(x) + x.var(ddof=1) + np.std(x),
    lambda x: A @ x - x @ A + A.dot(x) - np.dot(x, A.T) + np.matmul(A, x[::-1]),
    lambda x: x.T @ A @ x + np.inner(x, x) + np.vdot(A[0], x) + np.einsum("i,ij,j", x, A, x),
    lambda x: [np.linalg.norm(x - 1, order) for order in (None, 1, 2, 3, np.inf)],
    lambda x: np.linalg.norm(x.reshape(2, 2), axis=1) + np.linalg.norm(x.reshape(2, 2), 1),
    lambda x: np.concatenate([x.reshape(2, 2).sum(axis=0), np.diff(x), np.cumsum(x), np.r_[x[0], 1.0]]),
    lambda x: np.trace(np.outer(x, x)) + np.average(x, weights=[1, 2, 3, 4]) + np.roll(x, 1)[[0, 2]],
    lambda x: np.exp(-x) + np.log1p(x) * np.sqrt(x) - np.arctan(x) / np.cosh(x) + 2**x + x**x + np.square(x),
    lambda x: np.array([x[0] ** 2, np.sin(x[1]), np.float64(2) * x[2], np.hypot(x[0], x[3]), 4]),
    lambda x: np.exp(np.asarray(x)).sum() + np.linalg.norm([x[0], x[1] - 1]) + abs(np.array(x) - 1).sum(),
    lambda x: np.maximum(x, 1) + np.clip(x, 0.5, 2) - x.min() + max(x[0], 1) - np.max([x[1], x[2]]) + min(x),
    lambda x: entr(x) + xlogy(x, 2 * x) + rel_entr(x, x[::-1]) + expit(x) + logsumexp(x),
    lambda x: SPARSE @ x + SPARSE.dot(np.asarray(x)) + scipy.linalg.norm(SPARSE @ x),
    lambda x: np.dot(x, np.dot(FRAME, x)) + np.sum(SERIES * x) + SERIES @ x + x @ FRAME.dot(x),
    lambda x: math.log(x[0], 2) + math.hypot(*x) + math.fsum(x) + np.asarray(x, dtype=np.float64)[1],
    lambda x: x[np.array([True, False, True, False])] * np.where([True, False], x[:2], 3.0),
    partial(lambda scale, x: scale * math.pow(x[0], 1.5), 2.0),
    lambda x: (FRAME @ x - 1).std() + (FRAME * x).sum(axis=1).var() + FRAME.mul(x, axis=1).mean().values,
    lambda x: np.std(FRAME.dot(x)) + FRAME.dot(x).abs().max() + x @ FRAME.cov() @ x + (SERIES * x).iloc[1],
    lambda x: np.linalg.solve(A, x) + scipy.linalg.solve_triangular(A, x, lower=True),
    lambda x: np.average(A[0], weights=x) + np.average(x.reshape(2, 2), axis=0, weights=A[:2, :2]),
    filled,
    overwriting,
    Plant().margin,
]


def first_trace(function):
    return next(
        (found for found in traces(function, (), (4,), symbols(POINTS[0])) if not isinstance(found, str)),
        None,
    )


@pytest.mark.parametrize("function", FUNCTIONS)
def test_a_trace_has_the_values_of_the_function(function):
    real = np.array([np.ravel(function(x.copy())) for x in POINTS])
    values, sizes = evaluate(first_trace(function), POINTS)
    assert values == pytest.approx(real, rel=1e-12, abs=1e-12) and (sizes >= np.abs(values) * 0.99).all()


def swallowing(x):
    with contextlib.suppress(Exception):
        if x[0] > 100:
            return -1.0
    return x[1]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x[0] if x[0] > 0 else 0.0,
        lambda x: x[0] or 1.0,
        lambda x: x[0] + (x[1] == 5),
        lambda x: np.where(x > 1, x, 0),
        lambda x: x[x > 1].sum(),
        lambda x: np.sort(x)[0],
        lambda x: x[np.argmax(x)],
        lambda x: np.sign(x) * x,
        lambda x: np.floor(x[0]) + round(x[1]),
        lambda x: x[0] // 2 + x[1] % 2,
        lambda x: x.astype(int),
        lambda x: np.array(x, dtype=np.float32),
        lambda x: np.count_nonzero(x),
        lambda x: np.any(x) + x[0],
        lambda x: {x[0]: 1.0}.get(2.0, 3.0),
        lambda x: np.interp(x[0], [0, 1], [0, 1]),
        lambda x: np.linalg.norm(x.reshape(2, 2), 2),
        lambda x: np.linalg.eigvalsh(np.diag(x)),
        lambda x: np.abs(x[0] + 1j),
        lambda x: np.sum(x, where=[True, False, True, True]),
        swallowing,
    ],
)
def test_what_depends_on_a_value_has_no_trace(function):
    assert first_trace(function) is None


def test_a_symbol_that_the_function_keeps_reads_as_a_number():
    log = []
    first_trace(lambda x: log.extend([x.copy(), 2 * x[1]]) or x[0])
    assert np.array(log[0]).tolist() == POINTS[0].tolist() and float(log[1]) == 2 * POINTS[0, 1]


def test_the_function_and_its_module_are_left_alone():
    first_trace(filled)
    assert filled.__globals__["math"] is math and "float" not in filled.__globals__
