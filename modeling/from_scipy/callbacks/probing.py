"""Finds the rows of a callback that are linear or quadratic, from its values alone.

A fit is kept only if it also predicts the callback at points that it was not made from.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import lsqr

from iarqp_con.arrays import EPS, Array, dense
from iarqp_con.modeling.from_scipy.callbacks.callback import Callback
from iarqp_con.modeling.from_scipy.callbacks.polynomial import Comparison, Polynomials, Probed, Quadratic
from iarqp_con.tolerances import ROUNDING, TINY

ROUGHLY = 1e-5
"""A row is fitted if its higher differences along some lines are this small beside its values."""
LONG_STEP = 2.0**26
"""A step this long, relative to the variable, makes the rounding of the constant term negligible."""
ROUNDINGS = 4
"""The roundings that one value of a callback is taken to hold."""
SHORT = 1e3
"""A coefficient is a short decimal if it is within its error of a decimal grid this many errors wide."""
CANCELLATION = 1e3
"""A quadratic is expanded about its centre if its constant term is this many times smaller there."""
FEW_VARIABLES = 32
"""With more variables, those that a callback ignores are first found in groups."""
PRODUCT_CALLS = 300_000
"""The most calls spent on the products of one callback: enough for a dense quadratic in 600 variables."""

Entries = tuple[Array, Array, Array, Array]
"""Of Hessians above their diagonals: the row of the callback, two positions, and the entry."""


@np.errstate(all="ignore")
def probe(callback: Callback, rows: Array, is_linear_only: bool = False) -> Probed:
    """Those of the rows that are polynomials."""
    nothing = Polynomials(rows[:0], sp.csr_array((0, len(callback.region.start))), np.empty(0), {})
    rows = rows[roughly_polynomial(callback, 1 if is_linear_only else 2)[rows]]
    if not len(rows):
        return Probed(callback, nothing)
    fitter, points = _Fitter(callback, rows), callback.region.many
    real = callback.table(points)

    def confirmed(polynomials: Polynomials) -> Polynomials:
        return polynomials.only(
            polynomials.rows[Comparison([Probed(callback, polynomials)]).agreement(points, real)]
        )

    found = confirmed(fitter.linear())
    if not is_linear_only and len(left := np.setdiff1d(rows, found.rows)):
        for quadratics in fitter.quadratics(left):
            found.quadratics.update(confirmed(replace(nothing, quadratics=quadratics)).quadratics)
            if len(found.rows) == len(rows):
                break
    return Probed(callback, found)


def roughly_polynomial(callback: Callback, degree: int) -> Array:
    """A cheap test that spares most other callbacks, which may be slow simulations, the far points."""
    holds, shares = np.ones(callback.size, bool), np.linspace(0, 1, degree + 2)[:, None]
    for first, last in zip(callback.region.few[1:-1], callback.region.few[2:], strict=True):
        values = callback.table(callback.region.clipped(first + shares * (last - first)))
        allowed = max(ROUGHLY, SHORT * callback.rounding) * np.abs(values).max(axis=0)
        holds &= np.abs(np.diff(values, degree + 1, axis=0)[0]) <= allowed
    return holds


def _snapped(entries: Array, errors: Array) -> Array:
    """People write short decimals, and equalities that depend on each other need them back exactly."""
    digits = -np.ceil(np.log10(SHORT * errors + TINY))
    power = 10.0 ** np.abs(np.clip(digits, -22, 22))  # larger powers of ten are not exact
    short = np.where(digits > 0, np.rint(entries * power) / power, np.rint(entries / power) * power)
    return np.where(np.abs(short - entries) <= errors, short, entries)


class _Fitter:
    """Arrays have a row for each variable in ``columns``, and a column for each value of the callback."""

    def __init__(self, callback: Callback, rows: Array) -> None:
        self.callback, self.region, self.rows = callback, callback.region, rows
        self.origin, self.rounding = self.region.origin, ROUNDINGS * callback.rounding
        self.base = callback.values(self.origin)
        self.columns = self._support()
        self.near = np.maximum(self.region.sizes, 1.0)[self.columns]

    def _support(self) -> Array:
        """The variables that the rows depend on."""
        (free,) = (self.region.lower < self.region.upper).nonzero()
        if len(free) <= FEW_VARIABLES:
            return free
        here, there = self.region.around(self.region.start, (1.0, LONG_STEP))
        known, waiting, found = self.callback.values(here)[self.rows], [free], []
        while waiting:
            group, x = waiting.pop(), here.copy()
            x[group] = there[group]
            if not np.array_equal(self.callback.values(x)[self.rows], known):
                if len(group) > 4:
                    waiting += np.array_split(group, 2)
                else:
                    found += group.tolist()
        return np.array(sorted(found), int)

    def _steps(self, lengths: Array, x: Array) -> Array:
        whole = np.zeros(len(x))
        whole[self.columns] = lengths
        return self.region.steps(x, whole)[self.columns]

    def _moved(self, x: Array, positions: Array | slice, steps: Array) -> Array:
        x = x.copy()
        x[self.columns[positions]] += steps[positions]
        return self.callback.values(x)

    def _along_axes(self, x: Array, steps: Array) -> Array:
        table = [self._moved(x, slice(k, k + 1), steps) for k in range(len(steps))]
        return np.array(table).reshape(len(steps), self.callback.size)

    def linear(self) -> Polynomials:
        """Rows that the probes show no change in are left out if they fail: they may be flat only here."""
        steps, base, size = (
            self._steps(LONG_STEP * self.near, self.origin),
            self.base[self.rows],
            len(self.origin),
        )
        moved, spans = self._along_axes(self.origin, steps)[:, self.rows], np.abs(steps)[:, None]
        hidden = np.abs(self.origin[self.columns]) @ (np.abs(moved - base) / spans)
        errors = self.rounding * (np.abs(moved) + np.abs(base) + hidden) / spans
        slopes = np.where(moved == base, 0.0, _snapped((moved - base) / steps[:, None], errors))
        offset = _snapped(base - self.origin[self.columns] @ slopes, self.rounding * (np.abs(base) + hidden))
        places = sp.coo_array(slopes.T)
        matrix = sp.csr_array((places.data, (places.row, self.columns[places.col])), (len(self.rows), size))
        holds = (self.callback.lower[self.rows] <= offset) & (offset <= self.callback.upper[self.rows])
        return Polynomials(self.rows, matrix, offset, {}).only(self.rows[holds | slopes.any(axis=0)])

    def quadratics(self, rows: Array) -> Iterator[dict[int, Quadratic]]:
        """Fits of the rows, the cheapest first: without products, with those of ``jac``, and from values."""
        diagonal, slopes = self._axes()
        largest = np.abs(self.base) + np.nan_to_num(slopes**2 / np.abs(diagonal), posinf=0.0).max(
            0, initial=0
        )
        balanced = np.nan_to_num(np.sqrt(largest / np.abs(diagonal)), posinf=0.0)[:, rows].max(axis=1)
        steps = self._steps(np.where(balanced > 0, 2 * balanced, self.near), self.origin)
        sizes = np.abs(diagonal * steps[:, None] ** 2) + np.abs(slopes * steps[:, None])

        def fits(products: list[Entries]) -> dict[int, Quadratic]:
            owner, first, second, entries = map(np.concatenate, zip(*products, strict=True))
            found, order = {}, np.argsort(owner)
            for row in rows.tolist():
                own = order[slice(*np.searchsorted(owner, [row, row + 1], sorter=order))]
                (curved,) = diagonal[:, row].nonzero()
                places = np.r_[first[own], second[own], curved], np.r_[second[own], first[own], curved]
                values = np.r_[entries[own], entries[own], diagonal[curved, row]]
                if len(values) and np.isfinite(values).all() and np.isfinite(slopes[:, row]).all():
                    used = np.union1d(places[0], slopes[:, row].nonzero()[0])
                    hessian = sp.csr_array((values, np.searchsorted(used, places)), (len(used),) * 2)
                    found[row] = self._quadratic(row, self.columns[used], slopes[used, row], hessian)
            return found

        none = (rows[:0], rows[:0], rows[:0], np.empty(0))
        yield fits([none])
        if self.callback.jac is not None and len(steps) > FEW_VARIABLES:
            yield fits([none, *self._products_by_jac(rows, steps)])
        yield fits([none, *self._products_by_values(rows, steps, sizes)])

    def _axes(self) -> tuple[Array, Array]:
        """The second derivatives along the axes, from far steps; and the slopes at the origin."""
        far = self._steps(LONG_STEP * self.near, self.origin)
        once, twice = (self._along_axes(self.origin, steps) for steps in (far, 2 * far))
        base = self.base
        errors = self.rounding * (np.abs(twice) + 2 * np.abs(once) + np.abs(base)) / far[:, None] ** 2
        diagonal = _snapped((twice - 2 * once + base) / far[:, None] ** 2, errors)
        balanced = np.nan_to_num(np.sqrt(np.abs(base / diagonal)), posinf=0.0).max(axis=1, initial=0.0)
        slopes, errors = self._slopes(self.origin, base, far, once, diagonal)
        for lengths in (np.minimum(self.near, self.region.sizes[self.columns]), np.maximum(balanced, EPS)):
            steps = self._steps(lengths, self.origin)
            other, error = self._slopes(
                self.origin, base, steps, self._along_axes(self.origin, steps), diagonal
            )
            slopes, errors = np.where(error < errors, other, slopes), np.fmin(error, errors)
        return diagonal, _snapped(slopes, errors)

    def _slopes(
        self, x: Array, base: Array, steps: Array, moved: Array, diagonal: Array
    ) -> tuple[Array, Array]:
        steps = ((x[self.columns] + steps) - x[self.columns])[:, None]
        curvature = diagonal * steps**2 / 2
        errors = self.rounding * (np.abs(moved) + np.abs(base) + np.abs(curvature)) / np.abs(steps)
        return (moved - base - curvature) / steps, errors

    def _products_by_jac(self, rows: Array, steps: Array) -> Iterator[Entries]:
        base = dense(self.callback.jacobian(self.origin))[np.ix_(rows, self.columns)]
        for k, step in enumerate(steps):
            x = self.origin.copy()
            x[self.columns[k]] += step
            moved = dense(self.callback.jacobian(x))[np.ix_(rows, self.columns)]
            errors = self.rounding * (np.abs(moved) + np.abs(base)) / abs(step)
            entries = _snapped((moved - base) / step, errors)[:, :k]
            owner, first = entries.nonzero()
            yield rows[owner], first, np.full(len(first), k), entries[owner, first]

    def _products_by_values(self, rows: Array, steps: Array, sizes: Array) -> Iterator[Entries]:
        """Two groups of variables are split further only if moving both is not the sum of moving each."""
        count, budget = len(steps), self.callback.calls + PRODUCT_CALLS
        steps = steps * np.random.default_rng(0).integers(32, 64, count) / 64  # so that no sum cancels
        alone: dict[range, tuple[Array, Array]] = {}
        found, waiting = [], [(range(count), range(count))]

        def change(group: range) -> tuple[Array, Array]:
            if group not in alone:
                part = slice(group.start, group.stop)
                moved = self._moved(self.origin, part, steps)
                alone[group] = (moved - self.base)[rows], (np.abs(moved) + sizes[part].sum(axis=0))[rows]
            return alone[group]

        while waiting and self.callback.calls < budget:
            left, right = waiting.pop()
            if left == right:
                low, high = left[: len(left) // 2], left[len(left) // 2 :]
                waiting += [(low, low), (high, high), (low, high)] if low else []
                continue
            (one, one_size), (other, other_size) = change(left), change(right)
            both = self._moved(self.origin, np.array([*left, *right]), steps)[rows]
            mixed = both - self.base[rows] - one - other
            error = self.rounding * (np.abs(both) + one_size + other_size + np.abs(self.base[rows]))
            if (np.abs(mixed) > error).any():
                if len(left) == len(right) == 1:
                    found.append((left.start, right.start, mixed, error))
                else:
                    waiting += [(a, b) for a in _halves(left) for b in _halves(right)]
        if found:
            first, second, mixed, error = map(np.array, zip(*found, strict=True))
            areas = (steps[first] * steps[second])[:, None]
            entries = _snapped(mixed / areas, error / np.abs(areas))
            pair, owner = entries.nonzero()
            yield rows[owner], first[pair], second[pair], entries[pair, owner]

    def _quadratic(self, row: int, columns: Array, slope: Array, hessian: sp.csr_array) -> Quadratic:
        """About its centre, if the terms about the origin would cancel near the set and take its digits."""
        value = float(self.base[row])
        fit = Quadratic(columns, self.origin[columns], value, slope, hessian)
        if not fit.slope.any():
            return fit
        units = 1 / np.sqrt(np.where(hessian.diagonal() == 0, 1.0, np.abs(hessian.diagonal())))
        centre = self.origin.copy()
        move = lsqr(hessian * units * units[:, None], -units * fit.slope, atol=EPS, btol=EPS)[0]
        centre[columns] += units * move
        centre = self.region.clipped(_snapped(centre, ROUNDING * np.abs(centre)))
        move = centre[columns] - fit.centre
        if not CANCELLATION * abs(value + move @ (fit.slope + hessian @ move / 2)) < abs(value):
            return fit
        base, diagonal, slopes = self.callback.values(centre), hessian.diagonal(), slope.copy()
        for k in diagonal.nonzero()[0].tolist() if base[row] == base[row] else ():
            slopes[k] = self._slope_at(centre, row, columns[k], base[row], diagonal[k])
        slopes = np.where(diagonal == 0, fit.slope + hessian @ move, slopes)
        return Quadratic(columns, centre[columns], float(base[row]), slopes, hessian)

    def _slope_at(self, x: Array, row: int, column: int, value: float, curvature: float) -> float:
        lengths, moved = np.zeros(len(x)), x.copy()
        lengths[column] = max(abs(value / curvature) ** 0.5, EPS**0.5 * abs(x[column]), EPS)
        moved[column] += self.region.steps(x, lengths)[column]
        step, there = moved[column] - x[column], self.callback.values(moved)[row]
        error = self.rounding * (abs(there) + abs(value) + abs(curvature) * step**2) / abs(step)
        return float(_snapped((there - value) / step - curvature * step / 2, error))


def _halves(group: range) -> list[range]:
    return [half for half in (group[: len(group) // 2], group[len(group) // 2 :]) if half]
