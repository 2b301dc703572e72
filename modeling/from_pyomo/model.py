"""A Pyomo model as a translation, and the way back to its variables and suffixes."""

import gc
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from pyomo.core.base import Block, BlockData, Constraint, NumericValue, Objective, Suffix
from pyomo.core.base.suffix import active_import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager
from pyomo.repn.util import categorize_valid_components

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Node, operations
from iarqp_con.modeling.expressions.to_casadi import Expressions
from iarqp_con.modeling.forced_zeros import singular_zeros
from iarqp_con.modeling.from_cvxpy.nonlinear import Nonlinear, sides_as_written, sides_of, sort_sides
from iarqp_con.modeling.from_pyomo.constraints import Reading, check_assumption, read_constraint
from iarqp_con.modeling.from_pyomo.reader import Graph, Reader, describe
from iarqp_con.modeling.from_pyomo.variables import (
    bound_name,
    bounds_of,
    breaks_own_bounds,
    declared_variables,
    listed_variables,
    start_of,
)
from iarqp_con.modeling.intersection import ray_parts
from iarqp_con.modeling.linear_set import LinearSet, linear_set
from iarqp_con.modeling.translation import Translation
from iarqp_con.objectives.symbolic import Symbolic

Pairs = list[tuple[Any, float]]

_READING = threading.RLock()


def translate_pyomo(
    model: Any, objective: Any = None, variables: Any = None, assume_convex: bool = False
) -> Translation:
    """The arguments are those of ``solve``."""
    return PyomoModel(model, objective, variables, assume_convex).translation


@dataclass
class _Memory:
    """What the last translation of a model made, for the next one. Copies of the model start without it."""

    readings: dict[int, Reading] = field(default_factory=dict)
    """By the id of the constraint."""
    objective: tuple[Any, Graph] | None = None
    columns: dict[int, int] = field(default_factory=dict)
    symbolic: tuple[Graph, Symbolic, list[Node]] | None = None
    nonlinear: tuple[object, Nonlinear] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _memory_of(model: Any) -> _Memory:
    """It lives with the model, in the place that Pyomo keeps for this, so that it also dies with it."""
    store = model.private_data("iarqp_con")
    if store.get("memory") is None:
        store["memory"] = _Memory()
    return store["memory"]


@contextmanager
def _alone_and_uncollected() -> Iterator[None]:
    """The collector would scan the growing graphs over and over. Pyomo's ``PauseGC`` fails across threads."""
    with _READING:
        was_enabled = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_enabled:
                gc.enable()


