"""Searches, by values, the directions in which the model cannot tell how far f falls.

A line fitted over Unix times has such a valley. Its curvature is lost in the rounding of the Hessian's
entries, or in the error of measuring them, so the Newton decrement says nothing of it. Nor does it of a
variable that starts orders of magnitude too low, or on a plateau.
"""

from collections.abc import Iterator
from itertools import chain

import numpy as np

from iarqp_con.algorithm.constants import DISTINCT, FELT, FEW, SLIGHT, SPANNED, TOKEN, WEAK
from iarqp_con.algorithm.iterate import SEARCH, Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.searches import Line, across_plateau, along_line, in_span
from iarqp_con.algorithm.spectrum import Spectrum, is_learnt
from iarqp_con.arrays import Array, any_of, dense, largest
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.estimation.probes import far_away
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.geometry.point import Point

TRUSTED = (Curvature.SUPPLIED, Curvature.SAMPLED)  # their diagonal is no artefact of too short a probe


def shortcut(iterate: Iterate, least: float, sigma: float) -> Proposal | None:
    """The oracle's own step beyond the model's reach, if it has one that gains more than ``least``."""
    run = iterate.run
    found = run.oracle.shortcut(iterate.point.z) if run.constants.is_adaptive else None
    return None if found is None else _step(iterate, run.feasibility.point(found[0]), found[1], least, sigma)


def search_valleys(
    iterate: Iterate, scale: Scale, threshold: float, sigma: float, has_misled: bool
) -> Proposal | None:
    """A step that the values have shown to gain more than the threshold.

    A learnt Hessian that ``has_misled``, with a promise that no step has kept, is doubted in every direction.
    """
    felt = _felt(iterate, scale)
    flat, is_searched = flat_variables(iterate), np.zeros(iterate.taylor.n, bool)
    if iterate.run.oracle.order:  # a zero is then likely right
        flat = flat[iterate.point.z[flat] != 0]
    for variables in flat[:, None] if len(flat) <= FEW else [flat]:
        samples = sorted(across_plateau(iterate, variables, felt))
        if samples and (step := _step(iterate, samples[0].point, samples[0].value, felt, sigma)):
            return step
        is_searched[variables] = not (samples and samples[-1].rise > felt)
    for line in _faint_axes(iterate, scale, threshold, is_searched):
        found = along_line(iterate, *line, felt) if _is_repeatable(iterate, scale, *line) else None
        if found is not None and (step := _step(iterate, found.point, found.value, threshold, sigma)):
            return step
    return along_valley(iterate, scale, threshold, sigma, has_misled and is_learnt(iterate))


def along_valley(
    iterate: Iterate, scale: Scale, least: float, sigma: float, is_doubted: bool = False
) -> Proposal | None:
    """A step across the axes that the values have shown to gain more than ``least``."""
    if (spectrum := Spectrum.of(iterate, scale, is_doubted)) is None:
        return None
    for lines in chain(_valleys(spectrum, scale, least, is_doubted), _off_the_face(spectrum, least)):
        found = in_span(iterate, lines, _felt(iterate, scale))
        if found is not None and (step := _step(iterate, found.point, found.value, least, sigma)):
            return step
    return None


def _felt(iterate: Iterate, scale: Scale) -> float:
    return max(FELT * scale.level(iterate.total), iterate.allowance / FELT) or FELT * scale.size


def to_zero(iterate: Iterate, variables: Array, sigma: float) -> Proposal | None:
    """The step that sets these variables to zero, if it gains. No model's step gets there exactly."""
    found = _without(iterate, variables)
    return None if found is None else _step(iterate, *found, 0.0, sigma)


def beneath_rounding(iterate: Iterate) -> tuple[Point, float] | None:
    """Where f is only the rounding of terms that cancel: the point without them, if f is as small there.

    If it is zero there, the rounding has hidden nothing.
    """
    hessian, x = iterate.derivatives.hessian, iterate.point.z[: iterate.taylor.n]
    if type(hessian) is not np.ndarray or len(x) < 2:
        return None
    terms = abs(hessian.diagonal()) * x * x
    large = (terms > TOKEN**2 * largest(terms)).nonzero()[0]
    count = len(large)
    subsets = np.arange(1, 2**count)[:, None] >> np.arange(count) & 1 if count <= FEW else np.ones((1, count))
    moves = subsets * x[large]
    shares = abs((moves @ hessian[large][:, large] * moves).sum(axis=1)) / (subsets @ terms[large])
    if not shares.min(initial=1.0) < WEAK:
        return None
    found = _without(iterate, large[subsets[shares.argmin()] > 0])
    return found if found and 0 < abs(found[1]) < iterate.allowance / FELT + abs(iterate.total) else None


def _without(iterate: Iterate, variables: Array) -> tuple[Point, float] | None:
    run, z = iterate.run, iterate.point.z.copy()
    z[variables] = 0.0
    is_new = any_of(z != iterate.point.z) and run.feasibility.contains(z)
    value = far_away(run.oracle.value, z) if is_new else None
    return None if value is None else (run.feasibility.point(z), value)


def flat_variables(iterate: Iterate) -> Array:
    """Those on a plateau: no difference was felt, or the gradient's entry has always been zero.

    A variable of a constraint is none of them, since it may be there for that constraint alone.
    """
    oracle, point, silent = iterate.run.oracle, iterate.point, iterate.run.oracle.counts.silent
    if len(silent) and (diagonal := oracle.diagonal(iterate.derivatives)) is not None:
        silent = silent[diagonal[silent] == 0]
    if not len(found := np.array([*iterate.derivatives.flat, *silent], int)):
        return found
    is_apart = point.set.lower < point.set.upper
    for block in (point.magnitudes, *(cone.magnitudes for cone in point.set.cones)):
        is_apart &= block.T @ np.ones(block.shape[0]) == 0
    return found[is_apart[found]]


