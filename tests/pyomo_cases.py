"""Small Pyomo models, and constraints in the spellings that people use."""

import numpy as np
import pyomo.environ as pyo
from pyomo.environ import cosh, exp, log, log10, sqrt

from iarqp_con.modeling.from_pyomo.model import translate_pyomo


def xyz(constraint=None, objective=None, sense=pyo.minimize):
    """x in [-3, 3], y and z in [0, 3]. The arguments are functions of the three."""
    model = pyo.ConcreteModel()
    model.x = pyo.Var(bounds=(-3, 3))
    model.y = pyo.Var(domain=pyo.NonNegativeReals, bounds=(None, 3))
    model.z = pyo.Var(bounds=(0, 3))
    if constraint is not None:
        model.limit = pyo.Constraint(expr=constraint(model.x, model.y, model.z))
    if objective is not None:
        model.cost = pyo.Objective(expr=objective(model.x, model.y, model.z), sense=sense)
    return model


def translate_xyz(model, assume_convex=False):
    return translate_pyomo(model, None, [model.x, model.y, model.z], assume_convex)


def place(model, point):
    for variable, value in zip((model.x, model.y, model.z), point, strict=True):
        variable.set_value(float(value), skip_validation=True)


def slack(model, point):
    """By Pyomo's own arithmetic; minus infinity where the constraint is undefined."""
    place(model, point)
    try:
        return float(min(model.limit.lslack(), model.limit.uslack()))
    except (ValueError, TypeError):
        return -np.inf


