"""Seeded curved sets, each with its own strict membership test, and polynomials on them."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from random_problems import Polynomial

import iarqp_con as iq


@dataclass(frozen=True)
class Body:
    """A set around the origin of u = x − centre, and perhaps a nonsmooth term of the objective."""

    constraints: Callable
    inside: Callable
    term: Callable | None = None
    is_bounded: bool = True


def pencil(rng, n):
    """u ↦ I + Σ u_i A_i, for cvxpy and NumPy alike."""
    side = int(rng.integers(2, 5))
    parts = rng.standard_normal((n, side, side))
    parts += parts.swapaxes(1, 2)
    return lambda u: np.eye(side) + sum(u[i] * parts[i] for i in range(n))


def random_body(rng, n, kind):
    a, c, b = rng.standard_normal((3, n)), rng.standard_normal(n), rng.uniform(-0.4, 0.4, 3)
    weight, power, matrix = rng.choice([0.3, 1.0, 10.0]), rng.choice([1.5, 2.7, 4.0]), pencil(rng, n)
    scales, norm = np.exp(rng.uniform(-2, 2, n)), np.linalg.norm
    half = n // 2
    bodies = {
        "ball": Body(lambda u: [cp.norm(u) <= 1.5], lambda u: norm(u) <= 1.5),
        "ellipsoids": Body(
            lambda u: [cp.norm(a @ u + b) <= 1, cp.sum_squares(cp.multiply(scales, u)) <= 2, c @ u <= 0.3],
            lambda u: norm(a @ u + b) <= 1 and norm(scales * u) ** 2 <= 2 and c @ u <= 0.3,
        ),
        "second-order": Body(
            lambda u: [cp.norm(a @ u + b) <= c @ u + 1, cp.norm(u) <= 2, u[0] >= -0.2],
            lambda u: norm(a @ u + b) <= c @ u + 1 and norm(u) <= 2,
        ),
        "unbounded cone": Body(
            lambda u: [cp.norm(u[1:]) <= u[0]], lambda u: norm(u[1:]) <= u[0], None, False
        ),
        "semidefinite": Body(
            lambda u: [matrix(u) >> 0, u <= 2, u >= -2], lambda u: np.linalg.eigvalsh(matrix(u))[0] >= 0
        ),
        "exponential": Body(
            lambda u: [cp.log_sum_exp(a @ u + b) <= 2, u <= 2, u >= -2],
            lambda u: np.log(np.exp(a @ u + b).sum()) <= 2,
        ),
        "entropy": Body(
            lambda u: [cp.sum(cp.entr(u + 1 / n)) >= 0.7 * np.log(n), cp.sum(u) == 0],
            lambda u: (u + 1 / n >= 0).all() and abs(u.sum()) <= 1e-6,
        ),
        "power": Body(
            lambda u: [cp.pnorm(u, power, approx=False) <= 1], lambda u: (np.abs(u) ** power).sum() <= 1
        ),
        "geometric mean": Body(
            lambda u: [cp.geo_mean(u + 1, approx=False) >= 0.5, cp.sum(u) <= 1],
            lambda u: (u >= -1).all() and np.prod(u + 1) >= 0.5**n,
        ),
        "lifted polyhedron": Body(
            lambda u: [cp.norm1(u) <= 2, cp.sum_largest(a @ u, 2) <= 1],
            lambda u: np.abs(u).sum() <= 2 and np.sort(a @ u)[1:].sum() <= 1,
        ),
    }
    terms = {
        "norm": lambda u: weight * cp.norm(u),
        "lasso": lambda u: weight * cp.norm1(u),
        "group lasso": lambda u: weight * (cp.norm(u[:half]) + cp.norm(u[half:])),
        "nuclear norm": lambda u: weight * cp.normNuc(cp.reshape(u[: 2 * half], (2, half), order="C")),
        "maximum": lambda u: weight * cp.max(cp.hstack([a @ u + b, cp.norm(u)])),
    }
    if kind in terms:
        return Body(lambda u: [], lambda u: True, terms[kind], False)
    return bodies[kind]


SETS = ("ball", "ellipsoids", "second-order", "unbounded cone", "semidefinite", "exponential", "entropy")
SETS += ("power", "geometric mean", "lifted polyhedron")
TERMS = ("norm", "lasso", "group lasso", "nuclear norm", "maximum")


class Case:
    """A quartic times ``scale`` on a random body, whose callbacks fail the test outside it."""

    def __init__(self, seed, kind, scale=1.0, distance=0.0):
        rng = np.random.default_rng(seed)
        self.n = n = int(rng.integers(3, 7))
        self.body, self.scale = random_body(rng, n, kind), scale
        self.centre = distance * rng.standard_normal(n)
        self.start = self.centre + rng.choice([0, 0.3, 3]) * rng.standard_normal(n)
        tensors = [rng.standard_normal((n,) * order) for order in (1, 2, 3)]
        quartic = np.einsum("ij,kl->ijkl", np.eye(n), np.eye(n)) * (0.1 if self.body.is_bounded else 4)
        self.polynomial = Polynomial(
            *(scale * t for t in (*tensors, quartic)), centre=self.centre, region=self
        )

    def holds(self, x):
        return self.body.inside(x - self.centre)

    def term(self, x):
        return cp.Constant(0) if self.body.term is None else self.body.term(x - self.centre)

    def run(self, entry=iq.solve, start=None, **options):
        x = cp.Variable(self.n, value=self.start if start is None else start)
        model = cp.Problem(cp.Minimize(self.scale * self.term(x)), self.body.constraints(x - self.centre))
        return entry(model, objective=self.polynomial.function(), variables=x, **options)

    def first_measure(self, x):
        """φ₁ by a conic solver, and the error to expect in it."""
        gradient, d = self.polynomial.at(x, 1) / self.scale, cp.Variable(self.n)
        u, term = x - self.centre, self.body.term or (lambda u: cp.Constant(0))
        gain = term(cp.Constant(u)).value - term(u + d) - gradient @ d
        problem = cp.Problem(cp.Maximize(gain), [*self.body.constraints(u + d), cp.norm(d) <= 1])
        return self.scale * problem.solve(cp.CLARABEL), 3e-7 * self.scale * (1 + np.linalg.norm(gradient))
