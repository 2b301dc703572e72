"""A finite sum as an exact objective on a sample that grows, with curvature from a small part of it.

``algorithm/stages.py`` decides when it grows. See Mokhtari and others, arXiv:1605.07659.
"""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from math import inf, nan
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix, dense
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimated import Estimated
from iarqp_con.objectives.estimation.curvature import MOST_PRODUCTS, WHOLE, Survey, Tangent
from iarqp_con.objectives.estimation.quasi_newton import ALWAYS_DENSE, DENSE_SIZE
from iarqp_con.objectives.samples import STAGE_GROWTH, Sample
from iarqp_con.objectives.source import flattened, section
from iarqp_con.subproblems.backends.factors import cholesky

CURVATURE_SHARE = 0.03  # of a stage's rows, from which its first Hessian comes
AMPLE_ROWS = 300  # rows for each variable, beyond which a better Hessian saves no iteration
FIRST_COST = 2.0  # in gradients, of a stage's first measurement of curvature, which saves as many iterations
CURVATURE_CREDIT = 0.3  # of a gradient for each iteration since the last measurement, which the next may cost
FREE_SHARE = 0.25  # of a pass, which any measurement may cost
CHANCE = 3.0  # times √(n/rows): the negative curvature, relative to the diagonal, that sampling may invent
DAMPED = 0.2  # Powell's: the least share of the curvature along a step that an update leaves
TRAPEZOID = 0.5  # the error of that rule, relative to the change in f, up to which it stands in for values
CHECKED_SHARE, FEWEST_CHECKED, MOST_CHECKED = 32, 12, 256  # one row in so many measures that error


@dataclass
class Progress:
    """What the stages leave to each other, and to a checkpoint."""

    began: int = 0
    """The stage's first iteration."""
    refuge: Array | None = None
    refuge_value: float = nan
    is_ahead: bool = False
    """The point to go back to, its value, and whether it has been beaten. It is the start until the
    last stage, and then the latest point whose value was computed."""
    is_integrated: bool = False
    may_integrate: bool = False
    """Whether the present value comes from gradients, and whether nothing has cast doubt on them."""
    target: int = 0
    """The rows of the stage that Hessians are sized for: this one, or the next once this seems solved."""
    curvature_rows: int = 0
    measured_z: Array | None = None
    measured_at: int = 0
    is_stale: bool = True
    """Of the stage's latest Hessian: its rows, point and iteration, and whether a better one is wanted."""
    x: Array | None = None
    gradient: Any = None
    """Where it was last updated."""
    verdicts: int = 0
    """How many were tried on samples. They share the risk."""


