"""The start, bounds and constraints of a SciPy-style call: as a set, and as a check on the answer."""

import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial, wraps
from math import inf, nan
from time import monotonic
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from iarqp_con.arrays import Array
from iarqp_con.errors import Escape, Halt, ModelError
from iarqp_con.modeling.expressions.nonlinear import sides_as_written
from iarqp_con.modeling.from_scipy.callbacks.assumed import KinkError
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.from_scipy.callbacks.reading import Reading, read
from iarqp_con.modeling.from_scipy.callbacks.region import Region
from iarqp_con.modeling.from_scipy.callbacks.watched import MisreadError, watched
from iarqp_con.modeling.from_scipy.constraint_set import Block, ConstraintSet, constraint_set
from iarqp_con.modeling.from_scipy.fields import add_multipliers, add_values
from iarqp_con.modeling.from_scipy.inputs import read_bounds, read_limits, read_rows, read_start
from iarqp_con.modeling.from_scipy.tracing.terms import Tape
from iarqp_con.modeling.from_scipy.unproved import caveats, check_unproved, kink, noise_limit
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import Options
from iarqp_con.result import Result, Status

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")

COUNTS = ("nit", "nfev", "njev", "nhev")
LATE = "The limit max_time was reached while the constraints were being read. Raise it to go on."


