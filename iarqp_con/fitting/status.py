"""A status that answers the tests which programs make of SciPy's, such as ``status > 0``."""

from iarqp_con.result import NumberedWord, Status

NUMBERS = {
    Status.CONVERGED: 1,
    Status.PRECISION_LIMIT: 2,
    Status.ITERATION_LIMIT: 0,
    Status.EVALUATION_LIMIT: 0,
    Status.TIME_LIMIT: 0,
    Status.INTERRUPTED: -2,
}
FAILED = -1


class FitStatus(NumberedWord, str):
    """The word of a ``Status``, which beside a number is that of SciPy's ``least_squares``."""

    __slots__ = ()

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
