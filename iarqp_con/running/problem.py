"""A problem, built once, and the runs that are made from it."""

from copy import copy
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import numpy as np

from iarqp_con.algorithm.run import Run
from iarqp_con.algorithm.start import WarmStart
from iarqp_con.algorithm.state import State
from iarqp_con.arrays import Array
from iarqp_con.modeling.intersection import are_same
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.assemble import build_oracle
from iarqp_con.objectives.automatic.symbolic import BLOCK_BESIDE_PRODUCTS, Symbolic
from iarqp_con.objectives.oracle import Counts, Oracle
from iarqp_con.options import Options
from iarqp_con.running.guard import ErrorState, guarded
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps.engines import check_subsolver


@dataclass
class Memory:
    """What one solve leaves to the next. It holds nothing of the user's objective."""

    feasibility: Feasibility | None = None
    may_project: bool = True
    warm: WarmStart | None = None

    def set_warmth(self, warm: Any) -> None:
        """Forgets all but the set, unless ``warm``. If that is a Hessian, it alone is begun from."""
        if np.ndim(warm):
            self.warm = WarmStart(learnt={"matrix": np.array(warm, float)})
        elif not warm:
            self.warm = None


class Problem:
    """A translated model, with what all its runs share: the set's phase I, factorisations and engines."""

    def __init__(self, translation: Translation, options: Options, memory: Memory | None = None) -> None:
        self.memory = memory = memory or Memory()
        known, may_project = memory.feasibility, options.subsolver == "auto"
        if (
            known is None
            or may_project != memory.may_project
            or not are_same(known.original, translation.set)
        ):
            with np.errstate(all="ignore"):
                known = Feasibility(translation.set, options.deadline, may_project)
        memory.feasibility, memory.may_project = known, may_project
        self.translation, self.feasibility = translation, known
        self.last: tuple[State, Duals | None] | None = None
        """Where its latest run ended, with the certificate's multipliers."""
        self.watch: Any = None
        """For each of its runs."""
        check_subsolver(self.feasibility, options.subsolver)

    def new_run(self, options: Options, error_state: ErrorState) -> Run:
        """Evaluates nothing."""
        translation, feasibility = self.translation, self.feasibility
        feasibility.set_deadline(options.deadline)
        oracles = partial(new_oracle, translation, feasibility, error_state, options.executor, options.seed)
        oracles = partial(oracles, is_nested=options.sigma_rule != "paper")
        run = Run(oracles, feasibility, options, _lengths(translation, options.x_scale))
        run.watch = self.watch
        return run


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
    is_nested: bool = False,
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
        is_nested=is_nested,
        point=lambda: (found := feasibility.start(translation.start)) and found.point.z,
    )
