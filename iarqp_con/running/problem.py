"""A problem, built once, and the runs that are made from it."""

from copy import copy
from functools import partial
from math import prod
from typing import Any

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.arrays import Array
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.automatic.symbolic import BLOCK_BESIDE_PRODUCTS, Symbolic
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.options import Options
from iarqp_con.running.guard import ErrorState, guarded
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.steps.engines import check_subsolver


class Problem:
    """A translated model, with what all its runs share: the set's phase I, factorisations and engines."""

    def __init__(self, translation: Translation, options: Options) -> None:
        self.translation = translation
        with np.errstate(all="ignore"):
            self.feasibility = Feasibility(translation.set, options.deadline, options.subsolver == "auto")
        check_subsolver(self.feasibility, options.subsolver)

    def new_run(self, options: Options, error_state: ErrorState) -> Run:
        """Evaluates nothing."""
        translation, feasibility = self.translation, self.feasibility
        feasibility.set_deadline(options.deadline)
        oracles = partial(new_oracle, translation, feasibility, error_state, options.executor, options.seed)
        return Run(oracles, feasibility, options, _lengths(translation, options.x_scale))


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
    if isinstance(own, Symbolic) and feasibility.shapes is not None:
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
