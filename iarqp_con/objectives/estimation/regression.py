"""A Taylor polynomial fitted to noisy values, with its own uncertainty.

The value and the gradient at the origin are free. The terms of degrees 2 to 4, the remainder, and noise that
is absolute or relative are random effects, each with a variance that the values themselves estimate by
restricted likelihood (MacKay's fixed point). So distant values count for little, and none need be chosen.
"""

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtri

from iarqp_con.arrays import EPS, Array

DEGREES = np.array([2, 3, 4, 5, 0, 0])
"""Of each variance: three terms, the remainder, and the two kinds of noise."""
JITTER = 1e-13  # of each value's variance, which keeps the factorisation clear of rounding
CHANGE = 0.1, 1e4  # the factors by which one fit may change a variance
# In values: the weight of each variance's last estimate.
INERTIA = np.array([0.03, 0.03, 0.03, 0.03, 1.0, 1.0])
FAINTEST = 1e-4  # a term's least variance, relative to the noise's: from less it would not recover
OUTLIER = 1e3  # a change beyond this many times the median is a wall, which no polynomial follows
VAGUE = 10.0  # a slope that no value shows may be this many times the largest change


class Regression:
    """``moves`` has a row for each value: its point, less the origin, in units of the sampling radius."""

    def __init__(self, moves: Array, values: Array, variances: Array) -> None:
        self._moves, self.variances, self.count = moves, variances, len(values)
        squares = np.add.reduce(moves * moves, 1)
        self._base = base = float(values[squares.argmin()])
        changes, products = values - base, moves @ moves.T
        sizes = np.abs(changes)
        wall = OUTLIER * max(float(np.median(sizes)), self.noise)
        second = products * products
        self._kernels = second, second * products, second * second
        self._diagonals = np.array([squares**5, np.ones(self.count), values * values])
        scatter = variances[3:] @ self._diagonals + np.maximum(sizes - wall, 0.0) ** 2
        self._root = root = _inverse_root(self._covariance(products) + np.diag(scatter))
        design = root @ np.column_stack([np.ones(self.count), moves])
        prior = np.eye(design.shape[1]) / (VAGUE * max(min(sizes.max(), wall), self.noise))
        orthogonal, triangle = np.linalg.qr(np.vstack([design, prior]))
        self._span, self._spread = orthogonal[: self.count], np.linalg.inv(triangle)
        explained = (whitened := root @ changes) @ self._span
        self._linear = self._spread @ explained
        self._weights = (whitened - self._span @ explained) @ root
        self.value, self.gradient = base + float(self._linear[0]), self._linear[1:]
        self.hessian = 2 * variances[0] * (moves.T * self._weights) @ moves
        self.smoothed = values - variances[4:] @ self._diagonals[1:] * self._weights
        """The values, with their noise taken off."""

    @property
    def noise(self) -> float:
        """Its standard deviation at the origin."""
        return self.noise_at(self._base)

    def noise_at(self, value: float) -> float:
        return float(self.variances[4] + self.variances[5] * value * value) ** 0.5

    @property
    def roughness(self) -> float:
        """How far f is from a quadratic, at unit distance."""
        return float(self.variances[1:4].sum()) ** 0.5

    @property
    def slope_factor(self) -> Array:
        """F, where the gradient's covariance is F Fᵀ."""
        return self._spread[1:]

    def predict(self, moves: Array) -> tuple[Array, Array]:
        """The mean of f at these points, and its covariance."""
        cross = self._covariance(self._moves @ moves.T)
        design, whitened = np.column_stack([np.ones(len(moves)), moves]), self._root @ cross
        free = design @ self._spread - whitened.T @ self._span
        products = moves @ moves.T
        own = self._covariance(products) + np.diag(self.variances[3] * products.diagonal() ** 5)
        own += np.diag(JITTER * own.diagonal())
        mean = self._base + design @ self._linear + self._weights @ cross
        return mean, own - whitened.T @ whitened + free @ free.T

    def better_variances(self) -> Array:
        """Each is scaled by how much of the residuals it explains, over how much it was expected to."""
        weights, left = self._weights, self._root - self._span @ (self._span.T @ self._root)
        precision = self._root.T @ left
        seen = [*(weights @ kernel @ weights for kernel in self._kernels), *(self._diagonals @ weights**2)]
        expected = [
            *(np.vdot(precision, kernel) for kernel in self._kernels),
            *(self._diagonals @ precision.diagonal()),
        ]
        seen_share, expected_share = (np.maximum(self.variances * part, 0.0) for part in (seen, expected))
        inertia = INERTIA * np.where(DEGREES > 0, 1.0, np.minimum(1.0, 10 * expected_share + EPS))
        found = self.variances * np.clip((seen_share + inertia) / (expected_share + inertia), *CHANGE)
        found[:4] = np.maximum(found[:4], FAINTEST * self.noise**2)
        return found

    def _covariance(self, products: Array) -> Array:
        second, third, fourth = self.variances[:3]
        return products * products * (second + products * (third + products * fourth))


def _inverse_root(matrix: Array) -> Array:
    """R with RᵀR the inverse. The values' variances span many orders, so it is scaled first."""
    sizes, jitter = np.sqrt(matrix.diagonal()), JITTER
    matrix = matrix / sizes / sizes[:, None]
    while (found := dpotrf(matrix + jitter * np.eye(len(sizes)), lower=True))[1] and jitter < 1:
        jitter *= 100
    return dtrtri(found[0], lower=True)[0] / sizes
