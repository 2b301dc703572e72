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
from pyomo.core.base import Constraint, NumericValue, Objective
from pyomo.core.staleflag import StaleFlagManager

from iarqp_con.arrays import Array
from iarqp_con.convex_set import Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Node, is_kinked
from iarqp_con.modeling.expressions.model import Goal, GraphModel
from iarqp_con.modeling.expressions.sides import Side
from iarqp_con.modeling.expressions.to_casadi import compiled
from iarqp_con.modeling.from_pyomo.components import (
    check_components,
    dual_suffixes,
    is_kernel,
    only_objective,
)
from iarqp_con.modeling.from_pyomo.constraints import Reading, check_assumption, read_constraint
from iarqp_con.modeling.from_pyomo.reader import Graph, Reader, describe, shown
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
from iarqp_con.objectives.automatic.symbolic import Symbolic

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
    symbolic: tuple[Node, Symbolic, list[Node]] | None = None
    model: tuple[bool, GraphModel] | None = None
    """With whether convexity could be assumed."""

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _memory_of(model: Any) -> _Memory:
    """It lives with the model, in the place that Pyomo keeps for this, so that it also dies with it."""
    if is_kernel(model):  # its constraints make their expressions anew each time
        return _Memory()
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


@dataclass(frozen=True)
class _Language:
    variables: list[Any]
    assume_convex: bool

    def describe(self, owner: Any) -> str:
        is_objective = owner.ctype.__name__.endswith(Objective.__name__)
        return describe(owner) + ("" if is_objective else f" ({shown(owner.expr)})")

    def variable_name(self, column: int) -> str:
        return f"'{self.variables[column].name}'"

    def check_unproved(self, side: Side) -> None:
        check_assumption(self.assume_convex, side)


class PyomoModel:
    """One translation. The solver's x holds ``variables``, in order."""

    def __init__(self, model: Any, objective: Any, variables: Any, assume_convex: bool) -> None:
        check_components(model)
        if isinstance(objective, NumericValue):
            raise ModelError("objective= takes a Python function. Put a Pyomo expression in an Objective.")
        self.model, self.objective = model, only_objective(model)
        self.sign = 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0
        self._memory, self._reader = _memory_of(model), Reader()
        with _alone_and_uncollected():
            declared = declared_variables(model)
            default = [] if objective is None else declared
            listed = default if variables is None else listed_variables(variables)
            self.constraints = list(model.component_data_objects(Constraint, active=True))
            readings = self._read_constraints()
            nonlinear = [reading for reading in readings if reading.form.terms]
            graph = self._read_objective(any(reading.lower == reading.upper for reading in nonlinear))
            graphs = [reading.graph for reading in readings] + ([] if graph is None else [graph])
            self.variables = _solver_variables(declared, listed, graphs)
            self._set_columns()
            self._rows, self._linear = self._polyhedron(readings)
            n, seen = len(self.variables), len(listed or self.variables)
            self._model = self._joined(
                nonlinear, graph, range(0 if objective is None else seen), assume_convex
            )
            self.translation = Translation(
                own=None if graph is None else self._model.oracle(self._symbolic),
                python=objective,
                embedding=None if seen == n else sp.eye_array(seen, n, format="csr"),
                shape=(seen,),
                sign=self.sign,
                write_back=self.write_back,
                write_ray=self.write_ray,
                written=self._model.written,
                **self._model.fields(start_of(self.variables)),
            )

    def _read_constraints(self) -> list[Reading]:
        earlier = self._memory.readings
        self._memory.readings = {
            id(constraint): read_constraint(constraint, self._reader, earlier.get(id(constraint)))
            for constraint in self.constraints
        }
        return [self._memory.readings[id(constraint)] for constraint in self.constraints]

    def _read_objective(self, has_definitions: bool) -> Graph | None:
        """Only a smooth objective, with no variable to put in, takes new parameters without a new reading."""
        if self.objective is None:
            return None
        memory, expression = self._memory, self.objective.expr
        if (
            memory.objective is None
            or memory.objective[0] is not expression
            or not memory.objective[1].has_same_shape(self._reader, self.objective)
            or (
                not memory.objective[1].is_current()
                and (has_definitions or is_kinked(memory.objective[1].root))
            )
        ):
            memory.objective = expression, self._reader.read(expression, self.objective)
        return memory.objective[1]

    def _set_columns(self) -> None:
        columns, memory = {id(variable): i for i, variable in enumerate(self.variables)}, self._memory
        if columns != memory.columns:
            memory.columns, memory.symbolic, memory.model = columns, None, None

    def _symbolic(self, root: Node) -> Symbolic:
        memory = self._memory
        if memory.symbolic is None or memory.symbolic[0] is not root:
            memory.symbolic = root, *compiled(root, memory.columns, len(self.variables))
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

    def _joined(
        self, readings: list[Reading], graph: Graph | None, kept: range, assume_convex: bool
    ) -> GraphModel:
        memory, language = self._memory, _Language(self.variables, assume_convex)
        goal = None if graph is None else Goal(self.objective, graph.root, self.sign)
        earlier = memory.model[1] if memory.model is not None and memory.model[0] == assume_convex else None
        model = GraphModel(language, self._linear.set, memory.columns, readings, goal, kept, earlier)
        memory.model = assume_convex, model
        return model

    def values(self, x: Array) -> Pairs:
        """Each variable with its value."""
        return list(zip(self.variables, self._model.point(x).tolist(), strict=True))

    def sensitivities(self, x: Array, multipliers: Multipliers, is_ray: bool = False) -> dict[str, Pairs]:
        """By the suffix's name: each constraint with its dual, and each free variable with its reduced cost.

        In Pyomo's signs, each is the rate at which the optimal value changes with the limit that binds.
        """
        linear, nonlinear = self._model.split(x, multipliers, is_ray)
        totals = dict.fromkeys(map(id, self.constraints), 0.0)
        totals |= {id(reading.owner): multiplier for reading, multiplier in nonlinear.items()}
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
        zeros = set(self._model.zeros)
        free = [pair for i, pair in enumerate(costs) if not (pair[0].fixed or i in zeros)]
        return {
            "dual": duals,
            "rc": free,
            "ipopt_zL_out": [(v, cost if self.sign * cost > 0 else 0.0) for v, cost in free if v.has_lb()],
            "ipopt_zU_out": [(v, cost if self.sign * cost < 0 else 0.0) for v, cost in free if v.has_ub()],
        }

    def write_back(self, x: Array, multipliers: Multipliers | None) -> None:
        """Sets the free variables, and the suffixes of sensitivities that the model imports."""
        StaleFlagManager.mark_all_as_stale()
        for variable, value in self.values(x):
            if not variable.fixed:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)
        self.set_suffixes(x, [] if multipliers is None else [multipliers], is_ray=False)

    def write_ray(self, ray: Ray) -> None:
        """The suffixes get the weights with which the constraints contradict one another."""
        self.set_suffixes(ray.at, ray_parts(self.translation.set, ray.multipliers), is_ray=True)

    def set_suffixes(self, x: Array, parts: list[Multipliers], is_ray: bool) -> None:
        suffixes = dual_suffixes(self.model)
        for suffix in suffixes.values():
            suffix.clear()
        for part in parts if suffixes else ():
            pairs = self.sensitivities(x, part, is_ray)
            for name, suffix in suffixes.items():
                suffix.update((item, suffix.get(item, 0.0) + value) for item, value in pairs[name])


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
