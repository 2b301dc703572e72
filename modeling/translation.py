"""What every front end hands to the solver."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import prod
from typing import Any, Protocol

import numpy as np

from iarqp_con.arrays import Array, Matrix
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.modeling.statement import Statement
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.result import Result

NAME, DESCRIPTION = "iarqp", "Certified minimisation of nonconvex objectives over convex sets"
"""What the modeling languages call the solver."""


@dataclass(frozen=True)
class Translation:
    """Minimise ``sign * (own + python)(x) + set.cost @ auxiliary`` over the set; and the way back.

    The solver's x measures distance as the user does: a symmetric matrix has its Frobenius norm.
    """

    set: ConvexSet
    start: Array
    """The current x, with NaN where the model has no value."""
    own: Oracle | None
    """The smooth part of the model's own objective, in the model's sense, as a function of x."""
    python: Any | None
    """The user's ``objective=`` or ``fun``: a callable, or one of the objective objects."""
    embedding: Matrix | None
    """The user's point, flat and in C order, is ``embedding @ x``. None is the identity."""
    shape: tuple[int, ...]
    """The shape of the user's point: of what callbacks see, and of ``Result.x``."""
    sign: float = 1.0
    """-1 for a maximisation."""
    nonsmooth: Callable[[Array], float] | None = None
    """The true value at x of the terms that ``set.cost`` stands for, in the minimising sense."""
    write_back: Callable[[Array, Multipliers | None], None] | None = None
    """Stores x, and the multipliers if there are any, in the user's model."""
    write_ray: Callable[[Ray], None] | None = None
    """Stores the proof that the set is empty as the model's duals."""
    written: Callable[[Array], tuple[Array, Array]] | None = None
    """At x, the two sides of each constraint left ≤ right, from the user's expressions. NaN is undefined."""
    undefined: Callable[[Array], str] | None = None
    """The name of a constraint that has no value at x, if any. The closed set may hold such points."""
    overflow: Callable[[Array], str] | None = None
    """What in the model overflows at x or near it, if anything does."""
    certain: ConvexSet | None = None
    """The set without the rows that only probes have read, if it has any. Only this can be proved empty."""
    smooth_order: Callable[[Array], float] | None = None
    """The highest order of the derivatives that ``own`` has at x, if it has kinks."""
    completed: Callable[[Array], Array] | None = None
    """Gives x the values of the variables that equalities define. The solver holds those at zero."""
    refresh: "Callable[[], Translation | None] | None" = None
    """The translation for the parameters' present values and the variables' present start.

    It keeps the very same ``set`` if no number of the set has changed, and gives None if the model's
    structure has. Values that make the set nonconvex raise ``ModelError``, and it can be called again.
    """
    statement: Callable[[Array], Statement] | None = None
    """Given the start, the constraints as the user stated them, by which a checkpoint knows its problem."""
    shelf: dict[str, Any] | None = None
    """A place that lives as long as the user's model, for what one solve leaves to the next."""

    def detached(self) -> "Translation":
        """Without the functions that refer to the user's model."""
        names = "nonsmooth", "write_back", "write_ray", "written", "smooth_order", "refresh", "statement"
        return replace(self, shelf=None, undefined=None, overflow=None, **dict.fromkeys(names, None))  # type: ignore[arg-type]

    def point(self, x: Array) -> Array:
        """A point, as the user sees it."""
        return self.to_user(x if self.completed is None else self.completed(x))

    def to_user(self, x: Array) -> Array:
        """A displacement or a gradient, as the user sees it."""
        return (x.copy() if self.embedding is None else self.embedding @ x).reshape(self.shape)

    def from_user(self, point: Any, others: Array) -> Array:
        """The x that the user sees as this point. Its entries that they do not see are from ``others``."""
        flat = np.ravel(point)
        if flat.size != prod(self.shape) or flat.dtype.kind not in "fiuc" or not np.isfinite(flat).all():
            raise ValueError(
                f"x0 does not fit the model. Give finite numbers, in the shape {self.shape} of x."
            )
        if self.embedding is None:
            return flat.real.astype(float)
        is_seen = abs(self.embedding).T @ np.ones(flat.size) > 0
        return np.where(is_seen, (self.embedding.conj().T @ flat).real, others)


@dataclass(frozen=True)
class Solution:
    """A result, with what ``write_back`` needs. ``x`` is None when the set is empty."""

    result: Result
    x: Array | None
    multipliers: Multipliers | None
    ray: Ray | None = None
    """What shows the set to be empty."""


class Solver(Protocol):
    """Solves a translation and leaves the user's model alone. The plug-ins are given one."""

    def __call__(self, translation: Translation, **options: Any) -> Solution: ...
