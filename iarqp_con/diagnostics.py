"""Checks that a user can run before a solve."""

from typing import Any

import numpy as np

from iarqp_con.api import prepare, translate
from iarqp_con.arrays import Array
from iarqp_con.convex_set import Geometry
from iarqp_con.errors import ModelError
from iarqp_con.objectives.assemble import build_source
from iarqp_con.objectives.automatic.function import Automatic
from iarqp_con.objectives.check import DerivativeReport, check_source
from iarqp_con.objectives.frame import Frame
from iarqp_con.subproblems.geometry.feasibility import Feasibility

NEARBY = 0.1
"""The second point lies about this far from the start, relative to each variable's size."""


def check_derivatives(
    fun: Any,
    x0: Any = None,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    higher: Any = (),
    bounds: Any = None,
    constraints: Any = (),
    objective: Any = None,
    variables: Any = None,
    assume_convex: bool = False,
    executor: Any = None,
) -> DerivativeReport:
    """Compares the derivatives of a Python objective with finite differences, from inside the set.

    It looks at the start and at a point nearby, since a start such as zero hides many mistakes.

    Parameters
    ----------
    fun, x0, args, jac, hess, hessp, higher, bounds, constraints, assume_convex, executor
        As for `minimize`.
    objective, variables
        As for `solve`. With these, the first argument is the model.

    Returns
    -------
    DerivativeReport
        Print it, or read ``ok`` and ``wrong``. Each wrong entry has ``callback``, ``index``, ``supplied``,
        ``estimated`` and ``x``.

    Examples
    --------
    >>> import iarqp_con as iq
    >>> report = iq.check_derivatives(lambda x: x @ x, [1, 1], jac=lambda x: [2 * x[0], x[1]])
    >>> report.ok, [entry.index for entry in report.wrong]
    (False, [(1,)])
    """
    if objective is not None:
        translation = translate(fun, objective, variables, assume_convex)
    elif x0 is None:
        raise TypeError(
            "Pass fun and x0, or a model with objective= and variables=. "
            "The derivatives of a model's own objective are exact, and need no check."
        )
    else:
        given = {
            "bounds": bounds,
            "constraints": constraints,
            "higher": higher,
            "assume_convex": assume_convex,
        }
        translation = prepare(fun, x0, args, jac=jac, hess=hess, hessp=hessp, **given).translation()
    rng = np.random.default_rng(0)
    source = build_source(translation.python, Frame(translation.embedding, translation.shape), executor, rng)
    if source.order == 0:
        raise ValueError("The objective supplies no derivative to check. Pass jac, hess or hessp.")
    geometry = Feasibility(translation.set)
    start = geometry.nearest(np.nan_to_num(translation.start))
    if start is None:
        raise ModelError("The set is empty, so there is no point to check at. Solve to see the conflict.")
    degree = 2 if isinstance(translation.python, Automatic) else source.order
    return check_source(source, geometry, [start.z, _nearby(geometry, start.z, rng)], degree)


def _nearby(geometry: Geometry, z: Array, rng: np.random.Generator) -> Array:
    """A point of the relative interior with no special symmetry."""
    x = z[: geometry.set.n]
    moved = geometry.project(x + NEARBY * np.maximum(np.abs(x), 1.0) * rng.standard_normal(len(x)))
    point = geometry.settle(moved + NEARBY * (geometry.interior() - moved))
    return moved if point is None else point
