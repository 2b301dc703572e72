"""Where a point touches small cones, for Newton's method on that face. All pieces of a block go at once."""

from abc import ABC, abstractmethod
from copy import copy

import numpy as np

from iarqp_con.arrays import EPS, Array
from iarqp_con.cones import ConeKind
from iarqp_con.subproblems.steps.sparse.frames import Frame, polar, tail_lengths
from iarqp_con.tolerances import TINY, TINY_ROOT

SHRINK = 0.8  # the most of a base that one move may take: a tangent tells nothing nearer to the edge
SPENT = 0.3  # the share of its spare margin that a piece may have lost, and still be admitted


class Contact(ABC):
    """A direction of the frame is held, free, or gives as the boundary's curvature does."""

    held: Array
    weights: Array
    """The multipliers of the held directions, and zero for the others."""

    def __init__(self, frame: Frame, z: Array, dual: Array, compliance: float, inside: float) -> None:
        """``compliance`` weighs a multiplier against a slack, which first counts as deeper by ``inside``."""
        self.frame, self._compliance = copy(frame), compliance
        self._slack = frame.slack(z) + inside * frame.cones.shape.axis()
        self._look(dual.reshape(frame.shape))

    def shortfall(self, z: Array) -> Array:
        return np.where(self.frame.give < np.inf, self.frame.into(self.frame.slack(z)), 0.0).ravel()

    def force(self) -> Array:
        return self.frame.cones.transposes[0] @ self.frame.out(self.weights).ravel()

    def take(self, z: Array, change: Array) -> int:
        """Goes to z, with this change in the multipliers. Returns how many pieces have changed their face."""
        before, self._slack = self.held, self.frame.slack(z)
        weights = np.where(self.frame.give < np.inf, self.weights + change.reshape(before.shape), 0.0)
        self._look(self.frame.out(weights))
        return int(np.count_nonzero(before.sum(axis=1) != self.held.sum(axis=1)))

    def longest(self, d: Array) -> float:
        return np.inf

    @abstractmethod
    def is_inside(self, z: Array) -> bool: ...

    @abstractmethod
    def dual(self) -> Array:
        """In the dual cones."""

    @abstractmethod
    def _look(self, dual: Array) -> None:
        """Chooses the face and its frame."""


class SecondOrderContact(Contact):
    """Semismooth Newton: the signs of the two eigenvalues of slack − compliance · dual give the face."""

    def _look(self, dual: Array) -> None:
        frame, self._dual = self.frame, dual
        soft = np.maximum(self._compliance * frame.lengths.max(axis=1, keepdims=True) ** 2, TINY)
        lead = self._slack - soft * dual
        length, unit = polar(lead)
        larger, smaller = lead[:, :1] + length, lead[:, :1] - length
        frame.along_rays(unit)
        self.held = np.repeat(larger < 0, frame.give.shape[1], axis=1)
        self.held[:, 1:2] = smaller < 0
        frame.give[:] = np.inf
        frame.give[:, 2:] = np.where(smaller < 0, -soft * larger / smaller, np.inf)
        frame.give[self.held] = 0.0
        self.weights = frame.into(dual) * self.held

    def is_inside(self, z: Array) -> bool:
        slack = self._slack + SPENT * self.frame.spare(z)
        return bool((slack[:, :1] >= tail_lengths(slack)).all())

    def dual(self) -> Array:
        dual = self._dual * self.held[:, 1:2]
        dual[:, :1] = np.maximum(dual[:, :1], tail_lengths(dual))
        return dual.ravel()


class SmoothContact(Contact):
    """The boundary is a smooth constraint: the sheet that the slack is nearest to."""

    def _look(self, dual: Array) -> None:
        frame, (bases, is_flat) = self.frame, self._bases()
        self._sheets = sheets = frame.along_sheets(bases)
        normals, slacks = frame.axes[:, sheets], frame.into(self._slack)[:, sheets]
        pressures = np.einsum("cks,cs->ck", normals, dual) / (normals * normals).sum(axis=2)
        is_nearest = np.arange(slacks.shape[1]) == slacks.argmin(axis=1)[:, None]
        self.held, self.weights = np.zeros(frame.give.shape, bool), np.zeros(frame.give.shape)
        self.held[:, sheets] = is_nearest & (slacks < self._compliance * frame.squares[:, sheets] * pressures)
        self.weights[:, sheets] = np.maximum(pressures, 0.0) * self.held[:, sheets]
        frame.give[:] = np.where(self.held, 0.0, np.inf)
        frame.give[:, sheets.stop :] = 1 / (self.weights.sum(axis=1) * ~is_flat)[:, None]

    def is_inside(self, z: Array) -> bool:
        slack = self._slack + SPENT * self.frame.spare(z)
        return bool(self.frame.cones.shape.clears(slack, np.zeros(1)).all())

    def dual(self) -> Array:
        return self.frame.out(self.weights).ravel()

    @abstractmethod
    def _bases(self) -> tuple[Array, Array]:
        """Where the tangent is taken, and whether that is at an edge, where only the bases' signs count."""


class ExponentialContact(SmoothContact):
    def _bases(self) -> tuple[Array, Array]:
        return self._slack[:, 1:], np.zeros(len(self._slack), bool)

    def longest(self, d: Array) -> float:
        rates = (self.frame.cones.matrix @ d).reshape(self.frame.shape) / self._slack
        return SHRINK / max(-float(rates[:, 1:].min()), TINY)


class PowerContact(SmoothContact):
    def _bases(self) -> tuple[Array, Array]:
        """A piece that is broken has its least base raised to the boundary, unless that is a constant."""
        powers, heights = self.frame.cones.exponents, np.abs(self._slack[:, -1])
        assert powers is not None
        floor = EPS * np.abs(self._slack).max(axis=1) + TINY_ROOT
        bases, pieces = np.maximum(self._slack[:, :-1], floor[:, None]), np.arange(len(floor))
        least = pieces, np.where(self.frame.lengths[:, :-1] > 0, bases, np.inf).argmin(axis=1)
        bases[least] *= np.maximum(heights / np.prod(bases**powers, axis=1), 1.0) ** (1 / powers[least])
        return bases, bases[least] <= floor


CONTACTS: dict[ConeKind, type[Contact]] = {
    ConeKind.SECOND_ORDER: SecondOrderContact,
    ConeKind.EXPONENTIAL: ExponentialContact,
    ConeKind.POWER: PowerContact,
}


def contact(frame: Frame, z: Array, dual: Array, compliance: float, inside: float = 0.0) -> Contact:
    return CONTACTS[frame.cones.kind](frame, z, dual, compliance, inside)
