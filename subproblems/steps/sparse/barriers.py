"""Slacks and multipliers that an interior method keeps inside their cones, all pieces of a block at once."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.cones import ConeKind
from iarqp_con.convex_set import MARGIN
from iarqp_con.subproblems.steps.sparse.frames import Frame, dots, polar, tail_lengths
from iarqp_con.tolerances import TINY, TINY_ROOT

Change = tuple[Array, Array]
"""Of the slacks, and of their multipliers."""
NO_CHANGE: Change = np.zeros(1), np.zeros(1)


def centred(lead: Array, compliance: Array, product: float) -> Change:
    """The positive s and w with s − compliance · w = lead and s · w = product."""
    larger = 0.5 * (np.abs(lead) + np.sqrt(lead * lead + 4 * product * compliance)) + TINY_ROOT
    slacks = np.where(lead > 0, larger, np.maximum(product * compliance / larger, TINY_ROOT))
    return slacks, product / slacks


@dataclass
class Pairs:
    """Positive slacks and weights, whose products go to zero."""

    slacks: Array
    weights: Array

    @property
    def degree(self) -> int:
        return self.slacks.size

    def gap(self, change: Change = NO_CHANGE, primal: float = 0, dual: float = 0) -> float:
        return float(np.vdot(self.slacks + primal * change[0], self.weights + dual * change[1]))

    def rates(self, change: Change) -> tuple[float, float]:
        """The inverses of the multiples of the change at which a slack, and a weight, reaches zero."""
        primal, dual = (change[0] / self.slacks).min(initial=0.0), (change[1] / self.weights).min(initial=0.0)
        return -float(primal), -float(dual)

    def take(self, change: Change, primal: float, dual: float) -> None:
        self.slacks, self.weights = self.slacks + primal * change[0], self.weights + dual * change[1]


class Barrier(Pairs, ABC):
    """For one block of cones. Arrays hold one piece to a row."""

    def __init__(self, frame: Frame, z: Array, dual: Array, compliance: float, product: float) -> None:
        """``compliance`` is the move for each unit of force, along a row of unit length."""
        self.frame, self.cones, self.shape = frame, frame.cones, frame.shape
        self._start(frame.slack(z), dual.reshape(self.shape), compliance, product)

    @abstractmethod
    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        """Goes to a point of the central path that is near this slack and dual."""

    @abstractmethod
    def dual(self) -> Array: ...

    @abstractmethod
    def held(self) -> Array:
        """The path's own slack, in the frame."""

    @abstractmethod
    def targets(self, aim: float, predicted: Change | None) -> Array:
        """For products of ``aim``, allowing for the second-order term of a predicted change."""

    @abstractmethod
    def change(self, targets: Array, u: Array) -> Change: ...


class SmoothBarrier(Barrier):
    """Exponential and power cones, as positive bases under the sheets of a concave function of them."""

    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        frame, bases = self.frame, self.cones.shape.bases
        own = centred(slack[:, bases], compliance * frame.lengths[:, bases] ** 2, product)
        self._sheets = sheets = frame.along_sheets(own[0])
        soft, self._count = compliance * frame.squares[:, sheets], sheets.stop
        more = centred(frame.into(slack)[:, sheets] - soft * frame.pressures(dual, sheets), soft, product)
        self.slacks, self.weights = np.hstack([own[0], more[0]]), np.hstack([own[1], more[1]])
        self._soften()

    def held(self) -> Array:
        return self.frame.padded(self.slacks)

    def _soften(self) -> None:
        give = self.frame.give
        give[:, : self._count] = self.slacks / self.weights
        give[:, self._count :] = 1 / self.weights[:, self._sheets].sum(axis=1, keepdims=True)

    def dual(self) -> Array:
        return self.frame.out(self.frame.padded(self.weights)).ravel()

    def targets(self, aim: float, predicted: Change | None) -> Array:
        targets = np.zeros(self.frame.give.shape)
        second_order = 0.0 if predicted is None else predicted[0] * predicted[1]
        targets[:, : self._count] = (aim - second_order) / self.weights
        return targets

    def change(self, targets: Array, u: Array) -> Change:
        return (targets - self.frame.give * u)[:, : self._count] - self.slacks, u[:, : self._count]

    def take(self, change: Change, primal: float, dual: float) -> None:
        super().take(change, primal, dual)
        self.frame.along_sheets(self.slacks[:, : self._sheets.start])
        self._soften()