class NestedSum(Estimated):
    """A Hessian of a few rows, supplied or from differences, is held and updated until it is stale.

    Updates are by BFGS: those of rank one would magnify its sampling error. Until the first one can be
    afforded, and for many variables, the matrix is that of any objective with a gradient.
    """

    def __init__(self, source: Sample, geometry: Geometry) -> None:
        super().__init__(source, geometry)
        self.sample, self.source, self.progress = self, source, Progress(target=source.rows)
        self.progress.may_integrate = source.size >= CHECKED_SHARE * FEWEST_CHECKED
        self.verdict: tuple[int, float] | None = None
        """While it is set, derivatives come from so many new rows, with errors that hold within this risk."""
        self.integrates = False
        """Whether the next step's change in value may come from gradients."""
        self.waited = 0
        """Iterations since the curvature was measured."""
        self._held: Matrix | None = None

    @property
    def is_whole(self) -> bool:
        return self.source.rows == self.source.size

    def grow(self, to_all: bool) -> None:
        """All that was learnt of the last sample is dropped, but for curvature that was not supplied."""
        source, progress = self.source, self.progress
        matrix, scale = self._quasi_newton, self._estimator.scale
        self.look_ahead(to_all)
        source.resize(progress.target)
        super().__init__(source, self._geometry)
        self.quasi_newton = self._quasi_newton = matrix
        self._estimator.scale = scale
        progress.x = None
        if self.order > 1 and not progress.curvature_rows:
            self._held = None

    def look_ahead(self, to_all: bool = False) -> None:
        """Sizes the next Hessian for the next stage."""
        source, progress = self.source, self.progress
        target = source.size if to_all else source.sizes[source.sizes.index(source.rows) + 1]
        if target != progress.target:
            progress.target, progress.curvature_rows, progress.is_stale = target, 0, True

    def start_over(self) -> None:
        """On the same sample, for a run that begins again."""
        self.progress = replace(self.progress, refuge=None, is_ahead=False, is_integrated=False, x=None)

    def rebase(self, z: Array, value: float) -> None:
        """After ``grow``, so that no update takes the change of sample for curvature."""
        if known := self._quasi_newton.state:
            x = z[: self._n]
            known = known | {"x": x, "at": x, "gradient": self.source.derivative(z, 1), "value": value}
            self._quasi_newton.restore(known | {f"old_{name}": item for name, item in known.items()})

    def follow(self, old: "NestedSum") -> None:
        """Takes the sample of an oracle that is being forgotten."""
        self.source.restore(old.source.snapshot())
        self.progress = replace(old.progress, curvature_rows=0, is_stale=True, is_integrated=False, x=None)

    @property
    def can_afford_curvature(self) -> bool:
        """Costs are in rows of gradients. A supplied Hessian always can, since no update may mend it."""
        source, progress = self.source, self.progress
        credit = CURVATURE_CREDIT * self.waited * source.rows + FREE_SHARE * source.size
        credit += 0.0 if progress.curvature_rows else FIRST_COST * progress.target
        cost = (1 + (self._n if self._n <= WHOLE else MOST_PRODUCTS)) * self._next_rows()
        return self.order > 1 or (self._n <= ALWAYS_DENSE and cost <= credit)

    def compare(self, z: Array, trial: Array, known: float | None, accuracy: float) -> tuple[float, float]:
        """An accepted step needs the gradient at its end anyway, so the trapezoid rule saves a pass."""
        if known is None or not (self.integrates or self.progress.is_integrated):
            return super().compare(z, trial, known, accuracy)
        source, s, ends = self.source, (trial - z)[: self._n], (z, trial)
        few = source.leading(min(source.size // CHECKED_SHARE, MOST_CHECKED), 1)
        try:
            here, there = (source.mean(few, end, 0) for end in ends)
            error = there - here - 0.5 * sum(source.mean(few, end, 1) @ s for end in ends)
            change = error + 0.5 * sum(source.derivative(end, 1) @ s for end in ends)
        except EvaluationError:
            return known, nan
        if self.integrates and abs(error) <= TRAPEZOID * abs(change):
            self.progress.is_integrated = True
            return known, known + float(change)
        return known, known - self.value(z) + self.value(trial)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        progress, held = self.progress, self._held
        try:
            if self.verdict is not None:
                return self.source.independent(z, degree, *self.verdict)
            if degree != 2 or (self.order < 2 and held is None):
                return super().derivatives(z, degree, accuracy)
            gradient = self.source.derivative(z, 1)
            if held is None:
                return self._supplied(z, gradient)
        except EvaluationError:
            return None
        if _is_small(held) and progress.x is not None and (step := z[: self._n] - progress.x).any():
            held = _updated(_convex(held, inf), step, gradient - progress.gradient)
        return self._holding(z, gradient, held)

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        is_sampled = order > 1 and working.kind is Curvature.SAMPLED
        working = Derivatives(working.gradient) if is_sampled else working
        return super().conclusive(z, working, order, accuracy)

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        """Differences take the same rows at both ends."""
        if (scale := self._estimator.scale) is None or not self.progress.is_stale:
            return working
        try:
            if self.order > 1:
                return self._supplied(z, working.gradient)
            calls, rows = 4 * MOST_PRODUCTS * self.can_afford_curvature, self._renew(z)
            if not calls:  # only a verdict insists, and it gets the few products that a survey always takes
                rows = min(rows, max(self.source.rows // STAGE_GROWTH, self.source.fewest // 2))
            chunks = self.source.leading(rows, 1)

            def gradient(at: Array) -> Array:
                return self.source.mean(chunks, at, 1)

            survey = Survey(self._geometry, z, scale, tangent, None, gradient, 0.0, self.counts.precision)
            found = survey.measure(replace(working, gradient=gradient(z)), calls)
        except EvaluationError:
            return working
        if self._n > ALWAYS_DENSE or type(found.hessian) is not np.ndarray:
            return replace(found, gradient=working.gradient)
        held = self._holding(z, working.gradient, _convex(found.hessian, self._chance(rows)))
        return replace(held, downhill=found.downhill) if held.hessian is found.hessian else held

    def caveat(self) -> str:
        if self.verdict is None:
            return super().caveat()
        return (
            f"The certificate was computed on {self.verdict[0]:,} of the {self.source.size:,} rows, and "
            "includes their sampling error. It holds within risk, unless rows too rare to be drawn outweigh "
            "the rest; iq.certify reads them all. fun is a sample's value."
        )

    def snapshot(self) -> dict[str, Array]:
        held = {"matrix": self._held if _is_small(self._held) else None}
        return super().snapshot() | flattened(stages=asdict(self.progress), held=held)

    def restore(self, snapshot: dict[str, Array]) -> None:
        """Of the paper's scheme, only what identifies the sum is of use."""
        if saved := section("stages", snapshot):
            super().restore(snapshot)
            self.progress, self._held = Progress(**saved), snapshot.get("held.matrix")
        else:
            self.source.restore(section("source", snapshot, as_arrays=True))

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        rows, at = self.progress.curvature_rows, self.progress.measured_z
        if self.order > 1 and self._held is None and at is not None and 0 < rows < self.source.rows:
            try:
                self._held = self.source.mean(self.source.leading(rows, 1), at, 2)
            except EvaluationError:
                return None
        return super().recall(z, degree) if self._held is None else self.derivatives(z, degree)

    def _next_rows(self) -> int:
        """Twice as many as the last time in this stage. To draw most of a sample would save little."""
        source = self.source
        first = max(2 * source.fewest, min(int(CURVATURE_SHARE * self.progress.target), AMPLE_ROWS * self._n))
        rows = 2 * self.progress.curvature_rows or first
        return rows if STAGE_GROWTH * rows < source.rows else source.rows

    def _renew(self, z: Array) -> int:
        progress = self.progress
        progress.curvature_rows, progress.measured_z, progress.is_stale = self._next_rows(), z, False
        return progress.curvature_rows

    def _chance(self, rows: int) -> float:
        return 0.0 if rows == self.source.rows else CHANCE * (self._n / rows) ** 0.5

    def _supplied(self, z: Array, gradient: Array) -> Derivatives:
        """Once it takes the whole sample, the method is Newton's for the rest of the stage."""
        rows, self._held = self._renew(z), None
        if rows == self.source.rows:
            return Derivatives(gradient, self.source.derivative(z, 2))
        hessian = self.source.mean(self.source.leading(rows, 1), z, 2)
        if getattr(self._geometry, "has_dense_steps", False):  # or each iteration would form it again
            hessian = 0.5 * ((hessian := dense(hessian)) + hessian.T)
        return self._holding(
            z, gradient, _convex(hessian, self._chance(rows)) if _is_small(hessian) else hessian
        )

    def _holding(self, z: Array, gradient: Array, hessian: Matrix) -> Derivatives:
        self._held, self._latest = hessian, None
        self.progress.x, self.progress.gradient = z[: self._n], gradient
        return Derivatives(gradient, hessian, (), (0.0, inf), kind=Curvature.SAMPLED)


def _is_small(hessian: Matrix) -> bool:
    return type(hessian) is np.ndarray and len(hessian) <= DENSE_SIZE


def _convex(hessian: Array, chance: float) -> Array:
    """With its negative curvature turned upward, if chance may explain it: a step would follow it too far."""
    if cholesky(hessian, 0.0) is not None:
        return hessian
    sizes = np.sqrt(abs(hessian.diagonal()))
    sizes[sizes == 0] = 1.0
    values, axes = np.linalg.eigh(hessian / sizes / sizes[:, None])
    axes *= sizes[:, None]
    return (axes * abs(values)) @ axes.T if -chance < values[0] < 0 else hessian


def _updated(hessian: Array, step: Array, change: Array) -> Array:
    image = hessian @ step
    curvature, seen = step @ image, step @ change
    if not curvature > 0:
        return hessian + np.outer(change, change) / seen if seen > 0 else hessian
    if seen < DAMPED * curvature:
        share = (1 - DAMPED) * curvature / (curvature - seen)
        change, seen = share * change + (1 - share) * image, DAMPED * curvature
    return hessian - np.outer(image, image) / curvature + np.outer(change, change) / seen
