"""Which methods take which sets, and the fall-back from one to the next."""

from collections.abc import Callable

import numpy as np

from iarqp_con.arrays import norm
from iarqp_con.errors import ModelError
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.point import Point
from iarqp_con.subproblems.geometry.projection import cheap_projector
from iarqp_con.subproblems.geometry.working_set import Duals
from iarqp_con.subproblems.steps import descent, ipopt_backend, projected
from iarqp_con.subproblems.steps.candidate import LONG, Candidate, Subproblem

Engine = Callable[[Subproblem, Point, Duals | None], Candidate]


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


def engines(feasibility: Feasibility, subsolver: str) -> dict[str, Engine]:
    """The methods to try, in order."""
    convex_set = feasibility.set
    chosen: dict[str, Engine] = {}
    if subsolver == "auto" and not convex_set.cones:
        if (
            not feasibility.is_small
            and "projection" not in feasibility.unsuited
            and cheap_projector(convex_set)
        ):
            chosen["projection"] = projected.minimise_by_projection
        if feasibility.is_medium:
            chosen["faces"] = descent.minimise_on_faces
    if subsolver != "cvxpy" and not convex_set.cones and ipopt_backend.is_available():
        chosen["ipopt"] = ipopt_backend.minimise_with_ipopt
    if subsolver != "ipopt" or convex_set.cones:
        chosen["cvxpy"] = descent.minimise_with_cvxpy
    return chosen


def minimise(problem: Subproblem, start: Point, duals: Duals | None, subsolver: str) -> tuple[Candidate, str]:
    """A point no worse than the start, from the first method that passes the test, or else the best one."""
    best, name = None, "none"
    for label, engine in engines(problem.feasibility, subsolver).items():
        point = start if best is None else best.point
        try:
            found = engine(problem, point, duals)
        except projected.Unsuited:
            problem.feasibility.unsuited.add(label)
            continue
        except (np.linalg.LinAlgError, ArithmeticError):
            continue
        if problem.passes(found):
            return found, label
        if problem.is_no_worse(found.point, point):
            best, name = found, label
        if start.z is problem.model.centre and problem.passes(stayed := problem.assess(start, duals)):
            return best or stayed, label
        if problem.is_late or (best is found and norm(problem.model.step(found.point.z)) > LONG):
            break
    return best or problem.assess(start, duals), name
