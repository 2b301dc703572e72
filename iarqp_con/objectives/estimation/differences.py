"""Derivatives that the user did not supply, by differences of the order below, from inside the set.

They are derivatives along the set's affine hull. Nothing can be learnt across it, and those parts are zero.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import inf, isnan
from typing import Any, cast

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.calibration import STEP, calibrate
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.noise import Roughness, measure_roughness
from iarqp_con.objectives.estimation.probes import Star
from iarqp_con.objectives.estimation.sampling import RETREATS, Prober, Sample, Sampler, entries_of
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.estimation.slopes import Slopes, careful_slopes, forward_slopes
from iarqp_con.objectives.estimation.smooth import SIZE_CHANGE, Smooth
from iarqp_con.tensors import require_memory, transformed

OUTDATED = 30.0  # the change in a length after which a difference is worth taking again
JUMP, LARGEST_JUMP = 4.0, 0.01
"""A jump is this many times what the slope explains. Beyond this share of f it is a cliff, and not noise."""
USES = 25
"""Forward differences measure the noise again after this many, or when the function's size has changed."""

Values = Callable[[Sequence[Array], float], list[float]]


def probe_accuracy(accuracy: float, n: int, orders: int) -> float:
    """What to ask of an inexact derivative, for one that is so many orders higher to have this accuracy."""
    return accuracy * (0.003 / n**0.5) ** orders


