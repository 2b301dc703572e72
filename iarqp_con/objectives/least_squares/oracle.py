"""A sum of squares as the loop sees it."""

from collections.abc import Sequence
from dataclasses import replace
from math import inf

import numpy as np

from iarqp_con.arrays import EPS, Array, Matrix, dense, norm
from iarqp_con.convex_set import Geometry
from iarqp_con.derivatives import Curvature, Derivatives
from iarqp_con.errors import EvaluationError
from iarqp_con.objectives.estimated import Estimated
from iarqp_con.objectives.estimation.curvature import Survey, Tangent
from iarqp_con.objectives.estimation.scale import Scale
from iarqp_con.objectives.least_squares.bend import Bend, Linearisation
from iarqp_con.objectives.least_squares.differences import Differences, Estimate, Sample, Table
from iarqp_con.objectives.least_squares.fit import Fit
from iarqp_con.objectives.least_squares.matrices import column_norms, gram, term_sizes, weighted
from iarqp_con.objectives.least_squares.memory import flattened, rebuilt, section
from iarqp_con.objectives.least_squares.residuals import Residuals
from iarqp_con.objectives.oracle import Oracle
from iarqp_con.options import DEFAULT_TOLERANCE

AMPLE, CARE = 3.0, 100.0
"""Multiples of the accuracy asked of the gradient: an error that still leaves room for a proof, and the
largest error of cheap differences that careful ones can bring down to it."""
HIDDEN = 1e-8  # the share of the cost that the error of cheap differences may hide
FLAT = 1e-10  # an eigenvalue of JᵀJ, for unit columns, that leaves the curvature to the residuals' own
SPECTRUM_SIZE = 300  # variables, up to which those eigenvalues are found


