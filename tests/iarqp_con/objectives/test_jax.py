"""JAX functions as people write them, beside their own ``jit`` and ``grad``."""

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
