"""``jax_layer``: its gradients are those of differences of whole solves, or of a closed form."""

import warnings

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from scipy.optimize import LinearConstraint

import iarqp_con as iq

TARGET = np.array([0.9, 0.5, -0.8])


def wavy(x, target, weight):
    return jnp.sum((x - target) ** 2) + weight * jnp.sum(jnp.cos(3 * x))


def distance(x, target):
    return jnp.sum((x - target) ** 2)


@pytest.fixture
def doubles():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize(
    "where",
    [
        {"bounds": [(0, None)], "constraints": LinearConstraint(np.ones(3), 1, 1)},
        {"constraints": [cp.norm(cp.Variable(3)) <= 1]},
    ],
)
def test_gradients_are_those_of_differences(where, doubles):
    argmin = iq.jax_layer(wavy, np.ones(3) / 3, **where)
    check_grads(argmin, (TARGET, 0.1), order=1, modes=["rev"])
    check_grads(jax.jit(argmin), (TARGET, 0.1), order=1, modes=["rev"])


def test_a_batch_under_jit_in_single_precision():
    argmin = iq.jax_layer(distance, np.zeros(2), bounds=[(0, 1)])
    targets = jnp.array([[0.5, 2.0], [-1.0, 0.25], [0.3, 0.6]])
    inside = (targets > 0) & (targets < 1)
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(lambda t: argmin(t)[1] + argmin(t)[0] ** 2)))(targets)
    clipped = targets.clip(0, 1)
    assert x.dtype == np.float32 and np.allclose(x, clipped[:, 1] + clipped[:, 0] ** 2)
    assert np.allclose(slope, inside * np.column_stack([2 * clipped[:, 0], np.ones(3)]), atol=1e-6)
    assert np.allclose(jax.grad(lambda t: jax.vmap(argmin)(t).sum())(targets), inside, atol=1e-6)


def test_pytrees_integers_and_constants(doubles):
    def fun(p, data, rows, kind):
        assert kind == "ridge"
        return (
            jnp.sum((p["w"] - data["y"][rows]) ** 2) + data["penalty"] * p["w"] @ p["w"] + (p["b"] - 1) ** 2
        )

    argmin = iq.jax_layer(fun, {"w": np.zeros(2), "b": 0.0})
    data = {"y": jnp.array([1.0, 2.0, 4.0]), "penalty": 1.0}
    slopes = jax.jit(jax.jacrev(lambda d, rows: argmin(d, rows, "ridge")["w"]))(data, jnp.array([2, 0]))
    assert np.allclose(slopes["penalty"], [-1, -0.25]) and np.allclose(
        slopes["y"], [[0, 0, 0.5], [0.5, 0, 0]]
    )


def test_a_failed_solve_gives_no_gradient():
    def tilted(x, a):
        return a * x[0] ** 2 - x[0]

    with pytest.raises(RuntimeError, match="unbounded"):
        jax.grad(lambda a: iq.jax_layer(tilted, [0.0])(a)[0])(-1.0)
    argmin = iq.jax_layer(tilted, [0.0], on_failure="nan")
    with pytest.warns(RuntimeWarning, match="gives NaN"):
        x, slope = jax.vmap(jax.value_and_grad(lambda a: argmin(a)[0]))(jnp.array([-1.0, 1.0, np.nan]))
        slope.block_until_ready()
    assert np.allclose([x, slope], [[np.nan, 0.5, np.nan], [np.nan, -0.5, np.nan]], equal_nan=True)


def test_a_kink_warns_once():
    argmin = iq.jax_layer(distance, [1.0], bounds=[(0, None)])
    slope = jax.grad(lambda t: argmin(t)[0])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert slope(1.0) == pytest.approx(1) and slope(-1.0) == 0 and not caught
        assert 0 <= slope(0.0) <= 1 and 0 <= slope(0.0) <= 1
    assert [one.category for one in caught] == [RuntimeWarning]


def test_a_backward_pass_solves_nothing_unless_its_solve_was_forgotten():
    steps = []
    argmin = iq.jax_layer(distance, np.zeros(2), callback=steps.append)
    _, pull = jax.vjp(argmin, jnp.ones(2))
    steps.clear()
    assert np.allclose(pull(jnp.array([1.0, 2.0])), [1, 2]) and not steps
    argmin(jnp.zeros(2))
    steps.clear()
    assert np.allclose(pull(jnp.array([1.0, 2.0])), [1, 2]) and steps


def test_an_objective_that_changes_before_the_backward_pass_is_refused():
    shift = np.zeros(1)
    argmin = iq.jax_layer(lambda x, t: distance(x, t + shift), [0.0])
    _, pull = jax.vjp(argmin, 1.0)
    shift += 1
    with pytest.raises(RuntimeError, match="has changed"):
        pull(jnp.ones(1))
    jax.vjp(argmin, 1.0)
    with pytest.raises(RuntimeError, match="has changed"):
        pull(jnp.ones(1))


@pytest.mark.parametrize("shape", [(), (2, 1), (2, 2)])
def test_the_answer_has_the_shape_of_the_start(shape):
    argmin = iq.jax_layer(distance, np.zeros(shape), bounds=(0, 1))
    assert np.array_equal(argmin(2.0), np.ones(shape))


def test_a_matrix_with_a_generator_of_constraints(doubles):
    limits = ({"type": "ineq", "fun": lambda x, k=k: 1 - x[k, k]} for k in range(2))
    argmin = iq.jax_layer(distance, np.zeros((2, 2)), constraints=limits)
    assert np.asarray(argmin(jnp.array(2.0))) == pytest.approx(np.array([[1, 2], [2, 1]]))
    assert jax.grad(lambda target: argmin(target).sum())(2.0) == pytest.approx(2)
