"""A second-order correction of a trial point, for an objective whose value tells how the model went astray.

In a curved valley the residuals at the trial point miss their linear prediction. The same model, solved once
more for that miss, leads back to the valley's floor at the cost of one value, where a new Jacobian costs n.
The step is still judged against the decrement that it had before.
"""

from dataclasses import replace

from iarqp_con.algorithm.iterate import Iterate, Proposal
from iarqp_con.arrays import Array, norm
from iarqp_con.subproblems.backends.factors import cholesky, solve_cholesky

ROUNDS = 3  # corrections of one step
GOOD = 0.9  # a step that gains this share of its decrement is left as it is
LARGEST_SHARE = 0.5  # of the step, for a correction
CLEAR = 100.0  # a shortfall counts once it is this many times the resolution of the values
RECOVERED = 0.5  # the share of the shortfall that a correction must promise to win back


def corrected(iterate: Iterate, step: Proposal, value: float) -> tuple[Proposal, float]:
    """The best of the step and its corrections, with the oracle's value there."""
    run, first = iterate.run, step
    if not (run.constants.is_adaptive and run.feasibility.is_small) or iterate.point.set.cones:
        return step, value
    if iterate.point.set.cost is not None or iterate.taylor.p != 2:
        return step, value
    for _ in range(ROUNDS):
        shortfall = step.decrement - (iterate.value - value)
        if not shortfall > max((1 - GOOD) * step.decrement, CLEAR * iterate.resolution):
            break
        defect = run.oracle.defect(iterate.point.z, first.point.z, step.point.z)
        moved = None if defect is None else _moved(iterate, first, step, defect, shortfall)
        if moved is None or not (found := run.oracle.value(moved.point.z)) < value:
            break
        step, value = moved, found
    return step, value


def _moved(
    iterate: Iterate, first: Proposal, step: Proposal, defect: Array, shortfall: float
) -> Proposal | None:
    view, point, n = iterate.view, step.scaled.point, iterate.taylor.n
    face, model = view.feasibility.dense_face(point), replace(view.taylor, sigma=step.sigma)
    basis, slope = face.basis, defect * view.units[:n]
    factor = cholesky(basis[:n].T @ model.hessian @ basis[:n], model.shift(first.scaled.length))
    if factor is None or not basis.shape[1]:
        return None
    d = -basis @ solve_cholesky(factor, slope @ basis[:n])
    if (
        not norm(d[:n]) <= LARGEST_SHARE * first.scaled.length
        or -0.5 * float(slope @ d[:n]) < RECOVERED * shortfall
    ):
        return None
    moved = iterate.run.feasibility.admit(
        step.point.z + min(1.0, point.longest(d, face.rows)) * d * view.units
    )
    if moved is None:
        return None
    s, scaled = (
        moved.z - iterate.point.z,
        replace(step.scaled, point=view.feasibility.point(moved.z / view.units)),
    )
    return replace(step, point=moved, s=s, length=norm(s[:n]), scaled=scaled)
