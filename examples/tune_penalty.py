"""Tunes a smoothness penalty by differentiating through a constrained, robust fit.

A rising curve is fitted to noisy points with outliers. The loss is Cauchy's, which is not convex. The error
on held-out points is a function of the penalty's weight, and JAX differentiates it through the solver.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import LinearConstraint, minimize

import iarqp_con as iq

SIZE = 25
rng = np.random.default_rng(0)
truth = np.tanh(np.linspace(-3, 3, SIZE))
training, held_out = truth + 0.15 * rng.standard_normal((2, SIZE))
training[[5, 17]] += [1.5, -1.5]


def misfit(curve, log_weight):
    roughness = jnp.sum(jnp.diff(curve, 2) ** 2)
    return jnp.sum(jnp.log1p(((curve - training) / 0.3) ** 2)) + jnp.exp(log_weight) * roughness


rising = LinearConstraint(np.diff(np.eye(SIZE), axis=0), 0, np.inf)
fitted = iq.jax_layer(misfit, np.linspace(-1, 1, SIZE), constraints=rising)


def error(log_weight):
    return jnp.mean((fitted(log_weight[0]) - held_out) ** 2)


with jax.enable_x64(True):
    first = jnp.array([9.0])
    best = minimize(jax.value_and_grad(error), first, jac=True, method="L-BFGS-B", bounds=[(-2, 10)])
    print(f"weight {np.exp(first[0]):7.1f}: held-out error {error(first):.4f}")
    print(f"weight {np.exp(best.x[0]):7.1f}: held-out error {best.fun:.4f}, after {best.nfev} fits")
    assert best.fun < 0.8 * error(first)
    assert all(best.fun <= error(best.x + change) for change in (-0.3, 0.3))
