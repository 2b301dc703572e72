"""Step 5, and the first σ."""

from math import factorial, inf

import numpy as np

from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import EPS, is_explicit, norm
from iarqp_con.subproblems.steps.model import Model
from iarqp_con.subproblems.steps.step import Step

LEAST, GREATEST = 1e-200, 1e200


def choose_first(run: Run, state: State, taylor: Model, phi: float) -> None:
    """The adaptive rule's σ hardly changes a Newton step; it limits the step's length instead."""
    options, p = run.options, run.constants.p
    scale = max(1.0, norm(state.point.z[: taylor.n]))
    curvature = (
        float(abs(taylor.hessian).max()) if taylor.hessian is not None and is_explicit(taylor.hessian) else 0
    )
    size = min(phi, norm(taylor.slope)) + curvature * scale or 1.0
    if options.sigma0:
        state.sigma = options.sigma0
    elif run.constants.is_adaptive:
        state.sigma = factorial(p) * min(run.constants.tolerances[0], 1e-6 * size) / (100 * scale) ** p
        state.radius = scale * (
            10.0 if p > 1 and state.derivatives and state.derivatives.error(2) < inf else 1.0
        )
    else:
        state.sigma = size if run.oracle.is_sampled else 1.0 if run.oracle.is_random else min(1.0, size)
    state.sigma = max(state.sigma, 2 * (options.sigma_min or 0.0)) if not options.sigma0 else state.sigma
    state.sigma_min = options.sigma_min or (LEAST if run.constants.is_adaptive else 1e-16 * state.sigma)


def for_length(taylor: Model, step: Step, sigma: float, length: float) -> float:
    """A larger σ, for which the model is least at about this length along the step."""
    share = length / step.length
    slope = -float(taylor.taylor_gradient(taylor.centre + share * step.s) @ step.s) / step.length
    return float(min(GREATEST, max(2 * sigma, factorial(taylor.p) * slope / np.float64(length) ** taylor.p)))


def paper_update(run: Run, state: State, accepted: bool) -> None:
    gamma = run.options.gamma
    state.sigma = (
        max(state.sigma_min, state.sigma / gamma) if accepted else min(GREATEST, state.sigma * gamma)
    )


def adaptive_update(
    run: Run,
    state: State,
    step: Step,
    sigma: float,
    rho: float,
    accepted: bool,
    misfit: float | None,
    phi: float,
) -> None:
    """Moves toward the σ that would have predicted the value (Gould, Porcelli and Toint, 2012).

    Where values cannot resolve the step, ``misfit``, the error in the new gradient, takes their place.
    """
    p, length = run.constants.p, np.float64(step.length)  # its powers may overflow or vanish
    pull = sigma * length**p / factorial(p)  # the regulariser's part in the model's gradient
    if not pull * length:
        state.sigma = sigma * 10
    elif rho == -inf:  # a failed evaluation says nothing about σ
        state.radius = 0.4 * length
    elif not accepted:
        state.sigma = sigma * run.options.gamma
        state.radius = length * min(0.5, max(0.2 if rho > -1e3 else 0.1, 0.7 * (2 - rho) ** (-1 / p)))
    elif misfit is not None:
        did_harm = misfit > max(phi, run.constants.tolerances[0]) and length > 1e4 * EPS * step.point.scale
        state.sigma = sigma * (misfit / pull if did_harm else 0.01 if pull > 0.01 * phi else 1.0)
        state.radius = max(state.radius, 4 * length)
    elif abs(1 - rho) < 1e-7:  # the Taylor polynomial is exact
        state.sigma, state.radius = sigma * 1e-8, max(state.radius, 1e3 * length)
    else:
        fitted = sigma * (p + 1) * (1 - rho) * max(step.decrement, 0.0) / (pull * length)
        if rho >= 0.75:
            growth = 4.0 if abs(1 - rho) < 0.01 else 1.7
            state.sigma, state.radius = (
                max(sigma / 100, min(fitted, sigma)),
                max(state.radius, growth * length),
            )
        else:
            # A quadratic model's error in a curved valley is quartic, so the fit overstates its σ.
            state.sigma = max(sigma / 2, fitted / 10 if p == 2 else fitted)
            state.radius = length if rho >= 0.1 else 0.5 * length
    state.sigma, state.radius = float(min(GREATEST, max(state.sigma, state.sigma_min))), float(state.radius)
