"""Matrices whose eigenvalues or singular values lie in a ``Sums``. Each array holds many of one size.

The projection keeps the vectors and projects the values. Its Jacobian multiplies each entry, in the basis of
those vectors, by a divided difference of the values (Lewis and Sendov, 2001).
"""

from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.subproblems.geometry.shapes.shape import DisjointRows, Factors, Inset, Nearest, Tangent
from iarqp_con.subproblems.geometry.shapes.sums import Sums, finite_sizes, tightened


def adjoint(matrices: Array) -> Array:
    return matrices.conj().swapaxes(-1, -2) if np.iscomplexobj(matrices) else matrices.swapaxes(-1, -2)


def composed(left: Array, values: Array, right: Array) -> Array:
    """left diag(values) rightᴴ, without the columns whose values are all zero."""
    used = np.flatnonzero(values.any(axis=0))
    kept = slice(used[0], used[-1] + 1) if len(used) else slice(0)
    return (left[..., kept] * values[:, None, kept]) @ adjoint(right[..., kept])


def sizes_of(matrices: Array) -> Array:
    return np.linalg.norm(matrices.reshape(len(matrices), -1), axis=1)


def singular_factors(matrices: Array) -> tuple[Array, Array, Array]:
    """Left vectors, values and right vectors of matrices that are no wider than tall."""
    if matrices.shape[-1] == 1:
        lengths = sizes_of(matrices)[:, None]
        left = np.where(lengths[..., None] > 0, matrices / lengths[..., None], np.eye(matrices.shape[1], 1))
        return left, lengths, np.ones((len(matrices), 1, 1))
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return left, values, adjoint(right)


@dataclass(frozen=True)
class Eigenvalues:
    """Symmetric or Hermitian matrices, with their eigenvalues in rising order in ``values``."""

    values: Sums

    def project(self, target: Array) -> Nearest:
        before, vectors = np.linalg.eigh(target)
        inner = self.values.project(before.ravel())
        after, lower = inner.point.reshape(before.shape), self.values.lower.reshape(before.shape)
        floor = np.where(np.isfinite(lower), lower, 0.0)
        point = composed(vectors, after - floor, vectors)
        np.einsum("...ii->...i", point)[...] += floor

        def tangent() -> Tangent:
            free, rows = _free_values(inner, before.shape)
            side = before.shape[1]
            first = side - max(1, int((free | (after > lower)).sum(axis=1).max()))
            weights = _divided(before, after, free, slice(first, side), -1.0)
            kept, whole = vectors[..., first:].copy(), adjoint(vectors)
            back, twice = adjoint(kept), np.where(np.arange(side) < first, 2**0.5, 1.0)[:, None]
            piece, index = np.divmod(np.arange(before.size), side)
            places = (piece * side + index) * (side - first) + np.maximum(index - first, 0)
            return Tangent(
                lambda u: _real(whole @ (u @ kept) * twice),
                lambda c: (vectors @ (c.view(target.dtype).reshape(weights.shape) * twice)) @ back,
                *_real_parts(weights.ravel(), rows, places, target),
                takes_stacks=True,
            )

        pressure = _pressure(self.values, inner).reshape(before.shape)
        factors = Factors(vectors, before, after, vectors)
        return Nearest(target, point, inner.multipliers, inner.is_exact, tangent, pressure, factors)

    def inset(self, near: Array, by: Inset) -> "Eigenvalues":
        share, terms, least = by
        side, values = near.shape[-1], self.values
        sizes = np.repeat(sizes_of(near if least else terms), side)
        if least:  # a matrix at its cone's apex takes its size from its trace's limit or its ceiling
            limit = finite_sizes(np.minimum(np.abs(values.top[values.group] / values.linear), values.upper))
            sizes = np.where(limit > 0, np.maximum(sizes, limit / side), np.maximum(sizes, least))
            spare = share * sizes
        else:  # a complex matrix's cone has four times the entries
            limits = (finite_sizes(values.lower) + finite_sizes(values.upper)) * side**0.5
            spare = share * side * (sizes + limits) * (1.2 if np.iscomplexobj(near) else 0.45)
        lower, upper = tightened(values.lower, values.upper, spare)
        totals = np.bincount(values.group, sizes * np.abs(values.linear), len(values.top)) / side**0.5
        low, top = tightened(values.low, values.top, share * (totals + finite_sizes(values.top)))
        return replace(self, values=replace(values, lower=lower, upper=upper, low=low, top=top))


