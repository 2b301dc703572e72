"""The order of the engines, and the fall-back from one to the next."""

from weakref import WeakKeyDictionary

import numpy as np

from iarqp_con.arrays import norm
from iarqp_con.errors import ModelError
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals, WorkingSet
from iarqp_con.subproblems.steps import descent, ipopt_backend, projected, shaped
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Engine, Subproblem, Unsuited
from iarqp_con.subproblems.steps.sparse.engine import SparseFirst, SparseLater

ENGINES: tuple[type[Engine], ...] = (
    shaped.Shaped,
    SparseFirst,
    projected.Projected,
    SparseLater,
    descent.OnFaces,
    ipopt_backend.WithIpopt,
    descent.WithCvxpy,
)
"""The fastest first. The last takes every set."""
_AT_WORK: WeakKeyDictionary[WorkingSet, list[Engine]] = WeakKeyDictionary()


def check_subsolver(feasibility: Feasibility, subsolver: str) -> None:
    if subsolver != "ipopt":
        return
    if not ipopt_backend.is_available():
        raise ImportError(f"subsolver='ipopt' needs the package cyipopt. {ipopt_backend.INSTALL_ADVICE}")
    if feasibility.set.cones:
        names = ", ".join(sorted({cone.kind.value for cone in feasibility.set.cones}))
        raise ModelError(
            f"subsolver='ipopt' takes bounds, linear rows and smooth constraints, and this set has {names} "
            "cones. Use subsolver='auto' or 'cvxpy'."
        )


def minimise(problem: Subproblem, start: Point, duals: Duals | None, subsolver: str) -> tuple[Candidate, str]:
    """A point no worse than the start, from the first engine that passes the test, or else the best one."""
    working = problem.feasibility.working
    engines = _AT_WORK.get(working) or _AT_WORK.setdefault(working, [kind() for kind in ENGINES])
    best, name, is_large = None, "none", not problem.feasibility.is_small
    willing = [e for e in engines if subsolver in ("auto", e.name) and e.accepts(problem)]
    for engine in willing or engines[-1:]:
        point = start if best is None else best.point
        try:
            found = engine.minimise(problem, point, duals)
        except Unsuited:
            engines.remove(engine)
            continue
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
        if problem.passes(found):
            return found, engine.name
        if problem.is_no_worse(found.point, point):
            best, name = found, engine.name
        if start.z is problem.model.centre and problem.passes(stayed := problem.assess(start, duals)):
            return best or stayed, engine.name
        is_enough = norm(problem.model.step(found.point.z)) > LONG or (problem.is_search and is_large)
        if problem.is_late or found.is_final or (best is found and is_enough):
            break
    return best or problem.assess(start, duals), name