QUADRATICS = {
    "ball": lambda x, y, z: (x - 1) ** 2 + (y - 1) * (y - 1) + z**2 <= 4,
    "expanded ball": lambda x, y, z: x**2 - 2 * x + y * y + z**2 <= 3,
    "ellipsoid": lambda x, y, z: 2 * x**2 + x * y + y**2 - y * z + z * z / 2 <= 3,
    "singular form": lambda x, y, z: x**2 + 2 * x * y + y**2 <= z,
    "dependent factors": lambda x, y, z: x * (x + y + 1) + y**2 <= 2 + z,
    "concave side": lambda x, y, z: 4 - (2 * x) ** 2 - y**2 >= z,
    "range with an idle side": lambda x, y, z: pyo.inequality(0, x**2 + y**2 + z**2, 5),
    "norm": lambda x, y, z: 2 * sqrt(x**2 + (y - 1) ** 2 + z**2) <= 4,
    "norm with a constant": lambda x, y, z: (x**2 + y**2 + 1) ** 0.5 <= 2,
    "expanded norm": lambda x, y, z: sqrt(x**2 - 2 * x + 1 + y**2) <= 2,
}
CONES = {
    "cone": lambda x, y, z: sqrt(x**2 + y**2 + 0.5) <= z + 1,
    "squared cone": lambda x, y, z: x**2 + y**2 <= z**2,
    "squared cone of a form": lambda x, y, z: x**2 - x * y + y**2 + 0.1 <= 2 * (z + 0.5) ** 2,
    "negative axis": lambda x, y, z: x**2 + y**2 <= (z - 3) ** 2,
    "rotated cone": lambda x, y, z: x**2 <= 2 * y * z,
    "hyperbola": lambda x, y, z: y * z >= 1,
}
ATOMS = {
    "exponentials": lambda x, y, z: exp(x) + 2 * exp(y - z) <= 4,
    "log-sum-exp": lambda x, y, z: log(exp(x) + 2 * exp(y - z) + 0.5) <= 1.5,
    "entropy": lambda x, y, z: y * log(y) + 2 * log(z) * z <= x,
    "scaled entropy": lambda x, y, z: 3 * y * (0.5 + log10(2 * y)) <= x + 2,
    "relative entropy": lambda x, y, z: y * log(y / (y + z)) + z * log(z / (y + z)) <= x - 1,
    "entropy upside down": lambda x, y, z: y * log(z / y) >= x,
    "logarithms": lambda x, y, z: log(x + 2) + log10(1 + y) >= z - 1,
    "roots": lambda x, y, z: sqrt(x + 2) + y**0.3 >= z + 1,
    "reciprocals": lambda x, y, z: 1 / y + 2 / z**2 <= x + 3,
    "negative reciprocal": lambda x, y, z: 1 / (y - 3) >= x - 1,
    "even powers": lambda x, y, z: x**6 + (y - 1) ** 4 + z**2 <= 5,
    "odd and real powers": lambda x, y, z: y**3 + z**1.7 - (x - 3) ** 3 / 20 <= 8,
    "absolute values": lambda x, y, z: abs(x) + abs(y - 1) + z <= 3,
    "one absolute value": lambda x, y, z: abs(x) <= 1,
    "two norms": lambda x, y, z: sqrt(x**2 + y**2) + sqrt((x - 1) ** 2 + z**2) <= 4,
    "perspective": lambda x, y, z: (x**2 + 1) / y + z <= 4,
    "geometric mean": lambda x, y, z: sqrt(2 * y * z) >= x + 1,
    "nested": lambda x, y, z: exp(x**2 / 4 + y / 2) + 2**z + cosh(x) <= 10,
    "root of a concave form": lambda x, y, z: sqrt(9 - x**2 - y**2) >= z,
    "Cobb-Douglas": lambda x, y, z: 2 * y**0.3 * z**0.7 >= x + 2,
    "three factors": lambda x, y, z: (y * z * (x + 3)) ** (1 / 4) >= 1.5,
    "product of roots": lambda x, y, z: sqrt(y) * sqrt(z) >= x + 1,
    "reciprocal of a product": lambda x, y, z: 1 / (y * z**2) <= x + 2,
    "repeated factor": lambda x, y, z: y * y * y + z * sqrt(z) <= x + 4,
    "product of exponentials": lambda x, y, z: exp(x) * exp(z) / exp(y) + 1 / exp(z) <= 3,
    "logarithm of a product": lambda x, y, z: log(2 * y * z) >= x,
    "difference of logarithms": lambda x, y, z: y * (log(y) - log(z)) <= x,
}
RESPELLED = {
    "cube over a variable": lambda x, y, z: y**3 / z <= 1,
    "quotient": lambda x, y, z: y / z <= 0.7,
    "linear fraction": lambda x, y, z: (x + 2 * y) / (1 + y + z) >= 0.4,
    "saturation": lambda x, y, z: z / 2 <= y / (1 + y),
    "delay of a queue": lambda x, y, z: y / (3 - y) + z / (3 - z) <= x + 2,
    "times an exponential": lambda x, y, z: y * exp(y) <= 3 * z + x,
    "perspective of an exponential": lambda x, y, z: y * exp(x / y) <= z,
    "monomial": lambda x, y, z: y * z**2 >= 3,
    "monomials on both sides": lambda x, y, z: (x + 3) ** 4 <= 9 * y * z**2,
    "convex monomial": lambda x, y, z: y**3 / z**1.5 <= x + 2,
    "logarithm below a constant": lambda x, y, z: log(y + z) <= 1,
    "exponential above a constant": lambda x, y, z: exp(x - y**2) >= 0.5,
    "root below a root": lambda x, y, z: sqrt(y + 1) <= sqrt(2 * z),
    "logarithm below a logarithm": lambda x, y, z: log(y) - log(z) <= 0.2,
    "logistic": lambda x, y, z: exp(x + y) / (1 + exp(x + y)) >= 0.8,
    "hyperbolic tangent": lambda x, y, z: pyo.tanh(x * x - y) <= 0.3,
    "odd power of either sign": lambda x, y, z: (x - y) ** 3 <= -1,
    "products for powers": lambda x, y, z: x * x * x * x + y * y <= 4,
    "3-norm": lambda x, y, z: (y**3 + z**3) ** (1 / 3) <= x + 2,
    "1.5-norm of absolute values": lambda x, y, z: (abs(x) ** 1.5 + abs(y - 1) ** 1.5) ** (1 / 1.5) <= z,
    "powers of a 4-norm": lambda x, y, z: x**4 + y**4 <= z**4,
    "constant elasticity": lambda x, y, z: (y**0.5 + 2 * z**0.5) ** 2 >= 10 + x,
    "harmonic mean": lambda x, y, z: y * z / (y + z) >= 0.5 + x / 4,
    "product less a factor": lambda x, y, z: y * z * (x + 3) - y >= 4,
    "Sharpe ratio": lambda x, y, z: (y + 2 * z) / sqrt(x**2 + y**2 + y * z + z**2) >= 1.2,
    "Shannon rate": lambda x, y, z: y * log(1 + z / y) >= 1 + x / 3,
    "signal over interference": lambda x, y, z: log(1 + y / (z + 0.5)) >= 0.7,
    "inverse square": lambda x, y, z: 3 / (x**2 + (y - 1) ** 2) >= 1,
    "exponentials below one": lambda x, y, z: exp(x) + exp(y) <= exp(z + 0.5),
    "square of a shifted exponential": lambda x, y, z: (exp(y) - 1) ** 2 <= 9 * z,
    "entropy of mixing": lambda x, y, z: y * log(y) + z * log(z) - (y + z) * log(y + z) <= x / 3 - 1,
    "cubic, convex within its bounds": lambda x, y, z: 2 * y * y - y * y * y / 5 - y <= x + z,
    "cubic in factors": lambda x, y, z: y * (y - 5) * (y - 7) >= 20 + x,
    "quartic, multiplied out": lambda x, y, z: x**4 - 4 * x * x * x + 7 * x**2 <= 9 * z,
    "one branch of a domain": lambda x, y, z: (y**2 - 1) ** 1.5 <= 3 * z,
}
CONVEX = QUADRATICS | CONES | ATOMS | RESPELLED

