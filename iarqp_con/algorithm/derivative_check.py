"""Sets the values against the gradient: to catch a wrong one, a kink, or one in single precision.

Steps cost nothing to watch. A few more values are spent only when they raise a suspicion, and before a
success in directions that no step has tested.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import dataclass, replace
from itertools import pairwise
from math import inf, isfinite, nan

import numpy as np

from iarqp_con.algorithm.constants import (
    ALIKE,
    BLUR,
    CLEAR,
    CLOSE,
    KINK_REACH,
    LOCAL,
    LONGEST,
    MINOR,
    RATIO,
    RUNGS,
    SHORTEST,
    SILENT_REACH,
    STEADY,
    SUSPICIONS,
)
from iarqp_con.algorithm.iterate import RETREAT, SEARCH, Iterate, Position, Trial, error_of
from iarqp_con.algorithm.run import Run, Strategy
from iarqp_con.arrays import Array, Matrix, is_explicit, norm
from iarqp_con.derivatives import Curvature, Derivatives


@dataclass(frozen=True)
class _Probe:
    """The slope from the iterate to z, as the values have it and as the gradient does."""

    z: Array
    value: float
    length: float
    found: float
    claimed: float
    blur: float

    @property
    def error(self) -> float:
        return self.found - self.claimed


@dataclass
class DerivativeCheck(Strategy):
    suspect: Array | None = None
    suspect_rate: float = 0.0
    suspicions: int = 0
    """A displacement along which values and gradient disagreed, by how much, and how many have in a row."""
    cleared: Array | None = None
    """Variables with a zero entry in the gradient that a step has moved with no surprise."""

    @staticmethod
    def applies(run: Run) -> bool:
        return bool(run.oracle.order) and not run.is_random

    def tell(self, trial: Trial) -> None:
        """Compares the change in value with what the derivatives at the step's ends allow."""
        iterate, step, run = trial.iterate, trial.step, trial.iterate.run
        if not (isfinite(trial.decrease) and step.length) or step.scaled.solver in (RETREAT, SEARCH):
            return
        if len(silent := run.oracle.counts.silent) and trial.error <= BLUR * iterate.allowance:
            has_moved = abs(step.s) >= SILENT_REACH * np.maximum(abs(iterate.point.z), 1.0)
            self.cleared = np.union1d(
                silent[has_moved[silent]], silent[:0] if self.cleared is None else self.cleared
            )
        error, weight = _oddness(trial) if trial.error > CLOSE * step.decrement else (trial.error, 0)
        if error <= CLEAR * iterate.allowance:
            return
        if weight and error > 10 * min(run.tolerance, MINOR * iterate.here.phi) * step.length:
            self.suspect, self.suspect_rate = -step.s if trial.accepted else step.s, error / step.length
            self.suspicions += weight
        elif trial.accepted:
            self.suspect, self.suspicions = None, 0

    def settle_if_due(self, iterate: Iterate, iteration: int) -> str:
        if self.suspicions < SUSPICIONS:
            return ""
        self.suspicions = -iteration  # after a false alarm, wait as long again
        return self.settle(iterate, is_final=False)

    def settle(self, iterate: Iterate, is_final: bool = True) -> str:
        """Says how the values contradict the gradient along the suspect step, or nothing if they do not.

        A kink is no reason to end a run early.
        """
        d, self.suspect, taylor, run = self.suspect, None, iterate.taylor, iterate.run
        if d is None:
            return ""
        rate = max(abs(float(taylor.slope @ d)) / norm(d), 10 * run.tolerance)
        rate, probes = min(rate, self.suspect_rate), list[_Probe]()
        share = min(LONGEST, max(SHORTEST, CLEAR * iterate.allowance / (rate * norm(d))))
        for factor in (1, 4, 16):
            probe = _probe(iterate, taylor.slope, share * factor * d)
            if probe is None or not _is_steady(probes := [*probes, probe], STEADY * rate):
                return ""
        if _is_gradient_wrong(iterate, probes):
            return _accusation("Along a step that was tried", probes[-1])
        return _kink(probes[0]) if is_final and _is_kink(iterate, taylor.slope, probes) else ""


def last_look(
    iterate: Iterate, derivatives: Derivatives, largest_value: float, cleared: Array | None, at: Position
) -> str:
    """Why a success may not be claimed, or nothing. The lowest value met is offered."""
    oracle, convex_set = iterate.run.oracle, iterate.point.set
    silent, slope = oracle.counts.silent, iterate.taylor.pad(derivatives.gradient)
    silent = silent if cleared is None else np.setdiff1d(silent, cleared)
    silent, probes = silent[(convex_set.lower < convex_set.upper)[silent]], list[_Probe]()
    if len(silent):
        if iterate.run.is_random:
            iterate = copy(iterate)
            iterate.value = oracle.value(iterate.point.z)
        is_exact = is_explicit(derivatives.hessian) and not derivatives.error(2)
        hessian, short = derivatives.hessian if is_exact else None, LOCAL * largest_value or inf

        def ladder(variables: Array) -> list[_Probe]:
            d = _move(iterate, variables, SILENT_REACH)
            return _ladder(iterate, slope, d, derivatives.error(1), hessian, short)

        if (probes := ladder(silent)) and _is_gradient_wrong(iterate, probes):
            return _silent_entry(ladder, silent, probes)
    elif not (iterate.run.is_random or oracle.counts.njev) and derivatives.error(1):
        # Differences along the axes are blind to a kink that is even, or that lies between them.
        for d in _moves_off_the_axes(iterate, slope):
            floor = STEADY * abs(slope) @ abs(d) / (norm(d) or 1.0) + derivatives.error(1)
            if probes := _ladder(iterate, slope, d, max(floor, iterate.run.tolerance)):
                break
    if not (probes and _is_kink(iterate, slope, probes)):
        return ""
    if probes[-1].found < 0:
        at.offer(probes[-1].z, probes[-1].value + _cost(iterate, probes[-1].z))
    return _kink(probes[0])


