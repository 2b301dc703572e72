"""Finds the wrong entries of supplied derivatives, from differences of the order below each."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import permutations

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix, row_norms, scale_rows
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import EvaluationError, listed
from iarqp_con.objectives.estimator import Estimator, probe_accuracy
from iarqp_con.objectives.frame import Frame
from iarqp_con.objectives.source import Source, entries_of
from iarqp_con.tensors import transformed

IMMOVABLE = 1e-9  # of a unit vector: a variable whose part along the set is shorter cannot move
RELATIVE = 1e-5
"""A smaller disagreement is no mistake. An inexact objective is also asked for this absolute accuracy."""
SAFETY = 4.0
MOST_TRACED = 30
"""Where equalities mix the entries, at most this many are traced."""
SHOWN = 20
ALONG_THE_SET = "Only changes along the set can be seen: the fewest entries that explain them are named."


@dataclass(frozen=True)
class WrongEntry:
    """An entry of a derivative that disagrees with finite differences at the point ``x``."""

    callback: str
    index: tuple[int, ...]
    """Of a gradient, in the variable's shape; of a higher order, into the flat variables, in rising order."""
    supplied: float
    estimated: float
    x: Array


@dataclass(frozen=True)
class DerivativeReport:
    """What ``check_derivatives`` found. It is true when nothing is wrong."""

    checked: tuple[str, ...]
    wrong: tuple[WrongEntry, ...]
    """The worst first. They are all of one callback, since a wrong order cannot judge the next."""
    notes: tuple[str, ...] = ()

    @property
    def ok(self) -> bool:
        return not self.wrong

    def __bool__(self) -> bool:
        return self.ok

    def __str__(self) -> str:
        lines = [
            f"{name} agrees with finite differences." for name in self.checked[: -1 if self.wrong else None]
        ]
        if self.wrong:
            first, count = self.wrong[0], len(self.wrong)
            point = _text(first.x)
            lines.append(
                f"{first.callback} has {count} wrong {'entry' if count == 1 else 'entries'} at x = {point}:"
            )
            lines.append(f"  {'entry':<16}{'supplied':>16}{'estimated':>16}")
            rows = [
                f"{list(one.index)!s:<16}{one.supplied:>16.7g}{one.estimated:>16.7g}" for one in self.wrong
            ]
            lines.append("  " + listed(rows, SHOWN, "\n  "))
        return "\n".join([*lines, *self.notes])


def check_source(
    source: Source, geometry: Geometry, points: Sequence[Array], degree: int
) -> DerivativeReport:
    """Checks the supplied orders up to ``degree`` at each point, and stops at the first wrong one."""
    checked: dict[str, None] = {}
    notes: dict[str, None] = {}
    for order in filter(source.supplies, range(1, degree + 1)):
        name = source.callback_name(order)
        for z in points:
            try:
                wrong, is_partial = _check_order(source, geometry, z, order)
            except EvaluationError:
                where = _text(source.frame.point(z))
                notes[f"{name} could not be checked at x = {where}: an evaluation failed."] = None
                continue
            checked[name] = None
            if is_partial:
                notes[ALONG_THE_SET] = None
            if wrong:
                return DerivativeReport(tuple(checked), wrong, tuple(notes))
        if name not in checked:
            raise ValueError(
                f"{' '.join(notes)} Start from a point where the objective is finite and smooth."
            )
    return DerivativeReport(tuple(checked), (), tuple(note for note in notes if note != ALONG_THE_SET))


def _text(x: Array) -> str:
    return np.array2string(x, precision=6, threshold=12)


def _check_order(
    source: Source, geometry: Geometry, z: Array, order: int
) -> tuple[tuple[WrongEntry, ...], bool]:
    """The wrong entries at z, and whether the set hides some combinations of entries."""
    frame, base = source.frame, source.highest_below(order)
    probes = source.prober(probe_accuracy(RELATIVE, source.n, order - base), True)
    slopes, noise = Estimator(source, geometry).slopes(z, order, base, probes, 0.0)
    if not len(slopes.steps):
        return (), True
    prober = source.prober(RELATIVE, True)
    supplied = entries_of(prober.evaluate(z, order), order)
    moves = sp.csr_array(slopes.stencil.basis.moves[:, : source.n])
    axes = scale_rows(moves, factors := 1 / row_norms(moves))
    along = (slopes.entries * factors[:, None]).reshape(-1, *supplied.shape[1:])
    excess = transformed(supplied, axes) - np.array([transformed(slope, axes) for slope in along])
    errors = (SAFETY * factors * slopes.errors(noise) + prober.error).reshape(-1, *[1] * (order - 1))
    allowed = errors + RELATIVE * transformed(np.abs(supplied), abs(axes))
    views = axes if frame.embedding is None else sp.csr_array(axes @ frame.embedding.T)
    is_plain = views.nnz == views.shape[0]
    found = _listed(excess, allowed, views) if is_plain else _traced(excess, allowed, views)
    entries = supplied if frame.embedding is None else transformed(supplied, frame.embedding)
    wrong = (
        WrongEntry(
            source.callback_name(order),
            _shown(frame, at),
            float(entries[at]),
            float(entries[at] - by),
            frame.point(z),
        )
        for at, by in sorted(found.items(), key=lambda item: -abs(item[1]))
    )
    return tuple(wrong), not is_plain


def _shown(frame: Frame, index: tuple[int, ...]) -> tuple[int, ...]:
    """The entry of a complex gradient is preceded by 0 for its real part, or 1 for its imaginary part."""
    shape = (2, *frame.shape) if frame.is_complex else frame.shape
    return tuple(map(int, np.unravel_index(index[0], shape) if len(index) == 1 and shape else index))


def _listed(excess: Array, allowed: Array, views: Matrix) -> dict[tuple[int, ...], float]:
    """Each axis is one of the user's variables."""
    return {
        tuple(sorted(views.indices[place])): excess[tuple(place)] / views.data[place].prod()
        for place in np.argwhere(np.abs(excess) > allowed)
    }


def _traced(excess: Array, allowed: Array, views: Matrix) -> dict[tuple[int, ...], float]:
    """Few entries that explain the excess along the axes, by orthogonal matching pursuit."""
    columns = sp.csr_array(views.T)
    lengths = row_norms(columns)
    units = sp.diags_array(np.where(lengths > IMMOVABLE, 1 / np.maximum(lengths, IMMOVABLE), 0.0)) @ columns
    effects: dict[tuple[int, ...], Array] = {}
    residual, amounts = excess, np.empty(0)
    while (np.abs(residual) > allowed).any() and len(effects) < MOST_TRACED:
        matches = np.abs(transformed(residual, units))
        index = tuple(sorted(map(int, np.unravel_index(matches.argmax(), matches.shape))))
        if index in effects:
            break
        products = (
            reduce(np.multiply.outer, columns[list(way)].toarray()) for way in set(permutations(index))
        )
        effects[index] = np.ravel(sum(products))
        basis = np.column_stack(list(effects.values()))
        amounts = np.linalg.lstsq(basis, excess.ravel())[0]
        residual = excess - (basis @ amounts).reshape(excess.shape)
    return {
        index: amount
        for (index, effect), amount in zip(effects.items(), amounts, strict=True)
        if abs(amount) == np.abs(amounts).max() or (np.abs(amount * effect) > allowed.ravel()).any()
    }
