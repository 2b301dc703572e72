"""The order of the engines, and the fall-back from one to the next."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from iarqp_con.errors import ModelError
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.implied import Flattened, flattened
from iarqp_con.subproblems.geometry.phase_one.reduction import has_slack
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps import descent, ipopt_backend, low_rank, matrix_free
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Engine, Subproblem, Unsuited
from iarqp_con.subproblems.steps.sparse.engine import Sparse

ENGINES: tuple[type[Engine], ...] = (
    low_rank.InBox,
    matrix_free.MatrixFree,
    Sparse,
    matrix_free.MatrixFreeAnyway,
    descent.OnFaces,
    ipopt_backend.WithIpopt,
    descent.WithCvxpy,
)
"""The fastest first. The last takes every set."""
DEAR = 100  # variables, above which a search for a witness is worth only one engine


class Engines:
    """Those at work on one set. The first for each kind of subproblem is chosen once."""

    def __init__(self) -> None:
        self.all, self.unsuited = [kind() for kind in ENGINES], set[Engine]()
        self._first: dict[object, Engine] = {}
        self._flattened: tuple[object, Flattened | None] = None, None

    @property
    def paces(self) -> list[dict[str, Any]]:
        """What the engines carry from step to step that changes the steps, for a checkpoint to hold."""
        return [vars(engine.pace) for engine in self.all if isinstance(engine, matrix_free.MatrixFree)]

    def willing(self, problem: Subproblem, subsolver: str) -> Iterator[Engine]:
        """A later one is asked only once those before it have failed."""
        model, cones = problem.model, problem.feasibility.set.cones
        key = subsolver, problem.is_search, type(model.hessian), not model.higher, not cones
        if (first := self._first.get(key)) is None or first in self.unsuited:
            first = self._first[key] = next(self._accepting(problem, subsolver, 0), self.all[-1])
        yield first
        yield from self._accepting(problem, subsolver, self.all.index(first) + 1)

    def _accepting(self, problem: Subproblem, subsolver: str, start: int) -> Iterator[Engine]:
        named = (e for e in self.all[start:] if subsolver in ("auto", e.name) and e not in self.unsuited)
        return (engine for engine in named if engine.accepts(problem))

    def flattened(self, feasibility: Feasibility, start: Point) -> Flattened | None:
        """Inequalities without slack defeat the engines for large sets, which change many sides at once."""
        if feasibility.whole and feasibility.ball:
            flat = self.flattened(feasibility.whole, start)
            return flat and flat.within(*feasibility.ball)
        if not (count := feasibility.implied_count):
            return None
        if self._flattened[0] != (key := (feasibility, id(feasibility.set), count)):
            self._flattened = key, flattened(feasibility, start)
        return self._flattened[1]


def engines_of(feasibility: Feasibility) -> Engines:
    working = feasibility.working
    working.engines = working.engines or Engines()
    return working.engines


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
    feasibility = problem.feasibility
    engines, is_auto = engines_of(feasibility), subsolver == "auto"
    flat = engines.flattened(feasibility, start) if is_auto and not feasibility.is_small else None
    if flat is not None and (begin := flat.feasibility.admit(start.z)) is not None:
        flat_problem = replace(problem, feasibility=flat.feasibility)
        found, name = _by_engines(engines, flat_problem, begin, duals, "auto")
        point = feasibility.admit(found.point.z)
        if point and (kept := _if_adequate(problem, point, flat.restore(found.duals, found.left.vector))):
            return kept, name
    if is_auto and feasibility.set.cones and _may_ignore_cones(engines, problem, start):
        part = feasibility.narrowed(start.set.lower, start.set.upper, cones=())
        part.shapes, begin, rows = None, part.point(start.z), duals and Duals(duals.rows)
        found, name = _by_engines(engines, replace(problem, feasibility=part), begin, rows, "auto")
        point = feasibility.point(found.point.z) if feasibility.contains(found.point.z) else None
        if point and (kept := _if_adequate(problem, point, Duals(found.duals.rows, point.no_duals().cones))):
            return kept, name
    return _by_engines(engines, problem, start, duals, subsolver)


def _may_ignore_cones(engines: Engines, problem: Subproblem, start: Point) -> bool:
    """A step that starts and ends inside the cones, as in the domain of ``log_det``, needs no conic solve."""
    is_plain = start.set.size == start.set.n and not problem.is_search
    return is_plain and next(engines.willing(problem, "auto")) is engines.all[-1] and has_slack(start)


def _if_adequate(problem: Subproblem, point: Point, duals: Duals) -> Candidate | None:
    """An answer that was found on another set, judged on this one."""
    found, at = problem.assess(point, duals), problem.model.at(point.z)
    return found if problem.passes(found) or (at.length > LONG and at.value < 0) else None


def _by_engines(
    engines: Engines, problem: Subproblem, start: Point, duals: Duals | None, subsolver: str
) -> tuple[Candidate, str]:
    best, name = None, "none"
    for engine in engines.willing(problem, subsolver):
        point = start if best is None else best.point
        try:
            found = engine.minimise(problem, point, duals)
        except Unsuited:
            engines.unsuited.add(engine)
            continue
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
        at = problem.model.at(found.point.z)
        if (at.length > problem.longest and at.value < 0) or problem.passes(found):
            return found, engine.name
        if problem.is_no_worse(found.point, point):
            best, name = found, engine.name
        if start.z is problem.model.centre and problem.passes(stayed := problem.assess(start, duals)):
            return best or stayed, engine.name
        is_enough = at.length > LONG or (problem.is_search and start.z.size > DEAR)
        if problem.is_late or problem.is_stage or found.is_final or (best is found and is_enough):
            break
    return best or problem.assess(start, duals), name
