"""Searches, by values, the directions in which the model cannot tell how far f falls.

A line fitted over Unix times has such a valley. Its curvature is lost in the rounding of the Hessian's
entries, or in the error of measuring them, so the Newton decrement says nothing of it. Nor does it of a
variable that starts orders of magnitude too low, or on a plateau.
"""

from collections.abc import Iterator

import numpy as np
from scipy.linalg import null_space

from iarqp_con.algorithm.constants import (
    FELT,
    FEW,
    FIRM,
    SLIGHT,
    SPANNED,
    TOKEN,
    UNRESOLVED,
    VALLEY_SIZE,
    WEAK,
)
from iarqp_con.algorithm.iterate import LEARNT, SEARCH, Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.searches import Line, across_plateau, along_line, in_span
from iarqp_con.arrays import Array, any_of, dense, largest, row_norms
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.estimation.probes import far_away
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.kkt import ActiveSet, pressed_cones
from iarqp_con.subproblems.geometry.point import EMPTY, Point
from iarqp_con.tolerances import TINY

TRUSTED = (Curvature.SUPPLIED, Curvature.SAMPLED)  # their diagonal is no artefact of too short a probe


def firm_face(iterate: Iterate, lengths: Array, size: float) -> tuple[Array, Array]:
    """The free variables and the rows of the constraints that hold firmly. The others may hide a way down."""
    point, here, least = iterate.point, iterate.here, FIRM * size
    (bounds, rows), lengths = point.sides(), np.append(lengths, np.ones(point.set.size - len(lengths)))
    is_free = (bounds != 2) & ~(-bounds * here.left.vector * lengths > least)
    if not point.count:
        return is_free, np.empty(0, int)
    reach, slack = point.magnitudes @ lengths, np.minimum(point.above, -point.below)
    is_near = (rows != 0) | (slack < FIRM**2 * reach)  # an interior method leaves some slack
    is_firm = (rows == 2) | iterate.run.feasibility.tight | (abs(here.duals.rows) * reach > least)
    return is_free, np.flatnonzero(is_near & is_firm)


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
    if (step := shortcut(iterate, felt, sigma)) is not None:
        return step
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
    return along_valley(iterate, scale, threshold, sigma, has_misled and _is_learnt(iterate))


def along_valley(
    iterate: Iterate, scale: Scale, least: float, sigma: float, is_doubted: bool = False
) -> Proposal | None:
    """A step across the axes that the values have shown to gain more than ``least``."""
    for lines in _valleys(iterate, scale, least, is_doubted):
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


def _valleys(iterate: Iterate, scale: Scale, threshold: float, is_doubted: bool) -> list[list[Line]]:
    """Groups of lines to search together, if a weak curvature has a slope that may lead far.

    A Hessian that cannot resolve its weak curvatures mixes their eigenvectors, and a learnt one leaves a
    trace of the strong ones in each. Nor has it learnt anything of a variable whose length f hardly feels.
    """
    derivatives, level = iterate.derivatives, scale.level(iterate.total)
    curvatures, moves, rows = _spectrum(iterate, scale, is_doubted)
    lines, suspects = list[Line](), list[Line]()
    for curvature, d in zip(curvatures.tolist(), moves, strict=True):
        slope, blur = float(iterate.here.left.vector @ d), derivatives.blur(d)
        width = (4 * FELT / curvature) ** 0.5
        if curvature < WEAK or _is_learnt(iterate):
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
        suspects or is_doubted or (_is_learnt(iterate) and _has_unfelt(iterate, scale, moves))
    ):
        return [lines]
    return [[line] for line in suspects]


def _is_learnt(iterate: Iterate) -> bool:
    return iterate.derivatives.kind in LEARNT and not iterate.run.oracle.is_sum_of_squares


