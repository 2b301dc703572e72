"""What a run is made of: the set's geometry, the oracle with its limits, and the constants."""

from copy import copy
from math import inf, prod
from time import monotonic
from typing import Any

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.automatic.symbolic import BLOCK_BESIDE_PRODUCTS, Symbolic
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.options import Options, choose_constants
from iarqp_con.running.guard import ErrorState, guarded
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.shapes.feasibility import feasibility_of, shapes_of
from iarqp_con.subproblems.steps.engines import check_subsolver


def prepare(translation: Translation, options: Options, error_state: ErrorState) -> Run:
    """Starts the clock, and evaluates nothing."""
    deadline = inf if options.max_time is None else monotonic() + options.max_time
    feasibility = feasibility_of(translation.set, deadline, options.subsolver)
    check_subsolver(feasibility, options.subsolver)
    oracle = new_oracle(translation, feasibility, error_state, options.executor, options.seed)
    oracle.counts.maxfev, oracle.counts.deadline = options.maxfev or inf, deadline
    constants = choose_constants(options, oracle.order, oracle.is_random)
    return Run(oracle, feasibility, options, constants, _lengths(translation, options.x_scale))


def _lengths(translation: Translation, x_scale: Any) -> Array | None:
    """For the solver's variables, from a typical change of each entry of the user's point."""
    if x_scale is None:
        return None
    size = prod(translation.shape)
    if np.size(x_scale) not in (1, size):
        raise ValueError(
            f"x_scale has {np.size(x_scale)} entries, but x has {size}. "
            "Give one number, or one for each variable."
        )
    lengths = np.broadcast_to(x_scale, size).astype(float)
    if translation.embedding is None:
        return lengths
    weights = abs(translation.embedding).T
    total = weights @ np.ones(size)
    return np.where(total > 0, (weights @ lengths) / np.where(total > 0, total, 1.0), 1.0)


def new_oracle(
    translation: Translation,
    feasibility: Feasibility,
    error_state: ErrorState,
    executor: Any = None,
    seed: Any = None,
) -> Oracle:
    """It shares no counts with any other oracle of the same translation."""
    own = translation.own
    if own is not None:
        own = copy(own)
        own.counts = Counts()
    if isinstance(own, Symbolic) and shapes_of(feasibility) is not None:
        own.dense_block = BLOCK_BESIDE_PRODUCTS
    return build_oracle(
        own,
        guarded(translation.python, error_state),
        translation.embedding,
        translation.shape,
        translation.sign,
        feasibility,
        executor=executor,
        rng=np.random.default_rng(seed),
    )
