"""Constraints and objectives that are easy to misread. Each answer is known in closed form."""

import math
import time

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import logsumexp, xlogy

import iarqp_con as iq
from iarqp_con.modeling.from_scipy.callbacks import callback


def model_of(**bounds):
    model = pyo.ConcreteModel()
    model.c = pyo.ConstraintList()
    for name, pair in bounds.items():
        setattr(model, name, pyo.Var(bounds=pair))
    return model


def solved(model, goal, *constraints, **options):
    for constraint in constraints:
        model.c.add(constraint)
    model.goal = pyo.Objective(expr=goal)
    return iq.solve(model, **options)


def at_least_zero(function):
    return {"type": "ineq", "fun": function}


@pytest.mark.parametrize("shares", [(0.1, 0.2, 0.7), (0.7, 0.2, 0.1), (1 / 49,) * 49])
@pytest.mark.parametrize(
    "flow", [lambda v, c: v * c, lambda v, c: v * pyo.exp(-c) + 3, lambda v, c: (v + 1) ** 2 / c]
)
def test_shares_of_a_flow_add_up_to_it(shares, flow):
    m = model_of(v=(1, 3), d=(1, 3), flow=None)
    m.out = pyo.Var(range(len(shares)))
    balances = [m.flow == flow(m.v, m.d), *(m.out[k] == s * m.flow for k, s in enumerate(shares))]
    result = solved(m, (m.v - 2) ** 2 + (m.d - 2.5) ** 2, *balances, sum(m.out.values()) == m.flow)
    assert result.success and (m.v.value, m.d.value) == pytest.approx((2, 2.5))


@pytest.mark.parametrize("shares", [(0.3, 0.7), (0.35, 0.65), (0.07, 0.93)])
@pytest.mark.parametrize(
    "part", [lambda s, v: s * v**2, lambda s, v: s * v * v * v, lambda s, v: (s * v + s) * (v - 5)]
)
def test_parts_that_are_written_apart_add_up_too(shares, part):
    m = model_of(v=None, a=None, b=None)
    parts = m.a == part(shares[0], m.v), m.b == part(shares[1], m.v), m.a + m.b == part(1, m.v)
    assert solved(m, (m.v - 2) ** 2, *parts).success and m.v.value == pytest.approx(2)


def test_a_recycle_loop_with_its_overall_balance():
    m = model_of(v=(1, 3), d=(1, 3), mixed=None, purge=None)
    loop = m.mixed == m.v * m.d + 0.93 * m.mixed, m.purge == 0.07 * m.mixed, m.purge == m.v * m.d
    assert solved(m, (m.v - 2) ** 2 + (m.d - 2) ** 2, *loop).success and m.purge.value == pytest.approx(4)


@pytest.mark.parametrize(
    ("function", "level"),
    [
        (lambda x: (0.7 + 0.2 + 0.1) * x[0] * x[1] - x[1] * x[0], 0),
        (lambda x: sum(s * np.exp(x[0]) for s in (0.7, 0.2, 0.1)) - np.exp(x[0]), 0),
        (lambda x: sum(s * (x[0] + 3) for s in (0.7, 0.2, 0.1)) - x[0], 3),
    ],
)
def test_a_function_whose_terms_cancel(function, level):
    balance = NonlinearConstraint(function, level, level)
    result = iq.minimize(lambda x: (x - 2) @ (x - 2), [1, 1], bounds=(1, 3), constraints=balance)
    assert result.success and result.x == pytest.approx([2, 2])


def test_a_small_true_difference_does_not_cancel():
    m = model_of(v=(1, 3), a=None)
    assert solved(m, m.v, m.a == m.v**2, (1 + 1e-11) * m.a <= m.v**2).status == "infeasible"


@pytest.mark.parametrize(
    "limits",
    [
        lambda m: [(3 * m.x + 2 * m.y) / (m.x + m.y) <= 1.5],
        lambda m: [m.x / (m.x + m.y) >= 0.7, m.y / (m.x + m.y) >= 0.7],
        lambda m: [pyo.log(m.x) <= 1, m.x + m.y <= 0],
        lambda m: [(m.x + m.y) / pyo.sqrt(m.x**2 + m.y**2) >= 1.5],
    ],
)
def test_a_point_where_a_constraint_is_undefined_is_no_point_of_the_set(limits):
    m = model_of(x=(0, 100), y=(0, 100))
    result = solved(m, (m.x - 1) ** 2 + m.y, *limits(m))
    assert result.status == "stalled" and "undefined" in result.message and m.x.value is None


def test_a_ratio_that_has_points_may_still_end_at_its_tip():
    m = model_of(x=(0, 100), y=(0, 100))
    m.x.value = m.y.value = 0
    result = solved(m, m.x + m.y, (3 * m.x + 2 * m.y) / (m.x + m.y) <= 2.5)
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


