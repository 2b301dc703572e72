"""The Jacobian by differences from inside the set: cheaply for a step, and with a measured error for a proof.

Each variable has its own step, which balances the residuals' noise against the bend of its column.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import EPS, Array, Matrix, scale_columns
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.least_squares.matrices import column_norms, term_sizes
from iarqp_con.objectives.least_squares.residuals import Residuals
from iarqp_con.objectives.least_squares.stencils import Stencil, Stencils
from iarqp_con.tolerances import ROUNDING, TINY

ATTEMPTS, RETREAT = 8, 0.4  # a probe that fails is tried on the other side, and shorter by this factor
ROUNDS, CAREFUL_ROUNDS = 4, 8  # of adjusting the steps at one point
ASTRAY = 1e3  # a cheap difference is taken again if its step was off by this factor
FINEST = 16 * EPS  # the least step, relative to its variable
CHEAP_REACH, CAREFUL_REACH = 1e-3, 0.3  # the longest steps, relative to the variable's size or to 1
NEAR_ZERO = 1e-2  # a variable near zero bends over this share of the move that would match the terms
MIDDLE = 0.47  # the inner probe, relative to the step: irregular, so that rounding does not line up
SHARP, RESOLVED = 1e-9, 1e-5  # a column's relative error: too small to chase, and small enough to trust
ZOOM = 30.0  # the factor by which a careful step changes, when nothing tells how far to go
VISIBLE = 10.0  # a bend counts once it is this many times the error
NOISE_GAIN = 3.0  # the noise in a miss, relative to that of one value over the step
SAFETY = 2.0  # on a measured error
FEATURE = 1e-3  # roughness above this share of the terms is more likely a narrow feature than noise
NEARBY = 300.0  # in careful steps: how far a measured bend may be carried
CARRIED = 100.0  # in cheap steps: how far a checked Jacobian may be carried, with a growing error


@dataclass(frozen=True)
class Sample:
    """The residuals at a point, and the cost's derivative with respect to each."""

    z: Array
    residuals: Array
    pulls: Array


@dataclass(frozen=True)
class Estimate:
    jacobian: Matrix
    errors: Array
    """Of each entry of the gradient. They are bounds only if it is conclusive."""
    misses: Array
    """The norm of each column's error."""
    is_conclusive: bool
    steps: Array
    """Of the differences, with their signs. They are zero if none were taken, or if they were wide."""
    age: float = 0.0
    """How far it has been carried from its own point, in its steps."""


@dataclass(frozen=True)
class Table:
    """What three probes on each line have shown."""

    jacobian: Matrix
    bend: Matrix
    """What the quotient over a whole step adds to the Jacobian."""
    steps: Array
    misses: Array
    """How far each column moves when the third probe is used too."""
    errors: Array

    @property
    def is_clear(self) -> Array:
        """For each column, whether the probes show a slope or a bend that stands out from their error."""
        return VISIBLE * self.misses < column_norms(self.jacobian) + column_norms(self.bend)

    def merged(self, other: "Table", taken: Array) -> "Table":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Table(*(_chosen(old, new, taken) for old, new in pairs))


