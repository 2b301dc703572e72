"""The set as the subproblems want it, and the way back for its multipliers."""

from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, dense, power_of_two, row_norms, scale_rows
from iarqp_con.cones import Balance, ConeKind, Cones
from iarqp_con.convex_set import ConvexSet, Multipliers, Quadratics

SMALL = 300
"""Up to this many variables, everything is dense. So it is up to MEDIUM, if the constraints are dense."""
MEDIUM = 1500
"""Up to this many, dense algebra is affordable where the sparse kind fails."""
DENSE_ENTRIES = 10**7  # of rows that are stored densely: 80 MB
FULL = 20  # entries for each variable, above which the constraints count as dense
MOST_PIECES = 2000  # of cones whose faces are found one by one
TALL = 50_000  # rows, above which a block is stored sparse even in a small set


@dataclass(frozen=True)
class Duals:
    """``Multipliers`` with those of the linear and the curved rows in one vector."""

    rows: Array
    cones: tuple[Array, ...] = ()
    bounds: Array | None = None
    """A back end's own, used only to guess the active face. Proofs choose theirs in closed form."""

    def scaled(self, rows: Array | float, bounds: Array | float) -> "Duals":
        """``rows`` covers the linear ones: a curved row keeps its value under any scaling."""
        scaled = self.rows.copy()
        scaled[: np.size(rows)] *= rows
        return Duals(scaled, self.cones, None if self.bounds is None else self.bounds * bounds)


class Rewriting(Protocol):
    """Another description of the same points, and the way back for its multipliers."""

    @property
    def set(self) -> ConvexSet: ...

    def restore(self, duals: Duals) -> Duals: ...


@dataclass(frozen=True)
class ConicView:
    """A set whose quadratics are written as second-order cones, after the cones that it had."""

    original: ConvexSet

    @cached_property
    def _parts(self) -> list[tuple[Array, Cones, Array]]:
        """For each new block: its curved rows, itself, and the weights that turn its duals into theirs."""
        parts, first = [], 0
        for block in self.original.curved:
            if isinstance(block, Quadratics):
                sizes = np.bincount(block.group, minlength=block.count)
                for size in np.unique(sizes):
                    chosen = np.flatnonzero(sizes == size)
                    parts.append((first + chosen, *_second_order_cones(block, chosen, size)))
            first += block.count
        return parts

    @cached_property
    def set(self) -> ConvexSet:
        if not self._parts:
            return self.original
        smooth = tuple(block for block in self.original.curved if not isinstance(block, Quadratics))
        cones = (*self.original.cones, *(part[1] for part in self._parts))
        return replace(self.original, curved=smooth, cones=cones)

    def restore(self, duals: Duals) -> Duals:
        if not self._parts:
            return duals
        linear, own = len(self.original.row_lower), len(self.original.cones)
        curved = np.full(self.original.curved_count, np.nan)
        for (rows, _, weights), dual in zip(self._parts, duals.cones[own:], strict=True):
            curved[rows] = np.maximum((weights * dual.reshape(weights.shape)).sum(axis=1), 0.0)
        curved[np.isnan(curved)] = duals.rows[linear:]
        return Duals(np.concatenate([duals.rows[:linear], curved]), duals.cones[:own], duals.bounds)


def _second_order_cones(block: Quadratics, chosen: Array, size: int) -> tuple[Cones, Array]:
    """‖u‖² ≤ w as ‖(u, (w/k − k)/2)‖ ≤ (w/k + k)/2, with k² near w so that a ball comes out as a ball."""
    count, bound = len(chosen), block.bound[chosen]
    linear = sp.csr_array(block.linear)[chosen]
    k = np.sqrt(np.where(bound > 0, bound, 1.0))
    k = np.where(row_norms(linear) > 0, np.maximum(k, 1.0), k)
    members = np.flatnonzero(np.isin(block.group, chosen))
    members = members[np.argsort(block.group[members], kind="stable")]
    edge = scale_rows(linear, -0.5 / k)
    matrix = sp.vstack([edge, sp.csr_array(block.factor)[members], edge], format="csr")
    offset = np.concatenate([(bound / k + k) / 2, block.offset[members], (bound / k - k) / 2])
    first, inner = np.arange(count), count + np.arange(count * size).reshape(count, size)
    order = np.column_stack([first, inner, first + count * (size + 1)]).ravel()
    weights = np.zeros((count, size + 2))
    weights[:, 0] = weights[:, -1] = 0.5 / k
    return Cones(ConeKind.SECOND_ORDER, size + 2, matrix[order], offset[order]), weights


class Scaling:
    """The set in y = z / lengths, with rows of about unit length. Powers of two make both exact."""

    def __init__(self, before: ConvexSet, lengths: Array | None = None) -> None:
        self.set = scaled = before if lengths is None else before.scaled(lengths)
        self.lengths, self.row_units = 1.0 if lengths is None else lengths, np.empty(0)
        if len(before.row_lower):
            self.row_units = units = 1 / power_of_two(row_norms(scaled.rows))
            lower, upper = scaled.row_lower * units, scaled.row_upper * units
            self.set = replace(scaled, rows=scale_rows(scaled.rows, units), row_lower=lower, row_upper=upper)

    def restore(self, duals: Duals) -> Duals:
        return duals.scaled(self.row_units, 1 / self.lengths)


