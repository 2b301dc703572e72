"""Seeded problems that start at or near a saddle, and a brute-force judge of where a solver ends.

A small set of each kind holds the saddle. Some trials hide it among many more variables, which rest on
their bounds with no multiplier and offer negative curvature only outside the set.
"""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.optimize import minimize

import iarqp_con as iq

RADII = (1e-1, 1e-2, 1e-3)
STRICT = 2e-3
"""A strict saddle falls by this times the radius squared at every radius: four times order 2's threshold."""
BREACH = 1e-13
"""The judge's own points may break a constraint by this much, which gains far less than that."""


@dataclass(frozen=True)
class Region:
    constraints: Callable  # of a cvxpy variable
    margins: Callable  # of an array: the set is where all are nonnegative
    starts: list
    has_fixed_sum: bool = False


def _corner(rng, n):
    return np.eye(n)[rng.integers(n)]


def _unit(rng, n):
    v = rng.standard_normal(n)
    return v / np.linalg.norm(v)


def _nonnegative(constraint, margin, starts):
    return Region(lambda x: [x >= 0, constraint(x)], lambda y: np.append(y, margin(np.abs(y))), starts)


def box(rng, n):
    starts = [np.zeros(n), rng.choice([0.0, 1.0], n), rng.choice([0.0, 0.5, 1.0], n)]
    return Region(lambda x: [x >= 0, x <= 1], lambda y: np.append(y, 1 - y), starts)


def polyhedron(rng, n):
    rows = rng.standard_normal((rng.integers(2, 2 * n + 1), n))
    rows *= -np.sign(rows @ _unit(rng, n))[:, None]
    return Region(
        lambda x: [rows @ x <= 0, x >= -1, x <= 1],
        lambda y: np.hstack([-rows @ y, 1 - y, 1 + y]),
        [np.zeros(n)],
    )


def simplex(rng, n):
    starts = [_corner(rng, n), (_corner(rng, n) + _corner(rng, n)) / 2, np.full(n, 1 / n)]
    return Region(lambda x: [x >= 0, cp.sum(x) == 1], lambda y: y, starts, has_fixed_sum=True)


def ball(rng, n):
    starts = [np.zeros(n), _unit(rng, n)]
    return Region(lambda x: [cp.sum_squares(x) <= 1], lambda y: np.array([1 - y @ y]), starts)


def nonnegative_ball(rng, n):
    return _nonnegative(lambda x: cp.norm(x) <= 1, lambda y: 1 - y @ y, [np.zeros(n), _corner(rng, n)])


def one_norm_ball(rng, n):
    signs = 1 - 2.0 * (np.arange(2**n)[:, None] >> np.arange(n) & 1)
    starts = [np.zeros(n), -_corner(rng, n), (_corner(rng, n) + _corner(rng, n)) / 2]
    return Region(lambda x: [cp.norm1(x) <= 1], lambda y: 1 - signs @ y, starts)


def three_norm_ball(rng, n):
    starts = [np.zeros(n), np.zeros(n), _corner(rng, n)]
    return _nonnegative(lambda x: cp.pnorm(x, 3) <= 1, lambda y: 1 - np.sum(y**3), starts)


def power_cones(rng, n):
    starts = [np.zeros(n), _corner(rng, n)]
    return _nonnegative(lambda x: cp.pnorm(x, 2.5, approx=False) <= 1, lambda y: 1 - np.sum(y**2.5), starts)


def exponentials(rng, n):
    starts = [np.zeros(n), np.zeros(n), np.log(4) * _corner(rng, n), np.full(n, np.log(1 + 3 / n))]
    return _nonnegative(lambda x: cp.sum(cp.exp(x)) <= n + 3, lambda y: n + 3 - np.exp(y).sum(), starts)


def geometric_mean(rng, n):
    return Region(
        lambda x: [cp.geo_mean(x) >= 1, x <= 2],
        lambda y: np.append(2 - y, np.prod(y) - 1),
        [np.ones(n), np.full(n, 2.0), np.append(np.full(n - 2, 1.0), [2.0, 0.5])],
    )


def second_order_cone(rng, n):
    starts = [np.zeros(n), np.zeros(n), np.append(1, _unit(rng, n - 1)) * rng.choice([0.5, 1])]
    return Region(
        lambda x: [cp.norm(x[1:]) <= x[0], x[0] <= 1],
        lambda y: np.array([y[0] - np.linalg.norm(y[1:]), 1 - y[0]]),
        starts,
    )


