"""What SciPy-style input becomes, and how bad input is explained."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.optimize import BFGS, Bounds, LinearConstraint, rosen, rosen_der

import iarqp_con as iq
from iarqp_con.arrays import dense
from iarqp_con.objectives.function import Function

INF = np.inf
ROWS = np.array([[1, 2, 0], [0, 1, -1]])


def translate(fun=rosen, x0=(1, 2, 3), **given):
    return iq.prepare(fun, x0, **given).translation()


@pytest.mark.parametrize(
    "x0",
    [[1, 2, 3], np.arange(1, 4), np.float32([1, 2, 3]), pd.Series([1, 2, 3], [7, 8, 9]), [[1], [2], [3]]],
)
def test_every_spelling_of_the_start(x0):
    translation = translate(x0=x0)
    assert (translation.start.tolist(), translation.start.dtype, translation.shape) == (
        [1, 2, 3],
        float,
        (3,),
    )


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, None), (None, 2), (-1, 1)],
        [(0, INF), [-INF, np.array([2])], np.array([-1, 1])],
        np.float32([[0, INF], [-INF, 2], [-1, 1]]),
        pd.DataFrame({"low": [0, -INF, -1], "high": [INF, 2, 1]}),
        Bounds([0, -INF, -1], [INF, 2, 1]),
        Bounds([0, None, -1], [None, 2, 1]),
        Bounds([[0], [-INF], [-1]], [[INF], [2], [1]]),
        zip([0, None, -1], [None, 2, 1], strict=True),
    ],
)
def test_every_spelling_of_bounds(bounds):
    box = translate(bounds=bounds).set
    assert (box.lower.tolist(), box.upper.tolist()) == ([0, -INF, -1], [INF, 2, 1])


@pytest.mark.parametrize("bounds", [Bounds(0), Bounds(0, None), [(0, None)], (0, None)])
def test_one_pair_of_bounds_serves_all(bounds):
    box = translate(bounds=bounds).set
    assert (box.lower.tolist(), box.upper.tolist()) == ([0] * 3, [INF] * 3)


@pytest.mark.parametrize(
    "convert",
    [np.array, np.float32, pd.DataFrame, np.ndarray.tolist]
    + [
        getattr(sp, f"{name}_{kind}")
        for name in ("csr", "csc", "coo", "lil", "dok", "dia", "bsr")
        for kind in ("array", "matrix")
    ],
)
def test_every_format_of_rows(convert):
    given = convert(ROWS)
    polyhedron = translate(
        constraints=[LinearConstraint(given, ub=[4, 5]), LinearConstraint([1, 1, 1], 2, 2)]
    ).set
    assert isinstance(polyhedron.rows, sp.csr_array if sp.issparse(given) else np.ndarray)
    assert polyhedron.rows.dtype == float
    assert dense(polyhedron.rows).tolist() == [*ROWS.tolist(), [1, 1, 1]]
    assert (polyhedron.row_lower.tolist(), polyhedron.row_upper.tolist()) == ([-INF, -INF, 2], [4, 5, 2])
    assert list(polyhedron.labels.rows) == [
        "row 0 of constraints[0]",
        "row 1 of constraints[0]",
        "constraints[1]",
    ]


@pytest.mark.parametrize("convert", [np.array, sp.csr_array])
def test_rows_on_one_variable_become_bounds_where_that_is_exact(convert):
    rows = LinearConstraint(convert([[-2, 0, 0], [0, 3, 0], [0, 0, 1]]), [-1, 0, -5], [4, 1, 0.5])
    polyhedron = translate(bounds=(-3, 3), constraints=rows).set
    assert (polyhedron.lower.tolist(), polyhedron.upper.tolist()) == ([-2, -3, -3], [0.5, 3, 0.5])
    assert dense(polyhedron.rows).tolist() == [[0, 3, 0]]
    assert polyhedron.labels.lower[::2] == ["row 0 of constraints[0]", "the lower bound of x[2]"]
    assert list(polyhedron.labels.rows) == ["row 1 of constraints[0]"]


def test_the_input_is_copied():
    x0, bounds, rows = np.ones(3), Bounds(np.zeros(3), np.ones(3)), LinearConstraint(sp.csr_array(ROWS * 1.0))
    translation = translate(x0=x0, bounds=bounds, constraints=rows)
    for mine, theirs in [
        (translation.start, x0),
        (translation.set.lower, bounds.lb),
        (translation.set.rows.data, rows.A.data),
    ]:
        assert not np.shares_memory(mine, theirs)


def listed(*arguments):
    return arguments


@pytest.mark.parametrize(("args", "extra"), [((4, 5), (4, 5)), (4, (4,)), ([4, 5], ([4, 5],))])
def test_args_reach_every_callback_on_a_worker_too(args, extra):
    function = translate(listed, args=args, jac=listed, hess=listed, hessp=listed, higher=[listed]).python
    function = pickle.loads(pickle.dumps(function))
    for callback in (function.fun, function.jac, function.hess, *function.higher):
        assert callback("x") == ("x", *extra)
    assert function.hessp("x", "v") == ("x", "v", *extra)


@pytest.mark.parametrize(("jac", "hess"), [("2-point", BFGS()), ("cs", "3-point"), (False, None)])
def test_requests_for_estimates_mean_not_given(jac, hess):
    assert translate(jac=jac, hess=hess).python == Function(rosen)


def test_an_objective_object_passes_through_alone():
    function = Function(rosen, rosen_der)
    assert translate(function).python is function
    with pytest.raises(TypeError, match="leave jac out"):
        translate(function, jac=rosen_der)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"x0": [1, np.nan, 3]}, r"x0\[1\] is nan: give a finite"),
        ({"x0": None}, "x0 is None"),
        ({"x0": []}, "x0 is empty"),
        ({"x0": [1j, 2, 3]}, "x0 is not an array of real"),
        ({"x0": np.ones((2, 2))}, r"x0 has shape \(2, 2\): flatten"),
        ({"jac": "exact"}, "jac='exact' is unknown"),
        ({"bounds": [(0, 1), (2, 1), (0, 1)]}, r"bounds, entry 1 .*crossed\. Put"),
        ({"bounds": [(0, 1), (0, 1), (np.nan, 1)]}, r"bounds, entry 2 .*NaN\. Write"),
        ({"bounds": Bounds(INF, INF)}, "bounds, entry 0 .*no number"),
        ({"bounds": [(0, 1), (0, 1)]}, "bounds has 2 pairs, but x0 has 3"),
        ({"bounds": ([0, 0, 0], [1, 1, 1])}, r"bounds is not .*Bounds\(lower, upper\)"),
        ({"bounds": Bounds([0, 0], [1, 1])}, "bounds has 2 limits"),
        ({"constraints": LinearConstraint([1, 1], 0)}, r"constraints\[0\].A has shape \(1, 2\)"),
        ({"constraints": LinearConstraint([1, np.nan, 1], 0)}, r"constraints\[0\].A\[0, 1\] is nan"),
        ({"constraints": LinearConstraint(sp.csc_array([[0, 1, INF]]), 0)}, r"A\[0, 2\] is inf"),
        ({"constraints": LinearConstraint(ROWS, [0, 2], 1)}, r"constraints\[0\], entry 1 .*crossed"),
    ],
)
def test_bad_input_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        translate(**given)