class Differences:
    def __init__(self, source: Residuals, geometry: Geometry) -> None:
        self._source, self._stencils, n = source, Stencils(source, geometry), source.n
        self._set = convex_set = geometry.set
        self._units = np.minimum(1.0, (convex_set.upper - convex_set.lower)[:n])
        self._movable = self._units > 0
        self.state: dict[str, Array] = {"sizes": np.zeros(n), "reaches": np.zeros(n), "noise": np.zeros(())}
        """Each variable's largest size; the move over which its column bends, or zero if that is not known;
        and the error of one residual, where that was found to be more than rounding."""
        self.state["feared"] = np.array(source.feared_precision)
        self.table: tuple[Array, Table] | None = None
        """The last careful differences, and their point."""

    def noise(self, terms: Array) -> Array:
        """Of each residual."""
        return np.maximum(self._precision * terms, self.state["noise"])

    @property
    def _precision(self) -> float:
        """What the user fears stands until the noise has been measured."""
        return max(self._source.precision, float(self.state["feared"]))

    def cheap(self, at: Sample, guess: Matrix | None) -> Estimate:
        """One probe on each line, and more only where the step proves to be far off."""
        x, precision = self._note_sizes(at.z), self._precision
        unseen = precision**0.5 * np.where(x > 0, x, self._units)
        steps = unseen if guess is None else self._steps(at, guess, 2, unseen)
        jacobian, steps, failed = self._quotient(at, steps, self._movable)
        if failed.any():
            raise EvaluationError("The residuals have no value at the probes of a finite difference.")
        for _ in range(ROUNDS - 1):
            signed, steps = steps, np.abs(steps)
            wider = np.maximum(10 * ASTRAY * steps, precision**0.5 * self._units)
            wanted = self._steps(at, jacobian, 2, wider if guess is None else steps)
            redone = self._movable & ~failed & ((wanted > ASTRAY * steps) | (wanted < steps / ASTRAY))
            if not redone.any():
                steps = signed
                break
            again, wanted, failed = self._quotient(at, wanted, redone, attempts=2)
            taken = redone & ~failed
            jacobian, steps = _chosen(jacobian, again, taken), np.where(taken, wanted, signed)
        noise = self.noise(term_sizes(jacobian, x, at.residuals))
        errors, misses = (_ratio(self._by_column(part), np.abs(steps)) for part in (at.pulls * noise, noise))
        return Estimate(jacobian, errors, misses, False, steps)

    def checked(self, at: Sample, cheap: Estimate) -> Estimate | None:
        """With one more probe on each line, which measures the error. None if a column is not resolved."""
        stencil = self._stencils.at(at.z, at.residuals, cheap.steps, self._movable)
        shares = np.where(stencil.has_back, -1.0, np.full(len(cheap.steps), MIDDLE))
        other, failed = stencil.quotient(shares)
        miss = scale_columns(cheap.jacobian - other, 1 / (1 - shares))
        jacobian = cheap.jacobian - scale_columns(miss, 1.0 * (shares < 0))
        misses = np.maximum(column_norms(miss), cheap.misses / NOISE_GAIN)
        if failed.any() or (self._movable & ~(misses < RESOLVED * column_norms(jacobian))).any():
            return None
        errors = np.maximum(SAFETY * _effect(miss, at.pulls), cheap.errors)
        return Estimate(jacobian, errors, misses, True, cheap.steps)

    def carried(self, old: Estimate, move: Array, growth: float) -> Estimate | None:
        """A checked Jacobian, after a move so short that it changes by little more than its error.

        ``growth`` is the factor by which the pulls have changed.
        """
        age = old.age + float(_ratio(np.abs(move), np.abs(old.steps)).max())
        if not old.is_conclusive or not old.steps.any() or age > CARRIED:
            return None
        factor = (1 + age) / (1 + old.age)
        return replace(old, errors=growth * factor * old.errors, misses=factor * old.misses, age=age)

    def nearby(self, at: Sample) -> Estimate | None:
        """One probe on each line, corrected by the bend that was measured at a point close by."""
        if self.table is None:
            return None
        z, table = self.table
        sizes, moves = np.abs(table.steps), np.abs(at.z - z)[: self._source.n]
        if not (moves <= NEARBY * sizes).all():
            return None
        stencil = self._stencils.at(at.z, at.residuals, table.steps, self._movable)
        if not (stencil.is_along_axes and np.allclose(np.abs(stencil.steps), sizes, EPS, 0.0)):
            return None
        quotient, failed = stencil.quotient(np.ones(len(sizes)))
        if failed.any():
            return None
        jacobian = quotient - scale_columns(table.bend, _ratio(stencil.steps, table.steps))
        norms = column_norms(jacobian)
        change = _ratio(column_norms(jacobian - table.jacobian), norms)
        drift = np.maximum(change, _ratio(moves, sizes) * _ratio(column_norms(table.bend), norms))
        errors = table.errors + SAFETY * drift * _effect(table.bend, at.pulls)
        return Estimate(jacobian, errors, table.misses + drift * column_norms(table.bend), True, 0 * sizes)

    def careful(self, at: Sample, guess: Matrix, target: float) -> Estimate:
        """Searches for the steps at which the gradient's error meets ``target``, or stops falling."""
        x, n = self._note_sizes(at.z), self._source.n
        terms = term_sizes(guess, x, at.residuals)
        noise, shortest, longest = self._by_column(self.noise(terms)), FINEST * x, self._longest(3)
        best = self._three_probes(at, self._steps(at, guess, 3, longest), self._movable, terms)
        if self.state["feared"]:
            self.state["feared"] = np.zeros(())
            noise = self._by_column(self.noise(terms))
        turns, heading, open_ = np.zeros(n), np.zeros(n), self._movable.copy()
        tried = first = np.abs(best.steps)
        for _ in range(CAREFUL_ROUNDS):
            steps, norms, bends = np.abs(best.steps), column_norms(best.jacobian), column_norms(best.bend)
            is_met = (best.errors <= target / n**0.5) & (best.misses < RESOLVED * (norms + bends))
            open_ &= ~is_met & ~(best.misses < SHARP * norms) & (turns < 2)
            factors = _zoom(best, norms, bends, noise, self._by_column(terms))
            open_ &= (heading != 0) | (factors != 1)
            heading = np.where(heading == 0, np.sign(factors - 1), heading)
            factors = np.where((factors - 1) * heading > 0, factors, ZOOM**heading)
            wanted = np.clip(tried * factors, np.maximum(shortest, TINY), longest)
            if not open_.any():
                break
            is_new = open_ & (np.abs(np.log2(_ratio(wanted, tried) + TINY)) > 1)
            found = self._three_probes(at, np.where(is_new, wanted, steps), is_new, terms)
            is_blind = (norms == 0) & (bends == 0) & (heading > 0)
            is_better = is_new & ((found.misses < best.misses) | (is_blind & (found.misses < np.inf)))
            is_better &= (column_norms(found.jacobian) > 0) | ~(best.misses < norms)  # not a stair's tread
            # A step far across a narrow feature misses by little, but only because it sees as little.
            is_better = np.where(best.is_clear == found.is_clear, is_better, is_new & found.is_clear)
            is_lost = is_new & (best.misses > norms / VISIBLE) & (wanted > shortest)
            best = best.merged(found, is_better)
            goes_on = is_better | is_lost
            turns += open_ * np.where(is_better, turns == 0, ~goes_on)  # a gain shows the way
            heading = np.where(goes_on, heading, -heading)
            tried = np.where(goes_on, wanted, np.abs(best.steps))
            # If even the longest step is unclear, the first may already have been too long.
            is_past = open_ & (2 * wanted >= longest) & (best.misses > 0) & ~best.is_clear
            heading[is_past], tried[is_past], turns[is_past] = -1.0, first[is_past], 0
        if not np.isfinite(best.misses).all():
            raise EvaluationError("The residuals have no value at the probes of a finite difference.")
        self._learn(best, terms)
        self.table = at.z, best
        return Estimate(best.jacobian, best.errors, best.misses, True, np.zeros(n))

    def _learn(self, table: Table, terms: Array) -> None:
        steps, norms, bends = np.abs(table.steps), column_norms(table.jacobian), column_norms(table.bend)
        seen = np.maximum(bends, table.misses)
        self.state["reaches"] = np.where(norms > VISIBLE * table.misses, _ratio(steps * norms, seen), 0.0)
        rows = self._by_column(np.ones(len(terms)))
        levels = _ratio(table.misses * steps, NOISE_GAIN * rows)[(norms + bends > 0) & self._movable]
        self.state["noise"] = np.array(np.median(levels) if len(levels) else 0.0)

    def _three_probes(self, at: Sample, steps: Array, wanted: Array, terms: Array) -> Table:
        """Central where there is room. A column whose probes keep failing has an infinite miss."""
        table, is_central = None, True
        for attempt in range(ATTEMPTS):
            stencil = self._stencils.at(at.z, at.residuals, steps, wanted)
            found, failed = self._tabulate(at, stencil, is_central, terms)
            table = found if table is None else table.merged(found, wanted)
            if not (wanted := wanted & failed).any():
                break
            steps, is_central = -steps * np.where(wanted, RETREAT**attempt, 1.0), False
        assert table is not None
        return replace(table, misses=np.where(wanted, np.inf, table.misses))

    def _tabulate(self, at: Sample, stencil: Stencil, is_central: bool, terms: Array) -> tuple[Table, Array]:
        ones, has_back = np.ones(self._source.n), stencil.has_back & is_central
        b, c = np.where(has_back, -ones, MIDDLE), np.where(has_back, MIDDLE * ones, MIDDLE**2)
        (first, second, third), failed = zip(*map(stencil.quotient, (ones, b, c)), strict=True)
        bend = scale_columns(first - second, 1 / (1 - b))
        jacobian = first - bend
        miss = scale_columns(third - jacobian - scale_columns(bend, c), b / ((c - 1) * (c - b)))
        floor = _ratio(self._by_column(at.pulls * self._source.precision * terms), np.abs(stencil.steps))
        errors = np.maximum(SAFETY * _effect(miss, at.pulls), floor)
        return Table(jacobian, bend, stencil.steps, column_norms(miss), errors), np.any(failed, axis=0)

    def _quotient(
        self, at: Sample, steps: Array, wanted: Array, attempts: int = ATTEMPTS
    ) -> tuple[Matrix, Array, Array]:
        """The Jacobian, the steps that were taken, and the columns that still failed."""
        jacobian, sizes = None, steps
        for attempt in range(attempts):
            stencil = self._stencils.at(at.z, at.residuals, steps, wanted)
            found, failed = stencil.quotient(np.ones(len(steps)))
            jacobian = found if jacobian is None else _chosen(jacobian, found, wanted)
            sizes = np.where(wanted, stencil.steps, sizes)
            if not (wanted := wanted & failed).any():
                break
            steps = -stencil.steps * np.where(wanted, RETREAT**attempt, 1.0)
        return jacobian, sizes, wanted

    def _steps(self, at: Sample, jacobian: Matrix, power: int, otherwise: Array) -> Array:
        """For a difference whose error is of order ``power`` − 1. A column of zeros gets ``otherwise``."""
        x, norms = np.abs(at.z[: self._source.n]), column_norms(jacobian)
        terms = term_sizes(jacobian, x, at.residuals)
        blur, linear = (_ratio(self._by_column(part), norms) for part in (self.noise(terms), terms))
        near_zero = np.minimum(NEAR_ZERO * linear, self._typical)
        guessed = np.maximum(np.maximum(x, near_zero), np.cbrt(blur) * np.cbrt(linear) ** 2)
        known = self.state["reaches"]
        reach = np.where(known > 0, np.minimum(known, np.maximum(linear, guessed)), guessed)
        steps = np.where(blur > 0, blur ** (1 / power) * reach ** (1 - 1 / power), otherwise)
        return np.minimum(np.maximum(steps, FINEST * x), self._longest(power))

    def _longest(self, power: int) -> Array:
        is_noisy = self.state["noise"] > 0 or self._precision > EPS
        share = CHEAP_REACH if power == 2 and not is_noisy else CAREFUL_REACH
        return share * np.maximum(self._typical, self._units) + ~self._movable

    @property
    def _typical(self) -> Array:
        return np.where(self.state["sizes"] > 0, self.state["sizes"], self._units)

    def _note_sizes(self, z: Array) -> Array:
        x = np.abs(z[: self._source.n])
        if not self._set.is_box:  # a projection leaves crumbs
            x[x <= ROUNDING * x.max()] = 0.0
        self.state["sizes"] = np.maximum(self.state["sizes"], x)
        return x

    def _by_column(self, vector: Array) -> Array:
        """For each column, the norm of the vector over the rows that the column may touch."""
        if self._source.pattern is None:
            return np.full(self._source.n, np.linalg.norm(vector))
        return column_norms(self._source.pattern, vector)


