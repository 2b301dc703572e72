"""Means over many rows, in a box, that count the rows they read."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import expit

import iarqp_con as iq


@dataclass
class Sum:
    """``model(x, features, targets)`` gives the mean loss, and a function that gives its gradient."""

    features: np.ndarray
    targets: np.ndarray
    model: Callable
    start: np.ndarray
    bound: float
    rows: Counter = field(default_factory=Counter)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-self.bound, self.bound)] * len(self.start)

    @property
    def passes(self) -> float:
        return self.rows.total() / len(self.targets)

    def _read(self, x, indices, *kinds):
        targets = self.targets[indices]
        self.rows.update(dict.fromkeys(kinds, len(targets)))
        return self.model(x, self.features[indices], targets)

    def fun(self, x, indices=slice(None)):
        return self._read(x, indices, "values")[0]

    def jac(self, x, indices=slice(None)):
        return self._read(x, indices, "gradients")[1]()

    def both(self, x):
        """Of the whole sum, with no copy of the rows and with the work that the two share done once."""
        value, gradient = self._read(x, slice(None), "values", "gradients")
        return value, gradient()

    def objective(self) -> iq.FiniteSum:
        return iq.FiniteSum(len(self.targets), self.fun, self.jac)

    def slope_left(self, x) -> float:
        """φ₁ of the full sum: the most that a move in the box, of length up to 1, gains to first order."""
        gradient = self.model(x, self.features, self.targets)[1]()
        moves = np.clip(np.outer(np.geomspace(1e-6, 1e20, 6000), -gradient), -self.bound - x, self.bound - x)
        return float(-(moves[np.linalg.norm(moves, axis=1) <= 1] @ gradient).min(initial=0.0))


def _sigmoid(x, features, labels):
    chance = expit(features @ x)
    error = chance - labels
    return np.mean(error**2), lambda: 2 * (error * chance * (1 - chance)) @ features / len(labels)


def _cauchy(x, features, targets):
    error = features @ x - targets
    return np.mean(np.log1p(error**2)), lambda: 2 * (error / (1 + error**2)) @ features / len(targets)


def _network(x, features, targets):
    width = len(x) // (features.shape[1] + 1)
    hidden, outer = np.tanh(features @ x[width:].reshape(-1, width)), x[:width]
    error = hidden @ outer - targets

    def gradient():
        inner = features.T @ (error[:, None] * (1 - hidden**2) * outer)
        return 2 * np.append(error @ hidden, inner) / len(targets)

    return np.mean(error**2), gradient


def classifier(size: int, seed: int, spread: float = 1.0, n: int = 50) -> Sum:
    rng, sizes = np.random.default_rng(seed), np.geomspace(spread**-0.5, spread**0.5, n)
    features = rng.standard_normal((size, n))
    labels = rng.random(size) < expit(features @ rng.standard_normal(n) * 2 / n**0.5)
    features *= sizes
    return Sum(features, labels.astype(float), _sigmoid, np.zeros(n), 1.0)


def regression(size: int, seed: int, n: int = 30) -> Sum:
    rng = np.random.default_rng(seed)
    correlation = 0.9 ** abs(np.subtract.outer(np.arange(n), np.arange(n)))
    features = rng.standard_normal((size, n)) @ np.linalg.cholesky(correlation).T
    targets = features @ rng.standard_normal(n) + 0.5 * rng.standard_cauchy(size)
    return Sum(features, targets, _cauchy, np.zeros(n), 2.0)


def network(size: int, seed: int, inputs: int = 8, width: int = 6) -> Sum:
    rng = np.random.default_rng(seed)
    features = rng.standard_normal((size, inputs))
    truth = np.tanh(features @ rng.normal(0, 0.5, (inputs, width))) @ rng.standard_normal(width)
    start = 0.3 * rng.standard_normal((inputs + 1) * width)
    return Sum(features, truth + 0.1 * rng.standard_normal(size), _network, start, 3.0)


def photograph() -> Sum:
    """Each grey level of a photograph in scikit-learn, from the 24 around it, under Cauchy's loss."""
    from sklearn.datasets import load_sample_image

    grey = load_sample_image("china.jpg").mean(axis=2)
    patches = sliding_window_view((grey - grey.mean()) / 32, (5, 5)).reshape(-1, 25)
    return Sum(np.delete(patches, 12, axis=1), patches[:, 12].copy(), _cauchy, np.zeros(24), 1.0)


GENERATED: dict[str, Callable[[int, int], Sum]] = {
    "classifier": classifier,
    "uneven classifier": lambda size, seed: classifier(size, seed, 10.0),
    "Cauchy regression": regression,
    "network": network,
}

SCATTERS: dict[str, Callable[[np.random.Generator, tuple[int, int]], np.ndarray]] = {
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "skewed": lambda rng, shape: rng.lognormal(0, 1.5, shape) / 6,
    "heavy tails": lambda rng, shape: rng.standard_t(2.5, shape) / 2,
    "one in 2,000 is large": lambda rng, shape: 0.1 * rng.random(shape) + 80 * (rng.random(shape) < 5e-4),
    "sorted": lambda rng, shape: np.sort(rng.exponential(1, shape), axis=0),
}


def location_trial(scatter: str, seed: int, risk: float) -> tuple[bool, bool, bool]:
    """Whether the mean of some rows is claimed, whether without a full pass, and whether falsely."""
    rng, size, n = np.random.default_rng(seed), 200_000, 1 + seed % 3
    rows, tolerance = SCATTERS[scatter](rng, (size, n)), 10 ** rng.uniform(-1.7, -0.7)
    mean, is_read = rows.mean(axis=0), np.zeros(size, bool)

    def gradient(x, indices):
        is_read[indices] = True
        return x - rows[indices].mean(axis=0)

    objective = iq.FiniteSum(size, lambda x, i: 0.5 * np.mean((x - rows[i]) ** 2) * n, gradient)
    result = iq.minimize(objective, mean + rng.standard_normal(n), tol=tolerance, risk=risk, seed=seed)
    is_false = result.success and np.linalg.norm(result.x - mean) > tolerance
    return result.success, not is_read.all(), bool(is_false)
