"""Translating whole cvxpy models: layout, domains, messages, depth, and translating again."""

import gc
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from cvxpy_cases import solve_set

from iarqp_con import ModelError
from iarqp_con.arrays import dense
from iarqp_con.modeling.from_cvxpy import tree as cvxpy_tree
from iarqp_con.modeling.from_cvxpy.compiled import conic as cvxpy_conic
from iarqp_con.modeling.from_cvxpy.model import translate_cvxpy
from iarqp_con.modeling.from_cvxpy.smooth import objective as cvxpy_objective

pytestmark = pytest.mark.filterwarnings("ignore:.*too many subexpressions")


def minimise(objective, *constraints):
    return translate_cvxpy(cp.Problem(cp.Minimize(objective), list(constraints)))


def test_layout_follows_variables():
    x, matrix = cp.Variable(2), cp.Variable((2, 3))
    x.value, matrix.value = [7, 8], np.arange(6).reshape(2, 3)
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [matrix >= 0])
    for variables, expected in [
        (None, [7, 8, 0, 1, 2, 3, 4, 5]),
        (matrix, matrix.value),
        ([matrix], [0, 1, 2, 3, 4, 5]),
        ((matrix, x), [0, 1, 2, 3, 4, 5, 7, 8]),
    ]:
        translation = translate_cvxpy(problem, None, variables)
        assert translation.set.n == 8
        assert np.array_equal(translation.to_user(translation.start), expected)
    assert translate_cvxpy([matrix >= 0], np.sum).shape == (2, 3)


def test_start_is_nan_where_there_is_no_value():
    x, unused = cp.Variable(2, value=np.array([1.0, 2.0])), cp.Variable(nonneg=True)
    translation = translate_cvxpy([x <= 3], np.sum, [x, unused])
    np.testing.assert_array_equal(translation.start, [1, 2, np.nan])
    np.testing.assert_array_equal(translation.set.lower, [-np.inf, -np.inf, 0])


def test_a_start_outside_a_constraints_domain_is_kept():
    x = cp.Variable(2, value=-np.ones(2))
    translation = translate_cvxpy([cp.max(-cp.log(x)) <= 0], np.sum)
    assert solve_set(translation.set, cp.sum)[0] == pytest.approx(2)
    assert list(translation.start) == list(x.value) == [-1, -1]


@pytest.mark.parametrize("pattern", [{"diag": True}, {"sparsity": ([0, 1], [1, 1])}])
def test_a_complex_variable_keeps_its_pattern(pattern):
    matrix = cp.Variable((2, 2), complex=True, **pattern)
    translation = translate_cvxpy([cp.sum(matrix) == 2 + 4j], np.sum)
    _, z, _ = solve_set(translation.set, cp.sum_squares)
    np.testing.assert_allclose(np.sort_complex(translation.to_user(z).ravel()), [0, 0, 1 + 2j, 1 + 2j])


def test_bounds_hold_exactly_after_the_embedding():
    rng = np.random.default_rng(0)
    lower = rng.normal(size=(12, 12))
    lower = lower + lower.T
    upper = lower + 1 / 3
    matrix = cp.Variable((12, 12), symmetric=True)
    translation = translate_cvxpy([matrix >= lower, matrix <= upper], np.sum)
    for end, side, sign in ((translation.set.lower, lower, 1), (translation.set.upper, upper, -1)):
        gap = sign * (translation.to_user(end) - side)
        assert gap.min() >= 0 and gap.max() < 2e-15
    fixed = translate_cvxpy([matrix == lower], np.sum).set
    assert np.array_equal(fixed.lower, fixed.upper)


def test_convex_domains_join_the_set():
    x = cp.Variable(3)
    convex_set = minimise(
        cp.log(x[0] - 1) * cp.nlp.atanh(x[1]) + x[2] ** 3 + cp.log(9 - cp.sum_squares(x))
    ).set
    np.testing.assert_array_equal(
        [convex_set.lower, convex_set.upper], [[1, -1, -np.inf], [np.inf, 1, np.inf]]
    )
    assert convex_set.size == 3
    assert convex_set.curved_values(np.array([1.0, 2, 3])) == pytest.approx([5])
    assert convex_set.labels.lower[0].startswith("the domain of log(")


def test_other_domains_are_failed_evaluations():
    x = cp.Variable()
    translation = minimise(cp.inv_pos(cp.nlp.sin(x)))
    assert translation.own.value(np.array([1.0])) == pytest.approx(1 / np.sin(1))
    assert np.isnan(translation.own.value(np.array([-1.0])))
    matrix = cp.Variable((2, 2))
    assert np.isnan(minimise(cp.log_det(matrix @ matrix)).own.value(np.array([0.0, 1, -1, 0])))