class Differences:
    """Estimates any order from the highest one below it that is supplied."""

    def __init__(self, values: Values, check_time: Callable[[], None], geometry: Geometry) -> None:
        self._values, self._check_time, self._n = values, check_time, geometry.set.n
        self._hull, self._scale = Hull(geometry), cast(Scale | None, None)
        self.smooth = Smooth(self._hull)
        self.state: dict[str, Array] = {}
        """For a supplied order, its noise, variation, size and uses; for an estimated one, the best steps."""

    @property
    def value_noise(self) -> float:
        return max(
            self.smooth.noise, *(float(self.state.get(key, [0.0])[0]) for key in ("roughness0", "jump"))
        )

    def use_scale(self, scale: Scale) -> None:
        self._scale = scale

    @property
    def are_outdated(self) -> bool:
        """Whether the latest differences were sized for lengths far from the present ones."""
        if self._scale is None or "lengths" not in self.state:
            return False
        ratios = self._scale.lengths / self.state["lengths"]
        return bool(ratios.max() > OUTDATED or ratios.min() < 1 / OUTDATED)

    def first_gradient(self, z: Array, prober: Prober, value: float) -> tuple[Sample, Array] | None:
        """With the Hessian's diagonal, from a smooth function whose lengths are not known yet."""
        sampler, centre = partial(self._supplied, prober, 0, 0.0), _as_sample(value, 0, 0.0)
        if (
            not len(self._hull.axes(z).lengths)
            or (found := calibrate(self._hull, z, sampler, centre)) is None
        ):
            return None
        self.smooth.begin(found.noise)
        self.state["calibrated"] = self._hull.scales(z)[: self._n]
        return self._assemble(found.star, found.slopes, 1, is_final=False), found.diagonal

    def watch(self, derivatives: Derivatives, step: Array, here: float, there: float) -> None:
        """Learns of jumps in the values, which a simulation makes when its mesh changes.

        Probes rarely straddle one. But steps that fall on it show the same rise, however short they are.
        """
        length, rise = norm(step), there - here
        first = float(self.state.setdefault("first", np.array(here)))
        smooth = (norm(derivatives.gradient) + derivatives.error(1)) * length + self.value_noise
        if not JUMP * smooth < rise < LARGEST_JUMP * max(abs(here), first - here):
            return
        last_rise, last_length = self.state.get("rise", (0.0, 0.0))
        self.state["rise"] = np.array([rise, length])
        if length < 0.6 * last_length and 0.8 * last_rise < rise < 1.25 * last_rise:
            self.state, self.smooth.state = {"first": self.state["first"], "jump": np.array([rise])}, {}

    def estimate(
        self, z: Array, order: int, base: int, prober: Prober, target: float | None, known: Any = None
    ) -> Sample:
        """The derivative of this order, from that of order ``base``. A failure raises ``EvaluationError``.

        With a ``target``, the differences are careful and the error is a bound. With None they are cheap, and
        the error is rough. ``known`` is the derivative of order ``base`` at z, if it is at hand.
        """
        star, slopes = self.slopes(z, order, base, prober, target, known)
        found = self._assemble(star, slopes, order, is_final=target is not None)
        if order == 1 and target is None and not self.smooth.state:
            self._age_roughness(norm(found.entries))
        return found

    def slopes(
        self, z: Array, order: int, base: int, prober: Prober, target: float | None, known: Any = None
    ) -> tuple[Star, Slopes]:
        """The same, as the slopes of the order below along each axis of the hull."""
        if order > 1:
            remedy = "Supply it, use iq.from_jax, or lower p and q."
            require_memory(self._n, order, f"The estimate of the derivative of order {order}", remedy)
        is_new = self._adopt_lengths(z)
        if order == 1 and self.smooth.state and self._scale is not None:
            sampler: Sampler = partial(self._supplied, prober, 0, 0.0)
            value = _centre(sampler, z).entries if known is None else known
            if isinstance(found := self.smooth.slopes(z, value, sampler, self._scale, target, is_new), tuple):
                return found
            self.state["jump"] = np.array([found])
        star, sampler, centre, rough = self.survey(z, base, prober, known, again=target is not None)
        for level in range(base + 1, order):
            slopes = self._slopes(star, sampler, centre, rough, level, None if target is None else 0.0)
            sampler = partial(self._nested, sampler, rough, level, None if target is None else slopes)
            centre = self._assemble(star, slopes, level, is_final=False)
            rough = Roughness(centre.error, rough.variation)
        return star, self._slopes(star, sampler, centre, rough, order, target)

    def survey(
        self, z: Array, order: int, prober: Prober, known: Any, again: bool
    ) -> tuple[Star, Sampler, Sample, Roughness]:
        """What differences of a supplied order start from. An old roughness is kept while it holds."""
        floor = max(prober.error, self.state["jump"][0] if "jump" in self.state else 0.0)
        star, sampler = Star(self._hull, z), partial(self._supplied, prober, order, floor)
        centre = _centre(sampler, z) if known is None else _as_sample(known, order, floor)
        size = float(np.linalg.norm(centre.entries))
        noise, variation, old_size, uses = self.state.get(f"roughness{order}", (0.0, 0.0, size, inf))
        if again or uses >= USES or not old_size / SIZE_CHANGE <= size <= old_size * SIZE_CHANGE:
            measured = measure_roughness(star, sampler, centre)
            noise, variation, old_size, uses = measured.noise, measured.variation, size, 0
        self.state[f"roughness{order}"] = np.array([noise, variation, old_size, uses + 1])
        roughness = Roughness(float(noise), float(variation))
        sampler = partial(self._supplied, prober, order, roughness.noise)
        return star, sampler, Sample(centre.entries, roughness.noise), roughness

    def _adopt_lengths(self, z: Array) -> bool:
        """At one point the lengths stay unless they are outdated, so that its probes can be used again."""
        if self._scale is None:
            self._hull.lengths = self.state.get("calibrated")
            return False
        is_new = self.are_outdated or not np.array_equal(z, self.state.get("at", ()))
        if self.are_outdated:
            self.state.pop("steps1", None)
        if is_new:
            self.state |= {"at": z, "lengths": self._scale.lengths}
        self._hull.lengths = self.state["lengths"]
        return is_new

    def _age_roughness(self, slope: float) -> None:
        """What was measured on a far steeper slope says little about the values here."""
        steepest = max(slope, float(self.state.get("steepest", 0.0)))
        if slope < steepest / SIZE_CHANGE:
            steepest = slope
            self.state["roughness0"] = np.append(self.state["roughness0"][:-1], inf)
        self.state["steepest"] = np.array(steepest)

    def _slopes(
        self, star: Star, sampler: Sampler, centre: Sample, rough: Roughness, level: int, target: float | None
    ) -> Slopes:
        if target is None:
            return forward_slopes(star, sampler, centre, rough)
        count = len(star.axes.lengths)
        steps = self.state.get(
            f"steps{level}", np.full(count, STEP if self.smooth.state else rough.careful_step)
        )
        slopes = careful_slopes(star, sampler, centre, steps, np.full(count, target / max(count, 1) ** 0.5))
        self.state[f"steps{level}"] = slopes.steps
        return slopes

    def _supplied(
        self, prober: Prober, order: int, noise: float, points: Sequence[Array]
    ) -> list[Sample | None]:
        if order == 0:
            return [
                None if isnan(value) else _as_sample(value, 0, noise)
                for value in self._values(points, prober.error)
            ]
        samples: list[Sample | None] = []
        for z in points:
            self._check_time()
            try:
                samples.append(_as_sample(prober.evaluate(z, order), order, noise))
            except EvaluationError:
                samples.append(None)
        return samples

    def _nested(
        self, sampler: Sampler, rough: Roughness, level: int, aim: Slopes | None, points: Sequence[Array]
    ) -> list[Sample | None]:
        """An estimated order as a sampler for the next, which aims at the steps and errors of the centre."""
        samples: list[Sample | None] = []
        for z, centre in zip(points, sampler(points), strict=True):
            star = Star(self._hull, z)
            try:
                if centre is None:
                    raise EvaluationError
                if aim is None:
                    slopes = forward_slopes(star, sampler, centre, rough)
                else:
                    slopes = careful_slopes(star, sampler, centre, aim.steps, 3 * aim.errors)
                samples.append(self._assemble(star, slopes, level, is_final=False))
            except EvaluationError:
                samples.append(None)
        return samples

    def _assemble(self, star: Star, slopes: Slopes, order: int, is_final: bool) -> Sample:
        """The symmetric derivative with these slopes along the axes."""
        n = self._n
        if not len(slopes.errors):
            return Sample(np.zeros((n,) * order), 0.0)
        axes = star.axes.rows[:, :n] if star.axes.rows.shape[1] > n else star.axes.rows
        if order == 1:
            gradient, errors = (
                self._worst_on_bounds(star, slopes) if is_final else (slopes.entries, slopes.errors)
            )
            return Sample(gradient @ axes, norm(errors), (errors @ star.axes.bearing)[:n])
        entries = (axes.T @ slopes.entries.reshape(axes.shape[0], -1)).reshape((n,) * order)
        if axes.shape[0] < n:
            entries = transformed(transformed(entries, axes), axes.T)
        mean = sum(np.moveaxis(entries, 0, place) for place in range(order)) / order
        return Sample(np.ascontiguousarray(mean), norm(slopes.errors))

    def _worst_on_bounds(self, star: Star, slopes: Slopes) -> tuple[Array, Array]:
        """A variable that is pressed against its bound can move one way only.

        So its slope can take the end of its interval that promises most, and carry no error. Every bound on φ
        stays valid, and a steep wall does not spoil the accuracy of the other slopes.
        """
        sides = star.sides
        is_pressed = sides * slopes.entries > slopes.errors
        return slopes.entries - is_pressed * sides * slopes.errors, np.where(is_pressed, 0.0, slopes.errors)


def _centre(sampler: Sampler, z: Array) -> Sample:
    """A failure may be random, so it is tried again."""
    if (centre := next(filter(None, (sampler([z])[0] for _ in range(len(RETREATS) + 1))), None)) is None:
        raise EvaluationError("The objective has no value here.")
    return centre


def _as_sample(derivative: Any, order: int, noise: float) -> Sample:
    if isinstance(derivative, float):
        return Sample(derivative, max(noise, EPS * abs(derivative)))
    entries = entries_of(derivative, order)
    return Sample(entries, max(noise, EPS * float(np.linalg.norm(entries))))
