"""JAX functions as people write them, beside their own ``jit`` and ``grad``."""

from types import ModuleType, SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint

import iarqp_con as iq


@pytest.mark.parametrize("is_jitted_first", [True, False])
def test_numpy_constants_serve_both_precisions(is_jitted_first):
    matrix, target, order = np.array([[2.0, 1.0], [1.0, 3.0]]), np.array([1.0, 2.0]) / 3, np.array([1, 0])

    def loss(x):
        return jnp.sum((matrix @ x - target)[order] ** 2)

    own = jax.jit(loss)
    if is_jitted_first:
        own(np.ones(2))
    result = iq.minimize(iq.from_jax(own), [0, 0], tol=1e-13)
    assert result.x == pytest.approx(np.linalg.solve(matrix, target), abs=1e-13)
    slope = jax.jit(jax.grad(loss))(np.zeros(2))
    assert slope.dtype == np.float32 and np.allclose(slope, -2 * target @ matrix)


@jax.custom_vjp
def square(x):
    return x**2


square.defvjp(lambda x: (square(x), x), lambda x, weight: (2 * x * weight,))


def root(x):
    return jax.lax.while_loop(lambda r: jnp.abs(r * r - x) > 1e-14, lambda r: (r + x / r) / 2, x + 1)


def outside(x):
    return jax.pure_callback(lambda y: (np.asarray(y) - 2.25) ** 2, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("fun", "has_derivatives"),
    [
        (lambda x: square(x[0] - 2.25), True),
        (lambda x: (root(x[0]) - 1.5) ** 2, True),
        (lambda x: (x[0] - 2.25) ** 2 if x[0] > 0 else 1 / 0, True),
        (lambda x: square(root(x[0]) - 1.5), False),
        (lambda x: outside(x[0]), False),
    ],
)
def test_the_orders_that_a_function_supports_are_used(fun, has_derivatives):
    result = iq.minimize(iq.from_jax(fun), [1.0], bounds=[(0.1, 5)])
    assert result.success and result.x == pytest.approx(2.25, abs=1e-5)
    assert (result.njev > 0, result.nhev > 0) == (has_derivatives, has_derivatives)
    assert ("finite differences" in result.message) != has_derivatives


def test_an_order_that_it_lacks_is_estimated():
    result = iq.minimize(iq.from_jax(lambda x: square(x[0]) * x[0]), [0.0], bounds=[(-1, 1)], q=3)
    assert result.success and result.x == pytest.approx(-1)


def test_odeint_with_single_precision_arrays_from_outside():
    times, first = jnp.array([0.0, 1.0]), jnp.array([2.0])

    def misfit(rate):
        return (odeint(lambda y, t, k: -k * y, first, times, rate)[-1, 0] - 1) ** 2

    result = iq.minimize(iq.from_jax(misfit), [0.2], bounds=[(0, 3)])
    assert result.success and result.njev > 0 and result.x == pytest.approx(np.log(2), abs=1e-6)
    assert first.dtype == np.float32


class Tank:
    def __init__(self):
        self.data = {"first": jnp.array([2.0])}

    def misfit(self, inflow, target):
        last = jax.lax.fori_loop(0, 2, lambda _, level: level / 2 + inflow, self.data["first"])
        return jnp.sum((last - target) ** 2)


def test_a_method_with_args_whose_object_holds_single_precision_arrays():
    tank = Tank()
    result = iq.minimize(iq.from_jax(tank.misfit), [0.0], args=(jnp.array([2.0]),))
    assert result.success and result.x == pytest.approx(1) and tank.data["first"].dtype == np.float32


def test_the_users_own_gradient_in_single_precision():
    def valley(x):
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    result = iq.minimize(jax.jit(valley), [-1.2, 1], jac=jax.jit(jax.grad(valley)), tol=1e-3, maxiter=100)
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-2)


def test_later_solves_trace_nothing():
    traces = []

    def distance(x, target, weight):
        traces.append(x)
        return weight * jnp.sum((x - target) ** 2)

    objective = iq.from_jax(distance)
    iq.minimize(objective, [0, 0], args=(np.ones(2), 1.0))
    traces.clear()
    for target in (np.ones(2), jnp.array([2.0, 3.0])):
        result = iq.minimize(objective, [1, 0], args=(target, 2.0), bounds=[(0, 2.5)])
        assert result.x == pytest.approx(np.minimum(target, 2.5), abs=1e-6) and not traces
    problem = iq.prepare(objective, [0, 0], args=(np.ones(2), 1.0))
    assert problem.solve(args=(np.full(2, 4.0), 3.0)).x == pytest.approx(4) and not traces


