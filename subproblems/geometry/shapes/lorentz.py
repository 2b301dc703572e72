"""Second-order cones of one size, with bounds on their heights and signs on their other entries."""

from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.subproblems.geometry.shapes.shape import DisjointRows, Inset, Nearest, Tangent
from iarqp_con.subproblems.geometry.shapes.sums import tightened


@dataclass(frozen=True)
class Lorentz:
    """Rows (t, u) with ‖u‖ ≤ slope · (t − apex), within bounds. Those of u are 0 or ±∞.

    The projection minimises over t the distance to the ball of that height, which is convex in t.
    """

    slope: Array
    apex: Array
    lower: Array
    upper: Array

    def project(self, target: Array) -> Nearest:
        clipped = np.minimum(np.maximum(target[:, 1:], self.lower[:, 1:]), self.upper[:, 1:])
        height, length, slope = target[:, 0] - self.apex, np.linalg.norm(clipped, axis=1), self.slope
        best = self.apex + np.maximum(height, (height + slope * length) / (1 + slope * slope))
        top = np.minimum(np.maximum(best, np.maximum(self.lower[:, 0], self.apex)), self.upper[:, 0])
        radius = slope * (top - self.apex)
        is_pressed = (length > radius) | (best < self.apex) & (radius == 0)
        shares = np.where(is_pressed, np.where(radius > 0, radius / length, 0.0), 1.0)
        point = np.column_stack([top, clipped * shares[:, None]])

        def tangent() -> Tangent:
            size = target.shape[1]
            axes = np.where((is_pressed & (length > 0))[:, None], clipped / length[:, None], 0.0)
            across = shares[:, None] * (clipped == target[:, 1:])
            weights = np.column_stack([top == best, is_pressed & (radius > 0), across])

            def down(u: Array) -> Array:
                along = np.einsum("ij,ij->i", u[:, 1:], axes)
                return np.column_stack([u[:, 0], along, u[:, 1:] - along[:, None] * axes]).ravel()

            def up(coordinates: Array) -> Array:
                c = coordinates.reshape(weights.shape)
                return np.column_stack([c[:, 0], c[:, 2:] + c[:, 1:2] * axes])

            held = np.flatnonzero(is_pressed & (radius > 0))
            entries, places = np.append(-slope[held], np.ones(len(held))), held * (size + 1)
            rows = DisjointRows(entries, np.tile(held, 2), np.append(places, places + 1))
            return Tangent(down, up, weights.ravel(), rows)

        pressure = clipped - point[:, 1:]
        # At the apex, what presses on the height goes to the cone too: there may be no bound to take it.
        force = np.where(radius > 0, length * (1 - shares), np.maximum(length, -height / slope))
        return Nearest(target, point, force, bool((radius >= 0).all()), tangent, pressure)

    def inset(self, near: Array, by: Inset) -> "Lorentz":
        share, terms, least = by
        if not least:
            sizes = terms[:, 0] + np.linalg.norm(terms[:, 1:], axis=1) / self.slope
            return replace(self, apex=self.apex + share * near.shape[1] ** 0.5 * sizes)
        sizes = np.minimum(np.maximum(np.abs(near[:, 0]), least), self.upper[:, 0])
        lower, upper = self.lower.copy(), self.upper.copy()
        lower[:, 0], upper[:, 0] = tightened(lower[:, 0], upper[:, 0], share * sizes)
        spare = (share * sizes * self.slope / near.shape[1] ** 0.5)[:, None]
        lower[:, 1:], upper[:, 1:] = tightened(lower[:, 1:], upper[:, 1:], spare)
        return replace(self, apex=self.apex + share * sizes, lower=lower, upper=upper)
