"""A product of shapes, cut by a few rows and by balls around all the variables.

Given the cuts' multipliers, what is left is the projection of a moved target onto the shapes alone. So the
multipliers are found in the dual.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from time import monotonic
from typing import NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm
from iarqp_con.memory import require
from iarqp_con.subproblems.geometry.projection import dual_gradient
from iarqp_con.subproblems.geometry.shapes.face import ShapeFace
from iarqp_con.subproblems.geometry.shapes.shape import Frame, Nearest, Shape
from iarqp_con.subproblems.geometry.shapes.sums import tightened

ROUNDS, TRIALS = 200, 40
COPIES = 4
"""Of the dense normals of the cuts, in forming their Gram matrix."""
LEVEL = 0.5
"""A search ends where the slope has fallen to this share of the first."""
SOLVED = 8 * EPS
"""The rows hold to this share of their terms at the point that is projected, if rounding lets them."""
ROUNDED, NEARLY = 64 * EPS, 1e-11
"""The same share: at which a slow search is given up, and at which one that was given up still counts."""
RUNAWAY = 1e7
"""Multipliers of this many times the cuts' terms leave the target too few digits: the set is as if empty."""
CAUTION = 1e-4
"""The dual's Hessian gains this, times the rows' excess over the distance moved: at a vertex it is zero."""
DAMPING = 1e-13
"""Added to the dual's Hessian, whose entries are at most 1, against rows that depend on each other."""


@dataclass(frozen=True)
class Projection:
    """The nearest point ``x`` to ``target``. Their difference is normal to the set."""

    product: "Product"
    target: Array
    x: Array
    parts: list[Nearest]
    multipliers: Array
    """Of the cutting rows, and then of the balls."""
    moved: Array
    shrinkage: float
    """The shapes were given ``moved``. Their normals, times this, are their part of the whole."""

    @cached_property
    def uncut_face(self) -> ShapeFace:
        return ShapeFace(self.product.frames, [part.tangent() for part in self.parts], self.shrinkage)

    @cached_property
    def levels(self) -> Array:
        return self.product.levels(self.x)

    def face(self) -> ShapeFace:
        product = self.product
        held = np.flatnonzero((self.multipliers != 0) | (product.low == product.top))
        return self.uncut_face.cut(product.normals(self.x, held)) if len(held) else self.uncut_face


