"""The start, bounds and constraints of a SciPy-style call: as a set, and as a check on the answer."""

import sys
from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from functools import partial
from math import inf, nan
from time import monotonic
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from iarqp_con.arrays import Array
from iarqp_con.errors import Halt, ModelError, with_users_errors
from iarqp_con.modeling.expressions.nonlinear import sides_as_written
from iarqp_con.modeling.from_scipy.callbacks.assumed import KinkError
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback, Region
from iarqp_con.modeling.from_scipy.callbacks.polynomial import MisreadError
from iarqp_con.modeling.from_scipy.callbacks.reading import Monitor, Reading, read
from iarqp_con.modeling.from_scipy.constraint_set import (
    Block,
    ConstraintSet,
    caveats,
    certain_part,
    check_unproved,
    kink,
    noise_limit,
)
from iarqp_con.modeling.from_scipy.fields import add_multipliers, add_values
from iarqp_con.modeling.from_scipy.inputs import (
    read_bounds,
    read_constraints,
    read_limits,
    read_rows,
    read_start,
)
from iarqp_con.modeling.from_scipy.tracing.arrays import symbols
from iarqp_con.modeling.intersection import are_same
from iarqp_con.modeling.statement import of_scipy
from iarqp_con.modeling.translation import Solution, Translation
from iarqp_con.options import Options
from iarqp_con.result import COUNTS, Result, Status

LATE = "The limit max_time was reached while the constraints were being read. Raise it to go on."


class Call:
    """Reads its input at once, and calls the constraints' functions but never the objective."""

    def __init__(
        self,
        x0: Any,
        bounds: Any,
        constraints: Any,
        assume_convex: bool,
        deadline: float = inf,
        earlier: "Call | None" = None,
    ) -> None:
        """What an ``earlier`` call of the same constraints has read is kept, where it still holds."""
        self.start, self._assume_convex = read_start(x0), assume_convex
        n, self._has_bounds = self.start.size, bounds is not None
        self._bounds = read_bounds(bounds, n)
        linear, functions, conic = _sorted_constraints(constraints)
        self._count = len(linear) + len(functions) + len(conic)
        if self.start.ndim > 1 and not conic:
            raise ValueError(f"x0 has shape {self.start.shape}: flatten it, and reshape x inside fun.")
        self._blocks = [_block(position, constraint, n) for position, constraint in linear.items()]
        self._cvxpy, self._conic = None, list(conic.values())
        if conic:
            from iarqp_con.modeling.from_cvxpy.scipy_call import CvxpyPart

            self._cvxpy = CvxpyPart(conic, n, earlier._cvxpy if earlier else None)
        if earlier and not (
            earlier._assume_convex == assume_convex and are_same(earlier._bounds, self._bounds)
        ):
            earlier = None
        self._readings: dict[int, Reading] = {}
        with np.errstate(all="ignore"):
            if functions:
                self._read(functions, deadline, earlier._readings if earlier else {})
            self._own: ConstraintSet = (
                earlier._own if earlier and self._is_like(earlier) else self._checked_set()
            )

    def _read(self, functions: dict[int, Any], deadline: float, earlier: dict[int, Reading]) -> None:
        """A function is read again if its limits, or its values at a few points, have changed."""
        lower, upper = self._bounds
        region = Region(lower, upper, np.minimum(np.maximum(self.start.ravel(), lower), upper))
        variables = None
        for position, constraint in functions.items():
            called = partial(Callback, constraint, f"constraints[{position}]", self.start.shape)
            if (old := earlier.get(position)) and _is_unchanged(
                old.callback, called(old.callback.region, deadline)
            ):
                self._readings[position] = old
            else:
                variables = symbols(region.start) if variables is None else variables
                self._readings[position] = read(called(region, deadline), variables)

    def _is_like(self, earlier: "Call") -> bool:
        mine, theirs = ([(k, id(one)) for k, one in call._readings.items()] for call in (self, earlier))
        return mine == theirs and are_same(tuple(self._blocks), tuple(earlier._blocks))

    def refreshed(self) -> "Call":
        """For the present values of the parameters in its cvxpy constraints."""
        other = copy(self)
        other._cvxpy = self._cvxpy and self._cvxpy.refreshed()
        return other

    def _checked_set(self) -> ConstraintSet:
        own, readings = ConstraintSet(self._bounds, self._blocks, self._readings), self._readings
        traced: dict[int, set[int]] = {}
        for row, _ in own.unproved:
            if row.row in readings[row.position].traced:
                traced.setdefault(row.position, set()).add(row.row)
        for position, rows in traced.items():
            linear = readings[position].with_linear_rows_among(np.array(sorted(rows)))
            if linear is not readings[position]:
                self._readings = self._readings | {position: linear}
        if self._readings is not readings:
            own = ConstraintSet(self._bounds, self._blocks, self._readings)
        if own.unproved:
            check_unproved(own, self._readings, self._assume_convex, is_whole=self._cvxpy is None)
        for reading in readings.values():
            reading.callback.deadline = inf  # the run keeps its own
        return own

    def translation(self, objective: Any) -> Translation:
        self._monitor, certain = (
            Monitor(self._readings),
            certain_part(self._bounds, self._blocks, self._readings),
        )
        convex_set, x, embedding = self._own.set, self.start.ravel(), None
        if self._cvxpy is not None:
            convex_set, embedding = self._cvxpy.joined(convex_set), self._cvxpy.embedding
            certain = certain and self._cvxpy.joined(certain)
            x = x if embedding is None else embedding.T @ x
        inequalities, python = self._own.inequalities, self._monitor.over(objective)
        written = partial(sides_as_written, inequalities, range(len(x))) if inequalities else None
        callbacks = [reading.callback for reading in self._readings.values()]
        stated = partial(of_scipy, self._bounds, self._blocks, callbacks, self._conic)
        undefined = self._monitor.undefined if self._monitor.singular and embedding is None else None
        checks: dict[str, Any] = {"written": written, "undefined": undefined, "certain": certain}
        return Translation(
            convex_set, x, None, python, embedding, self.start.shape, statement=stated, **checks
        )

    def doubt(self, position: int, x: Array) -> None:
        self._readings[position] = self._readings[position].doubted(x)
        self._own = self._checked_set()

    @np.errstate(all="ignore")
    def complete(self, solution: Solution, is_checked: bool = True) -> None:
        """Adds the multipliers, the constraints' values, and what the verdict rests on.

        It raises if a callback is not what it was read as, at the answer.
        """
        result, readings = solution.result, self._readings
        self._monitor.discount(result)
        x, limits, values = result.x.ravel(), {}, {}
        is_checked &= solution.x is not None and result.status is not Status.INTERRUPTED
        for block in self._blocks:
            limits[block.position], values[block.position] = (block.lower, block.upper), block.matrix @ x
        for position, reading in readings.items():
            limits[position] = reading.callback.lower, reading.callback.upper
            values[position] = reading.callback.values(x)
            if is_checked and not reading.holds_at(x, values[position]):
                raise MisreadError(position, x)
        limits = dict(sorted(limits.items()))
        add_values(result, [values[position] for position in limits], list(limits.values()))
        given = solution.multipliers
        duals: dict[int, Any] = {}
        if given is not None and (self._cvxpy is None or self._cvxpy.embedding is None):
            if self._cvxpy is not None:
                given, duals = self._cvxpy.split(self._own.set, x, given)
            bounds, found = self._own.multipliers(x, given)
            by_constraint = [duals[k] if k in duals else found[k] for k in range(self._count)]
            add_multipliers(result, bounds.reshape(self.start.shape), by_constraint, limits)
            result.v = by_constraint + [bounds] * self._has_bounds
            if self._own.assumed and result.success and (why := kink(self._own, found, x)):
                result.status, result.message, result.certificate = Status.STALLED, why, []
            elif self._own.assumed and (why := noise_limit(self._own, found, result)):
                result.status, result.message = Status.NOISE_LIMIT, why
        result.message = " ".join([result.message, *caveats(readings, result)])