def _zoom(table: Table, norms: Array, bends: Array, noise: Array, terms: Array) -> Array:
    """The factor for each step that should lessen its error most; 1 if there is little to gain."""
    steps, misses = np.abs(table.steps), table.misses
    expected = _ratio(bends * bends, norms)  # the error of a smooth function that bends this much
    rounding = _ratio(NOISE_GAIN * noise, steps)
    is_bent = bends > VISIBLE * misses
    is_smooth = is_bent & (misses > VISIBLE * rounding) & (misses < VISIBLE**2 * expected)
    best = np.cbrt(np.where(is_smooth, _ratio(rounding, misses), misses / np.maximum(expected, TINY)))
    best = np.where((best > 0.3) & (best < 5), 1.0, np.clip(best, ZOOM**-2, ZOOM**2))
    is_feature = misses * steps > FEATURE * terms
    unclear = np.where(is_feature | (misses == np.inf), ZOOM**-1.5, ZOOM**1.5)
    return np.where(is_bent, best, unclear)


def _effect(matrix: Matrix, pulls: Array) -> Array:
    """What an error like this in the Jacobian does to the gradient, were its signs to fall otherwise too."""
    return np.maximum(np.abs(matrix.T @ pulls), column_norms(matrix, pulls))


def _ratio(above: Array, below: Array) -> Array:
    """Zero where the divisor is."""
    return np.divide(above, below, out=np.zeros(len(below)), where=below != 0)


def _chosen(old: Matrix, new: Matrix, taken: Array) -> Matrix:
    """The new columns where they are ``taken``."""
    if sp.issparse(old):
        return scale_columns(old, 1.0 - taken) + scale_columns(new, 1.0 * taken)
    return np.where(taken, new, old)
