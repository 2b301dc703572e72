"""The regularised Taylor model, m(s) = −ΔT(x, s) + σ‖s‖^(p+1) / (p+1)!, as a function of z = centre + s."""

from dataclasses import dataclass, field
from math import factorial

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm
from iarqp_con.derivatives import Derivatives, Tensor
from iarqp_con.operators import add
from iarqp_con.subproblems.geometry.faces import Face
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.tolerances import TINY


@dataclass
class Memory:
    """What does not depend on σ, and so is shared by the models of one iterate."""

    spectrum: tuple[Face, Array, Array] | None = None
    diagonal: Array | None = None
    is_stiff: bool = False  # conjugate gradients need a factorisation's help


@dataclass
class Model:
    """``slope`` covers the auxiliary variables too; the other terms see only the first ``n`` entries."""

    centre: Array
    n: int
    slope: Array
    hessian: Matrix | None = None
    higher: tuple[Tensor, ...] = ()
    sigma: float = 0.0
    p: int = 2
    memory: Memory = field(default_factory=Memory, repr=False)
    root: Array | None = None
    """R with hessian = RᵀR, which keeps the digits that the product loses. Scaling multiplies its columns."""
    _last: tuple[Array, Array, float, Array, float] | None = field(default=None, init=False, repr=False)
    _gradient: tuple[Array, Array] | None = field(default=None, init=False, repr=False)

    def _expand(self, z: Array) -> tuple[Array, Array, float, Array, float]:
        """z, the step in the user's variables, the Taylor polynomial's value and gradient, and the length."""
        if self._last is None or self._last[0] is not z:
            step = z - self.centre
            s, value, gradient = step[: self.n], float(self.slope.dot(step)), self.slope
            if self.hessian is not None and z is not self.centre:
                change = self.hessian @ s
                value += 0.5 * float(change.dot(s))
                for tensor in self.higher:
                    term = tensor.vector(s) / factorial(tensor.order - 1)
                    value += float(term @ s) / tensor.order
                    change = change + term
                gradient = gradient + self.pad(change)
            self._last = z, s, value, gradient, norm(s)
        return self._last

    def pad(self, vector: Array) -> Array:
        """A vector over the user's variables, with zeros for the auxiliary ones."""
        extra = len(self.centre) - self.n
        return np.concatenate([vector, np.zeros(extra)]) if extra else vector

    def step(self, z: Array) -> Array:
        return self._expand(z)[1]

    def length(self, z: Array) -> float:
        return self._expand(z)[4]

    def decrement(self, z: Array) -> float:
        """ΔT(x, s)."""
        return -self._expand(z)[2]

    def shift(self, length: float) -> float:
        """The λ for which the regulariser's gradient is λs, at a step of this length."""
        return self.sigma * length ** (self.p - 1) / factorial(self.p)

    def value(self, z: Array) -> float:
        _, _, value, _, length = self._expand(z)
        return value + self.shift(length) * length * length / (self.p + 1)

    def gradient(self, z: Array) -> Array:
        if self._gradient is None or self._gradient[0] is not z:
            _, s, _, gradient, length = self._expand(z)
            self._gradient = z, gradient + self.pad(self.shift(length) * s)
        return self._gradient[1]

    def taylor_gradient(self, z: Array) -> Array:
        return self._expand(z)[3]

    def taylor_hessian(self, z: Array) -> Matrix | None:
        hessian = self.hessian
        for tensor in self.higher:
            hessian = add(hessian, tensor.matrix(self.step(z)) / factorial(tensor.order - 2))
        return hessian

    def regulariser_hessian(self, z: Array) -> tuple[float, Array]:
        """λ and v such that the regulariser's Hessian is λI + vvᵀ."""
        s, length = self.step(z), self.length(z)
        shift = self.shift(length)
        return shift, s * (((self.p - 1) * shift) ** 0.5 / length) if length else s

    def dense_hessian(self, z: Array) -> Array:
        """The whole Hessian, over the user's variables."""
        shift, vector = self.regulariser_hessian(z)
        total = vector[:, None] * vector
        total.flat[:: self.n + 1] += shift
        taylor = self.taylor_hessian(z)
        return total if taylor is None else total + dense(taylor)

    def reach(self, slope: float) -> float:
        """The length at which the regulariser alone stops a descent of this slope."""
        return (factorial(self.p) * slope / self.sigma) ** (1 / self.p)

    def curvature(self, direction: Array) -> float:
        """Of the quadratic term, along a direction of any length."""
        v = direction[: self.n]
        return 0.0 if self.hessian is None else float(v @ (self.hessian @ v)) / max(float(v @ v), TINY)

    def noise(self, z: Array) -> float:
        """How much the value can change when z is rounded into the set."""
        _, _, value, gradient, _ = self._expand(z)
        return 32 * EPS * (float(np.abs(gradient).dot(np.abs(z))) + abs(value))


def taylor_model(point: Point, derivatives: Derivatives, degree: int) -> Model:
    """The Taylor polynomial at a point, with no regulariser yet, and with the auxiliary variables' cost."""
    convex_set, slope = point.set, derivatives.gradient
    if convex_set.size > convex_set.n:
        cost = np.zeros(convex_set.size - convex_set.n) if convex_set.cost is None else convex_set.cost
        slope = np.concatenate([slope, cost])
    if degree < 2:
        return Model(point.z, convex_set.n, slope, p=degree)
    higher, root = derivatives.higher[: degree - 2], getattr(derivatives, "root", None)
    return Model(point.z, convex_set.n, slope, derivatives.hessian, higher, p=degree, root=root)
