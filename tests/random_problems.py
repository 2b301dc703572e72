"""Seeded small sets and polynomials, with judges that share no code with the solver."""

from dataclasses import dataclass, field
from itertools import permutations
from math import factorial

import cvxpy as cp
import numpy as np
import pyscipopt

import iarqp_con as iq


@dataclass
class Region:
    """lower ≤ x ≤ upper, rows @ x ≤ limits, equalities @ x = levels, and balls (centre, radius)."""

    lower: np.ndarray
    upper: np.ndarray
    rows: np.ndarray
    limits: np.ndarray
    equalities: np.ndarray
    levels: np.ndarray
    balls: list = field(default_factory=list)

    @classmethod
    def of(cls, n, lower=-np.inf, upper=np.inf, rows=(), limits=(), equalities=(), levels=(), balls=()):
        matrices = np.reshape(rows, (-1, n)).astype(float), np.reshape(equalities, (-1, n)).astype(float)
        bounds = np.full(n, lower, float), np.full(n, upper, float)
        return cls(
            *bounds, matrices[0], np.array(limits, float), matrices[1], np.array(levels, float), list(balls)
        )

    def constraints(self, x):
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        written = [x[low] >= self.lower[low]] if low.any() else []
        written += [x[high] <= self.upper[high]] if high.any() else []
        written += [self.rows @ x <= self.limits] if len(self.rows) else []
        written += [self.equalities @ x == self.levels] if len(self.equalities) else []
        return written + [cp.norm(x - centre) <= radius for centre, radius in self.balls]

    def holds(self, x, slack=0.0):
        """The feasibility promise: exact, but for equalities and for any ``slack`` granted."""
        terms = np.abs(self.equalities) @ np.abs(x)
        return bool(
            (self.lower - slack <= x).all()
            and (x <= self.upper + slack).all()
            and (self.rows @ x <= self.limits + slack * (1 + np.abs(self.rows) @ np.abs(x))).all()
            and (np.abs(self.equalities @ x - self.levels) <= 1e-9 * terms + slack).all()
            and all((x - centre) @ (x - centre) <= radius**2 + slack for centre, radius in self.balls)
        )

    def first_measure(self, x, gradient):
        """φ₁ by a conic solver, to about 1e-8 of the gradient."""
        y, size = cp.Variable(len(x)), np.linalg.norm(gradient) or 1.0
        problem = cp.Problem(
            cp.Maximize(gradient @ (x - y) / size), [*self.constraints(y), cp.norm(y - x) <= 1]
        )
        return size * problem.solve(cp.CLARABEL)

    def second_measure(self, x, gradient, hessian, delta, nodes=3000):
        """SCIP's global bracket on φ₂, good to about 1e-6 of the data. Its variable is d / δ."""
        model, n = pyscipopt.Model(), len(x)
        model.hideOutput()
        model.setParams({"numerics/feastol": 1e-8, "limits/absgap": 1e-6, "limits/nodes": nodes})
        low, high = np.maximum((self.lower - x) / delta, -1), np.minimum((self.upper - x) / delta, 1)
        u = [model.addVar(lb=a, ub=b) for a, b in zip(low, high, strict=True)]

        def dot(vector):
            return pyscipopt.quicksum(float(c) * v for c, v in zip(vector, u, strict=True))

        squared = pyscipopt.quicksum(v * v for v in u)
        model.addCons(squared <= 1)
        for row, limit in zip(self.rows, self.limits, strict=True):
            model.addCons(dot(row) <= max(limit - row @ x, 0) / delta)
        for row in self.equalities:
            model.addCons(dot(row) == 0)
        for centre, radius in self.balls:
            slack = max(radius**2 - (x - centre) @ (x - centre), 0)
            model.addCons(2 * dot(x - centre) + delta * squared <= slack / delta)
        size = np.linalg.norm(gradient) * delta + np.linalg.norm(hessian) * delta**2 or 1.0
        gain = model.addVar(lb=0)
        curve = pyscipopt.quicksum(u[i] * dot(hessian[i] * delta**2 / size) for i in range(n))
        model.addCons(gain <= -dot(gradient * delta / size) - 0.5 * curve)
        model.setObjective(gain, "maximize")
        model.optimize()
        return size * (model.getPrimalbound() - 2e-6), size * (model.getDualbound() + 2e-6)


def random_region(rng, n, kind):
    """A bounded set, and a point of it at which several constraints are active."""
    x = rng.uniform(-1, 1, n)
    lower, upper = x - rng.choice([0, 0.3, 2], n), x + rng.choice([0.2, 1, 3], n)
    if kind == "box":
        return Region.of(n, lower, upper), x
    count = rng.integers(1, 2 * n)
    rows = rng.standard_normal((count, n))
    limits = rows @ x + rng.choice([0, 0, 0.1, 1], count)
    inward = np.where(lower == x, 1.0, rng.standard_normal(n))
    flip = np.where(rows @ inward > 0, -1.0, 1.0)  # so that the set has an interior
    rows, limits = rows * flip[:, None], limits - rows @ x + flip * (rows @ x)
    if kind == "polyhedron":
        return Region.of(n, lower, upper, rows, limits), x
    if kind == "flat":
        normal = rng.standard_normal(n)
        normal -= inward * (normal @ inward) / (inward @ inward)
        equalities = np.array([normal, 2 * normal])
        return Region.of(n, lower, upper, rows, limits, equalities, equalities @ x), x
    centre = x + inward * rng.uniform(0.3, 1.5)
    ball = centre, np.linalg.norm(x - centre) * rng.choice([1, 1, 1.2])
    if kind == "ball":
        return Region.of(n, balls=[ball]), x
    return Region.of(n, lower, upper, rows[:2], limits[:2], balls=[ball]), x


KINDS = ("box", "polyhedron", "flat", "ball", "cut ball")


class Polynomial:
    """Σ tensor[x − centre]^k / k!, with every derivative. It records the calls, and checks them if asked."""

    def __init__(self, *tensors, centre=0.0, region=None):
        self.tensors, self.centre, self.region = (
            [symmetric(np.asarray(t, float)) for t in tensors],
            centre,
            region,
        )
        self.calls = []

    @classmethod
    def random(cls, rng, n, degree, **keywords):
        return cls(*(rng.standard_normal((n,) * k) for k in range(1, degree + 1)), **keywords)

    def at(self, x, order):
        total = np.zeros((len(x),) * order)
        for tensor in self.tensors:
            if (power := tensor.ndim - order) >= 0:
                for _ in range(power):
                    tensor = tensor @ (x - self.centre)
                total = total + tensor / factorial(power)
        return total

    def callback(self, order):
        def recorded(x):
            assert self.region is None or self.region.holds(x), x
            self.calls.append((order, x.copy()))
            return self.at(x, order)

        return recorded

    def function(self, orders=2):
        fun, jac, hess, *higher = [
            self.callback(k) if k <= orders else None for k in range(max(3, orders + 1))
        ]
        return iq.Function(fun, jac, hess, higher=higher)

    def decrement(self, x, d, degree):
        taylor = Polynomial(*(self.at(x, k) for k in range(1, degree + 1)))
        return -float(taylor.at(d, 0))


def symmetric(tensor):
    return sum(tensor.transpose(order) for order in permutations(range(tensor.ndim))) / factorial(tensor.ndim)


def run(region, objective, start, entry=iq.solve, **options):
    x = cp.Variable(len(start), value=np.array(start, float))
    return entry(region.constraints(x), objective=objective, variables=x, **options)
