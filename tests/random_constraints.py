"""Random constraints on three variables, in any language, and a judge of their proofs."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
from scipy.special import logsumexp, rel_entr

from iarqp_con.modeling.expressions.sides import Ball, Cone

NUMPY = SimpleNamespace(exp=np.exp, log=np.log, sqrt=np.sqrt, abs=abs, tanh=np.tanh, sin=np.sin)
PYOMO = SimpleNamespace(exp=pyo.exp, log=pyo.log, sqrt=pyo.sqrt, abs=abs, tanh=pyo.tanh, sin=pyo.sin)
BOUNDS = [(-3, 3), (0, 3), (0, 3), (0.2, 3), (0.2, 3), (1, 3), (-3, 0), (-1, 1)]
POWERS = [-2, -1, -1, -0.5, 1 / 3, 0.5, 0.5, 1.5, 2, 2, 3, 4]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def expression(rng, depth, lib, x, y, z):
    def affine():
        return pick(rng, [x, y, z, x, y, z, -y, 2 * z, y + z, x - 1, z - 3, y + 0.5, x + y, 3 - x, 1 + x])

    def inner():
        return expression(rng, rng.integers(depth), lib, x, y, z)

    if not depth:
        return affine()
    a, b, p, q = affine(), affine(), pick(rng, POWERS), pick(rng, POWERS)
    choices = [
        lambda: inner() + pick(rng, [1, 1, -1, 2, -0.5]) * inner(),
        lambda: inner() + pick(rng, [1, -1, 2]),
        lambda: inner() * inner(),
        lambda: inner() / inner(),
        lambda: inner() ** p,
        lambda: a**p * b**q,
        lambda: a * a * a,
        lambda: pick(rng, [a * a * a, -a * a * a, a**4]) + pick(rng, [1, 4, 9, -1, -4, -9]) * (a - 1) ** 2,
        lambda: a * lib.log(a) + pick(rng, [1, 1, 2, 0.5]) * b * lib.log(b) - (a + b) * lib.log(a + b),
        lambda: a * b / (a + b + pick(rng, [0, 0, 5])),
        lambda: lib.exp(inner() / pick(rng, [1, 3, -3])),
        lambda: lib.log(inner()),
        lambda: lib.sqrt(inner()),
        lambda: lib.abs(inner()),
        lambda: pick(rng, [lib.tanh, lib.sin])(inner()),
        lambda: a * lib.log(pick(rng, [a, b, a / b, 1 + b / a, 1 + a, 2 * b / a])),
        lambda: a * lib.log(a) - a * lib.log(b),
        lambda: a * lib.exp(pick(rng, [a, -a, b / a, b])),
        lambda: lib.log(2 * lib.exp(a) + inner()),
        lambda: (a**p + 2 * inner() ** pick(rng, [p, p, q])) ** pick(rng, [1 / p, 1 / p, q]),
    ]
    return pick(rng, choices)()


def body(seed, lib, *variables):
    """The same function for the same seed."""
    rng = np.random.default_rng(seed)
    left = expression(rng, rng.integers(1, 4), lib, *variables)
    right = expression(rng, rng.integers(2), lib, *variables) if rng.random() < 0.5 else 0
    return pick(rng, [1, -1]) * (left - right)


def case(seed, count=400):
    """The bounds, a level that cuts the box, points in the box, and the excess over that level anywhere."""
    rng = np.random.default_rng([seed, 1])
    bounds = np.array([pick(rng, BOUNDS) for _ in range(3)], float)
    points = rng.uniform(*bounds.T, (count, 3))

    def values(at):
        with np.errstate(all="ignore"):
            return body(seed, NUMPY, *at.T)

    finite = values(points)[np.isfinite(values(points))]
    level = float(np.quantile(finite, rng.uniform(0.1, 0.9))) if len(finite) and rng.random() < 0.7 else 0.0
    return bounds, level, points, lambda at: np.nan_to_num(values(at) - level, nan=np.inf)


def shape_excess(shape, variables):
    """At most zero inside the shape. ``variables`` has an array of values for each key."""

    def affine(form):
        zero = np.zeros(len(next(iter(variables.values()))))
        return sum((entry * variables[key] for key, entry in form.linear.items()), zero + form.constant)

    def total(part):
        return affine(part.affine) + sum(weight * atom(one) for weight, one in part.terms)

    def atom(one):
        args, p = np.array([total(arg) for arg in one.args]), one.exponent
        a, b = args[0], args[-1]
        value = {
            "exp": lambda: np.exp(a),
            "log": lambda: np.log(a),
            "abs": lambda: abs(a),
            "max": lambda: args.max(axis=0),
            "power": lambda: a**p if p > 0 and p % 2 == 0 else np.sqrt(a) ** (2 * p),
            "norm": lambda: (np.sqrt(abs(args) if p > 1 else args) ** (2 * p)).sum(axis=0) ** (1 / p),
            "log_sum_exp": lambda: logsumexp(args, axis=0),
            "rel_entr": lambda: np.where(np.minimum(a, b) < 0, np.nan, rel_entr(a, b)),
            "ratio": lambda: abs(a) ** p / np.sqrt(b) ** (2 * p - 2),
            "exp_ratio": lambda: np.sqrt(b) ** 2 * np.exp(a / b),
            "mean": lambda: np.prod(args ** np.array(one.weights)[:, None], axis=0),
        }
        return value[one.kind]()

    with np.errstate(all="ignore"):
        if isinstance(shape, Ball):
            return sum(affine(form) ** 2 for form in shape.squares) + affine(shape.affine)
        if isinstance(shape, Cone):
            return np.sqrt(sum(affine(form) ** 2 for form in shape.entries)) - affine(shape.height)
        return np.nan_to_num(total(shape), nan=np.inf)
