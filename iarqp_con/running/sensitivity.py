"""How an answer moves with its data.

For data that are moved a little, the answer is one Newton step away, on the face and with the matrix of the
last solve. Slopes are differences of such answers. Where that face cannot tell, the answers are solved for.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import Array, largest
from iarqp_con.errors import EvaluationError, ModelError, StartError, with_users_errors
from iarqp_con.modeling.intersection import are_same
from iarqp_con.modeling.parameters import Parameter, real_array
from iarqp_con.modeling.translation import Translation
from iarqp_con.options import Options
from iarqp_con.result import Status
from iarqp_con.running.answer import user_value
from iarqp_con.running.guard import ErrorState
from iarqp_con.running.linearised import Linearisation
from iarqp_con.running.problem import Problem
from iarqp_con.running.solver import solve_with
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.threads import own_work
from iarqp_con.tolerances import ROUNDING

STRAIGHT = 5e-3  # a second difference, relative to the first, whose square is the error to accept
SHORTER, TRIES = 10.0, 3  # how the step of a difference that is not straight is cut, and how often
RESOLVED = 1e4  # a difference is this many times its error, or else a larger step is tried
SOLVED_STEP, SOLVED_TOLERANCE = 1e-4, 1e-9  # between whole solves, relative to the data; and their tol
FROM_NEARBY = 200  # iterations, for a solve that starts beside its answer
KINKED = "The answer moves at one rate when the parameter increases, and at another when it decreases."
BROKEN = (
    "To one side the answer moves at no finite rate, or there is none: the parameter leaves its domain, or "
    "the set is empty or not convex."
)
STALE = "The data have changed since the last solve. Solve again, and then ask for the sensitivity."


@dataclass(frozen=True)
class Sensitivity:
    """The derivatives of an answer with respect to a parameter.

    Attributes
    ----------
    x, fun : ndarray
        Of the minimiser, with the parameter's axes last, and of the optimal value. Along a direction they
        have the shapes of ``x`` and ``fun``. They are NaN where nothing is known.
    differentiable : bool
        Whether the derivative is two-sided.
    message : str
        Why it is not.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> problem = iq.prepare(lambda x, a: (x[0] - 2 * a) ** 2 + a, [0], args=(1.0,))
    >>> result = problem.solve()
    >>> slope = problem.sensitivity(0)
    >>> print(slope.x.round(3), slope.fun.round(3), slope.differentiable)
    [2.] 1.0 True
    """

    x: Any
    fun: Any
    differentiable: bool
    message: str


@own_work
@with_users_errors
def differentiate(
    base: Linearisation,
    shape: tuple[int, ...],
    translate: Callable[[Array], Translation],
    parameter: Parameter,
    direction: Any,
    options: Options,
) -> Sensitivity:
    """``translate`` gives the problem for a value of the parameter, and ``shape`` is that of x."""
    value, error_state = parameter.value, np.geterr()
    if direction is not None and (direction := real_array(direction, "direction")).shape != value.shape:
        raise ValueError(f"direction has shape {direction.shape}. Give it the parameter's, {value.shape}.")
    tail = value.shape if direction is None else ()
    if not (base.is_measured and value.size):
        return Sensitivity(
            np.full(shape + tail, np.nan), np.full(tail, np.nan)[()], not base.failure, base.failure
        )

    def even(change: Array) -> Array:
        return (change + np.swapaxes(change, -1, -2)) / 2 if parameter.is_symmetric else change

    with np.errstate(all="ignore"):
        slopes = Slopes(base, translate, parameter, options, error_state)
        if direction is None:
            found, why = slopes.two_sided(value.size, lambda k: even(np.eye(1, value.size, k).reshape(tail)))
        else:
            direction, weights = even(direction), np.random.default_rng(0).uniform(1, 2, value.shape)
            generic = even(weights * np.where(value == 0, largest(value) or 1.0, value))
            found, why = slopes.two_sided(1 + (value.size > 1), [direction, generic].__getitem__)
            found = [slopes.one_sided(direction)] if why else found[:1]
    table = np.transpose(found)
    return Sensitivity(table[:-1].reshape(shape + tail), table[-1].real.reshape(tail)[()], not why, why)


def quiet(options: Options) -> Options:
    """For one more run, which the user does not see."""
    limits: dict[str, Any] = dict.fromkeys(("checkpoint", "callback", "max_time", "maxfev"))
    return replace(options, starts=1, verbose=False, maxiter=FROM_NEARBY, **limits)


class Answer(NamedTuple):
    numbers: Array
    """The user's point, flat, and then the value."""
    misses: Array
    """By how much it leaves or crosses each constraint that touched, relative to that one's terms."""


