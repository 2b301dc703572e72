"""A model over its set, prepared once; the first fit; and the many short solves that start from it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from math import isfinite
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import Bounds

from iarqp_con.algorithm.iterate import Trial
from iarqp_con.api import prepare
from iarqp_con.arrays import Array, dense, norm
from iarqp_con.errors import Abandon, EvaluationError, with_users_errors
from iarqp_con.fitting.curves import pictured
from iarqp_con.fitting.estimates.curvature import measured
from iarqp_con.fitting.estimates.models import Curve, Likelihood, Params
from iarqp_con.layout import Layout
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.losses import Loss
from iarqp_con.objectives.least_squares.matrices import column_norms
from iarqp_con.objectives.least_squares.residuals import LeastSquares
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.result import Result
from iarqp_con.running.problem import Problem, new_oracle
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.threads import own_work
from iarqp_con.tolerances import ROUNDING

SETTLED = 1e-2
"""The deviance of a Newton step that ends a refit. It is a tenth of an error long."""
LEFT = 3e-4  # the deviance that may still lie along it
PATIENCE = 100  # the iterations for a profile's point, from which the next can go on
EXACT = 1e-11  # residuals this small, relative to the observations, are little more than rounding
ON_THE_SET = 1e-6  # a point this near the set, relative to its distance from the estimate, lies in it
UNCLEAR = 10.0  # a slope below this many times its error may be none

Function = Callable[[Array], Any]


class Refit(NamedTuple):
    x: Array
    cost: float
    is_solved: bool
    message: str


@dataclass(eq=False)
class Refits:
    """As a function of the flat parameters, it gives the model's residuals or its value."""

    model: Curve | Likelihood
    layout: Layout
    fixed: Params
    """The integers among the fixed parameters, which stay integers."""
    bounds: Bounds
    constraints: Any
    options: dict[str, Any]
    x: Array
    """The start, and after ``first`` the estimate."""
    cost: float = field(init=False)
    is_noisy: bool = field(init=False)
    fit: Fit = field(init=False)
    """A likelihood's has no residuals, and a root of its Hessian for a Jacobian."""
    hessian: Array = field(init=False)
    """Of the cost. A parameter of which nothing is known is taken to move by its own size."""

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_prepared"}

    def __call__(self, x: Array) -> Any:
        return self.model(self.params(x))

    def params(self, x: Array) -> Params:
        return self.layout.named(x) | self.fixed

    def stacked(self, rows: Array) -> dict[str, Array]:
        """By name, from a row of flat parameters for each of several fits."""
        return self.layout.built(lambda at: rows[:, at.span].reshape(len(rows), *at.shape))

    @cached_property
    def _prepared(self) -> Any:
        """Its objective is whatever function ``args`` holds."""
        objective: Any = _apply
        if isinstance(model := self.model, Curve):
            loss = "linear" if model.loss.rho == "linear" else partial(_leading, model.loss, model.count)
            objective = LeastSquares(_apply, None, loss, model.loss.scale)
        return prepare(
            objective, self.x, (self,), bounds=self.bounds, constraints=self.constraints, **self.options
        )

    def first(self, **options: Any) -> Result:
        result: Result = self._prepared.solve(**options)
        self.x, self.cost, self.is_noisy = result.x.copy(), result.fun, result.status == "noise_limit"
        if not isfinite(result.fun):
            return result
        if isinstance(model := self.model, Curve):
            self.fit, params = result.fit, self.params(self.x)
            self.fit.is_absolute = model.absolute_sigma
            self.fit.curve = pictured(model.data, self.fit.residuals, lambda grid: model.f(grid, **params))
            hessian = self.jacobian.T @ self.jacobian
        else:
            if options.get("starts", 1) != 1:  # the last of its runs need not be the best
                self._prepared.solve(self.x, warm=False, verbose=False)
            self.fit, hessian = self._with_oracle(self, partial(measured, self._problem))
            hessian = hessian if (lift := self.fit.embedding) is None else lift @ hessian @ lift.T
        unit = self.fit.variance if 0 < self.fit.variance < np.inf else 1.0
        self.hessian = hessian + np.diag(
            (hessian.diagonal() == 0) * unit / np.where(self.x, self.x, 1.0) ** 2
        )
        return result

    @cached_property
    def jacobian(self) -> Array:
        """Of a curve's residuals, with respect to the flat parameters."""
        fit = self.fit
        if fit.jacobian is None:
            return np.zeros((len(fit.residuals), self.x.size))
        return dense(fit.jacobian if fit.embedding is None else fit.jacobian @ fit.embedding.T)

    def predicted(self, change: Array) -> Array:
        """The estimate's move to first order, when the residuals change so much."""
        fit, root = self.fit, self.root
        if fit.robust is not None and isinstance(self.model, Curve):
            change = self.model.loss.weights(fit.residuals + change).pulls / fit.robust.factors
        return self.x - root @ (change @ self.jacobian @ root)

    @cached_property
    def root(self) -> Array:
        root = self.fit.spread.root
        return np.empty((self.x.size, 0)) if root is None else root

    @cached_property
    def is_exact(self) -> bool:
        """Whether a variance that is estimated is that of rounding."""
        if not isinstance(self.model, Curve) or (self.fit.is_absolute and self.fit.robust is None):
            return False
        return norm(self.fit.residuals) <= EXACT * norm(self.model.data.whitened(self.model.data.y.ravel()))

    @property
    def _problem(self) -> Problem:
        if self._prepared._problem is None:  # it was pickled
            self._prepared.solve(maxiter=0)
        return self._prepared._problem

    @cached_property
    def _point(self) -> Point:
        return self._nearest(self.x).point

    def _nearest(self, x: Array) -> Any:
        embedding = self.fit.embedding
        with np.errstate(all="ignore"):
            return self._problem.feasibility.start(x if embedding is None else embedding.T @ x, True)

    def contains(self, x: Array) -> bool:
        """But for what rounding adds to a move from the estimate."""
        return self._nearest(x).distance <= ON_THE_SET * norm(x - self.x) + ROUNDING * norm(x)

    @property
    def is_box(self) -> bool:
        return self._problem.feasibility.set.is_box

    @cached_property
    def dimensions(self) -> int:
        """Of the set: the parameters less those that are fixed, or that equalities define."""
        with np.errstate(all="ignore"):
            return Hull(self._problem.feasibility).basis(self._point.z, None).moves.shape[0]

    def derivative(self, function: Function) -> Array:
        """The Jacobian of a vector function at the estimate, by differences from inside the set.

        A row that is all within the errors, as of a sum that the set holds constant, is zero.
        """
        z, embedding = self._point.z, self.fit.embedding

        def linearised(oracle: Oracle) -> Fit:
            if (quick := oracle.derivatives(z, 1)) is None or oracle.conclusive(z, quick, 1, (0.0,)) is None:
                raise ValueError("The function is not finite beside the estimate, so it has no derivative.")
            return oracle.fit(z)

        fit = self._with_oracle(LeastSquares(function), linearised)
        misses = column_norms(np.atleast_2d(fit.misses))
        jacobian = fit.jacobian * (np.abs(fit.jacobian) > UNCLEAR * misses).any(axis=1, keepdims=True)
        return jacobian if embedding is None else jacobian @ embedding.T

    @own_work
    @with_users_errors
    def _with_oracle(self, objective: Any, work: Callable[[Oracle], Any]) -> Any:
        problem = self._problem
        problem.feasibility.set_deadline(np.inf)
        oracle = new_oracle(replace(problem.translation, python=objective), problem.feasibility, np.geterr())
        with np.errstate(all="ignore"):
            return work(oracle)

    def penalised(
        self, excess: Callable[[Array], float], gradient: Array, start: Array, unit: float | None
    ) -> Refit:
        """The minimiser of the cost plus half the square of an excess, whose gradient is about this."""
        is_curve = isinstance(self.model, Curve)

        def function(x: Array) -> Any:
            try:
                return np.concatenate([self(x), [excess(x)]]) if is_curve else self(x) + excess(x) ** 2 / 2
            except (ArithmeticError, ValueError):  # a profile goes much farther than a fit
                raise EvaluationError from None

        return self.solved(
            function, start, unit, self.hessian + np.outer(gradient, gradient), maxiter=PATIENCE
        )

    def solved(
        self, function: Function, start: Array, unit: float | None, hessian: Array, **options: Any
    ) -> Refit:
        """Minimises a function much like the model's, whose Hessian is about this.

        ``unit`` is twice the cost's rise for a deviance of 1, or None far from the estimate.
        """
        hessian = hessian if (lift := self.fit.embedding) is None else lift.T @ hessian @ lift
        warm = False if isinstance(self.model, Curve) else hessian
        self._prepared._watch = (
            partial(self._stop_if_settled, hessian, unit) if unit and self.is_determined else None
        )
        try:
            with np.errstate(all="ignore"):  # these points are not of the user's choosing
                result = self._prepared.solve(start, args=(function,), warm=warm, verbose=False, **options)
        except Abandon as settled:
            return Refit(settled.args[0], settled.args[1], True, "")
        if result.status == "interrupted":
            raise KeyboardInterrupt
        is_solved = result.success or (self.is_noisy and result.status == "noise_limit")
        return Refit(result.x, result.fun, is_solved, result.message)

    @cached_property
    def is_determined(self) -> bool:
        return bool(np.isfinite(self.fit.spread.diagonal).all())

    def _stop_if_settled(self, hessian: Array, unit: float, trial: Trial) -> None:
        """Ends a solve at a Newton step that is short beside the errors: a certificate would cost more.

        More lies along a step that gained more than its model said, or than its length accounts for.
        """
        step, rho = trial.step.s[: len(hessian)], trial.rho
        gain, newtons = 2 * rho * trial.step.decrement, step @ hessian @ step  # values may not show the gain
        if 0 < newtons <= SETTLED * unit and gain <= SETTLED * unit and 0 < rho < 2:
            left = max(gain * (rho - 1) ** 2 / (rho * (2 - rho)), (gain - newtons) ** 2 / (4 * newtons))
            if left < LEFT * unit:
                raise Abandon(self._problem.translation.point(trial.step.point.z[: len(step)]), trial.value)


def _apply(x: Array, function: Function) -> Any:
    return function(x)


def _leading(loss: Loss, count: int, squares: Array) -> Array:
    """The loss for the observations, and none for a penalty that follows them."""
    terms = np.array([squares, np.ones(len(squares)), np.zeros(len(squares))])
    terms[:, :count] = loss.terms(squares[:count])
    return terms
