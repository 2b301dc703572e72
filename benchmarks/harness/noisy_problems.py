"""Objectives that are as wrong as their contracts allow, and a large sum that counts its passes."""

import numpy as np
from scipy.special import expit

import iarqp_con as iq


def adversary(callbacks: list, bad_share: float, seed: int, probability: float | None = None) -> iq.Inexact:
    """From exact callbacks for orders 0, 1, 2, ...: every answer is wrong by the whole accuracy asked.

    A share of the gradients is garbage instead: zero, reversed or huge.
    """
    rng = np.random.default_rng(seed)
    fun, jac, *rest = callbacks

    def blurred(callback):
        def draw(x, accuracy):
            if not accuracy > 0:
                raise AssertionError(f"An accuracy of {accuracy} was asked.")
            exact = np.asarray(callback(x), dtype=float)
            unit = rng.standard_normal(x.size)
            error = rng.choice([-accuracy, accuracy])
            for _ in range(exact.ndim):
                error = np.multiply.outer(error, unit / np.linalg.norm(unit))
            return exact + error

        return draw

    def gradient(x, accuracy):
        good = blurred(jac)(x, accuracy)
        if rng.random() >= bad_share:
            return good
        return [0 * good, -good, 1e8 * rng.standard_normal(x.size)][rng.integers(3)]

    hess, *higher = map(blurred, rest) if rest else [None]
    return iq.Inexact(blurred(fun), gradient, hess, higher, probability or 1 - bad_share)


class Classifier:
    """Sigmoid least squares on Gaussian features. A value costs one pass, a gradient 2 and a Hessian n."""

    def __init__(self, size: int, n: int, seed: int = 0) -> None:
        rng = np.random.default_rng(seed)
        self.features = rng.standard_normal((size, n))
        self.labels = (rng.random(size) < expit(self.features @ rng.standard_normal(n))).astype(float)
        self.size, self.n, self.passes = size, n, 0.0

    def _read(self, x, indices, cost):
        rows = self.features[indices]
        self.passes += cost * len(rows) / self.size
        chance = expit(rows @ x)
        return rows, chance, chance - self.labels[indices], chance * (1 - chance)

    def fun(self, x, indices=slice(None)):
        return np.mean(self._read(x, indices, 1)[2] ** 2)

    def jac(self, x, indices=slice(None)):
        rows, _, error, slope = self._read(x, indices, 2)
        return 2 * (error * slope) @ rows / len(rows)

    def hess(self, x, indices=slice(None)):
        rows, chance, error, slope = self._read(x, indices, self.n)
        return 2 * (rows.T * slope * (slope + error * (1 - 2 * chance))) @ rows / len(rows)

    def hessp(self, x, v, indices=slice(None)):
        rows, chance, error, slope = self._read(x, indices, 2)
        return 2 * (slope * (slope + error * (1 - 2 * chance)) * (rows @ v)) @ rows / len(rows)