class LeastSquaresOracle(Oracle):
    """Models of degree 2 come from the Jacobian. Certificates above order 1 come from differences."""

    is_sum_of_squares = True

    def __init__(self, source: Residuals, geometry: Geometry) -> None:
        self._source, self._geometry = source, geometry
        self.counts, self.order = source.counts, source.order
        self._differences, self._bend = Differences(source, geometry), Bend(source.n)
        self._general = Estimated(source, geometry)
        self._here: Linearisation | None = None
        self._scale: Scale | None = None
        self._own = {"target": np.array(DEFAULT_TOLERANCE / 10), "has_moved": np.array(False)}
        self._restored: dict[str, Array] = {}
        self._degree = 0

    def value(self, z: Array, accuracy: float = 0.0) -> float:
        return self._source.value(z)

    def derivatives(self, z: Array, degree: int, accuracy: Sequence[float] = ()) -> Derivatives | None:
        old, self._degree = self._here, max(self._degree, degree)
        try:
            new = self._linearise(z)
            if degree < self._degree:  # a check is looking aside, and the run stays where it is
                return self._model(new, degree)
            if old is not None and not np.array_equal(old.z, z):
                self._bend.learn(old, new)
                self._own["has_moved"] = np.array(True)
            found = self._model(new, degree)
        except EvaluationError:
            return None
        if found is not None:
            self._adopt(new)
        return found

    def conclusive(
        self, z: Array, working: Derivatives, order: int, accuracy: Sequence[float]
    ) -> Derivatives | None:
        self._own["target"] = np.array(accuracy[0])
        try:
            here = self._here if self._is_here(z) else self._linearise(z)
            assert here is not None
            if not here.estimate.is_conclusive:
                here = self._made_conclusive(here)
            if here is not self._here:
                self._adopt(here)
            if working.gradient is not here.gradient:
                working = _with_gradient(working, here)
        except EvaluationError:
            return None
        if order == 1 or (working.degree == order == 2 and working.error(2) < inf):
            return working
        found = self._general.conclusive(z, _with_gradient(Derivatives(here.gradient), here), order, accuracy)
        return found and _with_gradient(found, here)

    def diagonal(self, working: Derivatives) -> Array | None:
        return None if self._here is None else self._bend.diagonal(self._here)

    def use_lengths(self, scale: Scale, working: Derivatives) -> Derivatives:
        self._scale = scale
        self._general.use_lengths(scale, Derivatives(working.gradient))
        return working

    def curvature(self, z: Array, working: Derivatives, tangent: Tangent) -> Derivatives:
        """JᵀJ, with no secant term that may be stale; and measured, where JᵀJ may hide a saddle."""
        here, source = self._here, self._source
        if here is None or self._scale is None or working.degree != 2 or working.error(2) < inf:
            return working
        try:
            hessian = here.gram if here.weights.exact is None else gram(here.jacobian, here.weights.exact)
            hessian = dense(hessian) if source.n <= SPECTRUM_SIZE else hessian
            downhill = None
            if here.cost > self.noise and self._may_hide_a_bend(here, tangent):
                values = None if self.order else lambda points: source.values(points, 0.0)
                noise = self._gradient_noise(here) if self.order else self.noise
                coarse = source.jacobian_precision
                survey = Survey(
                    self._geometry, z, self._scale, tangent, values, self._gradient, noise, coarse
                )
                calls = self.counts.njev or self.counts.nfev
                hessian, downhill = survey.measure(hessian, here.gradient, calls)
        except EvaluationError:
            return working
        return replace(working, hessian=hessian, downhill=downhill, kind=Curvature.MEASURED, root=None)

    def gram(self) -> Matrix | None:
        return None if self._here is None else self._here.gram

    def fit(self, z: Array) -> Fit:
        """The Jacobian is the latest, which after a run that was cut short may be from the point before."""
        here, shape = self._here, self._source.frame.shape
        residuals = here.residuals if here is not None and self._is_here(z) else self._source.known(z)
        if residuals is None:
            return Fit(shape, np.empty(0))
        cost = self._source.loss.cost(residuals)
        if here is None:
            return Fit(shape, residuals, cost)
        jacobian, exact = here.jacobian, here.weights.exact
        if exact is not None:  # as SciPy weights it
            jacobian = weighted(jacobian, np.sqrt(np.maximum(exact, EPS)))
        shrunk = 1.0 if exact is None else np.nan_to_num(column_norms(jacobian) / column_norms(here.jacobian))
        return Fit(shape, residuals, cost, jacobian, here.estimate.misses * shrunk)

    def caveat(self) -> str:
        own = "The certificate rests on finite differences, and includes their estimated error."
        return self._general.caveat() if self.order else own

    def snapshot(self) -> dict[str, Array]:
        here, table = self._here, self._differences.table
        parts = {"own": self._own, "differences": self._differences.state, "bend": self._bend.state}
        parts["general"] = self._general.snapshot()
        if here is not None and not self.order:
            parts["here"] = {"z": here.z, "noise": np.array(self.noise), **vars(here.estimate)}
        if table is not None:
            parts["table"] = {"z": table[0], **vars(table[1])}
        return {key: item for name, part in parts.items() for key, item in flattened(name, part).items()}

    def restore(self, snapshot: dict[str, Array]) -> None:
        self._own |= section("own", snapshot)
        self._differences.state |= section("differences", snapshot)
        self._bend.state |= section("bend", snapshot)
        self._general.restore(section("general", snapshot))
        self._restored = section("here", snapshot)
        self.noise = float(self._restored.get("noise", 0.0))
        if table := section("table", snapshot):
            self._differences.table = table["z"], rebuilt(Table, table)

    def recall(self, z: Array, degree: int) -> Derivatives | None:
        self._degree = degree
        if self.order or not np.array_equal(self._restored.get("z", ()), z):
            return self.derivatives(z, degree)
        try:
            here = self._linearise(z, rebuilt(Estimate, self._restored))
        except EvaluationError:
            return None
        self._adopt(here)
        if degree <= 2:
            return self._model(here, degree)
        found = self._general.recall(z, degree)
        return found and _with_gradient(found, here)

    def _is_here(self, z: Array) -> bool:
        return self._here is not None and np.array_equal(self._here.z, z)

    def _linearise(self, z: Array, estimate: Estimate | None = None) -> Linearisation:
        residuals, loss = self._source.at(z), self._source.loss
        cost, weights = loss.cost(residuals), loss.weights(residuals)
        estimate = estimate or self._estimate(Sample(z, residuals, weights.pulls))
        return Linearisation(z, residuals, cost, weights, estimate)

    def _estimate(self, at: Sample) -> Estimate:
        old, differences, exact = self._here, self._differences, np.zeros(self._source.n)
        if self.order:
            jacobian = self._source.jacobian(at.z)
            if not (share := self._source.jacobian_precision):
                return Estimate(jacobian, exact, exact, True, exact)
            errors, misses = share * column_norms(jacobian, at.pulls), share * column_norms(jacobian)
            return Estimate(jacobian, errors, misses, True, exact)
        if old is None:
            return differences.cheap(at, None)
        move, target = (at.z - old.z)[: len(exact)], self._own["target"]
        found = differences.carried(old.estimate, move, norm(at.pulls) / (norm(old.weights.pulls) or inf))
        if found and not norm(found.errors) / (1 + found.age) <= AMPLE * target < norm(found.errors):
            return found
        return differences.nearby(at) or differences.cheap(at, old.jacobian)

    def _made_conclusive(self, here: Linearisation) -> Linearisation:
        differences, at, target = self._differences, here.sample, float(self._own["target"])
        estimate = here.estimate
        needs_care = AMPLE * target < norm(estimate.errors) < CARE * target or _hides_a_fall(here, estimate)
        found = None if needs_care or differences.state["feared"] else differences.checked(at, estimate)
        if found is None or _hides_a_fall(here, found):
            found = differences.careful(at, estimate.jacobian, target)
        return replace(here, estimate=found)

    def defect(self, z: Array, planned: Array, reached: Array) -> Array | None:
        here, residuals = self._here, self._source.known(reached)
        if here is None or residuals is None or not self._is_here(z):
            return None
        miss = residuals - here.residuals - here.jacobian @ (planned - z)[: self._source.n]
        return here.jacobian.T @ (miss if here.weights.cautious is None else here.weights.cautious * miss)

    def _model(self, here: Linearisation, degree: int) -> Derivatives | None:
        if not np.isfinite(here.gradient).all():
            return None
        if degree > 2:
            found = self._general.derivatives(here.z, degree)
            return found and _with_gradient(found, here)
        hessian = self._bend.hessian(here) if degree == 2 else None
        found = Derivatives(here.gradient, hessian, (), (0.0, inf)[:degree], kind=Curvature.GAUSS_NEWTON)
        return _with_gradient(found, here)

    def _adopt(self, here: Linearisation) -> None:
        self._here, noise = here, self._residual_noise(here)
        if self.order:
            self.counts.note(here.gradient)
        self.noise = 2 * norm(noise * here.weights.pulls) + float(noise @ noise)

    def _residual_noise(self, here: Linearisation) -> Array:
        return self._differences.noise(term_sizes(here.jacobian, here.z[: self._source.n], here.residuals))

    def _gradient_noise(self, here: Linearisation) -> float:
        assert self._scale is not None
        return norm(column_norms(here.jacobian, self._residual_noise(here)) * self._scale.units)

    def _gradient(self, z: Array) -> Array:
        if self.order:
            return self._source.derivative(z, 1)
        assert self._here is not None
        residuals = self._source.at(z)
        at = Sample(z, residuals, self._source.loss.weights(residuals).pulls)
        return self._differences.cheap(at, self._here.jacobian).jacobian.T @ at.pulls

    def _may_hide_a_bend(self, here: Linearisation, tangent: Tangent) -> bool:
        """Whether the residuals' own curvature may outweigh JᵀJ on the face.

        Gauss–Newton steps lead away from a saddle that JᵀJ can see, so only a start can be at one.
        """
        assert self._scale is not None
        n, table, squares = self._source.n, self._differences.table, column_norms(here.jacobian) ** 2
        is_free = (self._geometry.set.lower < self._geometry.set.upper)[:n]
        own = self._bend.diagonal(here) - squares
        if table is not None:
            own = 2 * (table[1].bend.T @ here.weights.pulls) / np.where(is_free, table[1].steps, inf)
        if not self._own["has_moved"] or (is_free & ~(np.abs(own) < squares)).any():
            return True
        if n > SPECTRUM_SIZE:
            return False
        span = np.array([tangent(unit) for unit in np.eye(len(here.z))])[:, :n]
        _, sizes, axes = np.linalg.svd(span, full_matrices=False)
        norms = np.sqrt(np.where(is_free, squares, 1.0))
        basis = np.linalg.qr((axes[sizes > FLAT**0.5] * self._scale.units * norms).T)[0] / norms[:, None]
        return bool((np.linalg.eigvalsh(basis.T @ (gram(here.jacobian, None) @ basis)) < FLAT).any())


def _with_gradient(derivatives: Derivatives, here: Linearisation) -> Derivatives:
    errors = here.estimate.errors
    spread = errors if errors.any() else None
    return replace(
        derivatives, gradient=here.gradient, errors=(norm(errors), *derivatives.errors[1:]), spread=spread
    )


def _hides_a_fall(here: Linearisation, estimate: Estimate) -> bool:
    """Whether columns so nearly depend on each other that their errors may conceal a fall that matters."""
    norms = column_norms(estimate.jacobian)
    if len(norms) > SPECTRUM_SIZE or not (is_seen := norms > 0).any():
        return False
    unit = (
        dense(gram(estimate.jacobian, None))[np.ix_(is_seen, is_seen)] / norms[is_seen] / norms[is_seen, None]
    )
    values, axes = np.linalg.eigh(unit)
    blurs = (estimate.errors[is_seen] / norms[is_seen]) ** 2 @ axes**2
    return float((blurs / np.maximum(values, EPS)).sum()) > HIDDEN * here.cost
