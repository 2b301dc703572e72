"""What a run returns."""

import operator
from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, field, fields
from enum import StrEnum
from numbers import Real
from typing import Any, ClassVar

from scipy.optimize import OptimizeResult

from iarqp_con.arrays import Array


def _either(compare: Callable[[Any, Any], bool]) -> Callable[[Any, Any], bool]:
    return lambda self, other: compare(int(self) if isinstance(other, Real) else str(self), other)


class NumberedWord:
    """A word that acts as its ``int`` beside a number and in ``if``. Its hash can only be the word's."""

    __slots__ = ()
    __int__: Callable[[], int]
    __hash__ = str.__hash__
    __eq__, __ne__ = _either(operator.eq), _either(operator.ne)  # type: ignore[assignment]
    __lt__, __le__ = _either(operator.lt), _either(operator.le)  # type: ignore[assignment]
    __gt__, __ge__ = _either(operator.gt), _either(operator.ge)  # type: ignore[assignment]

    def __bool__(self) -> bool:
        return bool(int(self))


class Status(NumberedWord, StrEnum):
    """Why the run stopped. It equals its word; beside a number it is SciPy's: 0 for a success, 1 at a limit.

    Attributes
    ----------
    CONVERGED, PRECISION_LIMIT
        The successes: first-order optimality holds to ``tol``, or to the rounding floor.
    INFEASIBLE, UNBOUNDED
        The set is proved empty; the objective decreases without limit along a ray of the set.
    ITERATION_LIMIT, EVALUATION_LIMIT, TIME_LIMIT, INTERRUPTED
        ``maxiter``, ``maxfev`` or ``max_time`` was reached, or the run was stopped.
    NOISE_LIMIT, STALLED
        Noise makes ``tol`` unreachable; no verdict has its evidence.
    NOT_OPTIMAL, OUTSIDE_SET
        From `certify`: the point is not shown to be a minimiser, or is not feasible.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> status = iq.minimize(lambda x: x @ x, [1], maxiter=0).status
    >>> status is iq.Status.ITERATION_LIMIT, status == "iteration_limit", status == 1
    (True, True, True)
    """

    CONVERGED = "converged"
    PRECISION_LIMIT = "precision_limit"
    INFEASIBLE = "infeasible"
    UNBOUNDED = "unbounded"
    ITERATION_LIMIT = "iteration_limit"
    EVALUATION_LIMIT = "evaluation_limit"
    TIME_LIMIT = "time_limit"
    INTERRUPTED = "interrupted"
    NOISE_LIMIT = "noise_limit"
    STALLED = "stalled"
    NOT_OPTIMAL = "not_optimal"
    OUTSIDE_SET = "outside_set"

    @property
    def is_success(self) -> bool:
        return self is Status.CONVERGED or self is Status.PRECISION_LIMIT

    def __int__(self) -> int:
        return 0 if self.is_success else NUMBERS.get(self, 2)


COUNTS = ("nit", "nfev", "njev", "nhev")
LIMITS = (Status.ITERATION_LIMIT, Status.EVALUATION_LIMIT, Status.TIME_LIMIT)
NUMBERS = dict.fromkeys(LIMITS, 1) | {Status.UNBOUNDED: 3, Status.INFEASIBLE: 4, Status.INTERRUPTED: 99}


class Record:
    def tolist(self) -> dict[str, Any]:
        """Its fields, for the programs that write a result as JSON by calling this on what is no number."""
        return {one.name: getattr(self, one.name) for one in fields(self)}  # type: ignore[arg-type]


class Records(list[Any]):
    """A list that keeps a result short where SciPy prints it inside its own."""

    def __str__(self) -> str:
        return f"[{len(self)} records]" if self else "[]"