@with_users_errors
def solve_problem(
    objective: Any,
    start: Array,
    read_call: Callable[[], Call],
    options: Options,
    solve: Callable[[Translation, Options], Solution],
) -> Solution:
    """If a callback turns out to be misread, it is read anew and the run begins again."""
    spent, left = dict.fromkeys(COUNTS, 0), options
    try:
        call = read_call()
    except Halt:
        return Solution(Result(start.copy(), nan, Status.TIME_LIMIT, LATE), None, None)
    while True:
        solution = None
        try:
            solution = solve(call.translation(objective), left)
            call.complete(solution)
            break
        except KinkError as error:
            if (last := vars(error).get("partial_result")) is None:
                raise
            solution = Solution(replace(last, status=Status.STALLED, message=str(error)), last.x, None)
            call.complete(solution, is_checked=False)
            break
        except MisreadError as error:
            lost = vars(error).get("partial_result", solution and solution.result) or {}
            position, x, unmade = error.args
            spent = {name: spent[name] + max(lost.get(name, 0) - (name == unmade), 0) for name in COUNTS}
        with np.errstate(all="ignore"):
            call.doubt(position, x)
        left = _left(options, spent)
    if left is not options:
        solution.result.update({name: solution.result[name] + spent[name] for name in COUNTS})
        solution.result.niter = solution.result.nit
    return solution


def _is_unchanged(old: Callback, new: Callback) -> bool:
    shown = ("first_values", "lower", "upper")
    return all(getattr(old, name).tobytes() == getattr(new, name).tobytes() for name in shown)


def _left(options: Options, spent: dict[str, int]) -> Options:
    return replace(
        options,
        checkpoint=None,  # it holds a run on another set
        maxiter=max(options.maxiter - spent["nit"], 0),
        maxfev=options.maxfev and max(options.maxfev - spent["nfev"], 1),
        max_time=options.max_time and max(options.deadline - monotonic(), 0.0),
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
    linear, functions, conic = {}, {}, {}
    for position, constraint in enumerate(read_constraints(constraints)):
        if isinstance(constraint, LinearConstraint | Bounds):
            linear[position] = constraint
        elif isinstance(constraint, dict | NonlinearConstraint | Mapping):
            functions[position] = constraint
        elif "cvxpy" in sys.modules and isinstance(constraint, sys.modules["cvxpy"].Constraint):
            conic[position] = constraint
        else:
            raise ModelError(
                f"constraints[{position}] is a {type(constraint).__name__}. Give a LinearConstraint, a "
                "NonlinearConstraint, a dict with 'type' and 'fun', or a cvxpy constraint."
            )
    return linear, functions, conic
