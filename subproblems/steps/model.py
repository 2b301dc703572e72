"""The regularised Taylor model, m(s) = −ΔT(x, s) + σ‖s‖^(p+1) / (p+1)!, as a function of z = centre + s."""

from dataclasses import dataclass, field
from math import factorial

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm
from iarqp_con.derivatives import Derivatives, Tensor
from iarqp_con.operators import add
from iarqp_con.subproblems.geometry.faces import DenseFace
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.tolerances import TINY


class Memory:
    """What does not depend on σ, and so is shared by the models of one iterate."""

    spectrum: tuple[DenseFace, Array, Array] | None = None
    eigen: tuple[Array, Array] | None = None
    """Of the whole Hessian."""
    diagonal: Array | None = None


class Reading:
    """The model at one point."""

    __slots__ = ("decrement", "gradient", "length", "s", "shift", "step", "taylor_gradient", "value", "z")

    def __init__(self, model: "Model", z: Array) -> None:
        self.z, self.step = z, z - model.centre
        self.s = s = self.step[: model.n]
        self.gradient = self.taylor_gradient = model.slope
        self.decrement = self.value = self.length = 0.0
        self.shift = model.sigma if model.p == 1 else 0.0
        if z is model.centre:
            return
        value, self.length = float(model.slope.dot(self.step)), norm(s)
        if model.hessian is not None:
            if model.root is None:
                change = model.hessian @ s
                value += 0.5 * float(change.dot(s))
            else:
                image = model.root.dot(s)
                change, value = image.dot(model.root), value + 0.5 * float(image.dot(image))
            for tensor in model.higher:
                term = tensor.vector(s) / factorial(tensor.order - 1)
                change, value = change + term, value + float(term @ s) / tensor.order
            self.taylor_gradient = model.slope + (change if s.size == z.size else model.pad(change))
        self.shift = shift = model.shift(self.length)
        self.decrement, self.value = -value, value + shift * self.length * self.length / (model.p + 1)
        self.gradient = self.taylor_gradient + shift * (s if s.size == z.size else model.pad(s))

    @property
    def noise(self) -> float:
        """How much the value can change when z is rounded into the set."""
        return 32 * EPS * (float(abs(self.taylor_gradient).dot(abs(self.z))) + abs(self.decrement))


@dataclass(slots=True)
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
    _last: Reading | None = field(default=None, init=False, repr=False)
    _before: Reading | None = field(default=None, init=False, repr=False)

    def with_sigma(self, sigma: float) -> "Model":
        parts = self.centre, self.n, self.slope, self.hessian, self.higher
        return Model(*parts, sigma, self.p, self.memory, self.root)

    def at(self, z: Array) -> Reading:
        """The last two are kept, since a trial is compared with the point that it came from."""
        last, before = self._last, self._before
        if last is None or last.z is not z:
            self._before, last = last, before if before is not None and before.z is z else Reading(self, z)
            self._last = last
        return last

    def pad(self, vector: Array) -> Array:
        """A vector over the user's variables, with zeros for the auxiliary ones."""
        extra = self.centre.size - self.n
        return np.concatenate([vector, np.zeros(extra)]) if extra else vector

    def shift(self, length: float) -> float:
        """The λ for which the regulariser's gradient is λs, at a step of this length."""
        return self.sigma * length ** (self.p - 1) / factorial(self.p)

    def step(self, z: Array) -> Array:
        return self.at(z).s

    def length(self, z: Array) -> float:
        return self.at(z).length

    def decrement(self, z: Array) -> float:
        """ΔT(x, s)."""
        return self.at(z).decrement

    def value(self, z: Array) -> float:
        return self.at(z).value

    def noise(self, z: Array) -> float:
        return self.at(z).noise

    def gradient(self, z: Array) -> Array:
        return self.at(z).gradient

    def taylor_gradient(self, z: Array) -> Array:
        return self.at(z).taylor_gradient

    def taylor_hessian(self, z: Array) -> Matrix | None:
        hessian = self.hessian
        for tensor in self.higher:
            hessian = add(hessian, tensor.matrix(self.step(z)) / factorial(tensor.order - 2))
        return hessian

    def regulariser_hessian(self, z: Array) -> tuple[float, Array]:
        """λ and v such that the regulariser's Hessian is λI + vvᵀ."""
        at = self.at(z)
        return at.shift, at.s * (((self.p - 1) * at.shift) ** 0.5 / at.length) if at.length else at.s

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


def taylor_model(point: Point, derivatives: Derivatives, degree: int) -> Model:
    """The Taylor polynomial at a point, with no regulariser yet, and with the auxiliary variables' cost."""
    convex_set, slope = point.set, derivatives.gradient
    if point.z.size > convex_set.n:
        slope = np.concatenate([slope, convex_set.auxiliary_cost])
    if degree < 2:
        return Model(point.z, convex_set.n, slope, p=degree)
    higher, root = derivatives.higher[: degree - 2], derivatives.root
    return Model(point.z, convex_set.n, slope, derivatives.hessian, higher, p=degree, root=root)