def test_an_empty_ratio_in_a_function_calls_nothing():
    blend = at_least_zero(lambda x: 1.5 - (3 * x[0] + 2 * x[1]) / (x[0] + x[1]))
    result = iq.minimize(lambda x: 1 / 0, [1, 1], bounds=(0, 100), constraints=blend)
    assert result.status == "stalled" and "constraints[0] is undefined" in result.message


@pytest.mark.parametrize(
    ("limit", "edge", "start"),
    [
        (lambda x: 1 - math.log(x[0]), 0, 1),
        (lambda x: 1 - math.log(x[0]), 0, -1),
        (lambda x: 1 - math.log10(x[0] - 5), 5, 7),
        (lambda x: 9 - x[0] * math.log(x[0]), 0, 2),
    ],
)
@pytest.mark.parametrize("has_gradient", [False, True])
def test_the_objective_is_never_called_where_a_constraint_raises(limit, edge, start, has_gradient):
    calls = []

    def fun(x):
        calls.append(limit(x))
        return x[0] + 0.01 * math.log(x[0] - edge) ** 2

    def jac(x):
        return 1 + 0.02 * math.log(x[0] - edge) / (x - edge)

    result = iq.minimize(fun, [start], jac=jac if has_gradient else None, constraints=at_least_zero(limit))
    assert result.success and abs(jac(result.x)) < 1e-4 and result.nfev == len(calls)


def caught(function, fallback):
    def limit(x):
        try:
            return function(x[0])
        except ValueError:
            return fallback

    return at_least_zero(limit)


@pytest.mark.parametrize(("start", "bounds"), [(1, None), (-2, (-5, -1))])
@pytest.mark.parametrize(
    ("function", "fallback"),
    [
        (lambda t: 2 - math.sqrt(t), 2),
        (lambda t: 8 - math.pow(t, 1.5), 8),
        (lambda t: 3 - math.sqrt(t + 1), 3),
    ],
)
def test_a_function_that_goes_on_beyond_its_trace(function, fallback, start, bounds):
    limit = caught(function, fallback)
    result = iq.minimize(lambda x: (x[0] + 3) ** 2, [start], bounds=bounds, constraints=limit)
    assert result.success and result.x == pytest.approx([-3], abs=1e-5)


def test_it_still_binds_where_its_trace_has_values():
    result = iq.minimize(lambda x: (x[0] - 9) ** 2, [1], constraints=caught(lambda t: 2 - math.sqrt(t), 2))
    assert result.success and result.x == pytest.approx([4])


@pytest.mark.parametrize(
    "limit", [caught(lambda t: 2 - math.sqrt(t), -1), at_least_zero(lambda x: 9 - xlogy(x[0], x[0]))]
)
def test_a_fallback_that_fails_or_a_value_at_the_edge_keeps_the_trace(limit):
    result = iq.minimize(lambda x: (x[0] + 3) ** 2, [1], constraints=limit)
    assert result.success and result.x == pytest.approx([0], abs=1e-6) and "assum" not in result.message


BUMPS = [
    lambda x, m: m.exp(-((x[0] - 10) ** 2 + (x[1] - 10) ** 2) / 2) / (2 * np.pi) - 0.05,
    lambda x, m: (
        m.exp(-((x[0] - 6) ** 4) - (x[1] + 3) ** 2) + m.exp(-((x[0] - 6) ** 2) - (x[1] + 3) ** 2) - 1
    ),
    lambda x, m: m.tanh(x[0] - 30) + m.tanh(x[1] - 30) - 1.5,
]


@pytest.mark.parametrize("bump", BUMPS)
def test_a_tangent_of_an_assumed_set_proves_nothing(bump):
    def hidden(x):
        return bump(np.frombuffer(x.tobytes()), np)

    result = iq.minimize(lambda x: x @ x, [0, 0], constraints=at_least_zero(hidden), assume_convex=True)
    assert result.status == "stalled" or (result.success and hidden(result.x) > -1e-9)
    m = model_of(x=(-50, 50), y=(-50, 50))
    result = solved(m, m.x**2 + m.y**2, bump([m.x, m.y], pyo) >= 0, assume_convex=True)
    assert result.status == "stalled" or (result.success and hidden(result.x) > -1e-9)


@pytest.mark.parametrize(
    "roof",
    [
        lambda t: np.interp(t, [40, 50, 60], [0, 0.9, 0]),
        lambda t: 0.9 if 71 < t < 72 else 0.1,
        lambda t: 0.001 * t + np.interp(t, [33, 33.1, 33.2], [0, 0.9, 0]),
    ],
)
def test_probes_prove_no_set_empty(roof):
    limit, box = at_least_zero(lambda x: roof(x[0]) - x[1]), [(0, 100), (0.5, 1)]
    assert iq.minimize(lambda x: x @ x, [0, 1], bounds=box, constraints=limit).status == "stalled"


