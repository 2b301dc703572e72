"""Objectives that keep a record of their calls, for the tests of how runs end, resume and report."""

from collections import Counter
from threading import Lock

import numpy as np
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import iarqp_con as iq

START = (-1.2, 1.0, 0.5)
DATA = np.random.default_rng(0).standard_normal((3000, 3))
TARGETS = np.tanh(DATA @ [0.5, -0.3, 0.8]) + 0.1 * np.random.default_rng(1).standard_normal(len(DATA))


def fit(x, rows):
    return np.mean((np.tanh(DATA[rows] @ x) - TARGETS[rows]) ** 2)


def fit_gradient(x, rows):
    fitted = np.tanh(DATA[rows] @ x)
    return 2 * ((fitted - TARGETS[rows]) * (1 - fitted**2)) @ DATA[rows] / len(rows)


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def himmelblau_gradient(x):
    first, second = x[0] ** 2 + x[1] - 11, x[0] + x[1] ** 2 - 7
    return np.array([4 * x[0] * first + 2 * second, 2 * first + 4 * x[1] * second])


HIMMELBLAU_MINIMISERS = [(3.0, 2.0), (-2.805118, 3.131312), (-3.779310, -3.283186), (3.584428, -1.848126)]


class Log:
    """``hook(name, number)`` runs before each call, where the number counts the calls of that name."""

    def __init__(self, hook=None):
        self.calls, self.points, self.hook, self._lock = Counter(), [], hook, Lock()

    def __call__(self, name, function):
        def logged(x, *rest):
            with self._lock:
                self.calls[name] += 1
                number = self.calls[name]
                self.points.append(x.copy())
            if self.hook is not None:
                self.hook(name, number)
            return function(x, *rest)

        return logged


KINDS = {
    "hessian": lambda log: iq.Function(log("fun", rosen), log("jac", rosen_der), log("hess", rosen_hess)),
    "products": lambda log: iq.Function(
        log("fun", rosen), log("jac", rosen_der), hessp=log("hess", rosen_hess_prod)
    ),
    "gradient": lambda log: iq.Function(log("fun", rosen), log("jac", rosen_der)),
    "pair": lambda log: iq.Function(log("fun", lambda x: (rosen(x), rosen_der(x))), True),
    "values": lambda log: iq.Function(log("fun", rosen)),
    "inexact": lambda log: iq.Inexact(
        log("fun", lambda x, accuracy: rosen(x) + accuracy * np.sin(1e3 * x[0])),
        log("jac", lambda x, accuracy: rosen_der(x) + 0.5 * accuracy * np.cos(1e3 * x) / len(x)),
        log("hess", lambda x, accuracy: rosen_hess(x)),
    ),
    "sum": lambda log: iq.FiniteSum(len(DATA), log("fun", fit), log("jac", fit_gradient)),
}
EXACT = [kind for kind in KINDS if kind not in ("inexact", "sum")]


def run(kind, log=None, start=START, **options):
    return iq.minimize(KINDS[kind](log or Log()), start, **{"bounds": (-2, 2), "seed": 1} | options)


def raising(error, name, number):
    """A hook that raises at one call."""

    def hook(*call):
        if call == (name, number):
            raise error

    return hook
