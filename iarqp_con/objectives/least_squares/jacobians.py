"""The Jacobian by differences from inside the set: quickly for a step, and with a measured error for a proof.

Each variable has its own step, which balances the residuals' noise against the curvature of its column. Where
the columns are so nearly dependent that their errors matter, probes go along the weak singular vectors too.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, norm, row_norms
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Valley
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimation.differences import (
    FELT,
    LINEAR,
    Slopes,
    best_step,
    careful,
    checked,
    quick,
    unfelt,
    widened,
)
from iarqp_con.objectives.estimation.hull import Basis, Hull
from iarqp_con.objectives.estimation.noise import DEVIATIONS, Gauge
from iarqp_con.objectives.estimation.probes import Sampler, Stencil, far_away
from iarqp_con.objectives.least_squares.losses import Weights
from iarqp_con.objectives.least_squares.matrices import column_norms, term_sizes, triangle
from iarqp_con.objectives.least_squares.residuals import Residuals
from iarqp_con.objectives.least_squares.sparsity import PatternHull
from iarqp_con.tolerances import ROUNDING, TINY

ROUNDS, ASTRAY = 4, 1e3  # a quick difference is taken again, so often, if its step was off by this factor
QUICK_REACH, CAREFUL_REACH = 1e-3, 0.3  # the longest steps, relative to the variable's size or to 1
NEAR_ZERO = 1e-2  # a variable near zero curves over this share of the move that would match the terms
NOMINAL = 2.0**-10  # a step as a share of its move, which lets a ladder widen
RESOLVED = 1e-5  # the relative error of a column, or of a singular value, that can be trusted
WEAK = 1e-2  # the relative error of a singular value that calls for a probe along its vector
CARRIED = 100.0  # in steps: how far a checked Jacobian may be carried, with a growing error
AMPLE = 3.0  # times the accuracy asked of the gradient: an error that still allows a proof
SHARP = 1e-9  # the relative error of a column that is too small to chase


@dataclass(slots=True)
class Linearisation:
    """The residuals at a point, and their Jacobian."""

    z: Array
    residuals: Array
    cost: float
    weights: Weights
    jacobian: Matrix = None
    errors: Any = None
    """Of each entry of the gradient. They are bounds only if it is conclusive."""
    misses: Any = None
    """The norm of each column's error."""
    is_conclusive: bool = True
    is_resolved: bool = True
    """Whether every column is nearly straight over the step of its difference."""
    valley: Valley | None = None
    valley_misses: Any = None
    """The norm of the error of the Jacobian's product with each of its moves."""
    flat: tuple[int, ...] = ()
    drift: Any = None
    """Of a checked one: the growth of its errors over a move of one step; and how far it has moved."""
    age: float = 0.0
    gradient: Any = None
    norms: Any = None
    """Of the columns."""
    terms: Any = None
    """What the rounding of each residual is relative to."""
    root: Array | None = None
    """R of the QR factorisation of a small Jacobian, weighted as Gauss–Newton's Hessian is."""

    least: float = 0.0
    """A lower bound on its singular values, for columns of unit length."""

    def take(self, jacobian: Matrix) -> None:
        self.jacobian, self.gradient = jacobian, self.weights.pulls @ jacobian
        self.root = triangle(jacobian, self.weights.cautious)
        is_plain = self.root is not None and self.weights.cautious is None
        self.norms = column_norms(self.root if is_plain else jacobian)
        if self.root is not None:
            sizes = self.norms if is_plain else column_norms(self.root)
            self.least = abs(np.multiply.reduce(self.root.diagonal() / sizes)) / 2
        self.terms = term_sizes(jacobian, self.z[: jacobian.shape[1]], self.residuals)


def is_outgrown(errors: Array, growth: Array, target: float) -> bool:
    """Whether the errors of a Jacobian that was carried allow no proof, where new ones would."""
    return norm(errors - growth) <= AMPLE * target < norm(errors)