class Balancing:
    """The set with its cones evened out."""

    def __init__(self, before: ConvexSet, balances: list[Balance]) -> None:
        self.balances, self.is_needed = balances, any(balance.tilts is not None for balance in balances)
        self.set = replace(before, cones=tuple(b.cones for b in balances)) if self.is_needed else before

    def restore(self, duals: Duals) -> Duals:
        return replace(duals, cones=tuple(map(Balance.restore, self.balances, duals.cones)))

    def carry(self, duals: Duals) -> Duals:
        return replace(duals, cones=tuple(map(Balance.carry, self.balances, duals.cones)))


class WorkingSet:
    """Rows scaled by powers of two, which is exact; dense when small; quadratics as cones among cones."""

    engines: Any = None
    """The step engines at work on this set."""

    def __init__(self, original: ConvexSet) -> None:
        entries = original.rows.size + sum(block.factor.size for block in original.quadratics)
        self.is_small = is_medium(original) and (original.size <= SMALL or entries > FULL * original.size)
        scaling, n = Scaling(self._stored(original)), original.n
        self.set, self._linear = scaling.set, len(original.row_lower)
        self._rewritings: tuple[Rewriting, ...] = (scaling,)
        self.row_units: Array | float = 1.0
        self.lengths: Array | float = 1.0
        """These two are the product of the later scalings."""
        is_lifted = original.size > n and any(abs(b.factor[:, n:]).sum() for b in original.quadratics)
        if is_lifted or (original.quadratics and original.cones):
            view = ConicView(self.set)
            self.set, self._rewritings = self._stored(view.set), (scaling, view)

    def rewritten(self, *rewritings: Rewriting) -> "WorkingSet":
        """Each rewriting starts from the set that the one before it gives."""
        other = copy(self)
        other.engines = None
        other.set, other._rewritings = self._stored(rewritings[-1].set), (*self._rewritings, *rewritings)
        return other

    def scaled(self, part: ConvexSet, lengths: Array) -> "WorkingSet":
        """``part`` is this set, perhaps within tighter bounds or a ball."""
        other = self.rewritten(scaling := Scaling(part, lengths))
        other.row_units, other.lengths = self.row_units * scaling.row_units, self.lengths * lengths
        return other

    def _stored(self, given: ConvexSet) -> ConvexSet:
        store = self._store
        if (rows := store(given.rows)) is given.rows and given.is_polyhedron:
            return given
        curved = tuple(
            Quadratics(store(b.factor), b.offset, b.group, store(b.linear), b.bound)
            if isinstance(b, Quadratics)
            else b
            for b in given.curved
        )
        cones = tuple(cone.mapped(store(cone.matrix)) for cone in given.cones)
        return replace(given, rows=rows, curved=curved, cones=cones)

    def _store(self, matrix: Matrix) -> Matrix:
        return dense(matrix) if self.is_small and matrix.shape[0] <= TALL else sp.csr_array(matrix)

    def restore(self, duals: Duals, bounds: Array) -> Multipliers:
        """The multipliers of the original set."""
        duals, linear = Duals(duals.rows, duals.cones, bounds), self._linear
        for rewriting in reversed(self._rewritings):
            duals = rewriting.restore(duals)
        bounds = bounds if duals.bounds is None else duals.bounds
        return Multipliers(bounds, duals.rows[:linear], duals.rows[linear:], duals.cones)


def is_medium(convex_set: ConvexSet) -> bool:
    return convex_set.size <= MEDIUM and convex_set.size * len(convex_set.row_lower) <= DENSE_ENTRIES


def can_cross_over(convex_set: ConvexSet) -> bool:
    """Whether dense algebra on the cones is affordable."""
    height = len(convex_set.row_lower) + sum(len(cone.offset) for cone in convex_set.cones)
    pieces = sum(cone.count for cone in convex_set.cones)
    widest = max((cone.size for cone in convex_set.cones), default=0)
    return (
        max(convex_set.size, widest) <= MEDIUM
        and convex_set.size * height <= DENSE_ENTRIES / 2
        and pieces <= MOST_PIECES
    )


def with_ball(convex_set: ConvexSet, centre: Array, radius: float) -> ConvexSet:
    """The set's part within ``radius`` of ``centre``. The ball is the last curved row, or the last cone."""
    n, size = convex_set.n, convex_set.size
    small = isinstance(convex_set.rows, np.ndarray)
    if convex_set.cones:
        matrix = sp.vstack([sp.csr_array((1, size)), sp.eye_array(n, size) / radius], format="csr")
        cone = Cones(ConeKind.SECOND_ORDER, n + 1, matrix, np.append(1.0, -centre[:n] / radius))
        return replace(convex_set, cones=(*convex_set.cones, cone))
    factor = np.eye(n, size) if small else sp.eye_array(n, size, format="csr")
    linear = np.zeros((1, size)) if small else sp.csr_array((1, size))
    ball = Quadratics(factor / radius, -centre[:n] / radius, np.zeros(n, int), linear, np.ones(1))
    return replace(convex_set, curved=(*convex_set.curved, ball))
