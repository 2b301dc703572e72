"""cvxpy problems with many small cones, or with smooth convex constraints. Each takes its size."""

import cvxpy as cp
import numpy as np


def order_sizes(items: int) -> cp.Problem:
    """Ordering and holding costs, with a limit on the number of orders."""
    a, b, c = np.random.default_rng(0).uniform(1, 5, (3, items)) * [[100], [1], [10]]
    q = cp.Variable(items)
    limit = 0.7 * np.sum(c / np.sqrt(a / b))
    return cp.Problem(cp.Minimize(a @ cp.inv_pos(q) + b @ q), [c / limit @ cp.inv_pos(q) <= 1])


def towns(count: int) -> cp.Problem:
    """The site with the least sum of distances."""
    places = np.random.default_rng(0).uniform(0, 100, (count, 2))
    site, distances = cp.Variable((1, 2)), cp.Variable(count)
    away = places - np.ones((count, 1)) @ site
    return cp.Problem(cp.Minimize(cp.sum(distances)), [cp.norm(away, axis=1) <= distances])


def paths(steps: int) -> cp.Problem:
    """A path of limited speed through a wavy landscape. Not convex."""
    x = cp.Variable((steps, 2), value=np.linspace([0.0, 0.0], [6.0, 4.0], steps))
    height = cp.sum(cp.multiply(cp.exp(-cp.square(x[:, 0] - 3)), cp.exp(-cp.square(x[:, 1] - 2.2))))
    moves = cp.diff(x, axis=0)
    cost = height / steps + 0.001 * steps * cp.sum_squares(moves)
    return cp.Problem(cp.Minimize(cost), [cp.norm(moves, axis=1) <= 8 / steps, x[0] == 0, x[-1] == [6, 4]])


def denoising(side: int) -> cp.Problem:
    """An image of limited total variation, under Cauchy's loss. Most cones end at their tips. Not convex."""
    rng, clean = np.random.default_rng(0), np.zeros((side, side))
    clean[side // 4 : -side // 4, side // 3 :] = 1.0
    noisy, x = clean + 0.2 * rng.standard_t(2, clean.shape), cp.Variable(clean.shape, value=0 * clean)
    return cp.Problem(cp.Minimize(cp.sum(cp.log1p(cp.square(x - noisy)))), [cp.tv(x) <= 2.0 * side])


def diverse_mix(size: int) -> cp.Problem:
    """A chain of products on the simplex, with a floor on the entropy. Not convex."""
    rng, x = np.random.default_rng(0), cp.Variable(size, value=np.full(size, 1 / size))
    cost = rng.standard_normal(size) @ x + 0.1 * size * rng.standard_normal(size - 1) @ cp.multiply(
        x[1:], x[:-1]
    )
    return cp.Problem(cp.Minimize(cost), [cp.sum(x) == 1, cp.sum(cp.entr(x)) >= np.log(size) - 0.3])


def soft_limits(size: int) -> cp.Problem:
    """The point nearest to a target, with a limit on the exponentials of each two neighbours."""
    target, x = np.random.default_rng(0).normal(0.5, 1.0, size), cp.Variable(size)
    return cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [cp.exp(x[1:]) + cp.exp(x[:-1]) <= 3])


def robust_mix(size: int) -> cp.Problem:
    """A portfolio with a concave cost, under limits on its risk and on its distance from the even one."""
    rng, x = np.random.default_rng(0), cp.Variable(size, nonneg=True)
    gains, risks = rng.uniform(0, 1, size), rng.uniform(0.5, 2, size)
    limits = [cp.norm(cp.multiply(risks, x)) <= gains @ x * 3.2 / size**0.5, cp.norm1(x - 1) <= 0.5 * size]
    return cp.Problem(cp.Minimize(0.3 * cp.sum(cp.log1p(x)) - gains @ x), [cp.sum(x) == size, *limits])


def pipes(size: int) -> cp.Problem:
    """Flows along a chain near their targets, under Cauchy's loss, with a limit on their powers."""
    target, x = np.random.default_rng(0).normal(1.0, 1.0, size), cp.Variable(size)
    cost = cp.sum(cp.log1p(cp.square(x - target))) + cp.sum_squares(cp.diff(x))
    return cp.Problem(cp.Minimize(cost), [cp.sum(cp.power(x, 1.7, approx=False)) <= 0.5 * size])
