"""The result's message: why the run stopped, what is proved, and what the proof rests on."""

import re
from collections.abc import Callable
from math import inf

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.termination import NoiseReport, Termination
from iarqp_con.errors import listed
from iarqp_con.modeling.linear_set import LazyLabels
from iarqp_con.result import Status
from iarqp_con.subproblems.proofs.certificate import Certificate

REASONS = {
    Status.UNBOUNDED: "The objective seems to be unbounded over the set. Add the missing bound.",
    Status.ITERATION_LIMIT: "The limit maxiter was reached. Raise it to go on.",
    Status.EVALUATION_LIMIT: "The limit maxfev was reached. Raise it to go on.",
    Status.TIME_LIMIT: "The limit max_time was reached. Raise it to go on.",
    Status.INTERRUPTED: "The run was interrupted; this is the best point so far.",
    Status.NOT_OPTIMAL: "The point is not shown to be a minimiser.",
    Status.STALLED: "No step makes progress. The objective may be noisy, not smooth or failing here, or a "
    "derivative may be wrong: try iq.check_derivatives, or a larger tol.",
}
NO_POINT_IN_TIME = f"No feasible point was found in time. {REASONS[Status.TIME_LIMIT]}"
NO_POINT_OR_PROOF = (
    "The search found neither a point of the set nor a proof that it is empty. Loosen the tightest "
    "constraints a little, and write equalities as equalities."
)
NO_GAIN = "Progress had stopped, so a longer run is unlikely to help. Try another start, or x_scale."
PLATEAU = (
    "The objective did not change with {}. If it should, the start is on a plateau: give a start nearer the "
    "answer."
)
SHOWN = 10


def ending_message(run: Run, ending: Termination, entry: Callable[[int], int]) -> str:
    """``entry`` gives the place of a variable in the user's point."""
    certificate, sentences = ending.certificate, []
    if ending.reason:
        sentences.append(ending.reason)
    elif ending.status is Status.NOISE_LIMIT and certificate and certificate.brackets[0].proved:
        sentences.append("Noise in the values hides any further decrease.")
    elif ending.status is Status.NOISE_LIMIT:
        reachable = (
            f" About tol={2 * certificate.brackets[0].upper:.1e} can be reached." if certificate else ""
        )
        source = "The gradient's low precision" if run.oracle.counts.precision else "Noise in the values"
        sentences.append(f"{source} makes tol unreachable.{reachable}")
    elif not ending.is_gaining:
        sentences += [REASONS[ending.status].partition(" Raise")[0], NO_GAIN]
    elif ending.status in REASONS:
        sentences.append(REASONS[ending.status])
    if ending.status is Status.STALLED:
        sentences.append(run.oracle.counts.fault)
    if ending.noise is not None:
        sentences.append(_noise(ending.noise))
    if ending.flat:
        names = LazyLabels(len(ending.flat), lambda k: f"x[{entry(ending.flat[k])}]")
        sentences.append(PLATEAU.format(listed(names, SHOWN)))
    if certificate is not None:
        sentences += _orders(certificate)
        sentences.append(run.oracle.caveat())
        if run.oracle.probability < 1:
            sentences.append(f"The risk that bad draws decided the vote is at most {run.options.risk:g}.")
        if run.feasibility.set.is_assumed_convex:
            sentences.append("The certificate rests on the assumption that the constraints are convex.")
    return " ".join(filter(None, [*sentences, run.feasibility.note]))


def _noise(report: NoiseReport) -> str:
    size = f"The noise has a standard deviation of about {report.noise:.1e}."
    if not report.distance < inf:
        return size
    source = f"By a model of {report.values} values" if report.values else "By the differences"
    return (
        f"{size} {source}, x is within about {report.distance:.1e} of a minimiser in each variable, and "
        f"its true value within about {report.error:.1e} of the least."
    )


def _orders(certificate: Certificate) -> list[str]:
    first, *higher = certificate.brackets
    if first.proved:
        sentences = ["Order 1 is proved."]
    elif certificate.is_stationary:
        sentences = [
            f"Order 1 holds to {first.upper:.1e}, which is above tol but under the rounding floor of "
            f"{certificate.floor:.1e}."
        ]
    else:
        sentences = [f"Order 1 is {'refuted' if first.refuted else 'not proved'}."]
    for bracket in higher:
        if bracket.proved:
            sentences.append(f"Order {bracket.order} is proved.")
        elif bracket.refuted:
            sentences.append(f"Order {bracket.order} is refuted: its direction leads downhill.")
        else:
            spent = ": the budget for a proof ran out" if certificate.out_of_budget else ""
            sentences.append(f"Order {bracket.order} was searched, not proved{spent}.")
    return sentences


def without_order(message: str, order: int) -> str:
    """Takes back what ``_orders`` said of an order above 1."""
    instead = f"Order {order} is not measured, since the objective has no derivative of that order here."
    return re.sub(rf"Order {order} [^.]*\.", instead, message)


def empty_set_message(conflict: list[str]) -> str:
    return (
        f"The set is empty. These constraints conflict: {listed(conflict, SHOWN, '; ')}. Relax one of them."
    )
