"""The model's Hessian: Gauss–Newton's, or a fuller one where that has predicted better.

The fuller one has the loss's true curvature, and a secant estimate S of Σ pullᵢ ∇²rᵢ, as in NL2SOL.
Neither is evidence for order 2.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from iarqp_con.arrays import Array, Matrix, dense, is_explicit, norm
from iarqp_con.objectives.least_squares.jacobians import Linearisation
from iarqp_con.objectives.least_squares.matrices import SMALL, gram, triangle

CLEAR = 3.0  # a change in the gradient counts once it is this many times its error
SLOW = 0.2  # while a step takes this share off the cost, the residuals are vanishing, and S with them


def gauss_newton(here: Linearisation) -> tuple[Matrix, Array | None]:
    """The Hessian, and its root."""
    root = here.root
    return (gram(here.jacobian, here.weights.cautious) if root is None else root.T @ root), root


def with_true_loss(here: Linearisation) -> tuple[Matrix, Array | None]:
    exact = here.weights.exact
    if exact is None:
        return gauss_newton(here)
    root = triangle(here.jacobian, exact)
    return (gram(here.jacobian, exact) if root is None else root.T @ root), root


class Secant:
    def __init__(self) -> None:
        self.state: dict[str, Any] = {"is_full": False}

    def hessian(self, here: Linearisation) -> tuple[Matrix, Array | None]:
        """With its root. The sum is factorised beside Gauss–Newton's root, so that it loses no digits."""
        if not self.state["is_full"]:
            return gauss_newton(here)
        if (root := here.root) is None or "secant" not in self.state:
            return with_true_loss(here)
        added, (cautious, exact) = self.state["secant"], (here.weights.cautious, here.weights.exact)
        if exact is not None:
            added = added + dense(gram(here.jacobian, exact - cautious))
        half, is_singular = dtrtrs(root, added, trans=1)
        relative = dtrtrs(root, half.T, trans=1)[0]
        factor, is_indefinite = dpotrf(relative + np.eye(len(root)))
        if is_singular or is_indefinite or not relative.trace() < np.inf:
            return gauss_newton(here)
        root = factor @ root
        return root.T @ root, root

    def diagonal(self, here: Linearisation) -> Array:
        """Positive whatever the loss is, since lengths are taken from it."""
        squares = here.norms**2 if here.weights.cautious is None else np.abs(gauss_newton(here)[0].diagonal())
        has_secant = self.state["is_full"] and "secant" in self.state
        return squares + np.abs(self.state["secant"].diagonal()) if has_secant else squares

    def learn(self, old: Linearisation, new: Linearisation) -> None:
        n, state = new.gradient.size, self.state
        if n > SMALL and new.weights.exact is None:
            return
        s, change, errors = (new.z - old.z)[:n], new.gradient - old.gradient, old.errors + new.errors
        moved, secant = old.jacobian @ s, state.get("secant")
        plain = full = moved @ moved
        if old.weights.exact is not None:
            plain, full = moved @ (old.weights.cautious * moved), moved @ (old.weights.exact * moved)
        image, found = 0 * s if secant is None else secant @ s, change @ s
        before = s @ image
        if abs(found) > CLEAR * (errors @ np.abs(s)):
            is_slow = old.cost - new.cost < SLOW * old.cost
            state["is_full"] = bool(is_slow and abs(full + before - found) <= abs(plain - found))
        if n > SMALL or not found > 0 or not is_explicit(new.jacobian):
            return
        wanted, scales = new.gradient - new.weights.pulls @ old.jacobian, np.maximum(new.norms, old.norms)
        scales[scales == 0] = np.inf
        if not norm((wanted - image) / scales) > CLEAR * norm(errors / scales):
            return
        shrinkage = abs(now / before) if abs(before) > abs(now := s @ wanted) else 1.0
        miss, toward = wanted - shrinkage * image, change / found
        half = (miss - 0.5 * (miss @ s) * toward)[:, None] * toward
        if np.isfinite(half).all():
            state["secant"] = half + half.T + (0.0 if secant is None else shrinkage * secant)
