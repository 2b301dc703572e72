"""A status that answers the tests which programs make of SciPy's, such as ``status > 0``."""

import operator
from collections.abc import Callable
from numbers import Real
from typing import Any

from iarqp_con.result import Status

NUMBERS = {
    Status.CONVERGED: 1,
    Status.PRECISION_LIMIT: 2,
    Status.ITERATION_LIMIT: 0,
    Status.EVALUATION_LIMIT: 0,
    Status.TIME_LIMIT: 0,
    Status.INTERRUPTED: -2,
}
FAILED = -1


def _either(compare: Callable[[Any, Any], bool]) -> Callable[["FitStatus", Any], bool]:
    return lambda self, other: compare(int(self) if isinstance(other, Real) else self.value, other)


class FitStatus(str):
    """The word of a ``Status``, which beside a number is that of SciPy's ``least_squares``."""

    __slots__ = ()
    __hash__ = str.__hash__
    __eq__, __ne__ = _either(operator.eq), _either(operator.ne)  # type: ignore[assignment]
    __lt__, __le__ = _either(operator.lt), _either(operator.le)  # type: ignore[assignment]
    __gt__, __ge__ = _either(operator.gt), _either(operator.ge)  # type: ignore[assignment]

    def __int__(self) -> int:
        return NUMBERS.get(Status(self.value), FAILED)

    @property
    def value(self) -> str:
        return str(self)

    @property
    def name(self) -> str:
        return Status(self.value).name

    @property
    def is_success(self) -> bool:
        return Status(self.value).is_success
