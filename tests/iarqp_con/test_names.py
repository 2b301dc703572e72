"""A dict as ``x0``: every function gets that structure, and the result and the messages have it."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize as so
from numpy.testing import assert_allclose

import iarqp_con as iq

TARGET = np.array([0.9, 0.5, -0.4])
START = {"level": 0.0, "mix": {"shares": np.ones(3), "grid": [[0.0, 0.0], [0.0, 0.0]]}}
GRID = np.array([[1.0, 2.0], [3.0, 4.0]])


def distance(p, level=2.0):
    mix = p["mix"]
    return (
        (p["level"] - level) ** 2 + np.sum((mix["shares"] - TARGET) ** 2) + np.sum((mix["grid"] - GRID) ** 2)
    )


def gradient(p, level=2.0):
    mix = p["mix"]  # in another order than the start's
    parts = {"grid": 2 * (mix["grid"] - GRID), "shares": 2 * (mix["shares"] - TARGET)}
    return {"mix": parts, "level": 2 * (p["level"] - level)}


def product(p, v, level):
    return {"level": 2 * v["level"], "mix": {name: 2 * part for name, part in v["mix"].items()}}


@pytest.mark.parametrize(
    "call",
    [
        {"fun": distance},
        {"fun": distance, "jac": gradient},
        {"fun": lambda p, level: (distance(p, level), gradient(p, level)), "jac": True},
        {"fun": distance, "jac": gradient, "hessp": product},
        {"fun": distance, "jac": gradient, "hess": lambda p, level: 2 * np.eye(8)},
    ],
)
def test_the_projection_onto_a_simplex_and_a_box(call):
    seen = []
    result = iq.minimize(
        x0=START,
        args=(3.0,),
        bounds={"mix": {"shares": (0, None), "grid": (None, [2.5, 3.5])}},
        constraints={"type": "eq", "fun": lambda p: p["mix"]["shares"].sum() - 1},
        callback=seen.append,
        **call,
    )
    assert result.success and type(result.x["level"]) is float
    assert_allclose(result.x["level"], 3, atol=1e-5)
    assert_allclose(result.x["mix"]["shares"], [0.7, 0.3, 0], atol=1e-5)
    assert_allclose(result.x["mix"]["grid"], [[1, 2], [2.5, 3.5]], atol=1e-5)
    assert_allclose(result.jac["mix"]["grid"], [[0, 0], [-1, -1]], atol=1e-4)
    assert_allclose(result.multipliers.bounds["mix"]["grid"], [[0, 0], [1, 1]], atol=1e-4)
    assert seen[-1]["mix"]["grid"].shape == (2, 2) and "mix.shares = [" in str(result)
    assert_allclose(START["mix"]["shares"], 1)


def test_a_constraint_is_traced_through_the_names_and_a_hessian_may_come_in_blocks():
    ball = so.NonlinearConstraint(lambda p: np.exp(p["a"]) + p["b"] @ p["b"], -np.inf, 2)
    blocks = {"a": {"a": 2.0, "b": np.zeros(2)}, "b": {"a": np.zeros(2), "b": 2 * np.eye(2)}}
    named = iq.minimize(
        lambda p: (p["a"] - 1) ** 2 + np.sum((p["b"] - 1) ** 2),
        {"a": 0, "b": [0, 0]},
        jac=lambda p: {"a": 2 * (p["a"] - 1), "b": 2 * (p["b"] - 1)},
        hess=lambda p: blocks,
        constraints=[ball],
    )
    flat = so.NonlinearConstraint(lambda x: np.exp(x[0]) + x[1:] @ x[1:], -np.inf, 2)
    peer = so.minimize(lambda x: np.sum((x - 1) ** 2), np.zeros(3), constraints=flat, tol=1e-12)
    assert named.success and named.nhev
    assert_allclose([named.x["a"], *named.x["b"]], peer.x, atol=1e-5)


@pytest.mark.parametrize(
    ("bounds", "expected"),
    [
        ({"w": [(0, 1), (0, 2)]}, [5, 1, 2]),
        ({"w": ([0, 0], [1, 2])}, [5, 1, 2]),
        ({"w": so.Bounds(0, 1), "c": None}, [5, 1, 1]),
        (({"c": 6}, {"w": 3}), [6, 3, 3]),
        ((0, 1), [1, 1, 1]),
        (zip([0, 0, 0], [1, 2, 3], strict=True), [1, 2, 3]),
        ([(0, 1), (0, 2), (0, 3)], [1, 2, 3]),
    ],
)
def test_the_spellings_of_bounds(bounds, expected):
    result = iq.minimize(
        lambda p: (p["c"] - 5) ** 2 + np.sum((p["w"] - 5) ** 2), {"c": 0, "w": np.zeros(2)}, bounds=bounds
    )
    assert_allclose([result.x["c"], *result.x["w"]], expected, atol=1e-5)


def test_a_fit_has_errors_by_name():
    t = np.linspace(0, 1, 20)
    y = 1 + 2 * t - t**2 + 0.01 * np.random.default_rng(0).standard_normal(20)
    design = np.column_stack([t**0, t, t**2])
    expected, [squares] = np.linalg.lstsq(design, y)[:2]
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * squares / 17)
    for jac in (None, lambda p, y: {"offset": np.ones(20), "slopes": design[:, 1:]}):
        result = iq.least_squares(
            lambda p, y: p["offset"] + design[:, 1:] @ p["slopes"] - y,
            {"offset": 0.0, "slopes": np.zeros(2)},
            jac,
            bounds={"offset": (0, None)},
            args=(y,),
            x_scale={"slopes": 2.0},
        )
        result = pickle.loads(pickle.dumps(result))
        assert_allclose([result.x["offset"], *result.x["slopes"]], expected, atol=1e-6)
        assert_allclose([result.stderr["offset"], *result.stderr["slopes"]], errors, rtol=1e-4)
        assert result.cov.shape == (3, 3) and "slopes[1] =" in str(result)


def test_messages_use_the_names():
    limit = {"type": "ineq", "fun": lambda p: p["mix"]["grid"][1, 0] - 2}
    result = iq.minimize(distance, START, bounds={"mix": (0, 1)}, constraints=limit)
    assert result.status == "infeasible" and "the upper bound of mix.grid[1, 0]" in result.message


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"bounds": {"levle": (0, 1)}}, "names 'levle', but x0 does not. Did you mean 'level'"),
        ({"bounds": {"mix": {"shares": (0, [1, 1])}}}, r"shape \(2,\) for mix.shares"),
        ({"bounds": {"mix": {"shares": (2, [3, 1, 3])}}}, r"bounds of mix.shares\[1\] are \(2, 1\)"),
        ({"x0": {"w": [0, 0]}, "bounds": {"w": ((0, 1), (0, 1))}}, "can be read in two ways"),
        ({"bounds": {"level": 3}}, "for level. Give a pair"),
        ({"x0": START | {"level": np.nan}}, "level is nan"),
        ({"x0": START | {"level": "high"}}, "level is 'high'"),
        ({"x0": {}}, "x0 is empty"),
        ({"jac": lambda p: {"level": 0.0}}, "gradient lacks 'mix'"),
        ({"jac": lambda p: gradient(p) | {"level": np.ones(2)}}, r"shape \(2,\) for level"),
    ],
)
def test_mistakes_are_named(change, words):
    with pytest.raises(ValueError, match=words):
        iq.minimize(**{"fun": distance, "x0": START} | change)


def test_an_error_of_the_users_stays_and_carries_a_named_result():
    def failing(p):
        if p["level"] > 0.5:
            raise RuntimeError("x[0] is mine")
        return distance(p)

    with pytest.raises(RuntimeError, match=r"x\[0\] is mine") as caught:
        iq.minimize(failing, START, jac=gradient)
    assert caught.value.partial_result.x["level"] <= 0.5


def test_many_starts_and_a_picture():
    result = iq.minimize(
        lambda p: (p["a"] ** 2 - 1) ** 2 + p["b"] ** 2 + 0.1 * p["a"],
        {"a": 1.0, "b": 1.0},
        bounds={"a": (-2, 2), "b": (-2, 2)},
        starts=6,
        seed=0,
    )
    assert [round(other.x["a"]) for other in result.minimisers] == [-1, 1]
    assert result.plot(contours=False).axes


def test_workers_are_sent_the_names():
    with ProcessPoolExecutor(1, get_context("spawn")) as executor:
        result = iq.minimize(distance, START, executor=executor)
    assert_allclose(result.x["mix"]["grid"], GRID, atol=1e-5)


def test_cvxpy_variables_stand_for_the_parameters_of_their_names():
    matrix, level = cp.Variable((2, 2), PSD=True, name="fit.cov"), cp.Variable(nonneg=True, name="level")
    target = np.array([[1.0, 3.0], [1.0, 1.0]])
    result = iq.minimize(
        lambda p: np.sum((p["fit"]["cov"] - target) ** 2) + (p["level"] + 1) ** 2,
        {"level": 1.0, "fit": {"cov": np.eye(2)}},
        jac=lambda p: {"level": 2 * (p["level"] + 1), "fit": {"cov": 2 * (p["fit"]["cov"] - target)}},
        constraints=[cp.trace(matrix) + level <= 2],
    )
    assert result.success and matrix.value is None
    assert_allclose([result.x["level"], *result.x["fit"]["cov"].ravel()], [0, 1, 1, 1, 1], atol=1e-5)
    with pytest.raises(ValueError, match=r"variable level of shape \(\) is none of the parameters: a"):
        iq.minimize(lambda p: p["a"] @ p["a"], {"a": [1.0, 2.0]}, constraints=level <= 1)


@pytest.mark.parametrize(("factor", "wrong"), [(2, []), (3, [(2,)])])
def test_derivatives_are_checked_by_name(factor, wrong):
    report = iq.check_derivatives(
        lambda p: p["w"] @ p["w"] + p["b"] ** 2,
        {"w": np.ones(2), "b": 1.0},
        jac=lambda p: {"w": 2 * p["w"], "b": factor * p["b"]},
        bounds={"b": (0, 2)},
    )
    assert [entry.index for entry in report.wrong] == wrong