def semidefinite(rng, n):
    side = 2 if n < 6 else 3
    rows, columns = np.tril_indices(side)
    place = np.zeros((side, side), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    v, rest = _unit(rng, side), np.zeros(n - len(rows))
    return Region(
        lambda x: [cp.bmat([[x[k] for k in row] for row in place]) >> 0, x <= 1, x >= -1],
        lambda y: np.hstack([np.linalg.eigvalsh(y[place]), 1 - y, 1 + y]),
        [np.zeros(n), np.append(v[rows] * v[columns], rest)],
    )


KINDS = (
    *(box, polyhedron, simplex, ball, nonnegative_ball, one_norm_ball),
    *(three_norm_ball, power_cones, exponentials, geometric_mean, second_order_cone, semidefinite),
)
HIDING = (200, 400, 2000)
"""On both sides of the sizes at which the solver changes its algebra."""


class Trial:
    """slope·d + ½ dᵀ hessian d + quartic ‖d‖⁴ / 4, with d = x − start. Its first ``n`` are judged."""

    def __init__(self, seed):
        rng, self.kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
        self.seed, self.n = seed, (n := int(rng.choice([3, 3, 4, 6])))
        self.region = self.kind(rng, n)
        self.start = self.region.starts[rng.integers(len(self.region.starts))]
        self.slope = self._stationary_slope(rng) * rng.choice([0, 1, 1e-14], p=[0.5, 0.4, 0.1])
        half = rng.standard_normal((n, n)) + rng.choice([0, 0.5]) * np.eye(n) + rng.choice([0, 0.5])
        self.hessian, self.quartic = half + half.T, rng.choice([0.0, 1.0])
        if rng.random() < 0.1:
            self._hide(rng, int(rng.choice(HIDING if self.kind in KINDS[:5] else HIDING[:1])))

    def _stationary_slope(self, rng):
        """A combination of the active normals, with many weights zero."""
        margins, x, h = self.region.margins, self.start, 1e-6
        normals = np.array([margins(x + h * e) - margins(x - h * e) for e in np.eye(self.n)]) / (2 * h)
        return normals @ (rng.choice([0, 0, 0.05, 1], normals.shape[1]) * (margins(x) < 1e-12))

    def _hide(self, rng, size):
        extra = size - self.n
        half = sp.random_array((extra, extra), density=1.0 if size < 1000 else 3 / size, rng=rng)
        self.hessian = sp.block_diag([self.hessian, half + half.T + 0.1 * sp.eye_array(extra)], format="csr")
        self.hessian = sp.csr_array(self.hessian) if size > 1000 else self.hessian.toarray()
        self.start, self.slope = (np.append(v, np.zeros(extra)) for v in (self.start, self.slope))
        self.quartic = 0.0

    def value(self, x):
        d = x - self.start
        return self.slope @ d + 0.5 * d @ (self.hessian @ d) + 0.25 * self.quartic * (d @ d) ** 2

    def gradient(self, x):
        d = x - self.start
        return self.slope + self.hessian @ d + self.quartic * (d @ d) * d

    def curvature(self, x):
        d = x - self.start
        return self.hessian + (d @ d) * np.eye(len(d)) + 2 * np.outer(d, d) if self.quartic else self.hessian

    def solve(self, **options):
        x = cp.Variable(len(self.start))
        hidden = [x[self.n :] >= 0, x[self.n :] <= 1] if x.size > self.n else []
        constraints = self.region.constraints(x[: self.n]) + hidden
        return iq.minimize(
            self.value, self.start, jac=self.gradient, hess=self.curvature, constraints=constraints, **options
        )

    def is_strict_saddle(self, x):
        return all(self._falls(x, radius) for radius in RADII)

    def _falls(self, x, radius):
        """Whether random starts, each improved by SLSQP, find a strictly lower point within the radius."""
        n, rng = self.n, np.random.default_rng(self.seed)
        slope, hessian = self.gradient(x)[:n] / radius, sp.csr_array(self.curvature(x))[:n, :n].toarray()

        def room(u):
            return np.append(self.region.margins(x[:n] + radius * u) / radius, 1 - u @ u)

        def change(u):
            return slope @ u + 0.5 * u @ hessian @ u

        rules = [{"type": "ineq", "fun": room}] + [{"type": "eq", "fun": np.sum}] * self.region.has_fixed_sum
        for _ in range(4 * n):
            options = {"ftol": 1e-11, "maxiter": 40}
            with np.errstate(over="ignore"):
                u = minimize(change, _unit(rng, n), method="SLSQP", constraints=rules, options=options).x
            breach = max(-room(u)[:-1].min(), abs(u.sum()) * self.region.has_fixed_sum)
            if change(u) < -STRICT and breach * radius <= BREACH and u @ u <= 1.01:
                return True
        return False
