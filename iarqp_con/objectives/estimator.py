"""Derivatives that the user did not supply, by differences of the order below, from inside the set.

They are derivatives along the set's affine hull. Nothing can be learnt across it, and those parts are zero.
The best steps follow from the noise and the variation. For a function that has shown no noise but its
rounding, the lengths tell both; for any other they are measured.
"""

from collections.abc import Callable
from functools import partial
from math import inf, nan
from typing import Any, NamedTuple

import numpy as np

from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.calibration import calibrate
from iarqp_con.objectives.estimation.differences import (
    Slopes,
    best_step,
    careful,
    checked,
    curvatures,
    quick,
    unfelt,
    widened,
)
from iarqp_con.objectives.estimation.hull import Basis, Hull
from iarqp_con.objectives.estimation.noise import Gauge
from iarqp_con.objectives.estimation.probes import RETREATS, Sampler, Stencil
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.source import Prober, Source, entries_of, flattened, section
from iarqp_con.tensors import require_memory, transformed

SIZE_CHANGE, USES = 100.0, 25  # a measured noise holds while |f| changes by less than this factor, so often
BLURRED = 0.03  # differences turn central once a forward one's error is this share of the last decrease
CHECKED = 4.0  # a forward difference's error, with the probe that checks it, over its error alone
CLEAR = 1e6  # over the lengths, f changes by at least this many times its noise
OWN_ROUNDING = 1e-9  # noise under this share of the values at its probes may be their rounding
OUTDATED = 30.0  # the change in a length after which a difference is worth taking again
JUMP, LARGEST_JUMP = 4.0, 0.01
"""A jump is this many times what the slope explains. Beyond this share of f it is a cliff, and not noise."""


class Estimate(NamedTuple):
    """A dense derivative, and a bound on the Euclidean norm of its error."""

    entries: Any
    error: float
    spread: Array | None = None
    flat: tuple[int, ...] = ()


def probe_accuracy(accuracy: float, n: int, orders: int) -> float:
    """What to ask of an inexact derivative, for one that is so many orders higher to have this accuracy."""
    return accuracy * (0.003 / n**0.5) ** orders


