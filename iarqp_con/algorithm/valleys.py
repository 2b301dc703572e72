"""Searches, by values, the directions in which the model cannot tell how far f falls.

A line fitted over Unix times has such a valley. Its curvature is lost in the rounding of the Hessian's
entries, or in the error of measuring them, so the Newton decrement says nothing of it. Nor does it of a
variable that starts orders of magnitude too low, or on a plateau.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from iarqp_con.algorithm.constants import (
    FELT,
    FEW,
    FIRM,
    REMEASUREMENTS,
    SLIGHT,
    TOKEN,
    UNRESOLVED,
    VALLEY_SIZE,
    WEAK,
    WIDENING,
    WIDEST,
)
from iarqp_con.algorithm.iterate import SEARCH, Iterate
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.arrays import Array, any_of, dense, largest, row_norms
from iarqp_con.derivatives import Curvature
from iarqp_con.objectives.estimation.probes import far_away
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.subproblems.backends.factors import cholesky
from iarqp_con.subproblems.geometry.kkt import ActiveSet, pressed_cones
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.tolerances import TINY

DECADES = {1: 25, -1: 16}  # of a search across a plateau, up and down: lower, x + (εx − x) rounds to zero
TRUSTED = (
    Curvature.SUPPLIED,
    Curvature.SAMPLED,
)  # their diagonal is no artefact of a probe that was too short


@dataclass(order=True)
class _Sample:
    rise: float
    t: float
    point: Point = field(compare=False)
    value: float


@dataclass
class _Wall:
    """f rises clearly on both sides at t times a move: by ``rise`` ahead, and by ``mean`` on average."""

    t: float
    move: Array
    rise: float
    mean: float


def firm_face(iterate: Iterate, lengths: Array, size: float) -> tuple[Array, Array]:
    """The free variables and the rows of the constraints that hold firmly. The others may hide a way down."""
    point, here, least = iterate.point, iterate.here, FIRM * size
    (bounds, rows), lengths = point.sides(), np.append(lengths, np.ones(point.set.size - len(lengths)))
    is_free = (bounds != 2) & ~(-bounds * here.left.vector * lengths > least)
    if not point.count:
        return is_free, np.empty(0, int)
    is_firm = (rows == 2) | ((rows != 0) & (abs(here.duals.rows) * (point.magnitudes @ lengths) > least))
    return is_free, np.flatnonzero(is_firm | iterate.run.feasibility.tight)


def shortcut(iterate: Iterate, least: float, sigma: float) -> Proposal | None:
    """The oracle's own step beyond the model's reach, if it has one that gains more than ``least``."""
    run = iterate.run
    found = run.oracle.shortcut(iterate.point.z) if run.constants.is_adaptive else None
    return None if found is None else _step(iterate, run.feasibility.point(found[0]), found[1], least, sigma)


def search_valleys(iterate: Iterate, scale: Scale, threshold: float, sigma: float) -> Proposal | Point | None:
    """A step that the values have shown to gain more than the threshold; or else a point to begin again from.

    There the variables that started far too low have a size that f feels, so that curvature can be measured.
    """
    felt = max(FELT * scale.level(iterate.total), iterate.allowance / FELT) or FELT * scale.size
    if (step := shortcut(iterate, felt, sigma)) is not None:
        return step
    flat, is_searched = flat_variables(iterate), np.zeros(iterate.taylor.n, bool)
    flat = (
        flat[iterate.point.z[flat] != 0] if iterate.run.oracle.order else flat
    )  # else a zero is likely right
    for variables in flat[:, None] if len(flat) <= FEW else [flat]:
        samples = sorted(_across_plateau(iterate, variables, felt))
        if samples and (step := _step(iterate, samples[0].point, samples[0].value, felt, sigma)):
            return step
        is_searched[variables] = not (samples and samples[-1].rise > felt)
    axes, resized = list(_faint_axes(iterate, scale, threshold, is_searched)), iterate.point.z
    (weak, strong), walls = _weak_directions(iterate, scale, threshold), list[_Wall]()
    for index, (d, slope) in enumerate([*axes, *weak]):
        is_doubted = index < len(axes) or not iterate.is_estimated
        if slope and is_doubted and not _is_repeatable(iterate, scale, d, slope):
            continue
        found, wall = _search(iterate, -d if slope > 0 else d, abs(slope), felt)
        if found is None and wall is not None and index >= len(axes) and strong:
            walls = walls or [one for move in strong if (one := _search(iterate, move, 0.0, felt)[1])]
            found = _search_between(iterate, wall, walls, felt)
        if found is not None and (step := _step(iterate, found.point, found.value, threshold, sigma)):
            return step
        if index < len(axes) and iterate.is_estimated and wall is not None and 1 / WEAK < wall.t < WIDEST:
            resized = resized + wall.t / WIDENING * wall.move
    return None if resized is iterate.point.z else iterate.run.feasibility.admit(resized)


def to_zero(iterate: Iterate, scale: Scale, sigma: float) -> Proposal | None:
    """Variables that have shrunk by orders of magnitude may be heading for zero, which no step reaches."""
    z = iterate.point.z.copy()
    x = z[: len(scale.sizes)]
    x[abs(x) < TOKEN * scale.sizes] = 0.0
    run = iterate.run
    is_new = any_of(z != iterate.point.z) and run.feasibility.contains(z)
    value = far_away(run.oracle.value, z) if is_new else None
    return None if value is None else _step(iterate, run.feasibility.point(z), value, 0.0, sigma)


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


def _faint_axes(
    iterate: Iterate, scale: Scale, threshold: float, is_searched: Array
) -> Iterator[tuple[Array, float]]:
    """Variables whose slope no curvature stops within their length."""
    derivatives, point, n = iterate.derivatives, iterate.point, iterate.taylor.n
    left, diagonal = iterate.here.left, iterate.run.oracle.diagonal(derivatives)
    slopes, lengths = left.vector[:n], scale.lengths
    if diagonal is not None and not point.set.cones:
        doubts = 0.0 if derivatives.spread is None else derivatives.spread
        is_open = (
            np.where(slopes > 0, point.z[:n] - point.set.lower[:n], point.set.upper[:n] - point.z[:n])
            > lengths
        )
        is_faint = is_open & (abs(slopes) + doubts > FELT * abs(diagonal) * lengths + left.error[:n] / FELT)
        is_faint &= (abs(slopes) + doubts) ** 2 > 2 * threshold * abs(diagonal) * (
            derivatives.kind in TRUSTED
        )
        is_faint &= ~is_searched
        if point.count and any_of(is_faint):  # a row that holds would take the move back
            is_faint &= (point.magnitudes.T @ (point.sides()[1] != 0))[:n] == 0
        for variable in is_faint.nonzero()[0][:FEW]:
            yield (
                iterate.taylor.pad(lengths * (np.arange(n) == variable)),
                float(slopes[variable] * lengths[variable]),
            )


def _weak_directions(
    iterate: Iterate, scale: Scale, threshold: float
) -> tuple[list[tuple[Array, float]], list[Array]]:
    """Eigenvectors on the firm face, in lengths that make the Hessian's diagonal even, with their slopes.

    If there are several, and few in all, the strong ones come too: a weak one may hold a trace of each.
    """
    weak: list[tuple[Array, float]] = []
    derivatives, point, n = iterate.derivatives, iterate.point, iterate.taylor.n
    hessian, level, duals = derivatives.hessian, scale.level(iterate.total), iterate.here.duals
    if type(hessian) is not np.ndarray or point.z.size > VALLEY_SIZE or not level:
        return [], []
    diagonal = abs(hessian.diagonal())
    lengths = np.where(diagonal > 0, np.sqrt(level / diagonal), scale.lengths)
    even = hessian * lengths * (lengths / level)[:, None]
    if cholesky(even, -WEAK) is not None or not np.isfinite(even).all():
        return [], []
    is_free, rows = firm_face(iterate, lengths, level)
    units = np.append(lengths, point.sizes[n:]) if point.z.size > n else lengths
    pressed = pressed_cones(point, iterate.taylor.slope, duals, units) if point.set.cones else ()
    face = ActiveSet(point, duals, is_free, rows, pressed)
    if not (basis := _moves_on(face, units, n)).size:
        return [], []
    if derivatives.root is None or not point.set.is_polyhedron:
        reduced = basis[:n].T @ hessian @ basis[:n] + face.reduced_curvature(basis)
        if not np.isfinite(reduced).all():
            return [], []
        values, axes = np.linalg.eigh(reduced / level)
        floor = UNRESOLVED * max(1.0, largest(values))
    else:
        _, sizes, turned = np.linalg.svd(derivatives.root @ basis[:n] / level**0.5, full_matrices=False)
        values, axes, floor = sizes[::-1] ** 2, turned[::-1].T, UNRESOLVED**2
    for index in np.flatnonzero(values < WEAK)[::-1]:
        curvature, d = max(float(values[index]), floor), basis @ axes[:, index]
        slope, blur = float(iterate.here.left.vector @ d), derivatives.blur(d)
        is_known = derivatives.kind is Curvature.SUPPLIED and curvature > SLIGHT * n
        negligible = (2 * curvature * level * threshold) ** 0.5 if is_known else SLIGHT * level
        if abs(slope) + blur > negligible and (
            abs(slope) < blur or abs(slope) * point.longest(-np.sign(slope) * d, rows) > threshold
        ):
            width = (4 * FELT / curvature) ** 0.5
            weak.append((width * d, width * slope))
    if len(weak) < 2 or len(values) > FEW:
        return weak, []
    is_strong = values >= WEAK
    return weak, list((basis @ axes[:, is_strong] * (4 * FELT / values[is_strong]) ** 0.5).T)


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
    if not run.oracle.order:
        return True
    near = run.feasibility.admit(iterate.point.z + d * min(1.0, FELT / largest(d[:n] / scale.lengths)))
    there = None if near is None else run.oracle.derivatives(near.z, 1)
    return there is None or abs(float((there.gradient - derivatives.gradient) @ d[:n])) < 0.5 * abs(slope)


def _across_plateau(iterate: Iterate, variables: Array, felt: float) -> Iterator[_Sample]:
    """Scales the variables up, and then down, by powers of ten, until f rises. A zero goes both ways."""
    z = iterate.point.z
    for sign in DECADES:
        move, least = np.zeros(z.size), 0.0
        for power in range(1, DECADES[sign]):
            move[variables] = np.where(z, z * 10.0 ** (sign * power) - z, sign * 10.0 ** (power - 1))[
                variables
            ]
            if (sample := _sample(iterate, move, 1.0)) is None:
                break
            yield sample
            if sample.t < 1 or sample.rise > (least := min(least, sample.rise)) + felt:
                break


def _search_between(iterate: Iterate, wall: _Wall, walls: list[_Wall], felt: float) -> _Sample | None:
    """A Hessian that cannot resolve several weak curvatures mixes their directions, so values part them.

    If no lower point is found, the wall of the direction that is left joins the others.
    """
    for _ in range(REMEASUREMENTS):
        if (move := _conjugate(iterate, wall, walls)) is None:
            break
        found, wider = _search(iterate, move, 0.0, felt)
        if found is not None or wider is None:
            return found
        wall = wider
    walls.append(wall)
    return None


def _conjugate(iterate: Iterate, wall: _Wall, earlier: list[_Wall]) -> Array | None:
    """The move, less the parts that climb the earlier walls, if it has such. One value tells each part."""
    move, left = wall.t * wall.move, wall.mean
    for other in earlier:
        both = _sample(iterate, wall.t * wall.move + other.t * other.move, 1.0)
        if both is not None and both.t == 1:
            share = (both.rise - wall.rise - other.rise) / (2 * other.mean)
            move, left = move - share * other.t * other.move, left - share * share * other.mean
    return move if abs(left) < (1 - FELT) * wall.mean else None


def _search(iterate: Iterate, move: Array, slope: float, felt: float) -> tuple[_Sample | None, _Wall | None]:
    """Widens the move until f rises clearly, both ways unless it fell. A parabola tells where it is least.

    With that sample, if it is sure to be lower, comes the wall, if f rose on both sides.
    """
    samples, t = [_Sample(0.0, 0.0, iterate.point, iterate.value)], 1.0
    while t > FELT and iterate.run.feasibility.admit(iterate.point.z + t * move) is None:
        t /= 4  # a curved set ends sooner than its tangents
    for sign in (1.0, -1.0):
        while (sample := _sample(iterate, move, sign * t)) is not None:
            samples.append(sample)
            if abs(sample.t) < t or sample.rise > min(samples).rise + felt or t >= WIDEST:
                break
            t *= WIDENING
        if min(samples).rise < -felt:
            break
        t = t if samples[-1].rise > felt else 1.0
    wall, parabolas = None, []  # their slopes and curvatures
    if len(samples) > 2:
        one, other = sorted(samples, key=lambda sample: abs(sample.t))[-2:]
        if one.t == -other.t and min(one.rise, other.rise) > felt:
            wall = _Wall(abs(one.t), move, (one if one.t > 0 else other).rise, (one.rise + other.rise) / 2)
        curvature = (one.rise / one.t - other.rise / other.t) / ((one.t - other.t) or np.inf)
        parabolas.append((one.rise / one.t - curvature * one.t, curvature))
    if slope and len(samples) > 1 and (near := samples[1]).t > 0:  # far out, f may be no parabola
        parabolas.append((-slope, (near.rise / near.t + slope) / near.t))
    for rate, curvature in parabolas:
        least = -rate / (2 * curvature) if curvature > 0 else 0.0
        promise = curvature * least * least
        if promise > iterate.allowance and (sample := _sample(iterate, move, least)) is not None:
            if abs(sample.rise + promise) < 0.5 * promise and sample.rise <= min(samples).rise + felt:
                return sample, wall
            samples.append(sample)
    lowest = min(samples)
    is_explained = lowest.t > 0 and slope * lowest.t / WIDENING < -lowest.rise < 2 * slope * lowest.t
    return lowest if lowest.rise < -felt or is_explained else None, wall


def _sample(iterate: Iterate, move: Array, t: float) -> _Sample | None:
    """As far toward t times the move as the set allows."""
    run, point = iterate.run, iterate.point
    t *= min(1.0, point.longest(t * move, point.active()[1]))
    if not t or (end := run.feasibility.admit(point.z + t * move)) is None:
        return None
    value = far_away(run.oracle.value, end.z)
    if value is None or value != value:
        return None
    return _Sample(value + run.auxiliary_cost(end.z) - iterate.total, t, end, value)
