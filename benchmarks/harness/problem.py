"""A linearly constrained problem, and a solver's answer to it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Polyhedron:
    """``lower`` ≤ x ≤ ``upper`` and ``row_lower`` ≤ ``rows`` x ≤ ``row_upper``."""

    lower: np.ndarray
    upper: np.ndarray
    rows: Any
    """Dense or sparse. The judge needs it dense."""
    row_lower: np.ndarray
    row_upper: np.ndarray

    @classmethod
    def box(cls, lower: np.ndarray, upper: np.ndarray) -> "Polyhedron":
        return cls(lower, upper, np.empty((0, lower.size)), np.empty(0), np.empty(0))

    @property
    def is_box(self) -> bool:
        return self.rows.shape[0] == 0

    def stacked(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The bounds and the rows as one dense system: (matrix, lower, upper)."""
        return (
            np.vstack([np.eye(self.lower.size), self.rows]),
            np.concatenate([self.lower, self.row_lower]),
            np.concatenate([self.upper, self.row_upper]),
        )


@dataclass(frozen=True)
class Problem:
    region: Polyhedron
    start: np.ndarray
    fun: Callable
    grad: Callable
    hess: Callable
    pattern: tuple[np.ndarray, np.ndarray]
    """Rows and columns of the Hessian's lower triangle, for the solvers that ask for them."""
    hessp: Callable | None = None


@dataclass(frozen=True)
class Answer:
    x: np.ndarray
    success: bool
    """What the solver claims."""
    status: str
    iterations: int
    certified_order: int | None = None
