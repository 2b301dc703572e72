"""Slacks and multipliers that an interior method keeps inside their cones, all pieces of a block at once.

Each piece has a frame of a few directions, and a give along each. In the frame, Newton's equations for a cone
are those for rows:  frame @ slack(z + d) = target − give · u,  where the dual changes by frameᵀu.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, row_norms
from iarqp_con.cones import ConeKind, Cones
from iarqp_con.convex_set import MARGIN
from iarqp_con.tolerances import TINY, TINY_ROOT

WIDEST = 24  # entries of a cone, whose frame is dense
SPARE = 3 * MARGIN  # the path ends this far inside, relative to the terms, so that its end is admitted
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

    frame: Array
    give: Array

    def __init__(self, cones: Cones, z: Array, dual: Array, compliance: float, product: float) -> None:
        """``compliance`` is the move for each unit of force, along a row of unit length."""
        self.cones, self.shape = cones, (cones.count, cones.size)
        matrix, width = sp.coo_array(cones.matrix), cones.matrix.shape[1]
        keys, places = np.unique(
            (matrix.row // cones.size).astype(int) * width + matrix.col, return_inverse=True
        )
        self._pieces, self._columns = np.divmod(keys, width)
        self._local = np.zeros((len(keys), cones.size))  # the column of each variable that a piece reads
        np.add.at(self._local, (places, matrix.row % cones.size), matrix.data)
        self.transposed = sp.csr_array(matrix.T)
        self._spare = SPARE * cones.size**0.5 * cones.terms(z)[:, None] * cones.shape.axis()
        self._start(self.slack(z), dual.reshape(self.shape), compliance, product)

    def slack(self, z: Array) -> Array:
        return self.cones.slack(z).reshape(self.shape) - self._spare

    def _turn(self, frame: Array) -> None:
        """Takes the frame, and finds its rows on the variables and their squared lengths."""
        self.frame, (count, depth) = frame, frame.shape[:2]
        self._rows = np.einsum("eks,es->ek", frame[self._pieces], self._local)
        self._places = self._pieces[:, None] * depth + np.arange(depth)
        self.squares = np.bincount(self._places.ravel(), self._rows.ravel() ** 2, count * depth)
        self.squares = self.squares.reshape(count, depth)

    def entries(self, first: int, order: int) -> tuple[Array, Array]:
        return ((first + self._places) * order + self._columns[:, None]).ravel(), -self._rows.ravel()

    def into_frame(self, vectors: Array) -> Array:
        return np.einsum("cks,cs->ck", self.frame, vectors)

    def from_frame(self, parts: Array) -> Array:
        return np.einsum("cks,ck->cs", self.frame, parts)

    @abstractmethod
    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        """Goes to a point of the central path that is near this slack and dual."""

    @abstractmethod
    def dual(self) -> Array: ...

    @abstractmethod
    def targets(self, aim: float, guess: Change | None) -> Array:
        """For products of ``aim``, allowing for the second-order term of a predicted change."""

    @abstractmethod
    def change(self, targets: Array, u: Array) -> Change: ...


class SmoothBarrier(Barrier):
    """Exponential and power cones, as positive bases under the sheets of a concave function of them."""

    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        bases = self.cones.shape.bases
        lengths = row_norms(self.cones.matrix).reshape(self.shape)[:, bases]
        own = centred(slack[:, bases], compliance * lengths**2, product)
        self._look_from(own[0])
        sheets = slice(own[0].shape[1], self._count)
        height = np.delete(np.arange(self.cones.size), bases)[0]
        pressure = np.maximum(dual[:, height, None] * self.frame[:, sheets, height], 0.0)
        soft = compliance * self.squares[:, sheets]
        more = centred(self.into_frame(slack)[:, sheets] - soft * pressure, soft, product)
        self.slacks, self.weights = np.hstack([own[0], more[0]]), np.hstack([own[1], more[1]])
        self._sheets = sheets
        self._soften()

    def _look_from(self, bases: Array) -> None:
        normals, roots = self.cones.shape.sheets(bases)
        own = np.eye(self.cones.size)[self.cones.shape.bases]
        self._count = len(own) + normals.shape[1]
        self._turn(np.hstack([np.broadcast_to(own, (len(bases), *own.shape)), normals, roots]))

    def _soften(self) -> None:
        self.give = np.empty(self.squares.shape)
        self.give[:, : self._count] = self.slacks / self.weights
        self.give[:, self._count :] = 1 / self.weights[:, self._sheets].sum(axis=1, keepdims=True)

    def dual(self) -> Array:
        return np.einsum("cks,ck->cs", self.frame[:, : self._count], self.weights).ravel()

    def targets(self, aim: float, guess: Change | None) -> Array:
        targets = np.zeros(self.give.shape)
        targets[:, : self._count] = (aim - (0.0 if guess is None else guess[0] * guess[1])) / self.weights
        return targets

    def change(self, targets: Array, u: Array) -> Change:
        return (targets - self.give * u)[:, : self._count] - self.slacks, u[:, : self._count]

    def take(self, change: Change, primal: float, dual: float) -> None:
        super().take(change, primal, dual)
        self._look_from(self.slacks[:, : self._sheets.start])
        self._soften()


class SecondOrderBarrier(Barrier):
    """Nesterov and Todd's scaling W, with W⁻¹ slack = W dual. Its eigenvectors are the frame."""

    @property
    def degree(self) -> int:
        return self.cones.count

    def _start(self, slack: Array, dual: Array, compliance: float, product: float) -> None:
        soft = np.maximum(compliance * self.cones.largest_rows()[:, None] ** 2, TINY)
        lead = slack - soft * dual
        length, unit = _polar(lead)
        values = centred(lead[:, :1] + length * [1.0, -1.0], soft, product)
        self.slacks, self.weights = (
            np.hstack([v[:, :1] + v[:, 1:], (v[:, :1] - v[:, 1:]) * unit]) / 2 for v in values
        )
        self._rescale()

    def _rescale(self) -> None:
        (count, size), sizes = self.shape, []
        for vectors in (self.slacks, self.weights):  # rounding must not put either on the boundary
            length = _lengths(vectors)
            vectors[:, :1] = head = np.maximum(vectors[:, :1], length * (1 + MARGIN))
            sizes.append(np.sqrt((head - length) * (head + length)))
        self._sizes = sizes
        slack, dual = self.slacks / sizes[0], self.weights / sizes[1]
        gamma = np.sqrt(np.maximum(0.5 + 0.5 * _dots(slack, dual), 1.0))
        length, unit = _polar((slack - dual) / (2 * gamma))
        boost = length + np.sqrt(1 + length * length)
        frame = np.zeros((count, size + 1, size))
        frame[:, :2, 0], frame[:, 0, 1:], frame[:, 1, 1:] = 0.5**0.5, 0.5**0.5 * unit, -(0.5**0.5) * unit
        frame[:, 2:, 1:] = np.eye(size - 1) - unit[:, :, None] * unit[:, None]
        self._turn(frame)
        self._roots = np.sqrt(sizes[0] / sizes[1]) * np.hstack([boost, 1 / boost, np.ones(unit.shape)])
        self.give = self._roots**2
        self._framed = self.into_frame(self.slacks)
        self._middle = self.from_frame(self._framed / self._roots)

    def dual(self) -> Array:
        return self.weights.ravel()

    def targets(self, aim: float, guess: Change | None) -> Array:
        wanted, middle = np.zeros(self.shape), self._middle
        if guess is not None:
            one, other = self.into_frame(guess[0]) / self._roots, self.into_frame(guess[1]) * self._roots
            one, other = self.from_frame(one), self.from_frame(other)
            wanted = -np.hstack([_dots(one, other), one[:, :1] * other[:, 1:] + other[:, :1] * one[:, 1:]])
        wanted[:, 0] += aim
        head = _minkowski(middle, wanted) / (self._sizes[0] * self._sizes[1])  # Jordan's division by middle
        quotient = np.hstack([head, (wanted[:, 1:] - head * middle[:, 1:]) / middle[:, :1]])
        return self._roots * self.into_frame(quotient)

    def change(self, targets: Array, u: Array) -> Change:
        return self.from_frame(targets - self.give * u - self._framed), self.from_frame(u)

    def rates(self, change: Change) -> tuple[float, float]:
        return _rate(self.slacks, self._sizes[0], change[0]), _rate(self.weights, self._sizes[1], change[1])

    def take(self, change: Change, primal: float, dual: float) -> None:
        super().take(change, primal, dual)
        self._rescale()