class SecondOrderBarrier(Barrier):
    """Nesterov and Todd's scaling W, with W⁻¹ slack = W dual. Its eigenvectors are the frame."""

    @property
    def degree(self) -> int:
        return self.cones.count

    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        soft = np.maximum(compliance * self.frame.lengths.max(axis=1, keepdims=True) ** 2, TINY)
        lead = slack - soft * dual
        length, unit = polar(lead)
        values = centred(lead[:, :1] + length * [1.0, -1.0], soft, product)
        self.slacks, self.weights = (
            np.hstack([v[:, :1] + v[:, 1:], (v[:, :1] - v[:, 1:]) * unit]) / 2 for v in values
        )
        self._rescale()

    def _rescale(self) -> None:
        sizes = []
        for vectors in (self.slacks, self.weights):  # rounding must not put either on the boundary
            length = tail_lengths(vectors)
            vectors[:, :1] = head = np.maximum(vectors[:, :1], length * (1 + MARGIN))
            sizes.append(np.sqrt((head - length) * (head + length)))
        self._sizes = sizes
        slack, dual = self.slacks / sizes[0], self.weights / sizes[1]
        gamma = np.sqrt(np.maximum(0.5 + 0.5 * dots(slack, dual), 1.0))
        length, unit = polar((slack - dual) / (2 * gamma))
        boost = length + np.sqrt(1 + length * length)
        self.frame.along_rays(unit)
        self._roots = np.sqrt(sizes[0] / sizes[1]) * np.hstack([boost, 1 / boost, np.ones(unit.shape)])
        self.frame.give = self._roots**2
        self._framed = self.frame.into(self.slacks)
        self._middle = self.frame.out(self._framed / self._roots)

    def dual(self) -> Array:
        return self.weights.ravel()

    def held(self) -> Array:
        return self._framed

    def targets(self, aim: float, predicted: Change | None) -> Array:
        wanted, middle = np.zeros(self.shape), self._middle
        if predicted is not None:
            one = self.frame.out(self.frame.into(predicted[0]) / self._roots)
            other = self.frame.out(self.frame.into(predicted[1]) * self._roots)
            wanted = -np.hstack([dots(one, other), one[:, :1] * other[:, 1:] + other[:, :1] * one[:, 1:]])
        wanted[:, 0] += aim
        head = _minkowski(middle, wanted) / (self._sizes[0] * self._sizes[1])  # Jordan's division by middle
        quotient = np.hstack([head, (wanted[:, 1:] - head * middle[:, 1:]) / middle[:, :1]])
        return self._roots * self.frame.into(quotient)

    def change(self, targets: Array, u: Array) -> Change:
        return self.frame.out(targets - self.frame.give * u - self._framed), self.frame.out(u)

    def rates(self, change: Change) -> tuple[float, float]:
        return _rate(self.slacks, self._sizes[0], change[0]), _rate(self.weights, self._sizes[1], change[1])

    def take(self, change: Change, primal: float, dual: float) -> None:
        super().take(change, primal, dual)
        self._rescale()


def _minkowski(one: Array, other: Array) -> Array:
    return one[:, :1] * other[:, :1] - dots(one[:, 1:], other[:, 1:])


def _rate(vectors: Array, sizes: Array, changes: Array) -> float:
    """By the rotation of the cone that takes each vector to the axis."""
    unit = vectors / sizes
    head = _minkowski(unit, changes)
    turned = changes - (head + changes[:, :1]) / (unit[:, :1] + 1) * unit
    return float(((tail_lengths(turned) - head) / sizes).max(initial=0.0))


BARRIERS: dict[ConeKind, type[Barrier]] = {
    ConeKind.SECOND_ORDER: SecondOrderBarrier,
    ConeKind.EXPONENTIAL: SmoothBarrier,
    ConeKind.POWER: SmoothBarrier,
}
