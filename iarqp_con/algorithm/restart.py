"""Before an exact run ends, it asks what a new run from its last point would do."""

from dataclasses import replace
from math import inf, nan

import numpy as np

from iarqp_con.algorithm.iterate import Iterate
from iarqp_con.algorithm.proposal import propose
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array, norm
from iarqp_con.objectives.estimation.curvature import WHOLE, Tangent
from iarqp_con.operators import SymmetricOperator
from iarqp_con.subproblems.steps.step import Step

NUDGE = 1e-10  # a move, relative to each variable, that is far above rounding and yet local
MISJUDGED, ROUNDS = 300.0, 4  # a measurement that changes a length by this factor is made again, so often
LONG = 12  # iterations for each variable, within which a guess mostly serves
CLEAR = 10.0  # a fall is told from the gradient's error if it is this many times as large
FIRM = 1e-4  # a constraint holds if leaving it by the lengths costs this share of f's natural size


def can_afford_curvature(state: State, iterate: Iterate) -> bool:
    """Whether a guess may be measured before an ending. A part costs a quarter of the run's gradients."""
    count = len(state.history)
    is_cheap = iterate.taylor.n <= WHOLE or count - state.worth.measured_at >= count // 4
    return is_cheap and iterate.derivatives.error(2) == inf


def start_afresh(state: State, iterate: Iterate, step: Step | None) -> Iterate:
    """With measured curvature in place of a guess, and with a first σ. ``state.worth`` notes the promise."""
    run, old, lengths = iterate.run, state.rule, state.lengths
    if iterate.derivatives.error(2) == inf:
        state.watch.forget_noise()
        if iterate.taylor.n > WHOLE:
            state.worth.measured_at = len(state.history)
        for _ in range(ROUNDS):
            before = lengths.scale.spans
            iterate, step = _measured(state, iterate, afresh=True), None
            if np.abs(np.log(lengths.scale.spans / before)).max() < np.log(MISJUDGED):
                break
    else:
        units = lengths.units
        state.take_lengths(run, iterate.derivatives, afresh=True)
        if lengths.units is not units:
            iterate, step = (
                replace(state.iterate(run, iterate.derivatives), witnesses=iterate.witnesses),
                None,
            )
    state.rule = replace(old, sigma=nan)
    state.rule.prepare(iterate, lengths.reach)
    if run.options.sigma0 or not run.constants.is_adaptive:
        state.rule.sigma = min(state.rule.sigma, old.sigma) if old.sigma > 0 else state.rule.sigma
    is_unhindered = old.sigma <= state.rule.sigma and old.radius >= state.rule.radius
    if step is None or not is_unhindered:
        step = propose(state, iterate)
    if state.worth.is_blurred(iterate, lengths, step):
        iterate = _sharpened(state, iterate, step)
        step = propose(state, iterate)
    state.worth.restart(iterate, lengths, step)
    if not run.constants.is_adaptive and old.sigma > 0:
        state.rule = old
    if state.worth.was_promising:
        state.watch.start_afresh()
    return iterate


def _sharpened(state: State, iterate: Iterate, step: Step) -> Iterate:
    """With differences that are accurate enough to tell whether the step gains, if there are such."""
    run, working = iterate.run, iterate.derivatives
    accuracy = working.error(1) * step.decrement / (CLEAR * working.blur(step.s))
    if (found := run.oracle.conclusive(iterate.point.z, working, 1, (accuracy,))) is None:
        return iterate
    sharp = replace(
        working, gradient=found.gradient, errors=(found.error(1), *working.errors[1:]), spread=found.spread
    )
    return state.iterate(run, sharp)


def refreshed(state: State, iterate: Iterate) -> Iterate:
    """In a long run the Hessian changes faster than a guess follows, so it is measured, ever more often."""
    run, n, count = iterate.run, iterate.taylor.n, len(state.history)
    if iterate.derivatives.error(2) < inf or run.oracle.is_random or state.watch.rejections or n > WHOLE:
        return iterate
    if run.oracle.is_sum_of_squares:  # its Hessian comes from the Jacobian at each point
        return iterate
    cost, long = n if run.oracle.order else n / 2 + 1, LONG * (n + 1)
    if count < long or count - state.worth.measured_at < cost * long / count:
        return iterate
    state.worth.measured_at = count
    return _measured(state, iterate)


def sensitivity(iterate: Iterate) -> SymmetricOperator:
    """How much each slope changes as the variables move, by measurement: a guess can excuse no rounding."""
    run, z, gradient = iterate.run, iterate.point.z, iterate.derivatives.gradient

    def product(sizes: Array) -> Array:
        change, rng = np.zeros(len(gradient)), np.random.default_rng(0)
        for _ in range(2):  # one move's terms may cancel
            moved = run.feasibility.admit(
                z + iterate.taylor.pad(NUDGE * sizes * rng.uniform(-1, 1, len(sizes)))
            )
            if moved is not None and (found := run.oracle.derivatives(moved.z, 1)) is not None:
                share = max(NUDGE, norm((moved.z - z)[: len(sizes)]) / (norm(sizes) or inf))
                change = np.maximum(change, 2 * np.abs(found.gradient - gradient) / share)
        return change

    return SymmetricOperator(len(gradient), product)


def _measured(state: State, iterate: Iterate, afresh: bool = False) -> Iterate:
    run, z = iterate.run, iterate.point.z
    measured = run.oracle.curvature(z, iterate.derivatives, _tangent(state, iterate))
    return state.iterate(run, run.oracle.revised(z, state.take_lengths(run, measured, afresh)))


def _tangent(state: State, iterate: Iterate) -> Tangent:
    """Projects onto the face of the constraints that hold firmly. The others may hide a way down."""
    view, scale, here, n = iterate.view, state.lengths.scale, iterate.view.here, iterate.taylor.n
    point, lengths, shift = here.point, np.ones(len(view.units)), np.ones(len(view.units))
    lengths[:n], shift[:n] = scale.lengths / view.units[:n], scale.units / view.units[:n]
    (bounds, rows), least = point.sides(), FIRM * scale.size
    is_free = (bounds != 2) & ~(-bounds * here.left.vector * lengths > least)
    if not point.count:
        return lambda vector: vector * is_free
    is_firm = (rows == 2) | ((rows != 0) & (np.abs(here.duals.rows) * (point.magnitudes @ lengths) > least))
    face = view.feasibility.face(point, is_free, np.flatnonzero(is_firm | view.feasibility.tight))
    return lambda vector: face.tangent(vector * shift) / shift
