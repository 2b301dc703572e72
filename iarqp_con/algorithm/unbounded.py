"""Tells a run that is falling without limit from one that is on its way to a far minimiser.

Steps lose their accuracy far out, so values along a ray of the set decide, before the iterates get there.
"""

from dataclasses import replace
from math import isnan

import numpy as np
import scipy.sparse as sp

from iarqp_con.algorithm.state import Run, State
from iarqp_con.arrays import Array, norm
from iarqp_con.convex_set import ConvexSet, Quadratics, homogeneous
from iarqp_con.subproblems.geometry.feasibility import Feasibility

FAR, FAR_ENOUGH = 1e20, 1e12
"""Multiples of the start's size. The second serves where rounding leaves no room in the set at the first."""
DEEP = -1e150
STRIDE = 100.0
PROBES = 24


def is_unbounded(run: Run, state: State) -> bool:
    """A ray is tried each time the iterates or the values have run away by another ``STRIDE``."""
    value = state.value + run.auxiliary_cost(state.point.z)
    if state.last_move is None:
        return False
    if value < -1e250:
        return True
    fall = max(0.0, -value) / (1 + abs(state.history[0].fun))
    growth = max(state.point.scale / state.start_scale, fall**0.5)
    if growth < (FAR if run.oracle.is_random else state.suspect_growth):
        return False
    state.suspect_growth = STRIDE * growth
    ray = _ray(run.feasibility, state.last_move)
    return ray is not None and (run.oracle.is_random or _keeps_falling(run, state, ray))


def _ray(feasibility: Feasibility, move: Array) -> Array | None:
    """A direction near that of the move, in which the set never ends."""
    if not move.any():
        return None
    cone = Feasibility(_recession_cone(feasibility.set), feasibility.deadline)
    found = cone.nearest(move / norm(move))
    return None if found is None or norm(found.z) < 0.5 else found.z / np.abs(found.z).max()


def _recession_cone(convex_set: ConvexSet) -> ConvexSet:
    """Constraints that are convex by assumption are left to the test of each point."""
    rows, lower, upper = (
        [convex_set.rows],
        [homogeneous(convex_set.row_lower)],
        [homogeneous(convex_set.row_upper)],
    )
    for block in convex_set.curved:
        if isinstance(block, Quadratics):
            rows += [block.factor, block.linear]
            lower += [np.zeros(len(block.offset)), np.full(block.count, -np.inf)]
            upper += [np.zeros(len(block.offset) + block.count)]
    return ConvexSet(
        convex_set.size,
        homogeneous(convex_set.lower),
        homogeneous(convex_set.upper),
        sp.vstack([sp.csr_array(part) for part in rows], format="csr"),
        np.concatenate(lower),
        np.concatenate(upper),
        cones=tuple(replace(cone, offset=np.zeros_like(cone.offset)) for cone in convex_set.cones),
    )


def _keeps_falling(run: Run, state: State, ray: Array) -> bool:
    """Whether ever longer strides gain no less than the one before. A failure may be an overflow."""
    z, stride, gain = state.point.z, state.point.scale, 0.0
    cost = run.auxiliary_cost(z)
    level, growth = state.value + cost, STRIDE
    for _ in range(PROBES):
        probe = run.feasibility.admit(z + growth * stride * ray)
        if probe is None or (probe.z - z) @ ray < 0.5 * growth * stride:
            return gain > 0 and np.abs(z).max() > FAR_ENOUGH * state.start_scale
        value = run.oracle.value(probe.z) + run.auxiliary_cost(probe.z)
        if isnan(value):
            if not level < -1e6:
                return False
            growth = min(growth / 3, 3.0)
            continue
        if not level - value > 0.9 * gain:
            return False
        z, stride, gain, level = probe.z, probe.scale, level - value, value
        if level < DEEP or stride > FAR * state.start_scale:
            state.best_z, state.best_value = z, level - cost
            return True
    return False
