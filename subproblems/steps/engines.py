"""The order of the engines, and the fall-back from one to the next."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from iarqp_con.errors import ModelError
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.implied import Flattened, flattened
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals, WorkingSet
from iarqp_con.subproblems.steps import descent, ipopt_backend, low_rank, projected, shaped
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Engine, Subproblem, Unsuited
from iarqp_con.subproblems.steps.sparse.engine import SparseFirst, SparseLater

ENGINES: tuple[type[Engine], ...] = (
    low_rank.InBox,
    shaped.Shaped,
    SparseFirst,
    projected.Projected,
    SparseLater,
    descent.OnFaces,
    ipopt_backend.WithIpopt,
    descent.WithCvxpy,
)
"""The fastest first. The last takes every set."""
DEAR = 100  # variables, above which a search for a witness is worth only one engine
_AT_WORK: WeakKeyDictionary[WorkingSet, list[Engine]] = WeakKeyDictionary()
_FLATTENED: WeakKeyDictionary[Feasibility, tuple[object, Flattened | None]] = WeakKeyDictionary()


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
    flat = _without_implied_equalities(problem, start) if subsolver == "auto" else None
    if flat is not None and (begin := flat.feasibility.admit(start.z)) is not None:
        found, name = _by_engines(replace(problem, feasibility=flat.feasibility), begin, duals, subsolver)
        if (point := problem.feasibility.admit(found.point.z)) is not None:
            restored = problem.assess(point, flat.restore(found.duals, found.left.vector))
            if problem.passes(restored) or _is_long(problem, restored):
                return restored, name
    return _by_engines(problem, start, duals, subsolver)


def _without_implied_equalities(problem: Subproblem, start: Point) -> Flattened | None:
    """Inequalities without room defeat the engines for large sets, which change many sides at once."""
    feasibility = problem.feasibility
    if feasibility.is_small or problem.is_search:
        return None
    key = id(feasibility.set), int(feasibility.tight.sum())
    if _FLATTENED.get(feasibility, (None, None))[0] != key:
        _FLATTENED[feasibility] = key, flattened(feasibility, start)
    return _FLATTENED[feasibility][1]


def _is_long(problem: Subproblem, found: Candidate) -> bool:
    return problem.model.length(found.point.z) > LONG and problem.model.value(found.point.z) < 0


def _by_engines(
    problem: Subproblem, start: Point, duals: Duals | None, subsolver: str
) -> tuple[Candidate, str]:
    working = problem.feasibility.working
    engines = _AT_WORK.get(working) or _AT_WORK.setdefault(working, [kind() for kind in ENGINES])
    best, name, is_large = None, "none", problem.feasibility.set.size > DEAR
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
        is_enough = problem.model.length(found.point.z) > LONG or (problem.is_search and is_large)
        if problem.is_late or found.is_final or (best is found and is_enough):
            break
    return best or problem.assess(start, duals), name
