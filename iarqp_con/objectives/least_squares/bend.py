"""The model's Hessian: Gauss–Newton's, or a fuller one where that has predicted better.

The fuller one has the loss's true curvature, and a secant estimate S of Σ pullᵢ ∇²rᵢ, as in NL2SOL.
Neither is evidence for order 2.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, dense, is_explicit, norm
from iarqp_con.objectives.least_squares.differences import Estimate, Sample
from iarqp_con.objectives.least_squares.losses import Weights
from iarqp_con.objectives.least_squares.matrices import column_norms, gram
from iarqp_con.subproblems.backends.factors import cholesky

SECANT_SIZE = 300  # variables, up to which S is kept
CLEAR = 3.0  # a change in the gradient counts once it is this many times its error
SLOW = 0.2  # while a step takes this share off the cost, the residuals are vanishing, and S with them
FIRM = 0.1  # the share of Gauss–Newton's curvature that the fuller model must keep in every direction
RIDGE = EPS**0.75  # of the diagonal: what that comparison puts down to rounding


@dataclass(frozen=True)
class Linearisation:
    """The residuals at a point, and their Jacobian."""

    z: Array
    residuals: Array
    cost: float
    weights: Weights
    estimate: Estimate

    @property
    def jacobian(self) -> Matrix:
        return self.estimate.jacobian

    @property
    def sample(self) -> Sample:
        return Sample(self.z, self.residuals, self.weights.pulls)

    @cached_property
    def gradient(self) -> Array:
        return self.jacobian.T @ self.weights.pulls

    @cached_property
    def gram(self) -> Matrix:
        """Gauss–Newton's Hessian."""
        return gram(self.jacobian, self.weights.cautious)


class Bend:
    def __init__(self, n: int) -> None:
        self._has_secant = n <= SECANT_SIZE
        self.state: dict[str, Array] = {"is_full": np.array(False)}

    def hessian(self, here: Linearisation) -> Matrix:
        if not self.state["is_full"]:
            return here.gram
        matrix = here.gram if here.weights.exact is None else gram(here.jacobian, here.weights.exact)
        if "secant" not in self.state:
            return matrix
        plain = dense(here.gram)
        full = dense(matrix) + self.state["secant"]
        return full if cholesky(full - FIRM * plain, RIDGE * plain.diagonal()) is not None else plain

    def diagonal(self, here: Linearisation) -> Array:
        """Positive whatever the loss is, since lengths are taken from it."""
        squares = np.abs(here.gram.diagonal())
        has_secant = self.state["is_full"] and "secant" in self.state
        return squares + np.abs(self.state["secant"].diagonal()) if has_secant else squares

    def learn(self, old: Linearisation, new: Linearisation) -> None:
        if not (self._has_secant or new.weights.exact is not None):
            return
        s = (new.z - old.z)[: len(new.gradient)]
        moved, secant = old.jacobian @ s, self.state.get("secant")
        plain, full = (
            float(moved @ (moved if weights is None else weights * moved))
            for weights in (old.weights.cautious, old.weights.exact)
        )
        full += 0.0 if secant is None else float(s @ secant @ s)
        change = new.gradient - old.gradient
        found = float(change @ s)
        if abs(found) > CLEAR * float((old.estimate.errors + new.estimate.errors) @ np.abs(s)):
            is_slow = old.cost - new.cost < SLOW * old.cost
            self.state["is_full"] = np.array(is_slow and abs(full - found) <= abs(plain - found))
        if self._has_secant and is_explicit(new.jacobian):
            self._update(old, new, s, change)

    def _update(self, old: Linearisation, new: Linearisation, s: Array, change: Array) -> None:
        wanted = new.gradient - old.jacobian.T @ new.weights.pulls
        secant = self.state.get("secant", np.zeros((len(s), len(s))))
        scales = np.maximum(column_norms(new.jacobian), column_norms(old.jacobian))
        scales[scales == 0] = np.inf
        error = CLEAR * norm((old.estimate.errors + new.estimate.errors) / scales)
        if not norm((wanted - secant @ s) / scales) > error:
            return
        if abs(before := float(s @ secant @ s)) > abs(now := float(s @ wanted)):
            secant = secant * abs(now / before)
        miss = wanted - secant @ s
        if not change @ s > 0:
            return
        toward = change / (change @ s)
        half = np.outer(miss - 0.5 * (miss @ s) * toward, toward)
        if np.isfinite(half).all():
            self.state["secant"] = secant + half + half.T