def test_what_a_function_reads_from_outside_is_never_stale():
    settings, box = ModuleType("settings"), SimpleNamespace(parts=[np.zeros(1)], count=0)
    settings.shift = shift = 0.0
    objective = iq.from_jax(lambda x: (x[0] - settings.shift - box.parts[0][0] - box.count - shift) ** 2)

    def answer():
        return iq.minimize(objective, [0.5], p=1).x[0]

    assert answer() == pytest.approx(0, abs=1e-5)
    box.parts[0][0] = 1.0
    assert answer() == pytest.approx(1, abs=1e-5)
    settings.shift = 1.0
    assert answer() == pytest.approx(2, abs=1e-5)
    box.count = 1
    assert answer() == pytest.approx(3, abs=1e-5)
    shift = 1.0
    assert answer() == pytest.approx(4, abs=1e-5)


def test_args_that_must_be_constants():
    objective = iq.from_jax(lambda x, k, data: jnp.sum((x[:k] - np.log(data)) ** 2) + x[k:] @ x[k:])
    for k, data in ((1, np.exp([1.0])), (2, np.exp([1.0])), (2, np.exp([3.0]))):
        expected = np.where(np.arange(2) < k, np.log(data), 0)
        assert iq.minimize(objective, [5, 5], args=(k, data)).x == pytest.approx(expected, abs=1e-6)


class Dense(NamedTuple):
    weight: object
    bias: object


@jax.tree_util.register_pytree_node_class
class Scale:
    def __init__(self, factor):
        self.factor = factor

    def tree_flatten(self):
        return (self.factor,), None

    @classmethod
    def tree_unflatten(cls, _, children):
        return cls(*children)


def test_any_pytree_is_a_start():
    start = [Dense(jnp.zeros((2, 2)), 0.0), {"scale": Scale(jnp.zeros(2)), "none": None}, (1.0, 2.0)]
    objective = iq.from_jax(lambda p: sum(jnp.sum((leaf - 3) ** 2) for leaf in jax.tree.leaves(p)))
    result = iq.minimize(objective, start, bounds=[Dense((0, 1), None), {"scale": (None, 2)}, None])
    assert jax.tree.structure(result.x) == jax.tree.structure(result.jac) == jax.tree.structure(start)
    found = np.hstack([*map(np.ravel, jax.tree.leaves(result.x))])
    assert found == pytest.approx([1, 1, 1, 1, 3, 2, 2, 3, 3], abs=1e-6) and "x[0].weight" in str(result)


@pytest.mark.parametrize("power", [jnp.square, square, lambda a: root(a**4)])
def test_residuals_get_their_jacobian(power):
    t = np.linspace(0, 1, 9)
    residuals = iq.from_jax(lambda p, y: power(p["a"]) * jnp.exp(-p["k"] * t) - y)
    result = iq.least_squares(residuals, {"a": 1.0, "k": 0.5}, args=(4 * np.exp(-t),))
    assert result.x == pytest.approx({"a": 2, "k": 1}, abs=1e-6) and result.njev
    assert result.jac == pytest.approx(4 * np.exp(-t)[:, None] * np.column_stack([t**0, -t]), abs=1e-5)


def test_many_residuals_get_products():
    target = np.linspace(1, 2, 600)
    result = iq.minimize(iq.LeastSquares(iq.from_jax(lambda x: x**2 - target)), np.ones(600))
    assert result.success and result.x == pytest.approx(target**0.5, abs=1e-6) and result.nfev < 50


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
def test_a_finite_sum_gets_its_derivatives(array):
    rng = np.random.default_rng(0)
    features, labels = array(rng.standard_normal((60, 2))), array(rng.standard_normal(60))
    loss = iq.from_jax(lambda p, rows: jnp.mean((features[rows] @ p["w"] - labels[rows]) ** 2))
    result = iq.minimize(iq.FiniteSum(60, loss), {"w": np.ones(2)}, seed=0)
    assert result.success and result.nhev
    assert result.x["w"] == pytest.approx(np.linalg.lstsq(features, labels)[0], abs=1e-5)