@dataclass(frozen=True)
class Bracket(Record):
    """Bounds on φ, the largest decrease of the Taylor polynomial of one order within the set and a radius.

    Attributes
    ----------
    order : int
        The polynomial's degree.
    delta : float
        The radius.
    lower, upper : float
        ``lower`` ≤ φ ≤ ``upper``, which is infinite when nothing is proved.
    threshold : float
        The largest φ that counts as optimal.
    direction : ndarray
        The feasible displacement that attains ``lower``.
    proved, refuted : bool
        Whether ``upper`` ≤ ``threshold``; whether ``lower`` > ``threshold``.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> [first] = iq.minimize(lambda x: x @ x, [1]).certificate
    >>> print(first.order, first.proved)
    1 True
    """

    order: int
    delta: float
    lower: float
    upper: float
    threshold: float
    direction: Array

    @property
    def proved(self) -> bool:
        return self.upper <= self.threshold

    @property
    def refuted(self) -> bool:
        return self.lower > self.threshold


@dataclass(frozen=True)
class Iteration(Record):
    """One record of ``Result.history``. Values are in the model's own sense.

    Attributes
    ----------
    iteration, nfev : int
        Its number, from 0, and the calls so far.
    x, step : ndarray or None
        The point that the step left from, and the step. Large problems keep neither.
    step_norm, sigma : float
        The step's length, and the regularisation weight σ of its model.
    fun, trial_fun : float
        The values at both ends. NaN if the evaluation failed or was not needed.
    decrement, rho : float
        The decrease ΔT that the Taylor polynomial predicted, and the actual decrease divided by it.
    accepted : bool
        Whether the step was taken.
    phi : float
        The upper bound on the first-order measure φ₁ at ``x``, from this iteration's gradient.
    value_accuracy, derivative_accuracy
        What was asked of the values and of each order; zero and empty for an exact objective.
    solver : str
        What found the step.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> first = iq.minimize(lambda x: x @ x, [3], jac=lambda x: 2 * x).history[0]
    >>> print(first.iteration, round(first.fun, 6))
    0 9.0
    """

    iteration: int
    x: Array | None
    step: Array | None
    step_norm: float
    fun: float
    trial_fun: float
    decrement: float
    rho: float
    accepted: bool
    sigma: float
    phi: float
    value_accuracy: float
    derivative_accuracy: tuple[float, ...]
    solver: str
    nfev: int


@dataclass(frozen=True)
class Scene:
    """The problem that a result in two variables came from, for its picture. No copy or pickle holds it."""

    translation: Any = field(repr=False)

    @classmethod
    def of(cls, translation: Any) -> "Scene | None":
        is_plain = translation.embedding is None and translation.completed is None
        return cls(translation) if translation.set.n == 2 and is_plain else None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def tolist(self) -> None:
        """JSON does not hold it either."""