class PyomoModel:
    """One translation. The solver's x holds ``variables``, in order."""

    def __init__(self, model: Any, objective: Any, variables: Any, assume_convex: bool) -> None:
        _check_components(model)
        if isinstance(objective, NumericValue):
            raise ModelError("objective= takes a Python function. Put a Pyomo expression in an Objective.")
        self.model, self.objective = model, _only_objective(model)
        self.sign = 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0
        self._memory, self._reader = _memory_of(model), Reader()
        with _alone_and_uncollected():
            declared = declared_variables(model)
            default = [] if objective is None else declared
            listed = default if variables is None else listed_variables(variables)
            self.constraints = list(model.component_data_objects(Constraint, active=True))
            readings, graph = self._read_constraints(), self._read_objective()
            graphs = [reading.graph for reading in readings] + ([] if graph is None else [graph])
            self.variables = _solver_variables(declared, listed, graphs)
            self._set_columns()
            self._rows, self._linear = self._polyhedron(readings)
            self._nonlinear = self._curved(readings, assume_convex)
            convex_set = self._nonlinear.added_to(self._linear.set)
            self._zeros: set[int] = set()
            own = None if graph is None else self._own(graph, convex_set)
            n, seen = len(self.variables), len(listed or self.variables)
            self.translation = Translation(
                convex_set,
                start_of(self.variables),
                own,
                objective,
                None if seen == n else sp.eye_array(seen, n, format="csr"),
                (seen,),
                self.sign,
                write_back=self.write_back,
                write_ray=self.write_ray,
                written=partial(
                    sides_as_written, [r for r in readings if r.form.terms], self._memory.columns
                ),
            )

    def _read_constraints(self) -> list[Reading]:
        earlier = self._memory.readings
        self._memory.readings = {
            id(constraint): read_constraint(constraint, self._reader, earlier.get(id(constraint)))
            for constraint in self.constraints
        }
        return [self._memory.readings[id(constraint)] for constraint in self.constraints]

    def _read_objective(self) -> Graph | None:
        if self.objective is None:
            return None
        memory, expression = self._memory, self.objective.expr
        if (
            memory.objective is None
            or memory.objective[0] is not expression
            or not memory.objective[1].has_same_shape(self._reader, self.objective)
        ):
            memory.objective = expression, self._reader.read(expression, self.objective)
        return memory.objective[1]

    def _set_columns(self) -> None:
        columns, memory = {id(variable): i for i, variable in enumerate(self.variables)}, self._memory
        if columns != memory.columns:
            memory.columns, memory.symbolic, memory.nonlinear = columns, None, None

    def _own(self, graph: Graph, convex_set: ConvexSet) -> Symbolic:
        """Where the objective may have no derivative at zero, variables that are held there are constants."""

        def without(variables: list[Any]) -> Graph:
            self._zeros.update(map(id, variables))
            return self._reader.read(self.objective.expr, self.objective, self._zeros) if variables else graph

        if graph.root.singular:
            graph = without([variable for variable in graph.variables if variable.bounds == (0, 0)])
            graph = without([self.variables[i] for i in singular_zeros(convex_set, self._symbolic(graph))])
        return self._symbolic(graph)

    def _symbolic(self, graph: Graph) -> Symbolic:
        memory = self._memory
        if memory.symbolic is None or memory.symbolic[0] is not graph:
            if any(node.op == "abs" for node in operations(graph.root)):
                raise ModelError(
                    f"{describe(self.objective)} has abs, which is not smooth. To penalise abs(e), use a new "
                    "variable t in its place, with the constraint abs(e) <= t."
                )
            built = Expressions([graph.root], memory.columns, len(self.variables))
            oracle = Symbolic(built.smooth, built.x, built.parameters, built.values)
            memory.symbolic = graph, oracle, built.constants
        _, symbolic, constants = memory.symbolic
        return symbolic.at([self._reader.current(constant, self.objective) for constant in constants])

    def _polyhedron(self, readings: list[Reading]) -> tuple[list[Any], LinearSet]:
        """The constraints that are rows, and the set of those and the bounds."""
        chosen = [k for k, reading in enumerate(readings) if reading.is_row]
        rows = [self.constraints[k] for k in chosen]
        matrix, offset = affine_map(
            [readings[k].form for k in chosen], self._memory.columns, len(self.variables)
        )
        lower = np.array([readings[k].lower for k in chosen], float) - offset
        upper = np.array([readings[k].upper for k in chosen], float) - offset
        names = partial(bound_name, self.variables)
        return rows, linear_set(
            bounds_of(self.variables), matrix, (lower, upper), names, lambda row: rows[row].name
        )

    def _curved(self, readings: list[Reading], assume_convex: bool) -> Nonlinear:
        memory, box = self._memory, self._linear.set
        sides = sides_of([reading for reading in readings if reading.form.terms], memory.columns, box)
        if memory.nonlinear is None or memory.nonlinear[0] != (assume_convex, sides):
            nonlinear = sort_sides(sides, memory.columns, box.n, partial(check_assumption, assume_convex))
            memory.nonlinear = (assume_convex, sides), nonlinear
        return memory.nonlinear[1]

    def sensitivities(self, x: Array, multipliers: Multipliers, is_ray: bool = False) -> tuple[Pairs, Pairs]:
        """Each constraint with its dual, and each free variable with its reduced cost.

        In Pyomo's signs, each is the rate at which the optimal value changes with the limit that binds.
        """
        linear, sides = self._nonlinear.split(self._linear.set, x, multipliers, is_ray)
        totals = dict.fromkeys(map(id, self.constraints), 0.0)
        for side, multiplier in sides:
            totals[id(side.inequality.owner)] += side.sign * multiplier
        for row, multiplier in zip(self._linear.kept, linear.rows, strict=True):
            totals[id(self._rows[row])] += multiplier
        bounds = linear.bounds.copy()
        for sign, owners in ((-1, self._linear.lower_rows), (1, self._linear.upper_rows)):
            for column, (row, coefficient) in owners.items():
                if not sign * bounds[column] <= 0:
                    totals[id(self._rows[row])] += bounds[column] / coefficient
                    bounds[column] = 0.0
        duals = [(row, 0.0 - self.sign * float(totals[id(row)])) for row in self.constraints]
        costs = zip(self.variables, (0.0 - self.sign * bounds).tolist(), strict=True)
        return duals, [pair for pair in costs if not (pair[0].fixed or id(pair[0]) in self._zeros)]

    def write_back(self, x: Array, multipliers: Multipliers | None) -> None:
        """Sets the free variables, and the suffixes ``dual`` and ``rc`` if the model imports them."""
        StaleFlagManager.mark_all_as_stale()
        for variable, value in zip(self.variables, x.tolist(), strict=True):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self._set_suffixes(x, [] if multipliers is None else [multipliers], is_ray=False)

    def write_ray(self, ray: Ray) -> None:
        """The suffixes get the weights with which the constraints contradict one another."""
        self._set_suffixes(ray.at, ray_parts(self.translation.set, ray.multipliers), is_ray=True)

    def _set_suffixes(self, x: Array, parts: list[Multipliers], is_ray: bool) -> None:
        imported = active_import_suffix_generator(self.model)
        suffixes = {name: suffix for name, suffix in imported if name in ("dual", "rc")}
        for suffix in suffixes.values():
            suffix.clear_all_values()
        for part in parts if suffixes else ():
            pairs = dict(zip(("dual", "rc"), self.sensitivities(x, part, is_ray), strict=True))
            for name, suffix in suffixes.items():
                suffix.update((item, suffix.get(item, 0.0) + value) for item, value in pairs[name])