NOT_CONVEX = {
    "outside of a ball": lambda x, y, z: x**2 + y**2 >= 1,
    "ring": lambda x, y, z: pyo.inequality(1, x**2 + y**2, 4),
    "double cone": lambda x, y, z: y**2 + z**2 <= x**2,
    "under a hyperbola": lambda x, y, z: y * z <= 1,
    "both branches": lambda x, y, z: x * (y - 1) >= 1,
    "slightly indefinite": lambda x, y, z: x**2 + 2.000001 * x * y + y**2 <= 1,
    "hyperboloid of one sheet": lambda x, y, z: x**2 + y**2 - 1 <= z**2,
    "root of a difference": lambda x, y, z: sqrt(x**2 - 1) <= z,
    "distant root of a difference": lambda x, y, z: sqrt((x - 1e6) ** 2 - 1e-3) <= z,
    "root of a paraboloid": lambda x, y, z: sqrt(x**2 + y) <= z,
    "cube": lambda x, y, z: x**3 <= y,
    "reciprocal of either sign": lambda x, y, z: 1 / x <= y,
    "logarithm": lambda x, y, z: log(y) <= x,
    "mixed entropy": lambda x, y, z: y * log(z) <= x,
    "difference of exponentials": lambda x, y, z: exp(x) - exp(y) <= 1,
    "square of a convex function": lambda x, y, z: (exp(x) - 2) ** 2 <= y,
    "increasing returns": lambda x, y, z: y**0.6 * z**0.6 >= x,
    "powers of both signs": lambda x, y, z: y / z <= x,
    "product with a factor of either sign": lambda x, y, z: (x * y * z) ** (1 / 3) >= 1,
    "two intervals of a domain": lambda x, y, z: (x**2 - 1) ** 1.5 <= 8,
    "a domain that cancels": lambda x, y, z: log(x**2 - 1) - log(x**2 - 1) + y <= 1,
    "a face where a factor is zero": lambda x, y, z: y * z <= 2 * y,
    "a denominator of either sign": lambda x, y, z: y / x <= 2,
    "cubic with an inflection": lambda x, y, z: y * y - y * y * y / 5 <= z,
    "quartic with two wells": lambda x, y, z: x**4 - 4 * x * x * x + 5.9 * x**2 <= 9 * z,
    "entropy of a part": lambda x, y, z: y * log(y) - (y + z) * log(y + z) + z * log(z) / 2 <= x,
    "sine": lambda x, y, z: pyo.sin(x) <= y,
}
