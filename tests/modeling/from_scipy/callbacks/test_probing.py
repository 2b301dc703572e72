"""Probes recover linear and quadratic callbacks, and those that only look so never decide a verdict."""

import numpy as np
import pytest
import scipy.sparse as sp

import iarqp_con as iq
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback, Region
from iarqp_con.modeling.from_scipy.callbacks.polynomial import Table
from iarqp_con.modeling.from_scipy.callbacks.probing import probe


def opaque(function, kind="ineq"):
    return {"type": kind, "fun": lambda x: function(np.frombuffer(x.tobytes()))}


def probed(function, start, lower=-np.inf, upper=np.inf, **entries):
    region = Region(
        *(np.broadcast_to(side, len(start)) * 1.0 for side in (lower, upper)), np.array(start, float)
    )
    callback = Callback({"type": "ineq", "fun": function} | entries, "it", (len(start),), region)
    return probe(callback, callback.limited).polynomials, callback.calls


@pytest.mark.parametrize("seed", range(30))
def test_random_polynomials_in_any_units(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(1, 7)
    units, size = 10 ** rng.uniform(-4, 4, n), 10 ** rng.uniform(-8, 8)
    slopes, root = rng.standard_normal((2, n)), rng.standard_normal((n, n)) * (rng.random((n, n)) < 0.6)
    centre = rng.standard_normal(n) * rng.choice([0, 1, 1e3])

    def function(x):
        y = x / units - centre
        return size * (slopes @ y + [1, 2 - np.sum((root @ y) ** 2)])

    bounds = (-np.inf, np.inf) if seed % 2 else ((centre - 3) * units, (centre + 2) * units)
    found, _ = probed(function, (centre + rng.uniform(-1, 1, n)) * units, *bounds)
    points = (centre + rng.uniform(-2, 2, (5, n))) * units
    assert found.rows.tolist() == [0, 1]
    assert Table([found]).evaluate(points)[0] == pytest.approx(
        np.array([*map(function, points)]), abs=1e-7 * size
    )


def test_short_decimals_come_back_exactly():
    found, _ = probed(
        lambda x: [1e9 - 0.37 * x[0] - 1e-3 * x[2], 0.1 * x[0] + 0.2 * x[1] - 0.3], [1, 1, 1], 0.5
    )
    assert found.matrix.toarray().tolist() == [[-0.37, 0, -1e-3], [0.1, 0.2, 0]]
    assert found.offset.tolist() == [1e9, -0.3]


CHAIN = sp.diags_array([-np.ones(499), 3 * np.ones(500), -np.ones(499)], offsets=[-1, 0, 1])


@pytest.mark.parametrize(
    ("function", "entries", "most"),
    [
        (lambda x: x[7] - 2 * x[400], {}, 150),
        (lambda x: 1 - x @ x, {}, 5000),
        (lambda x: 1 - x @ (CHAIN @ x), {}, 12_000),
        (lambda x: 1 - x[:100] @ x[:100] - x[:100].sum() ** 2, {}, 12_000),
        (lambda x: 1 - x @ x - x.sum() ** 2, {"jac": lambda x: -2 * (x + x.sum())}, 5000),
    ],
)
def test_calls_follow_the_structure(function, entries, most):
    found, calls = probed(function, np.zeros(500), **entries)
    x = np.random.default_rng(0).standard_normal(500)
    assert Table([found]).evaluate(x[None])[0] == pytest.approx(function(x)) and calls <= most


@pytest.mark.parametrize(
    "function",
    [
        lambda x: 1 - x[0] - 1e-9 * x[1] ** 3,
        lambda x: 1 - x[0] - max(x[1] - 5000, 0),
        lambda x: 1 - x[0] - max(-x.sum() - 300, 0),
        lambda x: 1 - np.clip(x[0], -1e4, 1e4),
        lambda x: 1 - x[0] + 1e-6 * np.sin(x[1]),
        lambda x: 1 - x[0] * x[1] * x[2],
        lambda x: 1 - abs(x[0]) * x[0],
        lambda x: 1 - np.round(x[0], 6),
        lambda x: 1.0 if np.linalg.norm(x - 17) < 0.1 else -1.0,
    ],
)
def test_what_is_nearly_a_polynomial_is_not_taken_for_one(function):
    assert not len(probed(function, [1, 1, 1])[0].rows)


def dented(centre, radius):
    """x + y ≤ 1, but for a smooth dent that no probe is likely to meet."""
    return lambda x: 1 - x.sum() - max(0.0, 1 - np.sum((x - centre) ** 2) / radius**2) ** 3


@pytest.mark.parametrize("radius", [1e-2, 1e-5])
@pytest.mark.parametrize("has_gradient", [True, False])
def test_a_departure_at_the_answer_is_found_before_the_objective_is_called_there(radius, has_gradient):
    target, function, visited = np.array([3.0, -1.0]), dented([2.5, -1.5], radius), []

    def fun(x):
        visited.append(x)
        return np.sum((x - target) ** 2)

    jac = (lambda x: 2 * (x - target)) if has_gradient else None
    with pytest.raises(
        iq.ModelError, match=r"probes took it for a polynomial, which it is not near \[ ?2\.[45]"
    ):
        iq.minimize(fun, [0, 0], jac=jac, constraints=opaque(function))
    assert min(map(function, visited)) >= -1e-12


def test_a_departure_just_beside_the_answer_is_found():
    def function(x):  # the limit bends away from a point on it, so that the set holds lower points
        return 1 - x[1] + (abs(x[0] - 2) if abs(x[0] - 2) < 1e-4 else 0.0)

    objective = iq.Function(lambda x: (x[0] - 2) ** 2 - x[1], lambda x: np.array([2 * (x[0] - 2), -1]))
    with pytest.raises(iq.ModelError, match="not near"):
        iq.minimize(objective, [0, 0], constraints=opaque(function), tol=1e-12)


def test_with_the_assumption_the_run_begins_again_and_counts_every_call():
    calls = []

    def function(x):  # a convex set, whose callback is not linear in one small place within it
        return (1 - x.sum()) * (1 + max(0.0, 1 - 1e4 * np.sum((x - [-3.0, 1.5]) ** 2)) ** 3)

    result = iq.minimize(
        lambda x: calls.append(x) or np.sum((x - [-3.0, 1.5]) ** 2),
        [0, 0],
        constraints=opaque(function),
        assume_convex=True,
    )
    assert result.success and result.x == pytest.approx([-3, 1.5], abs=1e-5) and result.nfev == len(calls)
    assert "assumption" in result.message and "probed" not in result.message


def test_a_function_that_treats_symbols_otherwise_is_not_read_from_them():
    def function(x):
        return 1 - x[0] - (x[1] if isinstance(x, np.ndarray) else 0.0)

    result = iq.minimize(
        lambda x: np.sum((x - 2) ** 2), [0, 0], constraints={"type": "ineq", "fun": function}
    )
    assert result.x == pytest.approx([0.5, 0.5], abs=1e-6)


def test_dependent_equalities_and_single_precision():
    rows = opaque(lambda x: np.float32([0.1 * x[0] + 0.2 * x[1] - 0.3, 0.3 * x[0] + 0.6 * x[1] - 0.9]), "eq")
    result = iq.minimize(lambda x: x @ x, [5, 5], jac=lambda x: 2 * x, constraints=rows)
    assert result.success and result.x == pytest.approx([0.6, 1.2], abs=1e-6)