class Estimator:
    """With a ``target``, differences are careful and the error is a bound. With None they are quick.

    A failure raises ``EvaluationError``.
    """

    def __init__(self, source: Source, geometry: Geometry) -> None:
        self._source, self._hull, self._n = source, Hull(geometry), source.n
        self.scale: Scale | None = None
        self._state: dict[str, Any] = {}
        """For a supplied order, its noise, variation, size and uses; for an estimated one, the best steps."""
        self.smooth: dict[str, Any] = {}
        """Empty once the values have shown noise, and before they have shown none."""

    @property
    def noise(self) -> float:
        """Of the values."""
        if self.smooth:
            return self.smooth["noise"]
        return float(max(self._state.get(key, [0.0])[0] for key in ("roughness0", "jump")))

    @property
    def is_outdated(self) -> bool:
        """Whether the latest differences were sized for lengths far from the present ones."""
        if self.scale is None or (old := self._state.get("lengths")) is None:
            return False
        new = self._lengths(self.scale)
        return old is not new and bool(np.abs(np.log(new / old)).max() > np.log(OUTDATED))

    def _lengths(self, scale: Scale) -> Array:
        """They shrink with f, but probes must still stand out of a noise that does not."""
        if self.smooth or (share := CLEAR * self.noise / scale.size) <= 1:
            return scale.lengths
        return np.minimum(scale.spans, scale.lengths * share**0.5)

    def use_scale(self, scale: Scale) -> None:
        """Rounding that was measured over probes at which f was far larger says nothing of it now."""
        self.scale, state = scale, self._state
        size = state.get("measured_for", scale.size)
        if (share := scale.size / size) < SIZE_CHANGE**-2 and self.noise < OWN_ROUNDING * size:
            state["measured_for"] = scale.size
            for key in ("jump", "roughness0"):
                state.pop(key, None)
            if self.smooth:
                self.smooth |= {"glance": np.zeros(2), "noise": share * self.smooth["noise"]}

    def first_gradient(self, z: Array, value: float) -> tuple[Estimate, Array] | None:
        """With the Hessian's diagonal, from a smooth function whose lengths are not known yet."""
        samples = self._source.counts.samples
        listens = not (self._source.order or samples.is_fitted)
        if isinstance(found := calibrate(self._hull, self._values_near(z, value), listens), float):
            samples.noise = found
        if not isinstance(found, tuple):
            return None
        (slopes, _, noise), diagonal = found
        self.smooth = {"noise": noise, "glance": np.zeros(2), "is_central": False}
        self._state["calibrated"] = slopes.stencil.basis.scales[: self._n]
        return self._assembled(slopes, noise, 1), diagonal

    def gradient(self, z: Array, value: float | None, target: float | None) -> Estimate:
        """From exact values."""
        sampler, is_new = self._values_near(z, value), self._adopt_lengths(z)
        basis = self._hull.basis(z, self._state.get("lengths", self._state.get("calibrated")))
        slopes = self._smooth_slopes(sampler, basis, target, is_new) if self.smooth else None
        if slopes is None:
            floor = 0.0 if self.scale is None else self.scale.rounding(z[: self._n], sampler.centre[0])
            noise, variation = self._roughness(sampler, basis, 0, floor, target is not None)
            slopes = self._slopes(sampler, basis, noise, variation, 1, target)
        else:
            noise = self.smooth["noise"]
        if target is None:
            return self._assembled(slopes, noise, 1)
        # A variable that is pressed against its bound can move one way only. So its slope can take the end
        # of its interval that promises most, and carry no error: a steep wall then spoils no other slope.
        errors, sides = slopes.errors(noise), slopes.stencil.sides
        is_pressed = sides * slopes.entries[:, 0] > errors
        gradient = (slopes.entries[:, 0] - is_pressed * sides * errors) @ basis.duals
        errors[is_pressed], far = 0.0, widened(slopes, sampler, noise, lambda row: row[0])
        flat = unfelt(far, slopes.stencil.z)
        for variable, probe in far.items():
            if probe is not None and probe[1][0] < 0 and variable not in flat:
                gradient[variable] = probe[1][0] / probe[0]
        return Estimate(gradient, norm(errors / basis.lengths), errors @ basis.bearing, flat)

    def estimate(self, z: Array, order: int, base: int, prober: Prober, target: Any, known: Any) -> Estimate:
        """The derivative of this order from that of order ``base``, which is ``known`` at z unless None."""
        if target and (base, order) == (0, 2):
            sampler, basis, noise, variation = self._prepared(z, order, base, prober, target, known)
            found = curvatures(self._hull, sampler, basis, noise, best_step(noise, variation, 3), target)
            if found is not None:
                return Estimate(*found)
        return self._assembled(*self.slopes(z, order, base, prober, target, known), order)

    def slopes(
        self, z: Array, order: int, base: int, prober: Prober, target: float | None, known: Any = None
    ) -> tuple[Slopes, float]:
        """The same, as the slopes of the order below along each move of a basis, with that order's noise."""
        sampler, basis, noise, variation = self._prepared(z, order, base, prober, target, known)
        for level in range(base + 1, order):
            slopes = self._slopes(sampler, basis, noise, variation, level, None if target is None else 0.0)
            if target is None:
                along = partial(self._slopes, noise=noise, variation=variation, level=level, target=None)
            else:  # each probe aims at the steps and the errors of the centre
                aims = 3 * slopes.errors(noise)
                along = partial(careful, self._hull, noise=noise, steps=slopes.steps, targets=aims)
            function = partial(self._nested, sampler.function, along, basis.scales[: self._n], level)
            found = self._assembled(slopes, noise, level)
            sampler, noise = Sampler(function, z, found.entries.ravel(), remembers=False), found.error
        return self._slopes(sampler, basis, noise, variation, order, target), noise

    def _prepared(
        self, z: Array, order: int, base: int, prober: Prober, target: float | None, known: Any
    ) -> tuple[Sampler, Basis, float, float]:
        """The supplied order near z and the moves along which to probe it, with its noise and variation."""
        if order > 1:
            remedy = "Supply it, use iq.from_jax, or lower p and q."
            require_memory(self._n, order, f"The estimate of the derivative of order {order}", remedy)
        self._adopt_lengths(z)
        basis = self._hull.basis(z, self._state.get("lengths", self._state.get("calibrated")))
        function = partial(self._supplied, prober, base)
        centre = _centre(function, z) if known is None else np.ravel(entries_of(known, base))
        sampler = Sampler(function, z, centre, remembers=False)
        return sampler, basis, *self._roughness(sampler, basis, base, prober.error, target is not None)

    def note_step(self, step: Array, change: float) -> None:
        """Of an accepted step, with the change in value."""
        if self.smooth and (scale := self.scale) is not None and change == change:
            blur = 2 * (self.smooth["noise"] * scale.size) ** 0.5 * (np.abs(step) @ (1 / scale.lengths))
            self.smooth["is_central"] = blur > BLURRED * abs(change)

    def note_trial(self, derivatives: Derivatives, step: Array, here: float, there: float) -> None:
        """Learns of jumps in the values, which a simulation makes when its mesh changes.

        Probes rarely straddle one. But steps that fall on it show the same rise, however short they are.
        """
        first, rise = self._state.setdefault("first", here), there - here
        if not 0 < rise < LARGEST_JUMP * max(abs(here), first - here):
            return
        length = norm(step)
        if rise > JUMP * ((norm(derivatives.gradient) + derivatives.error(1)) * length + self.noise):
            last_rise, last_length = self._state.get("rise", (0.0, 0.0))
            self._state["rise"] = np.array([rise, length])
            if length < 0.6 * last_length and 0.8 * last_rise < rise < 1.25 * last_rise:
                self._state, self.smooth = {"first": first, "jump": np.array([rise])}, {}

    def snapshot(self) -> dict[str, Array]:
        return flattened(differences=self._state, smooth=self.smooth)

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._state, self.smooth = section("differences", snapshot), section("smooth", snapshot)

    def _values(self, points: Array) -> Array:
        return np.array(self._source.values(points, 0.0))[:, None]

    def _values_near(self, z: Array, value: float | None) -> Sampler:
        centre = _centre(self._values, z) if value is None else np.array([value])
        return Sampler(self._values, z, centre, remembers=self._source.order > 0)

    def _adopt_lengths(self, z: Array) -> bool:
        """At one point the lengths stay unless they are outdated, so that its probes can be used again."""
        state, is_outdated = self._state, self.is_outdated
        if is_outdated:
            state.pop("steps1", None)
        is_new = is_outdated or "at" not in state or z.tobytes() != state["at"].tobytes()
        if is_new and self.scale is not None:
            state["at"], state["lengths"] = z, self._lengths(self.scale)
        return is_new

    def _smooth_slopes(self, sampler: Sampler, basis: Basis, target: Any, is_new: bool) -> Slopes | None:
        """A certificate adds one probe on each line to those of Step 1, and more only if it must."""
        hull, z, state, scale, value = (
            self._hull,
            sampler.z,
            self.smooth,
            self.scale,
            float(sampler.centre[0]),
        )
        if scale is None:
            return None
        noise, size = state["glance"]
        if not size / SIZE_CHANGE <= abs(value) <= size * SIZE_CHANGE:
            state["glance"], noise = np.array([0.0, abs(value)]), 0.0
        if target is not None:
            most, jump = scale.roughest(z[: self._n], value), 0.0
            if not noise:
                noise, jump = Gauge(hull, sampler, basis).glance(scale.size, most)
                state["glance"], self._state["measured_for"] = np.array([noise, abs(value)]), scale.size
            if jump or noise > most:
                self._state["jump"], self.smooth = np.array([jump]), {}
                return None
        state["noise"] = noise = max(noise, scale.rounding(z[: self._n], value))
        if is_new or "sized_for" not in state:
            state["sized_for"] = noise, scale.size, scale.twist
        sized_for, order = state["sized_for"], 2 if state["is_central"] else 1
        if target is None:
            stencil = Stencil(hull, z, basis, best_step(sized_for[0], sized_for[order], order))
            return quick(stencil, sampler, order, sized_for[order])
        is_blurred = CHECKED * (noise * sized_for[1]) ** 0.5 * norm(1 / basis.lengths) > target
        for order in (2,) if state["is_central"] or is_blurred else (1, 2):
            step = best_step(sized_for[0], sized_for[order], order)
            found = checked(Stencil(hull, z, basis, step), sampler, order)
            errors, pressure = found.errors(noise), found.stencil.sides * found.entries[:, 0]
            if norm(errors * (pressure <= errors) / basis.lengths) <= target:
                return found
        targets = np.maximum(target / len(errors) ** 0.5 * basis.lengths, 0.5 * pressure)
        return careful(hull, sampler, basis, noise, step, targets)

    def _roughness(
        self, sampler: Sampler, basis: Basis, order: int, floor: float, again: bool
    ) -> tuple[float, float]:
        """The noise and the variation of a supplied order. Old ones are kept while they hold."""
        size, key = norm(sampler.centre), f"roughness{order}"
        floor = max(floor, self._state.get("jump", [0.0])[0], EPS * size)
        if not basis.moves.shape[0]:
            return floor, 1.0
        noise, variation, old_size, uses = self._state.get(key, (0.0, 0.0, size, inf))
        if again or uses >= USES or not old_size / SIZE_CHANGE <= size <= old_size * SIZE_CHANGE:
            gauge = Gauge(self._hull, sampler, basis)
            noise = max(gauge.noise(), floor)
            variation, old_size, uses = gauge.variation(noise), size, 0
        self._state[key] = np.array([noise, variation, old_size, uses + 1])
        return float(noise), float(variation) or 1.0

    def _slopes(
        self, sampler: Sampler, basis: Basis, noise: float, variation: float, level: int, target: Any
    ) -> Slopes:
        forward = best_step(noise, variation, 1)
        if target is None:
            return quick(Stencil(self._hull, sampler.z, basis, forward), sampler, 1, variation)
        first = (
            forward * best_step(noise, variation, 2)
        ) ** 0.5 / 4  # from wider, ripples pass for the trend
        steps, targets = self._state.get(f"steps{level}", first), target * basis.lengths
        slopes = careful(self._hull, sampler, basis, noise, steps, targets / max(len(targets), 1) ** 0.5)
        self._state[f"steps{level}"] = slopes.steps
        return slopes

    def _supplied(self, prober: Prober, order: int, points: Array) -> Array:
        if order == 0:
            return np.array(self._source.values(points, prober.error))[:, None]
        rows = np.full((len(points), self._n**order), nan)
        for row, z in zip(rows, points, strict=True):
            self._source.counts.check_time()
            try:
                row[:] = entries_of(prober.evaluate(z, order), order).ravel()
            except EvaluationError:
                continue
        return rows

    def _nested(
        self, below: Callable[[Array], Array], along: Any, lengths: Array, level: int, points: Array
    ) -> Array:
        """An estimated order, as the function that the next is differenced from."""
        rows = np.full((len(points), self._n**level), nan)
        for row, z, centre in zip(rows, points, below(points), strict=True):
            try:
                if centre[0] == centre[0]:
                    slopes = along(Sampler(below, z, centre, remembers=False), self._hull.basis(z, lengths))
                    row[:] = self._assembled(slopes, 0.0, level).entries.ravel()
            except EvaluationError:
                continue
        return rows

    def _assembled(self, slopes: Slopes, noise: float, order: int) -> Estimate:
        """The symmetric derivative with these slopes."""
        n, basis, errors = self._n, slopes.stencil.basis, slopes.errors(noise)
        if order == 1:
            return Estimate(
                slopes.entries[:, 0] @ basis.duals, norm(errors / basis.lengths), errors @ basis.bearing
            )
        entries = (basis.duals.T @ slopes.entries).reshape((n,) * order)
        if 0 < len(errors) < n:
            entries = transformed(transformed(entries, basis.moves[:, :n]), basis.duals.T)
        mean = sum(np.moveaxis(entries, 0, place) for place in range(order)) / order
        return Estimate(np.ascontiguousarray(mean), norm(errors / basis.lengths))


def _centre(function: Callable[[Array], Array], z: Array) -> Array:
    """A failure may be random, so it is tried again."""
    for _ in RETREATS:
        if not np.isnan((centre := function(z[None])[0])[0]):
            return centre
    raise EvaluationError("The objective has no value here.")