def _check_components(model: Any) -> None:
    if not isinstance(model, BlockData):
        raise ModelError(
            f"The model is a {type(model).__name__}. Give a pyomo.environ ConcreteModel or a block of one."
        )
    if not model.parent_component().is_constructed():
        raise ModelError(f"Model '{model.name}' is abstract. Solve model.create_instance(data) instead.")
    if not model.active:
        raise ModelError(f"Block '{model.name}' is deactivated. Activate it.")
    _, unknown = categorize_valid_components(model, valid={Block, Constraint, Objective, Suffix})
    for components in unknown.values():
        raise ModelError(
            f"{describe(components[0])} is not an algebraic constraint. Deactivate it, or transform the "
            "model so that only continuous variables and convex constraints remain."
        )


def _only_objective(model: Any) -> Any:
    objectives = list(model.component_data_objects(Objective, active=True))
    if len(objectives) > 1:
        first, second = objectives[:2]
        raise ModelError(
            f"Objectives '{first.name}' and '{second.name}' are both active. Deactivate all but one."
        )
    return objectives[0] if objectives else None


def _solver_variables(declared: list[Any], listed: list[Any], graphs: list[Graph]) -> list[Any]:
    """The listed ones, then the free ones that the model uses.

    A fixed variable is a constant, unless it makes the set empty or there is nothing else to solve for.
    """
    used = {id(variable): variable for graph in graphs for variable in graph.variables}
    fixed = {id(leaf): leaf for graph in graphs for leaf, _ in graph.constants if leaf.is_variable_type()}
    used |= {key: leaf for key, leaf in fixed.items() if breaks_own_bounds(leaf)} if used or listed else fixed
    ordered = [*listed, *(variable for variable in declared if id(variable) in used), *used.values()]
    ordered = ordered or [variable for variable in declared if variable.is_continuous()]
    if not ordered:
        raise ModelError("The model has no continuous variable, so there is nothing to solve for. Add one.")
    return list({id(variable): variable for variable in ordered}.values())