def test_a_cube_never_restricts_the_set():
    x = cp.Variable()
    translation = minimise(cp.log(1 - x**3))
    assert translation.set.size == 1 and translation.set.lower[0] == -np.inf
    assert translation.own.value(np.array([-2.0])) == pytest.approx(np.log(9))
    for objective in (cp.abs(x**3), cp.maximum(x**3, -1)):
        with pytest.raises(ModelError, match=type(objective).__name__):
            minimise(objective)


def test_entropy_has_a_value_and_no_slope_at_zero():
    oracle = minimise(cp.entr(cp.Variable())).own
    assert oracle.value(np.zeros(1)) == 0
    assert oracle.derivatives(np.zeros(1), 1) is None


@pytest.mark.parametrize("kink", [cp.pnorm, lambda x: cp.sqrt(x**2), lambda x: cp.abs(1j * x)])
def test_a_square_root_has_no_slope_at_its_kink(kink):
    oracle = minimise(-kink(cp.Variable(1))).own
    assert oracle.derivatives(np.zeros(1), 1) is None
    assert oracle.derivatives(np.array([-2.0]), 1).gradient == pytest.approx([1])


def test_nonsmooth_terms_are_found_through_linear_atoms():
    x, weight = cp.Variable(2, value=np.array([0.5, -2.0])), cp.Parameter(nonneg=True, value=3.0)
    inner = cp.hstack([cp.nlp.cos(x) - weight * cp.abs(x - 1), cp.norm(x), 4.0, cp.min(x) / 2])
    objective = np.arange(1.0, 6) @ inner + cp.nlp.sin(cp.norm(x)) - cp.pos(cp.kl_div(x[0], 2) + x[1] + 3)
    translation = translate_cvxpy(cp.Problem(cp.Maximize(objective)))
    point = translation.start
    assert translation.sign == -1
    assert translation.own.value(point) - translation.nonsmooth(point) == pytest.approx(objective.value)
    least, _, _ = solve_set(translation.set, lambda z: cp.transforms.indicator([z == point]))
    assert least == pytest.approx(translation.nonsmooth(point))


def test_an_epigraph_may_put_a_cost_on_the_variables():
    x = cp.Variable(2, value=np.array([0.5, -2.0]))
    translation = minimise(cp.tv(x) + cp.max(cp.hstack([x[0] + 1])) + cp.power(cp.abs(x[1]) + x[0] + 1, 1))
    least, _, _ = solve_set(translation.set, lambda z: cp.transforms.indicator([z == x.value]))
    assert least == pytest.approx(2.5 + 1.5 + 3.5)


def test_an_indicator_joins_the_set():
    x = cp.Variable(name="x")
    translation = minimise(cp.nlp.sin(x) + cp.transforms.indicator([x >= 2]))
    assert translation.set.lower[0] == 2 and translation.nonsmooth is None
    with pytest.raises(ModelError, match=r"the indicator of .* is not a convex"):
        minimise(cp.transforms.indicator([cp.square(x) >= 2]))


def test_labels_are_the_users_constraints():
    x, z = cp.Variable(3, name="x", nonneg=True), cp.Variable(2, name="z", complex=True)
    constraints = [
        cp.sum(z) == 1j,
        cp.abs(x) <= 5,
        (cp.abs(x) <= 1).set_label("tight"),
        cp.norm(x - 1) <= 2,
        (cp.exp(x[0]) <= x[1]).set_label("growth"),
    ]
    labels = translate_cvxpy(constraints, np.sum, x).set.labels
    assert labels.lower[0] == "variable x (nonneg)" and labels.upper[0] == "tight"
    assert [label[:14] for label in labels.rows] == ["constraints[0]"] * 2
    assert labels.curved[0].startswith("constraints[3]: Pnorm") and list(labels.cones) == ["growth"]


@pytest.mark.parametrize(
    "constraints",
    [
        lambda x: [x >= 1, x <= 0],
        lambda x: [cp.norm(x) <= -1],
        lambda x: [cp.sum_squares(x) <= -1],
        lambda x: [x <= -np.inf],
        lambda x: [0 * x == 1],
        lambda x: [x >= 0, False],
    ],
)
def test_an_empty_set_stays_empty(constraints):
    x = cp.Variable(3)
    assert solve_set(translate_cvxpy(constraints(x), np.sum).set, cp.sum_squares)[0] == np.inf