@dataclass(frozen=True)
class SingularValues:
    """Matrices no wider than tall, with their singular values in falling order in ``values``."""

    values: Sums

    def project(self, target: Array) -> Nearest:
        left, before, right = singular_factors(target)
        inner = self.values.project(before.ravel())
        after = inner.point.reshape(before.shape)
        point = composed(left, after, right) if (after != before).any() else target

        def tangent() -> Tangent:
            free, rows = _free_values(inner, before.shape)
            (count, height, side), back = target.shape, adjoint(left)
            outer = np.where(before > 0, after / before, free)[:, None, :]
            parts = [_divided(before, after, free, slice(side), sign) for sign in (-1.0, 1.0)]
            weights = np.concatenate([*parts, np.broadcast_to(outer, target.shape)], axis=1)

            def down(u: Array) -> Array:
                turned = u @ right
                core = back @ turned
                even = 0.5 * (core + adjoint(core))
                return _real(np.concatenate([even, core - even, turned - left @ core], axis=1))

            def up(coordinates: Array) -> Array:
                c = coordinates.view(target.dtype).reshape(weights.shape)
                return (left @ (c[:, :side] + c[:, side : 2 * side]) + c[:, 2 * side :]) @ adjoint(right)

            piece, index = np.divmod(np.arange(count * side), side)
            places = (piece * (2 * side + height) + index) * side + index
            return Tangent(down, up, *_real_parts(weights.ravel(), rows, places, target))

        pressure = _pressure(self.values, inner).reshape(before.shape)
        factors = Factors(left, before, after, right)
        return Nearest(target, point, inner.multipliers, inner.is_exact, tangent, pressure, factors)

    def spare(self, near: Array, by: Inset) -> Array:
        """For each matrix, by how much the lift of its nuclear norm is to be inside its cone."""
        share, terms, least = by
        if not least:
            return share * _breadth(near) * sizes_of(terms)
        most = finite_sizes(self.values.top / self._cost(near, np.ones(len(near))))
        return share * most[self.values.group[:: near.shape[2]]]

    def _cost(self, near: Array, spare: Array) -> Array:
        """What that takes from each sum."""
        (_, height, side), values = near.shape, self.values
        copies = (height + side) / 2 if side > 1 else 1
        return copies * np.bincount(values.group[::side], values.kink[::side] * spare, len(values.top))

    def inset(self, near: Array, by: Inset) -> "SingularValues":
        share, _, least = by
        values, spare, side = self.values, self.spare(near, by), near.shape[2]
        top = values.top - self._cost(near, spare) - 2 * share * finite_sizes(values.top)
        ceiling = share * finite_sizes(values.upper)
        if not least:
            ceiling = ceiling * _breadth(near) ** 1.5 + np.repeat(spare, side)
        return replace(self, values=replace(values, upper=values.upper - ceiling, top=top))


def _breadth(matrices: Array) -> float:
    """About the square root of the size of the cone that holds each: its margin grows with that."""
    _, height, side = matrices.shape
    return height + side if side > 1 else 2 * (height + 1) ** 0.5


def _pressure(values: Sums, inner: Nearest) -> Array:
    """What the bounds took off each value: positive at an upper bound, negative at a lower one."""
    taken = inner.target - inner.point - inner.multipliers[values.group] * (values.linear + values.kink)
    at_lower, at_upper = inner.point <= values.lower, inner.point >= values.upper
    return np.minimum(taken, 0.0) * at_lower + np.maximum(taken, 0.0) * at_upper


def _free_values(inner: Nearest, shape: tuple[int, ...]) -> tuple[Array, DisjointRows]:
    """Which values follow their targets, and the rows that tie them, with a column for every value."""
    tangent = inner.tangent()
    free = tangent.up(np.ones(len(tangent.weights))) > 0
    rows = tangent.rows
    return free.reshape(shape), rows._replace(columns=np.flatnonzero(free)[rows.columns])


def _divided(before: Array, after: Array, free: Array, columns: slice, sign: float) -> Array:
    """(after_i ± after_j) / (before_i ± before_j), and its limit where that is 0 / 0."""
    rise = after[:, :, None] + sign * after[:, None, columns]
    run = before[:, :, None] + sign * before[:, None, columns]
    both = free[:, :, None] & free[:, None, columns]
    ratios = np.clip(np.where(run != 0, rise / run, both), 0.0, 1.0)
    return np.where(both, 1.0, ratios) if sign < 0 else ratios


def _real(matrices: Array) -> Array:
    return np.ascontiguousarray(matrices).reshape(-1).view(float)


def _real_parts(weights: Array, rows: DisjointRows, places: Array, like: Array) -> tuple[Array, DisjointRows]:
    """The weights, and the rows with their columns moved to ``places``, where a complex entry is two."""
    parts = 2 if np.iscomplexobj(like) else 1
    return np.repeat(weights, parts), rows._replace(columns=parts * places[rows.columns])


@dataclass(frozen=True)
class Signed:
    """Each bound is 0 or ±∞. The vectors' own projection only shortens them, so clipping can come first."""

    vectors: SingularValues
    lower: Array
    upper: Array

    def project(self, target: Array) -> Nearest:
        clipped = np.minimum(np.maximum(target, self.lower), self.upper)
        inner = self.vectors.project(clipped)

        def tangent() -> Tangent:
            own, free = inner.tangent(), clipped == target
            return replace(own, down=lambda u: own.down(u * free), up=lambda c: own.up(c) * free)

        return replace(inner, tangent=tangent)

    def inset(self, near: Array, by: Inset) -> "Signed":
        vectors = self.vectors.inset(near, by)
        if not by.least:
            return replace(self, vectors=vectors)
        spare = self.vectors.spare(near, by)[:, None, None] / near.shape[1] ** 0.5
        return Signed(vectors, *tightened(self.lower, self.upper, spare))
