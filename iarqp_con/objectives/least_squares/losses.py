"""SciPy's losses ρ, of which the cost is ½ Σ C² ρ(r² / C²) for a scale C."""

from collections.abc import Callable
from dataclasses import dataclass
from math import inf, isfinite, nan
from numbers import Real
from typing import Any

import numpy as np

from iarqp_con.arrays import EPS, Array
from iarqp_con.objectives.outputs import numbers
from iarqp_con.tolerances import TINY

Terms = tuple[Array, Array, Array]
"""ρ, ρ′ and ρ″ at each squared residual."""


def _soft_l1(z: Array) -> Terms:
    root = np.sqrt(1 + z)
    return 2 * z / (1 + root), 1 / root, -0.5 / (root * (1 + z))


def _huber(z: Array) -> Terms:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z > 1, 2 * root - 1, z), 1 / root, np.where(z > 1, -0.5 / (root * z), 0.0)


def _cauchy(z: Array) -> Terms:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Array) -> Terms:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


ROBUST = {"soft_l1": _soft_l1, "huber": _huber, "cauchy": _cauchy, "arctan": _arctan}


@dataclass(slots=True)
class Weights:
    """The cost's derivatives with respect to the residuals. None stands for ones."""

    pulls: Array
    """The first derivatives, so that the gradient is Jᵀ pulls."""
    cautious: Array | None = None
    """ρ′: the weights of a quadratic that lies above a concave loss."""
    exact: Array | None = None
    """The second derivatives, which are negative for a far outlier."""

    @property
    def factors(self) -> Array:
        """Of a robust loss: what SciPy multiplies the rows of a result's Jacobian by."""
        return np.sqrt(np.maximum(np.asarray(self.exact), EPS))

    def scatter(self, leverages: Any) -> Array:
        """The deviation of each pull. The share of its variance that the fit has absorbed is the mean's."""
        squares = self.pulls**2
        freedom = max(len(squares) - np.broadcast_to(leverages, squares.shape).sum(), 1.0)
        return np.sqrt(squares + leverages * max(squares.sum() / freedom, TINY))


@dataclass(frozen=True)
class Loss:
    rho: str | Callable[[Array], Any]
    scale: float

    def __post_init__(self) -> None:
        if not (callable(self.rho) or self.rho in ("linear", *ROBUST)):
            names = ", ".join(map(repr, ("linear", *ROBUST)))
            raise ValueError(f"loss={self.rho!r} is unknown. Give one of {names}, or a function.")
        if not (isinstance(self.scale, Real) and 0 < float(self.scale) < inf):
            raise ValueError(f"f_scale is {self.scale!r}. Give the positive size at which outliers begin.")

    def cost(self, residuals: Array) -> float:
        """NaN if it is not finite."""
        if self.rho == "linear":
            total = float(residuals @ residuals)
        else:
            total = self.scale**2 * float(self.terms((residuals / self.scale) ** 2)[0].sum())
        return 0.5 * total if isfinite(total) else nan

    def weights(self, residuals: Array) -> Weights:
        if self.rho == "linear":
            return Weights(residuals)
        squares = (residuals / self.scale) ** 2
        _, first, second = self.terms(squares)
        return Weights(first * residuals, first, first + 2 * second * squares)

    def terms(self, squares: Array) -> Any:
        if isinstance(self.rho, str):
            return ROBUST[self.rho](squares)
        terms = numbers(self.rho(squares.copy()), "loss")
        if terms.shape != (3, len(squares)):
            raise ValueError(
                f"loss returned shape {terms.shape}. Return shape {(3, len(squares))}: the loss of each "
                "squared residual, and its first and second derivatives."
            )
        return terms