x = cp.Variable(2, name="x")
MISTAKES = [
    (lambda: minimise(0, x >= 0, cp.norm(x) >= 1), r"constraints\[1\].*constant and convex"),
    (lambda: minimise(0, (cp.nlp.sin(x) + x <= 1).set_label("wave")), r"wave .*sin\(x\) is neither"),
    (lambda: minimise(0, cp.sum_squares(x) == 1), "equality must be affine"),
    (lambda: minimise(0, cp.FiniteSet(x, [1, 2])), "finite set"),
    (lambda: minimise(cp.Variable(integer=True, name="count")), "count is integer"),
    (lambda: minimise(0, x <= cp.Parameter(name="top")), "Parameter top has no value"),
    (lambda: minimise(cp.Parameter(name="gain") * x[0]), "Parameter gain has no value"),
    (lambda: minimise(cp.Parameter(value=1.0) * cp.norm1(x)), "norm1.*nonneg=True"),
    (lambda: minimise(0, x >= 0, x <= np.array([1, np.nan])), r"NaN .* constraints\[1\]"),
    (lambda: minimise(0, x >= 0, np.array([1, np.inf]) @ x <= 1), r"infinity .* constraints\[1\]"),
    (lambda: minimise(0, cp.norm(x - np.array([1, np.nan])) <= 1), r"NaN .* constraints\[0\]"),
    (lambda: minimise(np.array([1, np.nan]) @ x), r"NaN or infinity in \[ 1. nan\]"),
    (lambda: minimise(cp.Variable(name="far", value=np.inf)), "far, which is the start"),
    (lambda: translate_cvxpy(cp.Problem(cp.Minimize(0)), np.sum), "no variables"),
    (lambda: translate_cvxpy([x >= 0, "x <= 1"], np.sum), r"constraints\[1\] is a str"),
    (lambda: translate_cvxpy([x >= 0], np.sum, x[0]), "whole cvxpy Variable"),
    (lambda: translate_cvxpy([x >= 0], np.sum, [x, x]), "x twice"),
    (lambda: translate_cvxpy([x >= 0], cp.sum(x)), "takes a Python function"),
    (lambda: minimise(cp.sum(cp.Variable((10**5, 10**5), name="huge"))), "in huge, and the limit"),
    (lambda: minimise(cp.trace(cp.Variable((900, 900), PSD=True))), "side 900, and the limit"),
    (lambda: minimise(0, cp.Variable((900, 900)) >> 0), "side 900, and the limit"),
    (lambda: minimise(cp.sum(cp.exp(cp.diag(cp.Variable(10**4))))), "entries, and the limit"),
    (lambda: minimise(0, cp.Variable((2, 2), complex=True, symmetric=True) == 0), "complex and symmetric"),
]


@pytest.mark.parametrize(("mistake", "message"), MISTAKES, ids=[message for _, message in MISTAKES])
def test_mistakes_are_named(mistake, message):
    with pytest.raises(ModelError, match=message):
        mistake()


def test_a_failure_inside_cvxpy_names_the_constraint():
    z = cp.Variable(2, complex=True)
    with pytest.raises(ModelError, match=r"cannot reduce constraints\[1\]"):
        minimise(
            0,
            x >= 0,
            cp.sum(cp.real(cp.cumprod(cp.Parameter(2, complex=True, value=[1j, 1])))) <= cp.real(z[0]),
        )


