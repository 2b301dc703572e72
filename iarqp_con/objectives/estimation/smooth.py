"""The gradient of a function that has no noise but its rounding, from as few values as will do.

The lengths tell the best steps, so none is searched for. No probe at one point is paid for twice: a
certificate adds one probe on each axis to those of Step 1, and more only where its error misses the target.
"""

from collections.abc import Sequence
from functools import partial
from hashlib import blake2b

import numpy as np

from iarqp_con.arrays import EPS, Array
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.noise import Roughness, glance_at_noise
from iarqp_con.objectives.estimation.probes import Line, Star
from iarqp_con.objectives.estimation.sampling import Node, Sample, Sampler, require_all, sample_lines
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.estimation.slopes import (
    RATIO,
    Slopes,
    careful_slopes,
    forward_slopes,
    interpolated_slope,
    lines_along,
    untilted,
)

SIZE_CHANGE = 100.0  # a noise that was measured holds while |f| changes by less than this factor
BLURRED = 0.03  # differences turn central once a forward one's error is this share of the last step's fall
CHECKED = 4.0  # a forward difference's error, with the probe that checks it, over its error alone


class Smooth:
    def __init__(self, hull: Hull) -> None:
        self._hull = hull
        self.state: dict[str, Array] = {}
        """Empty once the function has shown noise, and before it has shown none."""

    @property
    def noise(self) -> float:
        return float(self.state.get("noise", 0.0))

    def begin(self, noise: float) -> None:
        self.state = {"noise": np.array(noise), "glance": np.zeros(2), "is_central": np.array(False)}

    def note_step(self, scale: Scale, step: Array, fall: float) -> None:
        if self.state and fall == fall:
            blur = 2 * (self.noise * scale.size) ** 0.5 * np.abs(step / scale.lengths).sum()
            self.state["is_central"] = np.array(blur > BLURRED * abs(fall))

    def slopes(
        self, z: Array, value: float, sampler: Sampler, scale: Scale, target: float | None, is_new: bool
    ) -> tuple[Star, Slopes] | float:
        """For a function that turns out noisy, its jumps. ``is_new``: the point or its lengths changed."""
        star, state, x = Star(self._hull, z), self.state, z[: len(scale.lengths)]
        (noise, size), most, jump = state["glance"], scale.roughest(x, value), 0.0
        if not (noise and size / SIZE_CHANGE <= abs(value) <= size * SIZE_CHANGE):
            noise = 0.0
            if target is not None:
                noise, jump = glance_at_noise(star, sampler, Sample(value, 0.0), scale.size, most)
            state["glance"] = np.array([noise, abs(value)])
        if jump or noise > most:
            self.state = {}
            return jump
        noise = max(noise, scale.rounding(x, value))
        if is_new or "keys" not in state:
            state |= {"keys": np.empty(0, np.int64), "values": np.empty(0)}
            state["sized_for"] = np.array([noise, scale.size, scale.twist])
        state["noise"] = np.array(noise)
        sampler, centre = partial(self._remembered, sampler), Sample(value, noise)
        noise, bend, twist = state["sized_for"].tolist()
        rough, step = Roughness(noise, bend), Roughness(noise, twist).central_step
        if target is not None:
            return star, self._bounded(star, sampler, centre, rough, step, target)
        if not state["is_central"]:
            return star, forward_slopes(star, sampler, centre, rough)
        lines, nodes = _probes(star, sampler, step, 2)
        bias = twist * step**2
        along = [interpolated_slope(centre, some) for some in nodes]
        return star, _slopes(star, lines, [Sample(s.entries, s.error + bias) for s in along], nodes)

    def _bounded(
        self, star: Star, sampler: Sampler, centre: Sample, rough: Roughness, central: float, target: float
    ) -> Slopes:
        """The error is the noise in the slope, and twice the change that the last probe made."""
        count = len(star.axes.lengths)
        forward = CHECKED * (centre.error * rough.variation) ** 0.5 * np.linalg.norm(1 / star.axes.lengths)
        rungs = [(max(rough.forward_step, star.finest), 2), (central, 3)]
        for step, number in rungs[bool(self.state["is_central"] or forward > target) :]:
            lines, nodes = _probes(star, sampler, step, number)
            along = []
            for some in nodes:
                slope, before = interpolated_slope(centre, some), interpolated_slope(centre, some[:-1])
                along.append(Sample(slope.entries, slope.error + 2 * abs(slope.entries - before.entries)))
            found = _slopes(star, lines, along, nodes)
            if np.linalg.norm(found.errors * ~(star.sides * found.entries > found.errors)) <= target:
                return found
        targets = np.maximum(target / count**0.5, 0.5 * star.sides * found.entries)
        return careful_slopes(star, sampler, centre, np.full(count, central), targets)

    def _remembered(self, sampler: Sampler, points: Sequence[Array]) -> list[Sample | None]:
        known = dict(zip(self.state["keys"].tolist(), self.state["values"].tolist(), strict=True))
        keys = [key_of(point) for point in points]
        new = {key: point for key, point in zip(keys, points, strict=True) if key not in known}
        found = zip(new, sampler(list(new.values())), strict=True)
        known |= {key: sample.entries for key, sample in found if sample is not None}
        self.state |= {"keys": np.array(list(known), np.int64), "values": np.array(list(known.values()))}
        return [Sample(known[k], max(self.noise, EPS * abs(known[k]))) if k in known else None for k in keys]


def key_of(point: Array) -> int:
    return int.from_bytes(blake2b(point.tobytes(), digest_size=8).digest(), signed=True)


def _probes(star: Star, sampler: Sampler, step: float, number: int) -> tuple[list[Line], list[list[Node]]]:
    """On each line the first of: the step, its mirror image if there is room, and ever shorter steps."""
    lines = lines_along(star, np.full(len(star.axes.lengths), max(step, RATIO ** (number - 2) * star.finest)))
    wanted = []
    for line in lines:
        mirror = [-1.0] if star.point(line, -line.reach) is not None else []
        wanted += [(line, share * line.reach) for share in [1.0, *mirror, 1 / RATIO, 2 / RATIO][:number]]
    nodes = require_all(sample_lines(star, sampler, wanted))
    return lines, [nodes[start : start + number] for start in range(0, len(nodes), number)]


def _slopes(star: Star, lines: list[Line], along: list[Sample], nodes: list[list[Node]]) -> Slopes:
    return untilted(star, lines, along, [some[0][0] for some in nodes])