def _has_unfelt(iterate: Iterate, scale: Scale, moves: Array) -> bool:
    """Whether the moves change a variable that has a slope, and next to no curvature over its length."""
    derivatives, diagonal = iterate.derivatives, dense(iterate.derivatives.hessian).diagonal()
    is_unfelt = abs(diagonal) * scale.lengths**2 < WEAK * scale.level(iterate.total)
    return any_of(is_unfelt & (derivatives.gradient != 0) & moves[:, : len(is_unfelt)].any(axis=0))


def _spectrum(iterate: Iterate, scale: Scale, is_doubted: bool) -> tuple[Array, Array, Array]:
    """Of a Hessian with a weak curvature, on the firm face, in lengths that make its diagonal even.

    The curvatures come in falling order, relative to f's level, with their eigenvectors and the face's rows.
    """
    derivatives, point, n = iterate.derivatives, iterate.point, iterate.taylor.n
    hessian, level, duals = derivatives.hessian, scale.level(iterate.total), iterate.here.duals
    if type(hessian) is not np.ndarray or point.z.size > VALLEY_SIZE or not level:
        return EMPTY, EMPTY, EMPTY
    diagonal = abs(hessian.diagonal())
    lengths = np.where(diagonal > 0, np.sqrt(level / diagonal), scale.lengths)
    lengths = np.minimum(lengths, scale.lengths) if _is_learnt(iterate) else lengths
    even = hessian * lengths * (lengths / level)[:, None]
    if (not is_doubted and cholesky(even, -WEAK) is not None) or not np.isfinite(even).all():
        return EMPTY, EMPTY, EMPTY
    is_free, rows = firm_face(iterate, lengths, level)
    units = np.append(lengths, point.sizes[n:]) if point.z.size > n else lengths
    pressed = pressed_cones(point, iterate.taylor.slope, duals, units) if point.set.cones else ()
    face = ActiveSet(point, duals, is_free, rows, pressed)
    if not (basis := _moves_on(face, units, n)).size:
        return EMPTY, EMPTY, EMPTY
    if derivatives.root is None or not point.set.is_polyhedron:
        reduced = (basis[:n].T @ hessian @ basis[:n] + face.reduced_curvature(basis)) / level
        if not np.isfinite(reduced).all():
            return EMPTY, EMPTY, EMPTY
        values, axes = np.linalg.eigh(reduced)
        return np.maximum(values, UNRESOLVED * max(1.0, largest(values)))[::-1], (basis @ axes).T[::-1], rows
    if not np.isfinite(root := derivatives.root @ basis[:n] / level**0.5).all():
        return EMPTY, EMPTY, EMPTY
    _, sizes, turned = np.linalg.svd(root, full_matrices=False)
    return np.maximum(sizes, UNRESOLVED) ** 2, turned @ basis.T, rows


def _moves_on(face: ActiveSet, units: Array, n: int) -> Array:
    """Columns that span the face's moves of the user's variables, and are orthonormal in their units."""
    basis = np.eye(len(units))[:, face.free]
    if face.normals.shape[0] and basis.size:
        normals = dense(face.normals) * units @ basis
        basis = basis @ null_space(normals / np.maximum(row_norms(normals), TINY)[:, None])
    if n < len(units) and basis.size:
        _, sizes, turned = np.linalg.svd(basis[:n], full_matrices=False)
        basis = basis @ (turned[sizes > WEAK**2].T / sizes[sizes > WEAK**2])
    return basis * units[:, None]


def _is_repeatable(iterate: Iterate, scale: Scale, d: Array, slope: float) -> bool:
    """A supplied slope that is mere rounding differs at a point near by. That spares the values far away."""
    run, derivatives, n = iterate.run, iterate.derivatives, iterate.taylor.n
    if not (run.oracle.order and slope):
        return True
    near = run.feasibility.admit(iterate.point.z + d * min(1.0, FELT / largest(d[:n] / scale.lengths)))
    there = None if near is None else run.oracle.derivatives(near.z, 1)
    return there is None or abs(float((there.gradient - derivatives.gradient) @ d[:n])) < 0.5 * abs(slope)
