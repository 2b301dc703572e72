"""Where each call goes, and when to end.

A call goes to the model's step while that promises more than the model's doubt of it. Otherwise it goes where
it tells most about which way the minimiser lies.
"""

from collections.abc import Callable
from math import inf, isfinite

import numpy as np

from iarqp_con.algorithm.iterate import Iterate, Trial
from iarqp_con.algorithm.noisy.model import LocalModel
from iarqp_con.algorithm.noisy.start import ROUNDED, SIGNIFICANT, noise_elsewhere
from iarqp_con.algorithm.scaling import Proposal
from iarqp_con.algorithm.state import State
from iarqp_con.algorithm.termination import Termination, reached_limit
from iarqp_con.arrays import EPS, Array, norm
from iarqp_con.derivatives import Derivatives
from iarqp_con.objectives.estimation.calibration import ALIKE
from iarqp_con.objectives.estimation.noise import DEVIATIONS
from iarqp_con.options import DEFAULT_TOLERANCE
from iarqp_con.result import Status
from iarqp_con.subproblems.proofs.certificate import Examiner

LARGEST = 100  # variables; a model of more needs more values than can be factorised at every call
LOUD = 1e-7  # differences bear noise under this share of f's size
VANISHED, RESOLVED = 1e-16, 1e3 * EPS  # noise, of the run's decrease; and noise or a radius, of f or of x
SHARPER = 100.0  # by how much careful differences may better the model's gradient, where the noise is faint
BOLD = 0.5  # a step is tried if it promises this share of its own standard deviation
WORTHLESS, CLEAR = 0.01, 30.0  # gains, relative to the noise: one that earns no call, and one that is exact
COARSE = 10.0  # a model that misses by this many times the noise may miss a narrow way down
WIDTHS = np.outer([1, -1], [0.1, 0.25, 0.5, 1.0, 2.0, 4.0])  # of a probe, in radii
GOOD, POOR = 0.6, 0.1  # values of ρ
SHRINK, SHRINK_MOST, EASE, WIDEN, GROW = 0.7, 0.4, 0.8, 1.25, 2.0  # factors on the radii
PATIENCE = 12  # tries for each dimension, and for two more, within which f must fall by the noise


def is_due(state: State) -> bool:
    """Whether the first probes, or later differences, have shown noise far beyond the rounding of f."""
    oracle, scale = state.run.oracle, state.scale
    samples = oracle.counts.samples
    is_loud = scale is not None and oracle.noise > max(LOUD * scale.size, ROUNDED * state.stall.largest_value)
    if is_loud and samples.values and not samples.noise and _applies(state):
        samples.noise = oracle.noise / DEVIATIONS
        samples.is_fitted = not noise_elsewhere(state) > oracle.noise / ALIKE
    return samples.needs_regression


def takes_over(state: State, ending: Termination) -> bool:
    """Noise that seemed to be in one place only has stopped the differences. Steps in f look like that."""
    samples = state.run.oracle.counts.samples
    if ending.status is Status.NOISE_LIMIT and samples.noise and not samples.notes and _applies(state):
        samples.is_fitted = False
    return samples.needs_regression


def descend(state: State, record: Callable[[Trial], None]) -> Termination | None:
    """None if differences are to go on, from the point that this has reached."""
    if not _applies(state):
        return None
    at = state.at
    state.scale, at.derivatives, at.best_z, at.best_value = None, None, None, inf
    return _Descent(state).run(record)


def _applies(state: State) -> bool:
    run, convex_set = state.run, state.at.point.set
    is_default = run.constants.is_adaptive and run.constants.p == 2
    return is_default and run.options.maxiter > 0 and convex_set.n <= LARGEST