@pytest.mark.parametrize("other", [lambda x: np.interp(x[0], [0, 1], [1, 2]), lambda x: math.erf(x[0]) + 0.5])
def test_a_conflict_among_the_rest_is_still_proved(other):
    limits = [at_least_zero(other), LinearConstraint([1, 1], 3)]
    result = iq.minimize(lambda x: x @ x, [0, 0], bounds=(0, 1), constraints=limits, assume_convex=True)
    assert result.status == "infeasible" and "constraints[0]" not in result.message


def stock(x):
    levels = [0.0]
    for inflow in x:
        levels.append(0.999 * levels[-1] + inflow)
    return 1 - np.array(levels[1:])


RUNNING_TOTALS = [lambda x: 1 - np.cumsum(x), lambda x: 2 - np.add.accumulate(x[::-1] + 0.001), stock]


@pytest.mark.parametrize("limit", RUNNING_TOTALS)
def test_running_totals_are_the_rows_that_they_stand_for(limit):
    n = 120
    target, level = np.random.default_rng(0).normal(0.1, 1, n), limit(np.zeros(n))
    rows = LinearConstraint(np.array([level - limit(unit) for unit in np.eye(n)]).T, ub=level)
    given = {"jac": lambda x: x - target, "hess": lambda x: np.eye(n)}
    read, stated = (
        iq.minimize(lambda x: (x - target) @ (x - target) / 2, np.zeros(n), constraints=one, **given)
        for one in (at_least_zero(limit), rows)
    )
    assert read.success and read.fun > 0.1 and read.x == pytest.approx(stated.x, abs=1e-7)


@pytest.mark.parametrize("limit", [*RUNNING_TOTALS, lambda x: 1 - np.cumsum(x**2)])
def test_the_time_limit_ends_the_reading(limit, monkeypatch):
    """The clock jumps past the limit when the trace has been made."""
    traces = []
    monkeypatch.setattr(callback, "monotonic", lambda: time.monotonic() + 1e6 * len(traces))

    def noted(x):
        values = limit(x)
        traces.extend([1] * (type(x) is not np.ndarray))
        return values

    result = iq.minimize(lambda x: 1 / 0, np.zeros(2000), constraints=at_least_zero(noted), max_time=1e3)
    assert result.status == "time_limit" and "being read" in result.message


@pytest.mark.parametrize(("scale", "is_mutable"), [(1, False), (1e3, False), (1, True)])
def test_log_sum_exp_beyond_overflow(scale, is_mutable):
    a = scale * np.array([[1.0, 0.2], [0.5, 0.8], [-1.0, 0.3]])
    m = model_of(x=(0, 1000), y=(0, 1000))
    m.x.value, m.y.value, m.weight = 1, 0, pyo.Param(initialize=2, mutable=is_mutable)
    total = sum(m.weight * pyo.exp(p * m.x + q * m.y) for p, q in a.tolist())
    result = solved(m, -pyo.log(total), m.x + m.y <= 900)
    assert result.success and -result.fun == pytest.approx(logsumexp(a @ [900, 0], b=2), 1e-12)


@pytest.mark.parametrize(
    "smoothed",
    [
        lambda t: pyo.log(1 + pyo.exp(t)),
        lambda t: pyo.log(2 * pyo.cosh(t)),
        lambda t: pyo.log10(1 + 10**t),
        lambda t: -pyo.log(1 / (1 + pyo.exp(t))),
    ],
)
def test_softplus_beyond_overflow(smoothed):
    m = model_of(x=None, z=None)
    m.x.value = 5000
    result = solved(m, m.z + (m.x - 2000) ** 2 / 2, m.z == smoothed(m.x), q=2)
    assert result.success and (m.x.value, m.z.value) == pytest.approx((1999, 1999))


def test_softplus_keeps_its_derivatives_where_its_terms_are_equal():
    m = model_of(x=None)
    result = solved(m, pyo.log(1 + pyo.exp(m.x)) - m.x / 2)
    assert result.success and result.x == pytest.approx([0]) and result.hess_inv == pytest.approx(4)


def test_log_sum_exp_beyond_overflow_in_a_constraint():
    m = model_of(x=None, y=None)
    result = solved(m, -m.x - m.y, pyo.log(pyo.exp(m.x) + pyo.exp(m.y)) <= 1000)
    assert result.success and result.fun == pytest.approx(2 * np.log(2) - 2000)