def with_precision(iterate: Iterate, derivatives: Derivatives) -> Derivatives:
    """With the error of a gradient that comes in single precision.

    It may have been rounded at the end, or computed from a rounded x. In the second case it is deaf to a move
    far under that rounding, and errs by as much as a move of that size changes it.
    """
    run, point, gradient = iterate.run, iterate.point, derivatives.gradient
    precision, n = run.oracle.counts.precision, len(gradient)
    if not precision:
        return derivatives
    pressed = np.where(gradient > 0, point.z[:n] == point.set.lower[:n], point.z[:n] == point.set.upper[:n])
    errors, loose = precision * abs(gradient), np.flatnonzero(~pressed & (point.z[:n] != 0))

    def change(share: float) -> Array:
        moved = run.feasibility.admit(point.z + _move(iterate, loose, share, abs(point.z)))
        found = None if moved is None else run.oracle.derivatives(moved.z, 1)
        return 0 * gradient if found is None else abs(found.gradient - gradient)

    if len(loose) and (is_deaf := change(precision / 1024) == 0).any():
        errors = errors + is_deaf * change(16 * precision) / 8
    # A variable that is pressed against its bound stays there, whatever the last digits of its slope.
    error = derivatives.error(1) + norm(errors[~pressed | (errors >= abs(gradient))])
    return replace(derivatives, errors=(error, *derivatives.errors[1:]))


def _cost(iterate: Iterate, z: Array) -> float:
    return iterate.run.auxiliary_cost(z) - iterate.cost


def _probe(iterate: Iterate, slope: Array, d: Array) -> _Probe | None:
    point, n = iterate.run.feasibility.admit(iterate.point.z + d), iterate.taylor.n
    if point is None or not (length := norm((s := point.z - iterate.point.z)[:n])):
        return None
    value, cost = iterate.run.oracle.value(point.z), _cost(iterate, point.z)
    found = nan if value == iterate.value else (value - iterate.value + cost) / length  # it may be quantised
    claimed = (float(slope[:n] @ s[:n]) + cost) / length
    return _Probe(point.z, value, length, found, claimed, BLUR * iterate.allowance / length)


def _is_steady(probes: list[_Probe], floor: float) -> bool:
    """A wrong gradient or a kink errs alike over every short distance. Curvature and noise do not."""
    first = probes[0].error
    return all(
        abs(p.error) > max(floor, p.blur) and abs(p.error - first) < STEADY * abs(first) for p in probes
    )


def _is_kink(iterate: Iterate, slope: Array, probes: list[_Probe]) -> bool:
    """Whether a steady error settles as the probes shorten, and lasts as they lengthen.

    That of x log x near 0 drifts by equal steps. That of a fine staircase is gone beyond its first tread.
    """
    near, far = (abs(one.error - other.error) for one, other in pairwise(probes))
    if not near <= 0.5 * far + probes[0].blur / BLUR:
        return False
    d = (probes[-1].z - iterate.point.z) * (LONGEST * iterate.point.scale / probes[-1].length)
    longer = (_probe(iterate, slope, share * d) for share in (0.25, 1.0))
    return not all(probe is not None and abs(probe.error) < 0.5 * abs(probes[0].error) for probe in longer)


def _is_gradient_wrong(iterate: Iterate, probes: list[_Probe]) -> bool:
    """Between two probes, the values must have a slope like those that the gradient has there."""
    n, gradients = iterate.taylor.n, [iterate.run.oracle.derivatives(probe.z, 1) for probe in probes]
    for (near, one), (far, other) in pairwise(zip(probes, gradients, strict=True)):
        s = (far.z - near.z)[:n]
        if one is None or other is None or not s.any():
            return False
        first, second = float(one.gradient @ s), float(other.gradient @ s)
        miss = abs(far.value - near.value - (first + second) / 2)
        if not miss > abs(second - first) + (0.5 * abs(far.error) + one.error(1)) * norm(s):
            return False
    return True