class _Descent:
    def __init__(self, state: State) -> None:
        self._state, self._run, self._n = state, state.run, state.at.point.set.n
        self._model = LocalModel(state)
        self._progress, self._hull = self._model.progress, self._model.hull
        self._dimension, self._is_loose = (
            len(self._progress.directions),
            state.run.tolerance > DEFAULT_TOLERANCE,
        )

    def run(self, record: Callable[[Trial], None]) -> Termination | None:
        state, model, progress, counts = self._state, self._model, self._progress, self._run.oracle.counts
        probes = 0
        while self._dimension:
            iterate = model.refit()
            if progress.is_finished:
                ending = self._at_floor(iterate)
                if ending is None or ending.status.is_success or self._has_waited(PATIENCE):
                    return ending
                progress.idle += 1  # a loose tolerance seemed met, and the last value undid that
            if (limit := reached_limit(state)) is not None:
                return Termination(limit, noise=model.report(iterate))
            if (ray := state.unboundedness.probe(iterate, state.at, None, state.history)) is not None:
                return Termination(Status.UNBOUNDED, direction=ray)
            if self._has_vanished():
                break
            step = model.step(iterate)
            progress.is_finished = self._is_spent(iterate, step)
            progress.idle, progress.tries = progress.idle + (not model.is_misfit), progress.tries + 1
            is_last = progress.is_finished or counts.nfev + 1 >= counts.maxfev
            if (is_last and not model.is_known(step.point.z)) or self._is_worth_a_call(iterate, step, probes):
                record(self._try(iterate, step, is_last))
                probes = 0
            elif not progress.is_finished:
                self._probe(iterate, step)
                probes += 1
        return None

    def _has_vanished(self) -> bool:
        """Whether the noise has, as relative noise does where f tends to zero."""
        fit, progress, x = self._model.fit, self._progress, self._state.at.point.z[: self._n]
        least = max(VANISHED * (progress.first_value - self._model.total), RESOLVED * abs(fit.value))
        return not fit.noise > least or bool((progress.radii < RESOLVED * abs(x)).any())

    def _is_spent(self, iterate: Iterate, step: Proposal) -> bool:
        is_met = self._is_loose and iterate.here.phi + iterate.derivatives.error(1) <= self._run.tolerance
        return self._has_waited(1 if is_met and step.decrement < self._model.fit.noise else PATIENCE)

    def _has_waited(self, patience: float) -> bool:
        return self._progress.idle > patience * (self._dimension + 2)

    def _is_worth_a_call(self, iterate: Iterate, step: Proposal, probes: int) -> bool:
        model = self._model
        if step.decrement <= WORTHLESS * model.fit.noise or model.is_known(step.point.z):
            return False
        if self._progress.is_gaining or probes > self._dimension:
            return True
        (here, both), (_, there) = model.predict(iterate.point.z, step.point.z)[1]
        return bool(step.decrement**2 > BOLD**2 * (here + there - 2 * both))

    def _try(self, iterate: Iterate, step: Proposal, is_last: bool) -> Trial:
        """The decrease is the model's, once it has seen the new value. So a lucky draw counts for little."""
        model, trial = self._model, Trial(iterate, step, None, derivatives=iterate.derivatives)
        trial.value, length = model.value(step.point.z), step.scaled.length / model.radius
        trial.has_failed, self._progress.is_gaining = not isfinite(trial.value), False
        shorter = max(SHRINK_MOST, min(SHRINK, length))
        if trial.has_failed:
            model.resize(shorter)
            return trial
        mean, covariance = model.predict(iterate.point.z, step.point.z)
        noise, surprise, variance = (
            model.fit.noise_at(mean[1]),
            trial.value - mean[1],
            max(covariance[1, 1], 0),
        )
        if surprise**2 > SIGNIFICANT**2 * (variance + noise**2):  # the model was too sure of itself
            variance = surprise**2
        mean += np.array([covariance[0, 1], variance]) * surprise / (variance + noise**2)
        trial.decrease = decrease = float(mean[0] - mean[1]) + iterate.cost - step.cost
        trial.rho = decrease / step.decrement if step.decrement > 0 else -inf
        trial.accepted = decrease > -is_last * noise  # or else the last value would be chosen for its luck
        self._progress.is_gaining = trial.rho > POOR and decrease > noise
        factor = shorter if trial.rho < POOR and step.decrement - decrease > 2 * noise else 1.0
        if trial.rho > GOOD:
            factor = max(EASE if decrease > CLEAR * noise else 1.0, GROW * min(1.0, length))
        model.resize(factor * model.balance(iterate.derivatives))
        return trial

    def _probe(self, iterate: Iterate, step: Proposal) -> None:
        """Where a value best tells the model's step from a rival's, unless they are as good as each other."""
        model, progress, z = self._model, self._progress, iterate.point.z
        progress.is_gaining, rng = False, np.random.default_rng(progress.tries)
        other, rival = model.rival(iterate, rng)
        if rival.decrement - other.taylor.at(step.point.z).decrement > WORTHLESS * model.fit.noise:
            point = self._most_telling(z, np.array([step.point.z, rival.point.z]))
            factor = WIDEN if self._width(point) > WIDEN**2 else 1.0
        elif model.fit.roughness > COARSE * model.fit.noise:
            draw, factor = rng.standard_normal(self._dimension), SHRINK
            move = iterate.taylor.pad(model.direction(SHRINK * draw / norm(draw)))
            point = max(self._inside(z + move), self._inside(z - move), key=self._width)
        else:
            progress.idle += 1
            return
        model.resize(factor if isfinite(model.value(point)) else SHRINK)

    def _most_telling(self, z: Array, ends: Array) -> Array:
        way = ends[1] - ends[0]
        way /= norm(way[: self._n] / self._progress.radii) or 1.0
        points = np.clip(z + WIDTHS.reshape(-1, 1) * way, self._hull.lower, self._hull.upper)
        if not self._hull.is_box:  # only the best on each side is worth a projection
            best = self._information(points, ends).reshape(2, -1).argmax(axis=1)
            points = np.array([*map(self._inside, points.reshape(2, -1, len(z))[[0, 1], best])])
        points = np.vstack([points, ends])
        is_new = [not self._model.is_known(point) for point in points]
        return points[(self._information(points, ends) * is_new).argmax()]

    def _information(self, points: Array, ends: Array) -> Array:
        """By how much a value at each point would lower the variance of f's difference between the ends."""
        mean, covariance = self._model.predict(ends, points)
        noises = np.array([*map(self._model.fit.noise_at, mean[2:])])
        return (covariance[0, 2:] - covariance[1, 2:]) ** 2 / (np.abs(covariance.diagonal()[2:]) + noises**2)

    def _width(self, z: Array) -> float:
        return norm(self._model.moves(z[None])[0])

    def _inside(self, z: Array) -> Array:
        """The nearest point of the set, in the steps' units."""
        if self._hull.is_box:
            return np.clip(z, self._hull.lower, self._hull.upper)
        scaling = self._state.scaling
        near = scaling.feasibility.nearest((z / scaling.units)[: self._n])
        return ((near and self._run.feasibility.admit(near.z * scaling.units)) or self._state.at.point).z

    def _at_floor(self, iterate: Iterate) -> Termination | None:
        """The model may meet only a tolerance that was loosened: a small unit of f would meet the default."""
        run, point, slopes, spread = (
            self._run,
            iterate.point,
            iterate.derivatives.gradient,
            iterate.derivatives.spread,
        )
        assert spread is not None
        sides = (1.0 * (point.z == point.set.lower) - (point.z == point.set.upper))[: self._n]
        is_pressed = (sides * slopes > spread) & self._hull.is_box  # such a slope's error changes nothing
        error = norm(spread * ~is_pressed)
        examiner = Examiner(run.feasibility, point, Derivatives(slopes, errors=(error,)), "auto")
        certificate = examiner.certify([run.tolerance], iterate.here.duals)
        is_met = self._is_loose and certificate.brackets[0].proved
        is_faint = self._model.fit.noise < LOUD * (self._progress.first_value - self._model.total)
        if not error or (run.constants.q > 1 if is_met else is_faint and error < SHARPER * run.tolerance):
            return None
        status = Status.CONVERGED if is_met else Status.NOISE_LIMIT
        return Termination(status, certificate, noise=self._model.report(iterate))