def nested(step, start, depth):
    """Builds a deep expression, for which cvxpy itself needs room to recurse. The room is then taken back."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(10 * depth + limit)
    try:
        expression = start
        for _ in range(depth):
            expression = step(expression)
        return expression, cp.Problem(cp.Minimize(expression))
    finally:
        sys.setrecursionlimit(limit)


def test_deep_objective():
    x, gain = cp.Variable(value=0.3), cp.Parameter(value=1.0001)
    _, problem = nested(lambda e: cp.nlp.sin(gain * e), x, 1500)
    translation = translate_cvxpy(problem)
    value, slope = 0.3, 1.0
    for _ in range(1500):
        value, slope = np.sin(1.0001 * value), slope * 1.0001 * np.cos(1.0001 * value)
    assert translation.own.value(translation.start) == pytest.approx(value)
    assert translation.own.derivatives(translation.start, 2).gradient[0] == pytest.approx(slope)


def test_deep_constraints():
    x, shift = cp.Variable(), cp.Parameter(value=0.0)
    convex = x
    for _ in range(500):  # two levels each
        convex = cp.maximum(convex, -5) + 0.002
    assert solve_set(translate_cvxpy([convex <= 3], np.sum).set, lambda z: -z[0])[0] == pytest.approx(-2)
    with pytest.raises(ModelError, match="cannot be proved convex"):
        translate_cvxpy([convex >= 3], np.sum)
    constant, _ = nested(lambda e: cp.nlp.cos(e), shift, 1200)
    constraints = [x <= constant + shift]
    for shift.value in (0.0, 1.0):
        assert translate_cvxpy(constraints, np.sum).set.upper[0] == pytest.approx(0.7390851332 + shift.value)


def test_a_recurrence_that_uses_each_step_twice():
    x = state = cp.Variable(2)
    turn = np.array([[0, 0.01], [-0.01, 0]])
    for _ in range(150):
        state = cp.real(state + turn @ state)  # without it, cvxpy never finishes building the constraint
    convex_set = translate_cvxpy([state <= 1], np.sum, x).set
    assert convex_set.size == 2
    np.testing.assert_allclose(dense(convex_set.rows), np.linalg.matrix_power(np.eye(2) + turn, 150))


def test_depth_has_a_limit(monkeypatch):
    monkeypatch.setattr(cvxpy_tree, "MAX_DEPTH", 100)
    with pytest.raises(ModelError, match="nested more than 100 deep"):
        translate_cvxpy(nested(cp.nlp.sin, cp.Variable(), 120)[1])


def count_calls(monkeypatch, owner, name):
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(name) or method(*args))
    return calls


def test_only_what_changed_is_translated_again(monkeypatch):
    builds = count_calls(monkeypatch, cvxpy_objective.SmoothObjective, "_build")
    reductions = count_calls(monkeypatch, cp.reductions.Dcp2Cone, "apply")
    compilations = count_calls(monkeypatch, cvxpy_conic.Compiled, "data")
    gain, radius, floor = cp.Parameter(value=2.0), cp.Parameter(value=1.0), cp.Parameter(value=-1.0)
    x = cp.Variable(2, bounds=[floor, None])
    problem = cp.Problem(cp.Minimize(cp.abs(gain) * x[0] * x[1]), [cp.norm(x) <= radius])
    first = translate_cvxpy(problem)
    gain.value = -3.0
    second = translate_cvxpy(problem)
    assert second.set is first.set and len(compilations) == 1
    assert (first.own.value(np.ones(2)), second.own.value(np.ones(2))) == (2, 3)
    radius.value, floor.value = 2.0, -0.5
    third = translate_cvxpy(problem)
    assert third.set.curved_values(np.zeros(2))[0] == -4 and third.set.lower[0] == -0.5
    radius.value = 0.0
    assert np.array_equal(translate_cvxpy(problem).set.upper, [0, 0])
    assert len(builds) == len(reductions) == 1


def test_parameters_outside_dpp_and_in_exponents_are_seen():
    x, factor, exponent = cp.Variable(), cp.Parameter(value=2.0), cp.Parameter(value=2.0)
    problem = cp.Problem(cp.Minimize(cp.power(x, exponent)), [factor * factor * x <= 1])
    first = translate_cvxpy(problem)
    factor.value, exponent.value = 4.0, 0.5
    second = translate_cvxpy(problem)
    for translation, expected in ((first, (-np.inf, 1 / 4, 16)), (second, (0, 1 / 16, 2))):
        convex_set = translation.set
        assert (convex_set.lower[0], convex_set.upper[0], translation.own.value(np.array([4.0]))) == expected


def test_a_list_of_constraints_is_remembered_and_a_problem_is_let_go():
    x = cp.Variable(2)
    constraints = [x >= 0]
    first = translate_cvxpy(constraints, np.sum).set
    assert translate_cvxpy(list(constraints), np.prod).set is first
    constraints.append(x <= 1)
    assert translate_cvxpy(constraints, np.sum).set.upper[0] == 1
    problem = cp.Problem(cp.Minimize(x[0] * x[1]), constraints)
    translated = weakref.ref(translate_cvxpy(problem).set)
    del problem
    gc.collect()
    gc.collect()
    assert translated() is None


def test_threads_translate_as_one_does():
    x = cp.Variable(3)
    shared = cp.norm(x) <= 1

    def translate(index):
        translation = minimise(cp.nlp.sin(index * cp.sum(x)), shared, cp.abs(x) <= index)
        return translation.own.value(np.ones(3)), translation.set.upper[0]

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(translate, range(1, 13)))
    np.testing.assert_allclose(answers, [(np.sin(3 * index), index) for index in range(1, 13)])