def _step(iterate: Iterate, end: Point, value: float, least: float, sigma: float) -> Proposal | None:
    gain = iterate.total - value - iterate.run.auxiliary_cost(end.z)
    return iterate.step_to(end, gain, sigma, SEARCH, value) if gain > least else None


def _faint_axes(iterate: Iterate, scale: Scale, threshold: float, is_searched: Array) -> Iterator[Line]:
    """Variables whose slope no curvature stops within their length."""
    derivatives, point, n = iterate.derivatives, iterate.point, iterate.taylor.n
    left, diagonal = iterate.here.left, iterate.run.oracle.diagonal(derivatives)
    slopes, lengths = left.vector[:n], scale.lengths
    if diagonal is not None and not point.set.cones:
        is_trusted, diagonal = derivatives.kind in TRUSTED, abs(diagonal)
        doubts = 0.0 if derivatives.spread is None else derivatives.spread
        is_open = (
            np.where(slopes > 0, point.z[:n] - point.set.lower[:n], point.set.upper[:n] - point.z[:n])
            > lengths
        )
        is_faint = is_open & (abs(slopes) + doubts > FELT * diagonal * lengths + left.error[:n] / FELT)
        is_faint &= (abs(slopes) + doubts) ** 2 > 2 * threshold * diagonal * is_trusted
        is_faint &= ~is_searched
        if point.count and any_of(is_faint):  # a row that holds would take the move back
            is_faint &= (point.magnitudes.T @ (point.sides()[1] != 0))[:n] == 0
        for variable in is_faint.nonzero()[0][:FEW]:
            yield (
                iterate.taylor.pad(lengths * (np.arange(n) == variable)),
                float(slopes[variable] * lengths[variable]),
            )


def _valleys(spectrum: Spectrum, scale: Scale, threshold: float, is_doubted: bool) -> list[list[Line]]:
    """Groups of lines to search together, if a weak curvature has a slope that may lead far.

    A Hessian that cannot resolve its weak curvatures mixes their eigenvectors, and a learnt one leaves a
    trace of the strong ones in each. Nor has it learnt anything of a variable whose length f hardly feels.
    """
    iterate, level, rows = spectrum.iterate, spectrum.level, spectrum.face.rows
    derivatives, (curvatures, moves) = iterate.derivatives, spectrum.on_face()
    lines, suspects = list[Line](), list[Line]()
    for curvature, d in zip(curvatures.tolist(), moves, strict=True):
        slope, blur = float(iterate.here.left.vector @ d), derivatives.blur(d)
        width = (4 * FELT / curvature) ** 0.5
        if curvature < WEAK or is_learnt(iterate):
            lines.append((width * d, width * slope))
        is_known = derivatives.kind is Curvature.SUPPLIED and curvature > SLIGHT * iterate.taylor.n
        negligible = (2 * curvature * level * threshold) ** 0.5 if is_known else SLIGHT * level
        if (
            curvature < WEAK
            and abs(slope) + blur > negligible
            and (
                abs(slope) < blur or abs(slope) * iterate.point.longest(-np.sign(slope) * d, rows) > threshold
            )
            and (iterate.is_estimated or _is_repeatable(iterate, scale, *lines[-1]))
        ):
            suspects.append(lines[-1])
    is_affordable = 0 < len(lines) <= max(SPANNED, iterate.run.oracle.counts.nfev**0.5)
    if is_affordable and (
        suspects or is_doubted or (is_learnt(iterate) and _has_unfelt(iterate, scale, moves))
    ):
        return [lines]
    return [[line] for line in suspects]


def _has_unfelt(iterate: Iterate, scale: Scale, moves: Array) -> bool:
    """Whether the moves change a variable that has a slope, and next to no curvature over its length."""
    derivatives, diagonal = iterate.derivatives, dense(iterate.derivatives.hessian).diagonal()
    is_unfelt = abs(diagonal) * scale.lengths**2 < WEAK * scale.level(iterate.total)
    return any_of(is_unfelt & (derivatives.gradient != 0) & moves[:, : len(is_unfelt)].any(axis=0))


def _off_the_face(spectrum: Spectrum, threshold: float) -> Iterator[list[Line]]:
    """Newton's step, if it promises a significant decrease, shortened to one that f would just feel."""
    if (d := spectrum.newton_step()) is not None:
        iterate = spectrum.iterate
        promise = -float(iterate.taylor.slope @ d)
        if promise > DISTINCT * max(threshold, iterate.derivatives.blur(d)):
            share = min(1.0, 4 * FELT * spectrum.level / promise)
            yield [(share * d, -share * promise)]


def _is_repeatable(iterate: Iterate, scale: Scale, d: Array, slope: float) -> bool:
    """A supplied slope that is mere rounding differs at a point near by. That spares the values far away."""
    run, derivatives, n = iterate.run, iterate.derivatives, iterate.taylor.n
    if not (run.oracle.order and slope):
        return True
    near = run.feasibility.admit(iterate.point.z + d * min(1.0, FELT / largest(d[:n] / scale.lengths)))
    there = None if near is None else run.oracle.derivatives(near.z, 1)
    return there is None or abs(float((there.gradient - derivatives.gradient) @ d[:n])) < 0.5 * abs(slope)