class Slopes:
    """Each slope has the entries of x, and then that of f."""

    def __init__(
        self,
        base: Linearisation,
        translate: Callable[[Array], Translation],
        parameter: Parameter,
        options: Options,
        error_state: ErrorState,
    ) -> None:
        self._base, self._translate, self._error_state = base, translate, error_state
        self._value, self._is_allowed = parameter.value, parameter.is_allowed
        self._options = replace(quiet(options), tol=SOLVED_TOLERANCE if base.is_exact else options.tol)
        translation, solution, self._n = base.translation, base.solution, base.translation.set.n
        self._centre = self._numbers(translation, base.z, base.value)
        lengths = abs(translation.to_user(solution.lengths[: self._n])).ravel()
        self._units = np.maximum(
            abs(self._centre), np.append(lengths, largest(solution.terms * solution.lengths))
        )
        self._units[self._units == 0] = 1.0
        self._blur = base.blur
        self._residual = self._residual_at(solution.point, base.gradient)
        if not base.failure:
            again = self._stepped(self._value)
            if again is None or self._size(again.numbers - self._centre) > RESOLVED * self._blur:
                raise ValueError(STALE)

    def two_sided(self, count: int, direction: Callable[[int], Array]) -> tuple[list[Array], str]:
        """The slopes along so many directions, and why they are not two-sided if they are not."""
        base, unknown = self._base, np.full_like(self._centre, np.nan)
        if base.failure:
            return [unknown] * count, base.failure
        found = [self._central(direction(k)) for k in range(count)]
        slopes = [unknown if one is None else one[0] for one in found]
        is_sure = not base.solution.is_ambiguous and all(found)
        if is_sure and not any(one and one[1] for one in found):
            return slopes, ""
        if is_sure and base.solution.weak:
            return slopes, base.message
        weights = np.random.default_rng(0).uniform(1, 2, count) * [
            self._scale(direction(k)) for k in range(count)
        ]
        mixed = np.asarray(sum(weights[k] * direction(k) for k in range(count)))
        up, down = self.one_sided(mixed), -self.one_sided(-mixed)
        if not np.isfinite([up, down]).all():
            return slopes, BROKEN
        if not self._agree(up, down):
            return slopes, base.message if base.solution.weak else KINKED
        if not self._agree(up, weights @ slopes):
            slopes = [self.one_sided(direction(k)) for k in range(count)]
        return slopes, "" if np.isfinite(slopes).all() else BROKEN

    def one_sided(self, direction: Array) -> Array:
        """From two whole solves, to second order. NaN if their quotients do not settle."""
        scale, centre = self._scale(direction), self._sharpened(self._base)
        step, found = max(SOLVED_STEP, self._blur ** (1 / 3)), np.full_like(centre, np.nan)
        is_value = np.arange(len(centre)) == len(centre) - 1
        for _ in range(TRIES):
            near, far = (
                (self._solved(self._value + t * scale * direction) - centre) / t for t in (step, 2 * step)
            )
            if self._agree(near, far):
                return (2 * near - far) / scale
            if np.isnan(found[-1]) and self._agree(near * is_value, far * is_value):  # though x may jump
                found[-1] = (2 * near - far)[-1] / scale
            step /= SHORTER
        return found

    def _agree(self, first: Array, second: Array) -> bool:
        """For slopes along a direction as large as the parameter."""
        return self._size(first - second) <= STRAIGHT * (self._size(first) + STRAIGHT) + self._blur**0.5

    def _size(self, change: Array) -> float:
        return float(np.max(abs(change) / self._units))

    def _scale(self, direction: Array) -> float:
        """The first of the scales that is more than the rounding of the last."""
        scales = self._scales(direction)
        return next(scale for scale in scales if scale > ROUNDING * scales[-1])

    def _scales(self, direction: Array) -> list[float]:
        """Multiples of the direction as large as its entries of the parameter, as the largest, and as 1."""
        sizes = [0.0]
        for size in (largest(self._value * (direction != 0)), largest(self._value), 1.0):
            sizes += [size] if size > SHORTER**2 * sizes[-1] else []
        return [size / (largest(direction) or 1.0) for size in sizes[1:]]

    def _central(self, direction: Array) -> tuple[Array, bool] | None:
        """The slope on the face, and whether it leaves a touching constraint. None at a kink in the data."""
        best = None
        for scale in self._scales(direction):
            step = self._blur ** (1 / 3) * scale
            if (found := self._straight(direction, step)) is None:
                break
            best = found
            if self._size(np.append(found[0][:-1], 0.0)) * step > RESOLVED * self._blur:
                break
        return best

    def _straight(self, direction: Array, step: float) -> tuple[Array, bool] | None:
        before = 0.0
        for attempt in range(TRIES):
            up, down = (self._stepped(self._value + t * direction) for t in (step, -step))
            if up is not None and down is not None:
                first = up.numbers - down.numbers
                second = self._size(up.numbers + down.numbers - 2 * self._centre)
                is_smooth = attempt == TRIES - 1 and second < before / SHORTER**1.5  # at a kink it is linear
                if is_smooth or second <= STRAIGHT * self._size(first) + SHORTER * self._blur:
                    allowed = STRAIGHT**2 * self._size(first) + SHORTER * self._blur
                    return first / (2 * step), largest(up.misses - down.misses) > allowed
                before = second
            step /= SHORTER
        return None

    def _stepped(self, value: Array) -> Answer | None:
        """By Newton's step. None if the problem is of another form, or cannot be evaluated."""
        base, feasibility = self._base, self._base.feasibility
        try:
            translation = self._translate(value)
            if _form(translation) != _form(base.translation):
                return None
            point = base.solution.point
            if not are_same(translation.set, base.translation.set):
                point = base.point_of(translation.set, base.z)
                if translation.python is not None:  # it is called only inside the set that it then has
                    feasibility = Feasibility(translation.set)
                    z = base.z + self._newton(point, base.gradient)[0]
                    if (inside := feasibility.admit(z) or feasibility.nearest(z[: self._n])) is None:
                        return None
                    point = base.point_of(translation.set, inside.z)
            level, found = base.measure(translation, feasibility, point.z, 1)
        except (ModelError, EvaluationError):
            return None
        d, misses = self._newton(point, found.gradient)
        numbers = self._numbers(translation, point.z + d, level + found.gradient @ d[: self._n])
        return Answer(numbers, misses) if np.isfinite(numbers).all() and np.isfinite(misses).all() else None

    def _residual_at(self, point: Point, gradient: Array) -> list[Array]:
        solution = self._base.solution
        slope = solution.slope(point, gradient, solution.face.duals)
        return [slope, solution.gaps(point), *(cone.slack(point.z) for cone in point.set.cones)]

    def _newton(self, point: Point, gradient: Array) -> tuple[Array, Array]:
        """The step that brings the optimality conditions back to what they were, and its misses."""
        solution, size = self._base.solution, point.z.size
        slope, gaps, *offsets = map(np.subtract, self._residual_at(point, gradient), self._residual)
        force, change = solution.face.shifted(gaps[size:], offsets)
        d = solution.kkt.solve(force - slope, change, gaps[:size] * ~solution.face.free)[0]
        touching, lengths = solution.touching, solution.lengths
        rows = touching.normals @ d - touching.shifted(gaps[size:], offsets)[1]
        units = abs(touching.normals) @ lengths
        return d, np.append(
            (d - gaps[:size]) / lengths * ~touching.free, rows / np.where(units > 0, units, 1.0)
        )

    def _solved(self, value: Array) -> Array:
        """By a whole solve from the answer; NaN if it finds none."""
        if not self._is_allowed(np.asarray(value)):
            return np.full_like(self._centre, np.nan)
        with suppress(ModelError, StartError):
            problem = Problem(translation := self._translate(value), self._options)
            if translation.set.n == self._n:
                with np.errstate(**self._error_state):
                    solution = solve_with(problem, self._options, self._base.z[: self._n])
                if solution.x is not None and solution.result.status is not Status.UNBOUNDED:
                    return self._sharpened(Linearisation(problem, self._error_state))
        return np.full_like(self._centre, np.nan)

    def _sharpened(self, one: Linearisation) -> Array:
        if one is self._base:  # a translation holds the parameters' latest values
            self._translate(self._value)
        if one.failure or one.solution.is_far:
            return self._numbers(one.translation, one.z, one.value)
        step = one.solution.step
        return self._numbers(one.translation, one.z + step, one.value + one.gradient @ step[: self._n])

    def _numbers(self, translation: Translation, z: Array, value: float) -> Array:
        return np.append(translation.point(z[: self._n]), user_value(translation, z, value))


def _form(translation: Translation) -> tuple[Any, ...]:
    own = translation.set
    cones = [(cone.kind, cone.size, cone.count) for cone in own.cones]
    return own.n, own.size, len(own.row_lower), [block.count for block in own.curved], cones
