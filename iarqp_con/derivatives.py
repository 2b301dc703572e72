"""The derivatives of the objective at one point: what objectives produce and subproblems consume."""

from dataclasses import dataclass, replace
from enum import Enum
from typing import NamedTuple, Protocol

from iarqp_con.arrays import Array, Matrix, norm


class Tensor(Protocol):
    """A symmetric derivative T of order three or more, known through its products."""

    @property
    def order(self) -> int: ...

    def vector(self, s: Array) -> Array:
        """T[s, ..., s, ·], with ``order - 1`` copies of s."""

    def matrix(self, s: Array) -> Matrix:
        """T[s, ..., s, ·, ·], with ``order - 2`` copies of s."""

    def norm_bound(self) -> float:
        """A proved bound on |T[s, ..., s]| over unit vectors; infinite if none can be afforded."""


class Curvature(Enum):
    """Where a Hessian comes from, and so what may rest on it."""

    NONE = "none"
    SUPPLIED = "supplied"
    """Given, or differenced with a bounded error. No other kind can bear a certificate of order 2."""
    QUASI_NEWTON = "quasi-Newton"
    MEASURED = "measured"
    """What ``Oracle.curvature`` has just measured at this point, along the active face."""
    GAUSS_NEWTON = "Gauss-Newton"
    """From the Jacobian of residuals, perhaps with a secant estimate of their own curvature."""
    SAMPLED = "sampled"
    """The mean over some rows of a sum."""


class Valley(NamedTuple):
    """Slopes that were measured along long moves across the axes, where those of the variables cancel."""

    moves: Array
    duals: Array
    """A step s goes ``duals @ s`` along the moves."""
    slopes: Array
    errors: Array


@dataclass(slots=True)
class Derivatives:
    """Derivatives of orders 1 to p with respect to the user's variables. Nothing changes one in place."""

    gradient: Array
    hessian: Matrix | None = None
    higher: tuple[Tensor, ...] = ()
    errors: tuple[float, ...] = ()
    """A bound on the norm of each order's error. Orders beyond the tuple are exact.

    It is infinite for a Hessian that is not ``SUPPLIED``, from which nothing can be proved.
    """
    spread: Array | None = None
    """The error of each entry of the gradient, where they differ."""
    downhill: Array | None = None
    """A move along which a measured Hessian curves downward."""
    kind: Curvature = Curvature.NONE
    """A Hessian that is given with no kind is ``SUPPLIED``."""
    root: Array | None = None
    """An upper triangular R with ``hessian`` = RᵀR, which keeps the digits that the product has lost."""
    flat: tuple[int, ...] = ()
    """The variables that no width of a difference has been felt by."""
    valley: Valley | None = None

    def __post_init__(self) -> None:
        if self.hessian is None:
            self.kind = Curvature.NONE
        elif self.kind is Curvature.NONE:
            self.kind = Curvature.SUPPLIED

    @property
    def degree(self) -> int:
        return 1 if self.hessian is None else 2 + len(self.higher)

    def blur(self, s: Array) -> float:
        """The error of the gradient's product with a step."""
        s = s[: self.gradient.size]
        if self.spread is None:
            return self.error(1) * norm(s)
        plain = float(self.spread @ abs(s))
        if self.valley is None:
            return plain
        moves, duals, slopes, errors = self.valley
        along, errors = duals @ s, errors + abs(moves @ self.gradient - slopes)
        return min(plain, float(errors @ abs(along) + self.spread @ abs(s - along @ moves)))

    def along(self, valley: Valley | None) -> "Derivatives":
        """With the valley's slopes in the gradient, where they are better than its own."""
        if valley is None or self.spread is None:
            return self
        bounds, gaps = abs(valley.moves) @ self.spread, abs(valley.slopes - valley.moves @ self.gradient)
        is_better = (valley.errors < bounds) & (gaps < 4 * bounds)  # a wider gap is a kink, or is not local
        if not is_better.any():
            return self
        valley = Valley(*(part[is_better] for part in valley))
        change = (valley.slopes - valley.moves @ self.gradient) @ valley.duals
        errors, spread = (self.error(1) + norm(change), *self.errors[1:]), self.spread + abs(change)
        return replace(self, gradient=self.gradient + change, errors=errors, spread=spread, valley=valley)

    def error(self, order: int) -> float:
        return self.errors[order - 1] if order <= len(self.errors) else 0.0