@dataclass
class Result(OptimizeResult):
    """The best point found, why the run stopped, and what is proved about the point. Print it for a summary.

    It is a dataclass, and also SciPy's ``OptimizeResult``, whose keys are its attributes.

    Attributes
    ----------
    x : ndarray or dict
        The point, in the structure of the start.
    fun : float
        Its value, in the model's own sense.
    success : bool
        Whether ``x`` is a local minimiser, to the orders that ``message`` states.
    status : Status
        Why the run stopped.
    message : str
        The same in words, with what is proved and on what that rests.
    nit, nfev, njev, nhev : int
        The iterations, and the calls for values, gradients and higher derivatives.
    certificate : list of Bracket
        One for each order measured.
    certified_order : int
        The largest j such that every order up to j is proved.
    history : list of Iteration
        One record for each iteration.
    distance : float
        How far the given point lay from the set.
    jac, hess_inv
        The gradient, in the shape of ``x``, and the inverse of the Lagrangian's Hessian on the active face.
    multipliers
        Of the bounds and constraints of `minimize`.
    cov, stderr, fit
        Of a least-squares objective: the error bars, and the residuals and Jacobian that they come from.
    layout
        With named parameters: ``layout.labels`` names the rows of ``cov`` and the entries of the history.
    minimisers : list of Result
        With ``starts``, the distinct minimisers found, best first.
    share, unexplored : float or None
        With ``starts``, estimates of the share of the set that leads to this minimiser, and to none yet seen.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> result = iq.minimize(lambda x: x @ x, [0], bounds=[(1, 2)])
    >>> print(result.status, result.x, result.distance, result.certified_order)
    converged [1.] 1.0 1
    """

    x: Any
    fun: float
    status: Status
    message: str
    nit: int = 0
    nfev: int = 0
    njev: int = 0
    nhev: int = 0
    history: list[Iteration] = field(default_factory=list, repr=False)
    certificate: list[Bracket] = field(default_factory=list)
    distance: float = 0.0
    minimisers: list["Result"] = field(default_factory=list, repr=False)
    scene: Scene | None = field(default=None, repr=False, compare=False)
    jac: Any = field(default=None, repr=False, compare=False)
    hess_inv: Any = field(default=None, repr=False, compare=False)
    multipliers: Any = field(default=None, repr=False, compare=False)
    fit: Any = field(default=None, repr=False, compare=False)
    layout: Any = field(default=None, repr=False, compare=False)
    share: float | None = field(default=None, repr=False, compare=False)
    unexplored: float | None = field(default=None, repr=False, compare=False)

    _describe: ClassVar[Callable[["Result"], str]]
    _draw: ClassVar[Callable[["Result", bool], Any]]
    """The package sets both, since what presents a result lies above this file."""

    @property
    def success(self) -> bool:
        """It is a key too, which follows ``status``."""
        return self.status.is_success

    @property
    def certified_order(self) -> int:
        """The largest j such that every order up to j is proved."""
        return next(
            (j for j, bracket in enumerate(self.certificate) if not bracket.proved), len(self.certificate)
        )

    @property
    def cov(self) -> Any:
        """Of a least-squares objective: the covariance of ``x``, flat and in C order, on the active face."""
        return None if self.fit is None else self.fit.cov

    @property
    def stderr(self) -> Any:
        """The standard errors: infinite where the data determine nothing, and 0 where a constraint holds."""
        if self.fit is None:
            return None
        return self.fit.stderr if self.layout is None else self.layout.answer(self.fit.stderr)

    def plot(self, contours: bool = True) -> Any:
        """Draws the value, φ₁, σ and the accuracies by iteration; in two dimensions, the path too.

        A fit shows its residuals, and one from `curve_fit` its data and curve.

        Parameters
        ----------
        contours : bool
            Whether to draw contours. They cost about 2,000 feasible calls, which the result does not count.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return Result._draw(self._unnamed(), contours)

    def __str__(self) -> str:
        return Result._describe(self._unnamed())

    def _unnamed(self) -> "Result":
        """With ``x`` as an array, which is what presents a result expects."""
        if self.layout is None:
            return self
        twin = copy(self)
        twin.x, twin.minimisers = self.layout.flat(self.x), [other._unnamed() for other in self.minimisers]
        return twin

    def __getattribute__(self, name: str) -> Any:
        """Keys come before the class's own attributes, among which a dataclass keeps its defaults."""
        return self[name] if dict.__contains__(self, name) else super().__getattribute__(name)

    def __setitem__(self, name: str, value: Any) -> None:
        super().__setitem__(name, value)
        if name == "status" and isinstance(value, Status):
            self["success"] = value.is_success

    __setattr__ = __setitem__

    def __missing__(self, name: str) -> Any:
        if name not in self:
            raise KeyError(name)
        return getattr(self, name)

    def __contains__(self, name: object) -> bool:
        is_error_bar = name in ("cov", "stderr") and self.fit is not None
        return super().__contains__(name) or is_error_bar or name in ("certified_order", "plot")

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __dir__(self) -> list[str]:
        return sorted({*self, *dir(type(self))})

    @property
    def __dict__(self) -> dict[str, Any]:  # type: ignore[override]
        return {name: value for name, value in self.items() if name != "success"}

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.x, self.fun, self.status, self.message), dict(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A pickle from an earlier release lacks the newer fields, which take their defaults."""
        Result.__init__(self, state["x"], state["fun"], state["status"], state["message"])
        self.update(state)
