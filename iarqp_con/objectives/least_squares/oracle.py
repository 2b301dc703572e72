"""A sum of squares as the loop sees it."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from iarqp_con.arrays import Array, Matrix, dense, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives, Valley
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimated import DIFFERENCED, Estimated
from iarqp_con.objectives.estimation.curvature import Survey, Tangent
from iarqp_con.objectives.estimation.probes import Sampler
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.jacobians import Jacobians, Linearisation, is_outgrown
from iarqp_con.objectives.least_squares.linear import may_be_far, solve_linear
from iarqp_con.objectives.least_squares.matrices import SMALL, column_norms, weighted
from iarqp_con.objectives.least_squares.residuals import Residuals
from iarqp_con.objectives.least_squares.secant import Secant, gauss_newton, with_true_loss
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.objectives.outputs import all_finite
from iarqp_con.objectives.source import flattened, section

FLAT = 1e-5  # a singular value of unit columns that leaves the curvature to the residuals' own
SAVED = ("jacobian", "errors", "misses", "is_conclusive", "is_resolved", "drift", "age", "valley_misses")


class LeastSquaresOracle(Oracle):
    """Models of degree 2 come from the Jacobian. Certificates above order 1 come from differences."""

    is_sum_of_squares = True

    def __init__(self, source: Residuals, geometry: Geometry) -> None:
        self._source, self._geometry = source, geometry
        self.counts, self.order = source.counts, source.order
        self._jacobians, self._secant = Jacobians(source, geometry), Secant()
        self._here: Linearisation | None = None
        self._scale: Scale | None = None
        self._restored: dict[str, Array] = {}
        self._degree, self._has_moved = 0, False

    @cached_property
    def _general(self) -> Estimated:
        """For the orders that no Jacobian gives."""
        general = Estimated(self._source, self._geometry)
        general.restore(section("general", self._restored, as_arrays=True))
        return general

    def _above(self, here: Linearisation) -> Estimated:
        if self._scale is not None:
            self._general.use_lengths(self._scale, Derivatives(here.gradient))
        return self._general

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        return self._source.value(z)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        old, is_aside = self._here, degree < self._degree  # for a check, while the run stays where it is
        try:
            new = self._linearised(z, is_aside)
            if not is_aside and old is not None and old.z.tobytes() != z.tobytes():
                self._secant.learn(old, new)
                self._has_moved = True
            found = self._model(new, degree)
        except EvaluationError:
            return None
        if found is not None and not is_aside:
            self._degree = degree
            self._adopt(new)
        return found

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        try:
            here = self._at(z) or self._linearised(z)
            if here.age and is_outgrown(here.errors, here.age * here.drift, accuracy[0]):
                here = self._evaluated(z)
                self._jacobians.quick(here)
            if not here.is_conclusive:
                here = self._jacobians.conclusive(here, accuracy[0])
            if here is not self._here:
                self._adopt(here)
            if working.gradient is not here.gradient:
                is_new = working.kind is Curvature.GAUSS_NEWTON
                working = (self._model(here, 2) if is_new else None) or _with_gradient(working, here)
        except EvaluationError:
            return None
        if order == 1 or (working.degree == order == 2 and working.kind is Curvature.SUPPLIED):
            return working
        found = self._above(here).conclusive(
            z, _with_gradient(Derivatives(here.gradient), here), order, accuracy
        )
        return found and _with_gradient(found, here)

    def diagonal(self, working: Derivatives) -> Array | None:
        return None if self._here is None else self._secant.diagonal(self._here)

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        self._scale = scale
        return working

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        """JᵀJ, with no secant term that may be stale; and measured, where JᵀJ may hide a saddle."""
        here, source, scale = self._here, self._source, self._scale
        if here is None or scale is None or working.degree != 2 or working.kind is Curvature.SUPPLIED:
            return working
        try:
            hessian, root = with_true_loss(here)
            hessian = dense(hessian) if source.n <= SMALL else hessian
            found = replace(working, hessian=hessian, root=root, downhill=None, kind=Curvature.MEASURED)
            if here.cost <= self.noise or not self._may_hide_curvature(here, scale, tangent):
                return found
            noise = self.noise
            values = None if self.order else lambda points: np.array(source.values(points, 0.0))
            if self.order:
                noise = norm(column_norms(here.jacobian, self._jacobians.noise(here.terms)) * scale.units)
            coarse = source.jacobian_precision
            survey = Survey(self._geometry, z, scale, tangent, values, self._gradient, noise, coarse, True)
            measured = survey.measure(found, self.counts.njev or self.counts.nfev)
            slopes = tangent(np.pad(here.gradient * scale.units, (0, len(z) - source.n)))[: source.n]
            # Where a column still leads down there is no saddle, and on a plateau curvature leads nowhere.
            leads_down = (np.abs(slopes) > FLAT * here.cost**0.5 * here.norms * scale.units).any()
            if not leads_down or measured.downhill is None or root is None:
                return measured
            damping = np.diag(10 * here.errors / (FLAT * here.cost**0.5))  # lest errors lead the step
            root = np.asarray(np.linalg.qr(np.vstack([root, damping]), "r"))
            return replace(found, hessian=root.T @ root, root=root)
        except EvaluationError:
            return working

    def defect(self, z: Array, planned: Array, reached: Array) -> Array | None:
        here, residuals = self._at(z), self._source.known(reached)
        if here is None or residuals is None:
            return None
        miss = residuals - here.residuals - here.jacobian @ (planned - z)[: self._source.n]
        return (miss if here.weights.cautious is None else here.weights.cautious * miss) @ here.jacobian

    def shortcut(self, z: Array) -> tuple[Array, float] | None:
        here = self._at(z)
        if here is None or here.cost <= self.noise or not may_be_far(here):
            return None
        return solve_linear(self._source, self._geometry, here)

    def gram(self) -> Matrix | None:
        return None if self._here is None else gauss_newton(self._here)[0]

    def fit(self, z: Array) -> Fit:
        """The Jacobian is the latest, which after a run that was cut short may be from the point before."""
        here, shape = self._here, self._source.frame.shape
        residuals = here.residuals if here is not None and self._at(z) else self._source.known(z)
        if residuals is None:
            return Fit(shape, np.empty(0))
        cost = self._source.loss.cost(residuals)
        if here is None:
            return Fit(shape, residuals, cost)
        jacobian, misses, robust = here.jacobian, here.misses, None
        if here.weights.exact is not None:
            jacobian, robust = weighted(jacobian, here.weights.factors), here.weights
            misses = misses * np.nan_to_num(column_norms(jacobian) / here.norms)
        if (valley := here.valley) is not None and here.valley_misses is not None:
            across = misses[:, None] * (np.eye(len(misses)) - valley.moves.T @ valley.duals)
            misses = np.vstack([across, np.reshape(here.valley_misses, (-1, 1)) * valley.duals])
        return Fit(shape, residuals, cost, jacobian, misses, robust=robust)

    def caveat(self) -> str:
        return (self._general.caveat() if "_general" in vars(self) else "") if self.order else DIFFERENCED

    def snapshot(self) -> dict[str, Array]:
        here, sampler = self._here, self._jacobians.sampler
        parts: dict[str, Any] = {"differences": self._jacobians.state, "bend": self._secant.state}
        parts |= {"own": {"has_moved": self._has_moved}, "general": self._general.snapshot()}
        if here is not None and not self.order:
            parts["here"] = {name: getattr(here, name) for name in ("z", "flat", *SAVED)}
            parts["valley"] = {} if here.valley is None else here.valley._asdict()
        return flattened(probes={} if sampler is None else sampler.save(), **parts)

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._restored, self._has_moved = snapshot, bool(snapshot.get("own.has_moved", False))
        self._jacobians.state |= section("differences", snapshot)
        self._jacobians.sampler = Sampler.restored(self._source.rows, section("probes", snapshot))
        self._secant.state |= section("bend", snapshot)

    def recognises(self, z: Array, value: float, accuracy: float, allowance: float) -> bool:
        noise = self._jacobians.state["noise"]
        spread = noise * (4 * (2 * abs(value)) ** 0.5 + noise * (self._source.size or 1))
        return super().recognises(z, value, accuracy, allowance + 10 * spread)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        self._degree, saved = degree, section("here", self._restored)
        if "steps" not in self._jacobians.state or not np.array_equal(saved.get("z", ()), z):
            return self.derivatives(z, degree)
        try:
            here = replace(self._evaluated(z), **{name: saved[name] for name in SAVED if name in saved})
        except EvaluationError:
            return None
        valley, here.flat = section("valley", self._restored), tuple(map(int, saved["flat"]))
        here.valley = Valley(**valley) if valley else None
        here.take(here.jacobian)
        self._adopt(here)
        if degree <= 2:
            return self._model(here, degree)
        found = self._above(here).recall(z, degree)
        return found and _with_gradient(found, here)

    def _at(self, z: Array) -> Linearisation | None:
        return self._here if self._here is not None and self._here.z.tobytes() == z.tobytes() else None

    def _evaluated(self, z: Array) -> Linearisation:
        residuals, loss = self._source.at(z), self._source.loss
        return Linearisation(z, residuals, loss.cost(residuals), loss.weights(residuals))

    def _linearised(self, z: Array, is_aside: bool = False) -> Linearisation:
        here, jacobians = self._evaluated(z), self._jacobians
        if self.order:
            here.take(self._source.jacobian(z))
            share = self._source.jacobian_precision
            here.misses = share * here.norms
            here.errors = share * column_norms(here.jacobian, here.weights.pulls) if share else here.misses
            return here
        if self._here is not None and not is_aside and jacobians.carries(self._here, here):
            return here
        kept = (jacobians.state.copy(), jacobians.sampler) if is_aside else None
        jacobians.quick(here)
        if kept is not None:
            jacobians.state, jacobians.sampler = kept
        return here

    def _model(self, here: Linearisation, degree: int) -> Derivatives | None:
        if not all_finite(here.gradient):
            return None
        if degree > 2:
            found = self._above(here).derivatives(here.z, degree)
            return found and _with_gradient(found, here)
        error = norm(here.errors)
        hessian, root = self._secant.hessian(here) if degree == 2 else (None, None)
        errors, spread, kind = (error, inf)[:degree], here.errors if error else None, Curvature.GAUSS_NEWTON
        return Derivatives(
            here.gradient, hessian, (), errors, spread, None, kind, root, here.flat, here.valley
        )

    def _adopt(self, here: Linearisation) -> None:
        self._here, noise = here, self._jacobians.noise(here.terms)
        if self.order:
            self.counts.note(here.gradient)
        self.noise = 2 * norm(noise * here.weights.pulls) + float(noise @ noise)

    def _gradient(self, z: Array) -> Array:
        return self._source.derivative(z, 1) if self.order else self._linearised(z, is_aside=True).gradient

    def _may_hide_curvature(self, here: Linearisation, scale: Scale, tangent: Tangent) -> bool:
        """Whether the residuals' own curvature may outweigh JᵀJ on the face.

        Gauss–Newton steps lead away from a saddle that JᵀJ can see, so only a start can be at one.
        """
        n, convex_set, squares = self._source.n, self._geometry.set, here.norms**2
        is_free, own = (convex_set.lower < convex_set.upper)[:n], self._secant.diagonal(here) - squares
        if not (self._has_moved and here.is_resolved) or (is_free & ~(np.abs(own) < squares)).any():
            return True
        if here.root is None or here.least > FLAT:
            return False
        norms = np.where(is_free, here.norms, 1.0)
        _, sizes, axes = np.linalg.svd(np.array([*map(tangent, np.eye(len(here.z)))])[:, :n], False)
        basis = np.linalg.qr((axes[sizes > FLAT] * scale.units * norms).T)[0]
        return bool(basis.size and np.linalg.svd(here.root / norms @ basis)[1][-1] < FLAT)


def _with_gradient(found: Derivatives, here: Linearisation) -> Derivatives:
    errors, spread = (norm(here.errors), *found.errors[1:]), here.errors if here.errors.any() else None
    return replace(
        found, gradient=here.gradient, errors=errors, spread=spread, flat=here.flat, valley=here.valley
    )
