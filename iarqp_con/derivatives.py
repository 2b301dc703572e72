"""The derivatives of the objective at one point: what objectives produce and subproblems consume."""

from dataclasses import dataclass
from typing import Protocol

from iarqp_con.arrays import Array, Matrix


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


@dataclass(frozen=True)
class Derivatives:
    """Derivatives of orders 1 to p with respect to the user's variables."""

    gradient: Array
    hessian: Matrix | None = None
    higher: tuple[Tensor, ...] = ()
    errors: tuple[float, ...] = ()
    """A bound on the norm of each order's error. Orders beyond the tuple are exact.

    It is infinite for a guess, such as a quasi-Newton matrix, from which nothing can be proved.
    """

    @property
    def degree(self) -> int:
        return 1 if self.hessian is None else 2 + len(self.higher)

    def error(self, order: int) -> float:
        return self.errors[order - 1] if order <= len(self.errors) else 0.0
