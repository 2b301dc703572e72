"""A problem in two variables, surveyed for a picture: the set's outline, and values on a mesh inside it."""

from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import ceil, nan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.convex_set import ConvexSet
from iarqp_con.errors import Escape, unwrapped
from iarqp_con.modeling.translation import Translation
from iarqp_con.result import Result
from iarqp_con.running.answer import user_value
from iarqp_con.running.problem import new_oracle
from iarqp_con.subproblems.geometry.conic_move import solve_conic
from iarqp_con.subproblems.geometry.feasibility import Feasibility

DIRECTIONS, SPOKES, RINGS = 64, 96, 20
ROOM = 5.0
"""A set is shown whole if it lies within this many times the size of what has to be shown."""
COARSE, SLIVER, SAME, FLAT = 1e-3, 1e-4, 1e-5, 1e-9  # what the eye cannot tell apart, relative to the picture


def draw(result: Result, contours: bool) -> Any:
    from iarqp_con.reporting.plot import plot  # it needs matplotlib, which is optional

    return plot(result, contours, partial(Landscape, result.scene.translation) if result.scene else None)


class Landscape:
    """The part of the set around some feasible points. All that it evaluates is its own, and uncounted."""

    def __init__(self, translation: Translation, shown: Array) -> None:
        self._translation, self._error_state = translation, np.geterr()
        with np.errstate(all="ignore"):
            self._whole = Feasibility(translation.set)
            self._anchor = self._whole.project(shown[-1])
            low, high = shown.min(axis=0), shown.max(axis=0)
            size = np.maximum(high - low, np.maximum(np.abs(shown[-1]), 1.0))
            wide = np.array([low - ROOM * size, high + ROOM * size])
            ends = self._corners(wide, 4)[:, :2]
            extent = np.array([np.minimum(ends.min(axis=0), low), np.maximum(ends.max(axis=0), high)])
            is_open = np.abs(extent - wide) < COARSE * size
            view = np.where(is_open, [low - 0.4 * size, high + 0.4 * size], extent)
            margin = 0.05 * np.where(view[1] - view[0] > FLAT * size, view[1] - view[0], size)
            self.view = view + np.outer([-1, 1], margin) * ~is_open
            self._boundary = self._corners(self.view + np.outer([-0.05, 0.05], margin), DIRECTIONS)
        self.outline = self._boundary[:, :2]

    @property
    def has_area(self) -> bool:
        x, y = ((self.outline - self.view[0]) / (self.view[1] - self.view[0])).T
        return bool(abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) > SLIVER)

    def sample(self, accuracy: float) -> tuple[Array, Array, Array]:
        """Points on rings about the centre, the triangles between them, and the values, with NaN for none."""
        rim = self._rim()
        centre, shares = rim.mean(axis=0), np.linspace(0, 1, RINGS + 1)[1:]
        mesh = np.vstack([*(centre + share * (rim - centre) for share in shares), centre])
        index = np.arange(len(mesh) - 1).reshape(RINGS, -1)
        beside = np.roll(index, -1, axis=1)
        fans = [(index[:-1], index[1:], beside[1:]), (index[:-1], beside[1:], beside[:-1])]
        fans.append((np.full(len(rim), len(mesh) - 1), index[0], beside[0]))
        triangles = np.vstack([np.stack(fan, axis=-1).reshape(-1, 3) for fan in fans])
        try:
            return mesh[:, :2], triangles, self._values(mesh, accuracy)
        except Escape as escape:
            error = unwrapped(escape)
        raise error

    def _values(self, mesh: Array, accuracy: float) -> Array:
        translation, values = self._translation, np.full(len(mesh), nan)
        with np.errstate(all="ignore"):
            oracle = new_oracle(translation, self._whole, self._error_state)
            for index, z in enumerate(mesh):
                if (point := self._whole.admit(z)) is not None:
                    value = oracle.value(point.z, oracle.schedule.reported(accuracy or COARSE))
                    values[index] = user_value(translation, point.z, value)
        return values

    def _corners(self, window: Array, count: int) -> Array:
        """The farthest points of the set within the window, in directions that go once round."""
        convex_set, widths = self._whole.set, window[1] - window[0]
        lower, upper = convex_set.lower.copy(), convex_set.upper.copy()
        lower[:2], upper[:2] = np.maximum(lower[:2], window[0]), np.minimum(upper[:2], window[1])
        part, corners = replace(convex_set, lower=lower, upper=upper), list[Array]()
        for angle in 2 * np.pi * (np.arange(count) + COARSE) / count:
            slope = np.zeros(part.size)
            slope[:2] = -np.array([np.cos(angle), np.sin(angle)]) / widths
            z = self._farthest(part, slope, float(widths.max()))
            if not corners or norm((z - corners[-1])[:2] / widths) > SAME:
                corners.append(z)
        return np.array(corners)

    def _farthest(self, part: ConvexSet, slope: Array, length: float) -> Array:
        """A constraint that is convex by assumption has no conic form, so a projection stands in."""
        if part.is_assumed_convex:
            return Feasibility(part).project(self._anchor[:2] - 30 * length * slope[:2] / norm(slope))
        answer = solve_conic(part, self._anchor, slope, None, length)
        return self._anchor if answer is None or answer.is_infeasible else self._anchor + answer.d

    def _rim(self) -> Array:
        """The boundary, with its long edges cut into pieces."""
        edges = list(pairwise([*self._boundary, self._boundary[0]]))
        lengths = np.array([norm((end - start)[:2] / (self.view[1] - self.view[0])) for start, end in edges])
        pieces = [max(1, ceil(SPOKES * length / lengths.sum())) for length in lengths]
        return np.vstack(
            [np.linspace(*edge, count, endpoint=False) for edge, count in zip(edges, pieces, strict=True)]
        )