def _dots(one: Array, other: Array) -> Array:
    return np.einsum("cs,cs->c", one, other)[:, None]


def _minkowski(one: Array, other: Array) -> Array:
    return one[:, :1] * other[:, :1] - _dots(one[:, 1:], other[:, 1:])


def _lengths(vectors: Array) -> Array:
    return np.sqrt(_dots(vectors[:, 1:], vectors[:, 1:]))


def _polar(vectors: Array) -> tuple[Array, Array]:
    """The length of each tail, and its direction, which is the first axis if it has none."""
    length = _lengths(vectors)
    return length, np.where(length > 0, vectors[:, 1:] / (length + TINY), np.eye(1, vectors.shape[1] - 1))


def _rate(vectors: Array, sizes: Array, changes: Array) -> float:
    """By the rotation of the cone that takes each vector to the axis."""
    unit = vectors / sizes
    head = _minkowski(unit, changes)
    turned = changes - (head + changes[:, :1]) / (unit[:, :1] + 1) * unit
    return float(((_lengths(turned) - head) / sizes).max(initial=0.0))


BARRIERS: dict[ConeKind, type[Barrier]] = {
    ConeKind.SECOND_ORDER: SecondOrderBarrier,
    ConeKind.EXPONENTIAL: SmoothBarrier,
    ConeKind.POWER: SmoothBarrier,
}


def has_barrier(cones: Cones) -> bool:
    return cones.kind in BARRIERS and 1 < cones.size <= WIDEST