@dataclass(frozen=True)
class Product:
    """Each frame's variables lie in its shape, and low ≤ levels(x) ≤ top. The frames split x between them."""

    frames: list[Frame]
    shapes: list[Shape]
    rows: Matrix
    """Of length 1."""
    centres: Array
    radii: Array
    """A ball's level is ‖x − centre‖² / (2 radius), so that its normal too has length 1."""
    low: Array
    top: Array

    def levels(self, x: Array) -> Array:
        if not len(self.radii):
            return self.rows @ x
        return np.append(self.rows @ x, ((x - self.centres) ** 2).sum(axis=1) / (2 * self.radii))

    def normals(self, x: Array, chosen: Array) -> Array:
        """Of the cuts with these numbers, in rising order."""
        count, what = self.rows.shape[0], f"A projection that meets {len(chosen):,} bounds and rows"
        require(COPIES * 8.0 * len(chosen) * len(x), what, "Limit fewer entries of the matrix, or split it.")
        rows, balls = dense(self.rows[chosen[chosen < count]]), chosen[chosen >= count] - count
        return np.concatenate([rows, (x - self.centres[balls]) / self.radii[balls, None]])

    def _terms(self, sizes: Array) -> Array:
        """Of each cut, where the variables are computed from numbers of these sizes."""
        size = norm(sizes)
        balls = self.radii + size + np.linalg.norm(self.centres, axis=1)
        return np.append(self._magnitudes @ sizes + size / len(sizes) ** 0.5, balls)

    @cached_property
    def _magnitudes(self) -> Matrix:
        return abs(self.rows)

    @cached_property
    def _transposed(self) -> Matrix:
        return self.rows.T

    def inset(self, near: Array, share: float, least: float = 0.0) -> "Product":
        """As for one shape."""
        pairs = zip(self.frames, self.shapes, strict=True)
        shapes = [shape.inset(f.push(near) + f.shift, f.inset(near, share, least)) for f, shape in pairs]
        sizes = self._terms(np.abs(near))
        if least:  # the slack in a ball does not depend on where the origin is
            sizes[self.rows.shape[0] :] = self.radii / 4
        low, top = tightened(self.low, self.top, 4 * share * np.where(sizes > 0, sizes, least))
        return replace(self, shapes=shapes, low=low, top=top)

    def project(
        self, target: Array, guess: Array | None = None, deadline: float = np.inf
    ) -> Projection | None:
        """None if the set seems empty, or the time is up. ``guess`` is for the cuts' multipliers."""
        if not np.isfinite(target @ target):
            return None
        current = self._relaxed(target, np.zeros(len(self.low)) if guess is None else guess)
        if current is None or not len(self.low):
            return current
        farthest = RUNAWAY * (norm(target) + norm(current.x) + norm(self._excess(current)))
        for _ in range(ROUNDS):
            if self._holds(current, SOLVED):
                return current
            better = None if monotonic() > deadline else self._ascend(current, farthest)
            if better is None:
                break
            is_slow = norm(self._excess(better)) > 0.5 * norm(self._excess(current))
            if is_slow and self._holds(current, ROUNDED):
                break
            current = better
        return current if self._holds(current, NEARLY) else None

    def _relaxed(self, target: Array, multipliers: Array) -> Projection | None:
        """The minimiser of the Lagrangian: the projection onto the shapes alone, of a moved target."""
        moved, shrinkage = target, 1.0
        if multipliers.any():
            moved = target - self._transposed @ multipliers[: self.rows.shape[0]]
        if len(self.radii):
            pulls = multipliers[self.rows.shape[0] :] / self.radii
            shrinkage = 1 + float(pulls.sum())
            moved = (moved + pulls @ self.centres) / shrinkage
        parts, x = [], None
        for frame, shape in zip(self.frames, self.shapes, strict=True):
            parts.append(shape.project(frame.push(moved) + frame.shift))
            own = frame.pull(parts[-1].point - frame.shift)
            x = own if x is None else x + own
        assert x is not None
        is_exact = all(part.is_exact for part in parts)
        return Projection(self, target, x, parts, multipliers, moved, shrinkage) if is_exact else None

    def _excess(self, at: Projection) -> Array:
        return dual_gradient(at.levels, at.multipliers, self.low, self.top)

    def _holds(self, at: Projection, share: float) -> bool:
        terms = self._terms(np.abs(at.x) + np.abs(at.target) / at.shrinkage)
        return bool((np.abs(self._excess(at)) <= share * terms).all())

    def _ascend(self, at: Projection, farthest: float) -> Projection | None:
        """A damped Newton step on the dual, which is concave, to where its slope has about vanished."""
        excess, y = self._excess(at), at.multipliers
        signs = np.where(self.low == self.top, 0.0, np.where(y != 0, np.sign(y), np.sign(excess)))
        change = self._newton_change(at, excess, signs)
        sides = np.where(change == 0, 0.0, np.where(signs < 0, self.low, self.top))
        reach = np.where(signs * change < 0, -y / change, np.inf)
        first, longest = float(change @ excess), float(reach.min())
        if not first > 0:
            return None
        short, long, best, step = _Probe(0.0, 0.0, first), None, None, min(1.0, longest)
        for _ in range(TRIALS):
            multipliers = np.where(reach <= step, 0.0, y + step * change)
            if long is None and short.step and norm(multipliers) > farthest:
                return None
            trial = self._relaxed(at.target, multipliers)
            if trial is None:
                break
            second_order = float((trial.x - at.x) @ (0.5 * (trial.x + at.x) - trial.moved))
            gain = step * first + trial.shrinkage * second_order
            probe = _Probe(step, gain, float(change @ (trial.levels - sides)))
            is_level = abs(probe.slope) <= LEVEL * first and (gain > 0 or probe.slope >= 0)
            if is_level or norm(self._excess(trial)) <= 0.1 * norm(excess):
                return trial
            if probe.slope > 0:
                short, best = probe, trial
            else:
                long = probe
            if short.step == longest or self._holds(at, ROUNDED):
                break
            step = min(10 * step, longest) if long is None else _summit(short, long)
        return best

    def _newton_change(self, at: Projection, excess: Array, signs: Array) -> Array:
        """A multiplier at zero that would take the wrong sign stays there."""
        y, change = at.multipliers, np.zeros(len(excess))
        active = np.flatnonzero((y != 0) | (excess != 0) | (self.low == self.top))
        gram = at.uncut_face.gram(self.normals(at.x, active))[0] * at.shrinkage
        size = norm(excess)
        gram += (DAMPING + CAUTION * size / (size + norm(at.target - at.x))) * np.eye(len(active))
        kept = np.ones(len(active), bool)
        while kept.any():
            change[:] = 0.0
            change[active[kept]] = np.linalg.solve(gram[np.ix_(kept, kept)], excess[active[kept]])
            wrong = ((y == 0) & (signs * change < 0))[active]
            if not wrong.any():
                break
            kept &= ~wrong
        return change * at.shrinkage


class _Probe(NamedTuple):
    step: float
    gain: float
    slope: float


def _summit(short: _Probe, long: _Probe) -> float:
    """Between two probes of a concave function: the top of a parabola that fits, or of their tangents."""
    width, turn = long.step - short.step, short.slope - long.slope
    corner = ((long.gain - short.gain) / width - long.slope) / turn
    share = short.slope / turn if abs(corner - 0.5) < 0.1 or not 0 < corner < 1 else corner
    return short.step + width * min(max(share, 1e-3), 1 - 1e-3)