class Jacobians:
    def __init__(self, source: Residuals, geometry: Geometry) -> None:
        self._source, self._n = source, source.n
        self._plain = Hull(geometry)
        self._units = np.minimum(1.0, self._plain.widths[: source.n])
        self._is_fixed = self._units == 0
        self.state: dict[str, Any] = {
            "sizes": 0 * self._units,
            "noise": 0.0,
            "feared": source.feared_precision,
        }
        """Each variable's largest size; the error of one residual, if it was found to be more than rounding;
        the relative error that the user fears, until that is measured; and the steps of differences."""
        self.state["lengths"] = np.full(source.n, np.inf)
        """The move over which each column curves, where that has been seen to be short."""
        self.sampler: Sampler | None = None

    @cached_property
    def _hull(self) -> Hull:
        """Made after the first call, whose mask may take rows out of the pattern."""
        pattern = self._source.pattern
        return self._plain if pattern is None else PatternHull(self._plain.geometry, pattern)

    def noise(self, terms: Array) -> Array:
        """Of each residual."""
        return np.maximum(max(self._source.precision, self.state["feared"]) * terms, self.state["noise"])

    def quick(self, here: Linearisation) -> None:
        """One probe on each line, and more only where the step proves to be far off."""
        state, x = self.state, np.abs(here.z[: self._n])
        if not self._hull.is_box:  # a projection leaves crumbs
            x[x <= ROUNDING * x.max()] = 0.0
        state["sizes"], is_first = np.maximum(state["sizes"], x), "next" not in state
        first = max(self._source.precision, state["feared"]) ** 0.5
        steps = first * np.where(x > 0, x, self._units) if is_first else state["next"]
        for attempt in range(ROUNDS):
            try:
                slopes = quick(self._stencil(here, steps), self._sampler(here))
            except EvaluationError:
                if not attempt:
                    raise
                break
            here.take(slopes.stencil.basis.derivative(slopes.entries))
            found, state["steps"] = slopes, steps
            unseen = np.maximum(10 * ASTRAY * steps, first * self._units) if is_first else steps
            state["next"] = wanted = self._steps(here, 1, unseen)
            is_astray = (wanted > ASTRAY * steps) | (ASTRAY * wanted < steps)
            if not is_astray @ self._units:
                break
            steps = np.where(is_astray, wanted, steps)
        noise, gains = self.noise(here.terms), found.gains @ found.stencil.basis.bearing / 2
        here.errors = gains * self._by_column(here.weights.pulls * noise)
        here.misses, here.is_conclusive = gains * self._by_column(noise), False
        self._follow_valleys(here, found.stencil.basis)

    def carries(self, old: Linearisation, here: Linearisation) -> bool:
        """Takes a checked Jacobian along on a move that changes it by little more than its error."""
        if old.drift is None or old.valley is not None:
            return False
        moved = np.fmax.reduce(np.abs(here.z - old.z)[: self._n] / self.state["steps"], initial=0.0)
        growth = norm(here.weights.pulls) / (norm(old.weights.pulls) or np.inf)
        errors, drift, age = growth * (old.errors + moved * old.drift), growth * old.drift, old.age + moved
        if age > CARRIED or is_outgrown(errors, age * drift, self.state["target"]):
            return False
        here.errors, here.drift, here.age, here.flat = errors, drift, age, old.flat
        here.misses, here.is_resolved = old.misses * (1 + here.age) / (1 + old.age), old.is_resolved
        here.take(old.jacobian)
        return True

    def conclusive(self, quick_one: Linearisation, target: float) -> Linearisation:
        """With a measured error, and more probes where a column is not resolved."""
        here, state, sampler = replace(quick_one, is_conclusive=True), self.state, self._sampler(quick_one)
        slopes = checked(self._stencil(here, state["steps"]), sampler, 1)
        far = widened(slopes, sampler, norm(self.noise(here.terms)), self._source.loss.cost)
        here.flat = unfelt(far, here.z)
        felt = {variable: probe for variable, probe in far.items() if probe is not None}
        is_resolved = self._adopt(here, slopes) and not state["feared"]
        here.drift, state["target"] = here.errors, target
        is_curved = here.misses > FELT * quick_one.misses
        state["lengths"] = np.where(is_curved, state["steps"] * here.norms / here.misses, np.inf)
        if not is_resolved:
            here.is_resolved = False
            self._measure_noise(here)
        if not state["noise"] and self._enlarge(felt, norm(self.noise(here.terms))):
            self.quick(here)
            return self.conclusive(here, target)
        if not is_resolved:
            stencil = self._stencil(here, self._steps(here, 2, CAREFUL_REACH * self._units))
            if not self._adopt(here, checked(stencil, sampler, 2)):
                noise = norm(self.noise(here.terms)) / 2
                aims = SHARP * row_norms(quick(stencil, sampler).entries)
                self._adopt(here, careful(self._hull, sampler, stencil.basis, noise, stencil.reach[0], aims))
            state["next"] = self._steps(here, 1, state["steps"])
        return here

    def _enlarge(self, felt: dict[int, tuple[float, Array]], noise: float) -> bool:
        """Variables whose slope only rounding had hidden get the size at which it shows. Were there any?"""
        sizes, steps = self.state["sizes"].copy(), self.state["steps"].copy()
        for variable, (move, change) in felt.items():
            if norm(change) <= LINEAR * noise and sizes[variable] < abs(move) / QUICK_REACH:
                sizes[variable], steps[variable] = abs(move) / QUICK_REACH, abs(move)
        if is_new := bool((sizes > self.state["sizes"]).any()):
            self.state |= {"sizes": sizes, "next": steps}
        return is_new

    def _sampler(self, here: Linearisation) -> Sampler:
        if self.sampler is None or self.sampler.z.tobytes() != here.z.tobytes():
            self.sampler = Sampler(self._source.rows, here.z, here.residuals)
        return self.sampler

    def _stencil(self, here: Linearisation, steps: Array) -> Stencil:
        widths = self._hull.widths[: self._n] + self._is_fixed
        share = min(max(NOMINAL, np.maximum.reduce(steps / widths)), CAREFUL_REACH)
        return Stencil(self._hull, here.z, self._hull.basis(here.z, steps / share), share)

    def _steps(self, here: Linearisation, order: int, otherwise: Array) -> Array:
        """For a difference of this order. A column of zeros gets ``otherwise``."""
        x, sizes, noise = np.abs(here.z[: self._n]), self.state["sizes"], self.noise(here.terms)
        typical = np.where(sizes > 0, sizes, self._units)
        blur, linear = self._by_column(noise) / here.norms, self._by_column(here.terms) / here.norms
        lengths = np.maximum(x, np.minimum(NEAR_ZERO * linear, typical))
        lengths = np.minimum(np.maximum(lengths, np.cbrt(blur * linear * linear)), self.state["lengths"])
        steps = np.where(blur < np.inf, lengths * best_step(blur, 2 * lengths, order), otherwise)
        is_noisy = self.state["noise"] or self.state["feared"] or self._source.precision > EPS
        longest = (CAREFUL_REACH if is_noisy or order > 1 else QUICK_REACH) * np.maximum(typical, self._units)
        return np.minimum(np.where(steps > 0, steps, otherwise), longest)

    def _adopt(self, here: Linearisation, slopes: Slopes) -> bool:
        """Takes slopes whose error was measured, and says whether every column that shows is resolved."""
        basis, pulls = slopes.stencil.basis, here.weights.pulls
        here.take(basis.derivative(slopes.entries))
        miss, noise = basis.derivative(slopes.misses), self.noise(here.terms)
        gains = slopes.gains @ basis.bearing / 2
        # The second term is for other signs of the errors.
        effects = np.maximum(np.abs(pulls @ miss), column_norms(miss, pulls))
        here.errors = np.maximum(2 * effects, gains * self._by_column(pulls * noise))
        here.misses = np.maximum(column_norms(miss), gains * self._by_column(noise) / 3)
        is_resolved = (here.misses < RESOLVED * here.norms) | self._is_fixed | (gains == 0)
        is_resolved[[*here.flat]] = True
        self._follow_valleys(here, basis)
        return bool(is_resolved.all())

    def _measure_noise(self, here: Linearisation) -> None:
        x = np.abs(here.z[: self._n])
        basis = self._hull.basis(here.z, np.minimum(np.where(x > 0, x, self._units), self.state["lengths"]))
        found = Gauge(self._hull, self._sampler(here), basis).noise() / DEVIATIONS
        is_rough = found > 3 * self._source.precision * norm(here.terms)
        self.state |= {"feared": 0.0, "noise": is_rough * 2 * found / len(here.terms) ** 0.5}

    def _follow_valleys(self, here: Linearisation, basis: Basis) -> None:
        """Probes along each singular vector whose value the columns' errors blur, as far as it needs."""
        here.valley, n = None, self._n
        if here.root is None or self._source.pattern is not None or basis.moves.shape[0] < 2:
            return
        if WEAK * here.least > norm(here.misses / here.norms):
            return
        is_sound = here.misses < WEAK * here.norms
        is_sound &= (self._hull.lower < here.z)[:n] & (here.z < self._hull.upper)[:n]
        lines = np.abs(basis.moves[:, :n]) @ ~is_sound == 0
        moves, duals = basis.moves[lines], basis.duals[lines]
        sizes = column_norms(images := here.root @ moves[:, :n].T) + TINY
        blurs = np.abs(moves[:, :n]) @ here.misses / sizes
        if len(sizes) < 2 or not np.isfinite(sizes).all():
            return
        _, values, turn = np.linalg.svd(images / sizes)
        blurs, count = np.abs(turn) @ blurs, len(here.terms)
        if not (weak := np.flatnonzero((WEAK * values < blurs)[:count])).size:
            return
        moves, duals = (turn / sizes)[weak] @ moves, (turn * sizes)[weak] @ duals
        noise, limits = self.noise(here.terms), np.maximum(self.state["sizes"], self._units)
        wanted = norm(noise) / (RESOLVED * WEAK * np.maximum(values[weak], EPS))
        lengths = np.minimum(wanted, CAREFUL_REACH / np.abs(moves[:, :n] / limits).max(axis=1, initial=TINY))
        moves, duals = moves * lengths[:, None], duals / lengths[:, None]
        try:
            stencil = Stencil(self._hull, here.z, Basis(basis.scales, moves), 1.0)
            slopes = far_away(checked, stencil, self._sampler(here), 1)
        except EvaluationError:
            return
        if slopes is None:
            return
        misses = slopes.errors(norm(noise))
        if not (kept := misses < blurs[weak] * lengths).any():
            return
        moves, duals, entries, pulls = moves[kept, :n], duals[kept], slopes.entries[kept], here.weights.pulls
        here.take(here.jacobian + (entries.T - here.jacobian @ moves.T) @ duals)
        errors = slopes.gains * norm(pulls * noise) / 2 + 2 * np.abs(slopes.misses @ pulls)
        here.valley, here.valley_misses = Valley(moves, duals, entries @ pulls, errors[kept]), misses[kept]

    def _by_column(self, vector: Array) -> Any:
        """For each column, the norm of the vector over the rows that the column may touch."""
        pattern = self._source.pattern
        return (vector @ vector) ** 0.5 if pattern is None else column_norms(pattern, vector)