@pytest.mark.parametrize(
    "rising", [lambda t: pyo.exp(t) ** 0.01, lambda t: pyo.asinh(pyo.exp(t)), lambda t: pyo.log(pyo.sinh(t))]
)
def test_any_other_overflow_is_named(rising):
    m = model_of(x=(1, 1000))
    result = solved(m, -rising(m.x), maxiter=25)
    assert not result.success and "in goal overflows" in result.message and "noisy" not in result.message
    m.x.setlb(900)
    with pytest.raises(iq.ModelError, match="in goal overflows"):
        iq.solve(m)


@pytest.mark.filterwarnings("ignore:pnorm")
@pytest.mark.parametrize(("p", "n"), [(-2.3, 3), (-0.5, 5), (0.4, 4)])
def test_a_concave_norm_from_its_cones_tips(p, n):
    x, target = cp.Variable(n, value=np.zeros(n)), np.random.default_rng(1).standard_normal(n)
    result = iq.solve(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.pnorm(x, p) >= 0]))
    assert result.success and x.value == pytest.approx(np.maximum(target, 0), abs=1e-4)


def farm(seed, crops=300, goods=100):
    """Most crops are best left idle, and half of the goods come from those alone: all their terms vanish."""
    rng, idle = np.random.default_rng(seed), np.arange(crops) >= 60

    def sparse(height, share, least):
        return (rng.random((height, crops)) < share) * 10 ** rng.uniform(least, 1.3, (height, crops))

    made = sparse(goods, 0.05, -5) * np.where(rng.random((goods, 1)) < 0.5, idle, 1)
    needs, limits = sparse(20, 0.2, -1) * ~idle, sparse(100, 0.05, -3)
    limits *= np.where(rng.random((100, 1)) < 0.3, idle * rng.choice([-1, 1], (100, crops)), 1)
    plan = rng.uniform(0, 1000, crops) * ~idle
    rows = sp.block_array([[made, -sp.eye_array(goods)], [-needs, None], [limits, None]], format="csr")
    upper = np.r_[np.zeros(goods), -needs @ plan, 1.1 * limits @ plan]
    bounds = [(0, None)] * crops + [(None, None)] * goods
    return LinearConstraint(rows, np.r_[np.zeros(goods), np.full(120, -np.inf)], upper), bounds


@pytest.mark.parametrize("seed", range(3))
def test_a_vertex_at_which_balances_vanish(seed):
    polyhedron, bounds = farm(seed)
    y, rows = cp.Variable(n := len(bounds)), polyhedron.A
    limits = [y[:300] >= 0, rows[:100] @ y == 0, rows[100:] @ y <= polyhedron.ub[100:] / 1e3]
    least = 1e6 * cp.Problem(cp.Minimize(cp.sum_squares(y)), limits).solve("CLARABEL")
    given = {"jac": lambda x: 2 * x, "hess": lambda x: 2 * sp.eye_array(n), "maxiter": 20}
    result = iq.minimize(lambda x: x @ x, np.zeros(n), bounds=bounds, constraints=polyhedron, **given)
    assert result.success and (result.fun, result.distance**2) == pytest.approx((least, least), 1e-6)


def test_overflow_is_named_in_cvxpy_too():
    x = cp.Variable(2, value=np.array([1.0, 0]))
    result = iq.solve(
        cp.Problem(cp.Maximize(cp.log(cp.sum(cp.exp(x)))), [x >= 0, cp.sum(x) <= 900]), maxiter=25
    )
    assert not result.success and "overflows" in result.message


@pytest.mark.filterwarnings("ignore:overflow", "ignore:invalid")
@pytest.mark.parametrize("jac", [None, lambda x: 1 / (1 + np.exp(-x)) - 2])
def test_overflow_is_named_in_a_python_objective(jac):
    def softplus(x, exp):
        return np.log(1 + exp(x[0])) - 2 * x[0]

    result = iq.minimize(lambda x: softplus(x, np.exp), [1.0], jac=jac, bounds=[(0, 1000)])
    assert result.status == "stalled" and "it overflows" in result.message
    with pytest.raises(iq.ModelError, match="it overflows"):
        iq.minimize(lambda x: softplus(x, np.exp), [800.0], jac=jac, bounds=[(750, 1000)])
    with pytest.raises(OverflowError, match="The objective overflows") as caught:
        iq.minimize(lambda x: softplus(x, math.exp), [1.0], jac=jac, bounds=[(0, 1000)])
    assert caught.value.partial_result.fun <= softplus([1.0], math.exp)
    walled = iq.minimize(lambda x: -x[0] if x[0] < 3 else np.nan, [1.0], jac=lambda x: [-1.0])
    assert not walled.success and "it overflows" not in walled.message
