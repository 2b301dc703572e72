"""Functions for what are now attributes of ``Feasibility``."""

import numpy as np

from iarqp_con.convex_set import ConvexSet
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.shapes.recognise import Recognised

projected_duals = Feasibility.projected_duals


def feasibility_of(convex_set: ConvexSet, deadline: float = np.inf, subsolver: str = "auto") -> Feasibility:
    return Feasibility(convex_set, deadline, subsolver == "auto")


def shapes_of(feasibility: Feasibility) -> Recognised | None:
    return feasibility.shapes