def with_users_errors(function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
    """What a constraint's function raises reaches the user as it was raised."""

    @wraps(function)
    def wrapper(*args: Arguments.args, **keywords: Arguments.kwargs) -> Outcome:
        try:
            return function(*args, **keywords)
        except Escape as carrier:
            error = carrier.args[0]
        raise error

    return wrapper


class Problem:
    """Reads its input at once, and calls the constraints' functions but never the objective."""

    def __init__(
        self, x0: Any, bounds: Any, constraints: Any, assume_convex: bool, deadline: float = inf
    ) -> None:
        self.start, self._assume_convex, self._deadline = read_start(x0), assume_convex, deadline
        n, self._has_bounds = self.start.size, bounds is not None
        self._bounds = read_bounds(bounds, n)
        self._region = Region(*self._bounds, np.clip(self.start.ravel(), *self._bounds))
        linear, functions, conic = _sorted_constraints(constraints)
        self._count = len(linear) + len(functions) + len(conic)
        if self.start.ndim > 1 and not conic:
            raise ValueError(f"x0 has shape {self.start.shape}: flatten it, and reshape x inside fun.")
        self._blocks = [_block(position, constraint, n) for position, constraint in linear.items()]
        self._cvxpy = None
        if conic:
            from iarqp_con.modeling.from_cvxpy.scipy_call import CvxpyPart

            self._cvxpy = CvxpyPart(conic, n)
        self._readings: dict[int, Reading] = {}
        tape = Tape(self._region.start) if functions else None
        with np.errstate(all="ignore"):
            for position, constraint in functions.items():
                callback = Callback(constraint, f"constraints[{position}]", self.start.shape, self._region)
                callback.deadline = deadline
                self._readings[position] = read(callback, tape)  # type: ignore[arg-type]
            self._own = self._checked_set()

    def _checked_set(self) -> ConstraintSet:
        own, readings = constraint_set(self._bounds, self._blocks, self._readings), dict(self._readings)
        traced: dict[int, set[int]] = {}
        for row, _ in own.unproved:
            if row.row in readings[row.position].traced:
                traced.setdefault(row.position, set()).add(row.row)
        for position, rows in traced.items():
            self._readings[position] = readings[position].with_linear_rows_among(np.array(sorted(rows)))
        if any(self._readings[position] is not readings[position] for position in traced):
            own = constraint_set(self._bounds, self._blocks, self._readings)
        if own.unproved:
            check_unproved(own, self._readings, self._assume_convex, is_whole=self._cvxpy is None)
        for reading in self._readings.values():
            reading.callback.deadline = inf  # the run keeps its own
        return own

    def translation(self, objective: Any) -> Translation:
        probed = {k: reading.probed for k, reading in self._readings.items() if reading.probed is not None}
        convex_set, x, embedding = self._own.set, self.start.ravel(), None
        if self._cvxpy is not None:
            convex_set, embedding = self._cvxpy.joined(convex_set), self._cvxpy.embedding
            x = x if embedding is None else embedding.T @ x
        inequalities, python = self._own.inequalities, watched(objective, probed)
        written = partial(sides_as_written, inequalities, range(len(x))) if inequalities else None
        return Translation(convex_set, x, None, python, embedding, self.start.shape, written=written)

    def check(self, solution: Solution) -> None:
        """Raises if a callback is not what it was read as, at the answer."""
        if solution.x is not None and solution.result.status is not Status.INTERRUPTED:
            for position, reading in self._readings.items():
                if not reading.holds_at(solution.result.x.ravel()):
                    raise MisreadError(position, solution.result.x.ravel())

    def doubt(self, position: int, x: Array) -> None:
        self._readings[position] = self._readings[position].doubted(x)
        self._own = self._checked_set()

    def complete(self, solution: Solution) -> None:
        """Adds the multipliers, the constraints' values, and what the verdict rests on."""
        result, readings = solution.result, self._readings
        x, limits, values = result.x.ravel(), {}, {}
        for block in self._blocks:
            limits[block.position], values[block.position] = (block.lower, block.upper), block.matrix @ x
        for position, reading in readings.items():
            limits[position] = reading.callback.lower, reading.callback.upper
            values[position] = reading.callback.values(x)
        limits = dict(sorted(limits.items()))
        add_values(result, [values[position] for position in limits], list(limits.values()))
        given, duals = solution.multipliers, dict[int, Any]()
        if given is not None and (self._cvxpy is None or self._cvxpy.embedding is None):
            if self._cvxpy is not None:
                given, duals = self._cvxpy.split(self._own.set, x, given)
            bounds, found = self._own.multipliers(x, given)
            by_constraint = [duals[k] if k in duals else found[k] for k in range(self._count)]
            add_multipliers(result, bounds.reshape(self.start.shape), by_constraint, limits)
            result.v = by_constraint + [bounds] * self._has_bounds
            if result.success and (why := kink(self._own, found, x)):
                result.status, result.message, result.certificate = Status.STALLED, why, []
            elif why := noise_limit(self._own, found, result):
                result.status, result.message = Status.NOISE_LIMIT, why
        result.message = " ".join([result.message, *caveats(readings, result)])


@with_users_errors
def solve_problem(
    objective: Any,
    x0: Any,
    bounds: Any,
    constraints: Any,
    options: Options,
    solve: Callable[[Translation, Options], Solution],
) -> Solution:
    """If a callback turns out to be misread, it is read anew and the run begins again."""
    deadline = inf if options.max_time is None else monotonic() + options.max_time
    spent = dict.fromkeys(COUNTS, 0)
    try:
        problem = Problem(x0, bounds, constraints, options.assume_convex, deadline)
    except Halt:
        return Solution(Result(read_start(x0), nan, Status.TIME_LIMIT, LATE), None, None)
    while True:
        solution = None
        try:
            solution = solve(problem.translation(objective), _left(options, spent, deadline))
            with np.errstate(all="ignore"):
                problem.check(solution)
            break
        except KinkError as error:
            if (last := vars(error).get("partial_result")) is None:
                raise
            solution = Solution(replace(last, status=Status.STALLED, message=str(error)), last.x, None)
            break
        except MisreadError as error:
            lost = vars(error).get("partial_result", solution and solution.result) or {}
            position, x, unmade = error.args
            spent = {name: spent[name] + max(lost.get(name, 0) - (name == unmade), 0) for name in COUNTS}
        with np.errstate(all="ignore"):
            problem.doubt(position, x)
        options = replace(options, checkpoint=None)  # it holds a run on another set
    solution.result.update({name: solution.result[name] + spent[name] for name in COUNTS})
    with np.errstate(all="ignore"):
        problem.complete(solution)
    return solution


def _left(options: Options, spent: dict[str, int], deadline: float) -> Options:
    if deadline == inf and not any(spent.values()):
        return options
    return replace(
        options,
        maxiter=max(options.maxiter - spent["nit"], 0),
        maxfev=options.maxfev and max(options.maxfev - spent["nfev"], 1),
        max_time=None if deadline == inf else max(deadline - monotonic(), 0.0),
    )


def _block(position: int, constraint: LinearConstraint | Bounds, n: int) -> Block:
    name = f"constraints[{position}]"
    if isinstance(constraint, Bounds):  # differential_evolution takes them as a constraint, and hands them on
        limits = read_limits(constraint.lb, constraint.ub, n, name)
        return Block(position, np.arange(n), n, sp.eye_array(n, format="csr"), *limits)
    matrix, lower, upper = read_rows(constraint, n, name)
    return Block(position, np.arange(len(lower)), len(lower), matrix, lower, upper)


def _sorted_constraints(constraints: Any) -> tuple[dict[int, Any], ...]:
    """The linear constraints, the callbacks, and those written in cvxpy, by their positions."""
    if isinstance(constraints, Mapping) or not hasattr(constraints, "__iter__"):
        constraints = (
            ()
            if constraints is None or (isinstance(constraints, Mapping) and not constraints)
            else (constraints,)
        )
    kinds: dict[Any, dict[int, Any]] = {
        (LinearConstraint, Bounds): {},
        (NonlinearConstraint, Mapping): {},
        getattr(sys.modules.get("cvxpy"), "Constraint", ()): {},  # there is none before it is imported
    }
    for position, constraint in enumerate(constraints):
        found = next((found for kind, found in kinds.items() if isinstance(constraint, kind)), None)
        if found is None:
            raise ModelError(
                f"constraints[{position}] is a {type(constraint).__name__}. Give a LinearConstraint, a "
                "NonlinearConstraint, a dict with 'type' and 'fun', or a cvxpy constraint."
            )
        found[position] = constraint
    return tuple(kinds.values())
