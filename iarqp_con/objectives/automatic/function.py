"""A function written in JAX or PyTorch, and the programs that differentiate it."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from importlib import import_module
from typing import Any

from iarqp_con.arrays import Array
from iarqp_con.layout import Layout
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.function import require_callbacks

DENSE_DERIVATIVES = 500
"""With more variables, matrices are operators."""
Finder = Callable[[], Array | None]
"""Gives a point of the set, in the solver's variables, if it finds one."""


@dataclass(frozen=True)
class Automatic:
    """What ``from_jax`` and ``from_torch`` return. Copies with other ``args`` share its compiled code."""

    fun: Callable[..., Any]
    library: str = "jax"
    args: tuple[Any, ...] = ()
    layout: Layout | None = None
    compiled: dict[Any, Any] = field(default_factory=dict, compare=False, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Automatic, (self.fun, self.library, self.args, self.layout)

    def with_args(self, args: tuple[Any, ...], kwargs: dict[str, Any] | None = None) -> "Automatic":
        return replace(self, fun=partial(self.fun, **kwargs) if kwargs else self.fun, args=args)

    def programs(self, frame: Frame, kind: str = "objective") -> "Programs":
        """``kind`` is "objective", "residuals" or "sum". Each library is imported at its first use."""
        return import_module(f"{__package__}.{self.library}_programs").programs(self, frame, kind)


class Programs(ABC):
    """A function of the flat real vector, with its ``args``, in double precision.

    ``rows`` are the indices of a finite sum, which the function gets before its ``args``.
    """

    order: int
    """The highest order of derivative that it supports."""
    may_miss_terms = False
    """Whether a slip can drop a term from the gradient in silence, so that its zeros are to be doubted."""

    def probe(self, point: Finder | None, rows: Array | None = None) -> None:  # noqa: B027
        """Settles ``order``, if that takes a call, at a point of the set."""

    @abstractmethod
    def value(self, flat: Array, rows: Array | None = None) -> Array:
        """A number, or the residuals."""

    @abstractmethod
    def vector(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        """The derivative of order one more than the number of directions, applied to them."""

    @abstractmethod
    def matrix(self, flat: Array, *directions: Array, rows: Array | None = None) -> Array:
        """The Jacobian of ``vector``."""

    @abstractmethod
    def jacobian(self, flat: Array) -> Array:
        """Of residuals."""

    @abstractmethod
    def product(self, flat: Array, vector: Array, is_transposed: bool) -> Array:
        """With the Jacobian of residuals."""

    @abstractmethod
    def mixed(self, flat: Array, direction: Array, places: list[int]) -> list[Array]:
        """The gradient of ``direction`` · ∇f with respect to each of these leaves of ``args``."""


def from_jax(fun: Callable[..., Any]) -> Automatic:
    """An objective from a function written in JAX, with its derivatives of every order.

    It is evaluated in double precision, and compiled once for all solves and all ``args`` of the same shapes.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)``, where ``x`` is an array or any pytree. It returns a number; or the residuals, for
        ``least_squares`` and ``LeastSquares``. For ``FiniteSum`` it is ``fun(x, indices, *args)``.

    Returns
    -------
    Automatic
        An object to give in the place of ``fun``.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> distance = iq.from_jax(lambda x, target: ((x - target) ** 2).sum())
    >>> iq.minimize(distance, [0, 0], args=(2.0,), bounds=[(0, 1), (0, 3)]).x.round(4)
    array([1., 2.])
    """
    return automatic(fun, "jax")


def from_torch(fun: Callable[..., Any]) -> Automatic:
    """An objective from a function written in PyTorch, with its derivatives of every order.

    It is evaluated in double precision. The tensors and modules that it uses are left as they are.

    Parameters
    ----------
    fun : callable
        As for ``from_jax``. ``x`` is a tensor, or a dict or a list of tensors.

    Returns
    -------
    Automatic
        An object to give in the place of ``fun``.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> distance = iq.from_torch(lambda x: (x - 2).square().sum())
    >>> iq.minimize(distance, [0, 0], bounds=[(0, 1), (0, 3)]).x.round(4)
    array([1., 2.])
    """
    return automatic(fun, "torch")


def automatic(fun: Any, library: str) -> Automatic:
    if isinstance(fun, Automatic) and fun.library == library:
        return fun
    require_callbacks({"fun": fun})
    try:
        import_module(library)
    except ImportError as error:
        name = {"jax": "JAX", "torch": "PyTorch"}[library]
        raise ImportError(f"from_{library} needs {name}. Install it with: pip install {library}") from error
    return Automatic(fun, library)


def shaped(function: Automatic, frame: Frame, flat: Any) -> Any:
    """A vector of the library's, as the function takes it."""
    return frame.shaped(flat) if function.layout is None else function.layout.named(flat)