def _ladder(
    iterate: Iterate, slope: Array, d: Array, floor: float, hessian: Matrix | None = None, short: float = inf
) -> list[_Probe]:
    """Three probes along d with a steady error, the shortest first; or none, once the error fades.

    An exact Hessian that accounts for a probe's error spares the next, which would only see that error fade.
    A probe that changes the value by more than ``short`` clears nothing: its curvature would drown a slope.
    """
    probes: list[_Probe] = []
    faded = -inf
    for rung in range(RUNGS):
        probe = _probe(iterate, slope, d / RATIO**rung)
        if probe is None or not abs(probe.error) > max(floor, probe.blur, faded):
            break
        is_short = abs(probe.value - iterate.value) <= short
        faded = (1 + STEADY) * abs(probe.error) / RATIO if is_short else -inf
        if is_short and hessian is not None:
            s = (probe.z - iterate.point.z)[: iterate.taylor.n]
            curvature = 0.5 * float(s @ (hessian @ s)) / probe.length
            if abs(probe.error - curvature) <= max(floor, probe.blur, STEADY / RATIO * abs(curvature)):
                break
        if len(probes := [probe, *probes[:2]]) == 3 and _is_steady(probes, floor):
            return probes
    return []


def _move(iterate: Iterate, variables: Array, reach: float, sizes: Array | None = None) -> Array:
    """An irregular move of these variables, away from their nearer bounds, that ends in the set."""
    z, convex_set = iterate.point.z, iterate.point.set
    sizes = (
        np.minimum(np.maximum(abs(z), 1.0), convex_set.upper - convex_set.lower) if sizes is None else sizes
    )
    shares, d = np.random.default_rng(0).uniform(0.5, 1.0, len(z)), np.zeros(len(z))
    d[variables] = (np.where(convex_set.upper - z < z - convex_set.lower, -reach, reach) * shares * sizes)[
        variables
    ]
    end = iterate.run.feasibility.admit(z + d)
    return 0 * d if end is None else end.z - z


def _moves_off_the_axes(iterate: Iterate, slope: Array) -> Iterator[Array]:
    """Into the set; and along the active bounds, where their slopes would drown a kink in the rest."""
    point, n = iterate.point, iterate.taylor.n
    visible = RATIO**2 * BLUR * iterate.allowance / (iterate.run.tolerance * point.scale)
    reach, (free,) = min(max(KINK_REACH, visible), LONGEST), (point.sides()[0][:n] == 0).nonzero()
    d = _move(iterate, np.arange(n), reach)
    if not point.set.is_box and (length := norm(inward := iterate.run.feasibility.interior() - point.z)):
        d = 0.5 * (d + inward * min(1.0, reach * point.scale / length))
    yield d
    if len(free) and STEADY * abs(slope) @ abs(d) > iterate.run.tolerance * norm(d):
        yield _move(iterate, free, reach)


def _silent_entry(ladder: Callable[[Array], list[_Probe]], silent: Array, probes: list[_Probe]) -> str:
    """Halves the suspects until one is left."""
    while len(silent) > 1:
        ladders = ((half, ladder(half)) for half in np.array_split(silent, 2))
        if (found := next((pair for pair in ladders if pair[1]), None)) is None:
            break
        silent, probes = found
    which = f"Entry {silent[0]} has" if len(silent) == 1 else f"Entries {silent[:10].tolist()} have"
    return _accusation(f"{which} been exactly zero at every point. In that direction", probes[0])


def _accusation(where: str, probe: _Probe) -> str:
    return (
        f"The values contradict the gradient. {where}, the values have slope {probe.found:.3g} and the "
        f"gradient {probe.claimed:.3g}. iq.check_derivatives finds the wrong entries."
    )


def _kink(probe: _Probe) -> str:
    return (
        f"The objective has a kink here, so no order is proved: in one direction the values have slope "
        f"{probe.found:.3g}, and the gradient {probe.claimed:.3g}. Smooth it, or write it with a new "
        "variable and constraints."
    )


def _oddness(trial: Trial) -> tuple[float, int]:
    """The error in the value, and how many suspicions it is worth."""
    step, old, new, last = trial.step, trial.iterate.derivatives, trial.derivatives, trial.rejected
    if new is None or not trial.accepted:  # an error of first order shrinks only as fast as the step
        if last is None or not step.length < ALIKE * last.step_norm:
            return trial.error, 0
        before = error_of(last) / last.step_norm
        return trial.error, int(ALIKE * before < trial.error / step.length < before / ALIKE)
    s = step.s[: len(new.gradient)]  # the trapezoid rule errs by a twelfth of the change in curvature
    curvature = float((new.gradient - old.gradient) @ s)
    error = abs(trial.decrease + float(trial.iterate.taylor.slope @ step.s) + 0.5 * curvature)
    expected, is_cheap = 0.2 * abs(curvature), trial.iterate.run.feasibility.is_small
    if old.kind is new.kind is Curvature.SUPPLIED and is_cheap:
        first, second = float(s @ (old.hessian @ s)), float(s @ (new.hessian @ s))
        expected = min(abs(first - curvature) + abs(second - curvature), 0.1 * expected + abs(second - first))
    return error, (error > expected) + (error > max(10 * expected, 0.5 * abs(trial.decrease)))
