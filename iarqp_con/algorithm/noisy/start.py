"""The first probes of a noisy function, which lie as far apart as its first steps will."""

from dataclasses import dataclass
from math import inf, nan

import numpy as np

from iarqp_con.algorithm.state import State
from iarqp_con.arrays import EPS, Array, dense
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.calibration import FIRST_RADIUS, first_lengths
from iarqp_con.objectives.estimation.hull import Hull
from iarqp_con.objectives.estimation.noise import Gauge
from iarqp_con.objectives.estimation.probes import Sampler, Stencil, far_away

SIGNIFICANT = 3.0  # standard deviations
ROUNDED = 1e-12  # noise under this share of a value of f may be the rounding of its terms
WALL, RETREAT = 30.0, 0.2  # a change of so many times the usual one is a wall; the next probe's share of it
WIDENINGS = 8  # of the first probe, for a variable whose start is a mere token of its size
WIDER = 3.0, 1e2  # the growth of a probe that was not felt, on its way to a length of 1
FIRST_TERMS = np.array([1.0, 3e-2, 1e-3, 1e-4])  # the variances of degrees 2 to 5, in squared changes


@dataclass
class Progress:
    """What one step leaves to the next."""

    directions: Array
    """Rows that span the set's affine hull."""
    radii: Array
    """How far the model reaches, in each variable."""
    sizes: Array
    """They limit the radii, and only a real gain enlarges them: or else an idle variable would drift away."""
    variances: Array
    ceiling: float
    level: float
    """The most that may pass for noise, and the |f| that it was set for."""
    first_value: float
    marked_value: float = inf
    idle: int = 0
    """f when it last fell by the noise, and the tries since."""
    tries: int = 0
    is_gaining: bool = True
    is_finished: bool = False


def first_probes(state: State, hull: Hull, noise: float) -> Progress:
    """Two on each axis. The second goes farther if the first was not felt, and less far at a wall."""
    run, z, value, n = state.run, state.at.point.z, state.at.value, hull.n
    lengths, least = (first_lengths(z[:n]), 1.0) if run.x_scale is None else (run.x_scale, 0.0)
    for _ in range(WIDENINGS):
        stencil = Stencil(hull, z, basis := hull.basis(z, lengths), FIRST_RADIUS)
        scales, directions = np.where(hull.widths > 0, basis.scales, 1.0)[:n], dense(basis.moves)[:, :n]
        shares = (directions / scales) ** 2  # of each move, in each variable
        reach, rises = stencil.reach, _changes(state, stencil, [stencil.reach])
        is_felt = ~(np.abs(rises[: stencil.count]) < SIGNIFICANT * noise)
        is_token = (is_felt @ shares < ~is_felt @ shares) & (
            WIDER[1] * scales < np.minimum(least, hull.widths[:n])
        )
        if not is_token.any():
            break
        lengths = np.where(is_token, WIDER[1] * scales, lengths)
    changes = np.where(rises == rises, np.abs(rises), inf)
    usual = max(float(np.median(np.append(changes[changes < inf], abs(value)))), SIGNIFICANT * noise)
    wider = np.clip(np.append(shares @ (least / scales), 1.0)[stencil.lines], *WIDER)
    factors = np.where(changes < SIGNIFICANT * noise, wider, np.where(changes > WALL * usual, RETREAT, 1.0))
    ahead = np.where(factors == 1, np.where(rises < 0, 2.0, -1.0), factors)
    seconds = np.abs(_changes(state, stencil, [share * reach for share in (ahead, -factors, 2.0, 0.5)]))
    factors = np.where(factors > 1, np.fmax(1.0, factors * np.minimum(1.0, usual / seconds) ** 0.5), factors)
    powers = np.log(factors[: stencil.count]) @ shares / np.maximum(shares.sum(axis=0), EPS)
    lengths, size = scales * np.exp(powers), max(float(np.median(np.minimum(changes, usual))), noise)
    noises = noise**2 / 2 * np.array([1.0, max(abs(value), WALL * noise) ** -2])
    return Progress(
        directions,
        FIRST_RADIUS * lengths,
        np.maximum(lengths, least),
        np.append(size**2 * FIRST_TERMS, noises),
        SIGNIFICANT * noise,
        abs(value),
        value + run.auxiliary_cost(z),
    )


def noise_elsewhere(state: State) -> float:
    """At the first of those probes. A kink or a single jump passes for noise only where it lies."""
    oracle, z, hull = state.run.oracle, state.at.point.z, Hull(state.run.feasibility)

    def values(points: Array) -> Array:
        return np.array(oracle.values(points, 0.0))[:, None]

    def measured() -> float:
        stencil = Stencil(hull, z, basis := hull.basis(z, first_lengths(z[: hull.n])), FIRST_RADIUS)
        there = stencil.place(stencil.lines[:1], stencil.reach[:1])[0]
        value = values(there)[0]
        if not oracle.noise > ROUNDED * abs(value[0]):  # terms of this size cancel at the run's point
            return 0.0
        return Gauge(hull, Sampler(values, there[0], value), basis).noise()

    try:
        return far_away(measured) or 0.0
    except EvaluationError:
        return 0.0


def _changes(state: State, stencil: Stencil, choices: list[Array]) -> Array:
    """On each line, at the first of the steps that stays in the set."""
    points, taken = stencil.place(stencil.lines, choices[0])
    for steps in choices[1:]:
        if (lines := np.flatnonzero(np.isnan(taken))).size:
            points[lines], taken[lines] = stencil.place(lines, steps[lines])
    changes, inside = np.full(len(taken), nan), ~np.isnan(taken)
    if (values := far_away(state.run.oracle.values, points[inside], 0.0)) is not None:
        changes[inside] = np.array(values) - state.at.value
    return changes
