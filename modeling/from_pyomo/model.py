"""A Pyomo model as a translation, and the way back to its variables and suffixes."""

import copy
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
from iarqp_con.convex_set import ConvexSet, Multipliers, Ray
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import is_kinked
from iarqp_con.modeling.expressions.model import Goal, GraphModel
from iarqp_con.modeling.expressions.sides import Side
from iarqp_con.modeling.from_pyomo.components import (
    bound_name,
    bounds_of,
    breaks_own_bounds,
    check_components,
    declared_variables,
    dual_suffixes,
    is_kernel,
    listed_variables,
    only_objective,
    start_of,
)
from iarqp_con.modeling.from_pyomo.reader import Graph, Reader, Reading, describe, shown
from iarqp_con.modeling.intersection import are_same, ray_parts
from iarqp_con.modeling.linear_set import LinearSet, linear_set
from iarqp_con.modeling.statement import of_pyomo
from iarqp_con.modeling.translation import Translation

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
    objective: Graph | None = None
    columns: dict[int, int] = field(default_factory=dict)
    model: GraphModel | None = None
    """For those columns."""
    source: tuple[Any, ...] = ()
    """What the model was made from."""
    shelf: dict[str, Any] = field(default_factory=dict)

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
        constraint = side.inequality.owner
        limit = f"{'<=' if side.sign > 0 else '>='} {side.limit:g}"
        opening = f"{describe(constraint)} ({shown(constraint.body)} {limit}) cannot be proved convex"
        if is_kinked(side.inequality.body):
            raise ModelError(
                f"{opening}, and abs is not smooth. Replace abs(e) by a variable t with -t <= e, e <= t."
            )
        if not self.assume_convex:
            raise ModelError(
                f"{opening}. Only the objective may be nonconvex. If the constraint is convex, give its "
                "variables the bounds that make it so, or pass assume_convex=True. If not, penalise it "
                "instead."
            )


class PyomoModel:
    """One translation. The solver's x holds ``variables``, in order."""

    def __init__(self, model: Any, objective: Any, variables: Any, assume_convex: bool) -> None:
        if isinstance(objective, NumericValue):
            raise ModelError("objective= takes a Python function. Put a Pyomo expression in an Objective.")
        self.model, self._python, self._assume_convex = model, objective, assume_convex
        self._listed = None if variables is None else listed_variables(variables)
        with _alone_and_uncollected():
            self._read()
            self.translation = self._translated(None)

    def refresh(self) -> Translation | None:
        """For the present values of the parameters and variables. None if anything else has changed.

        The graphs take the new values in place, so an earlier translation is not to be solved afterwards.
        """
        later = copy.copy(self)
        with _alone_and_uncollected():
            later._read()
            if later._structure != self._structure:
                return None
            later.translation = later._translated(self.translation.set)
        return later.translation

    def _read(self) -> None:
        """Only the expressions that are new are walked."""
        model, reader = self.model, Reader()
        check_components(model)
        self._memory = memory = _memory_of(model)
        self.objective, declared = only_objective(model), declared_variables(model)
        self.sign = 1.0 if self.objective is None or self.objective.is_minimizing() else -1.0
        self.constraints = list(model.component_data_objects(Constraint, active=True))
        self._readings = [reader.constraint(one, memory.readings.get(id(one))) for one in self.constraints]
        memory.readings = {id(reading.owner): reading for reading in self._readings}
        earlier = memory.objective
        memory.objective = None if self.objective is None else reader.current(self.objective, earlier)
        graphs = [reading.graph for reading in self._readings]
        graphs += [] if memory.objective is None else [memory.objective]
        listed = self._listed or ([] if self._python is None else declared)
        self.variables = _solver_variables(declared, listed, graphs)
        self._seen, self._has_parameters = len(listed or self.variables), any(g.parameters for g in graphs)
        if (columns := {id(variable): i for i, variable in enumerate(self.variables)}) != memory.columns:
            memory.columns, memory.model, memory.source, memory.shelf = columns, None, (), {}
        self._structure = self.sign, self._seen, columns, [graph.structure for graph in graphs]

    def _translated(self, earlier: ConvexSet | None) -> Translation:
        """Its set is the earlier one, if no number of that has changed."""
        self._rows, self._linear, self._model = self._joined()
        n, seen, fields = len(self.variables), self._seen, self._model.fields(start_of(self.variables))
        return Translation(
            own=None if self.objective is None else self._model.oracle(),
            python=self._python,
            embedding=None if seen == n else sp.eye_array(seen, n, format="csr"),
            shape=(seen,),
            sign=self.sign,
            write_back=self.write_back,
            write_ray=self.write_ray,
            written=self._model.written,
            refresh=self.refresh,
            shelf=self._memory.shelf,
            statement=partial(of_pyomo, self.constraints, self.variables),
            **(fields | {"set": earlier} if are_same(earlier, self._model.set) else fields),
        )

    def _joined(self) -> tuple[list[Reading], LinearSet, GraphModel]:
        """The constraints that are rows, the set of those and the bounds, and the whole model."""
        memory, graph, bounds = self._memory, self._memory.objective, bounds_of(self.variables)
        kept = range(0 if self._python is None else self._seen)
        source = self._readings, np.array(bounds).tobytes(), graph, self.sign, kept, self._assume_convex
        if memory.model is not None and memory.source[0] == source:
            _, values, rows, linear = memory.source
            if graph is None or graph.values is values or not memory.model.has_kinks:
                return rows, linear, memory.model
        rows = [reading for reading in self._readings if reading.is_row]
        matrix, offset = affine_map([row.form for row in rows], memory.columns, len(self.variables))
        lower, upper = np.reshape([(row.lower, row.upper) for row in rows], (-1, 2)).T - offset
        names = partial(bound_name, self.variables)
        linear = linear_set(bounds, matrix, (lower, upper), names, lambda i: rows[i].owner.name)
        model = GraphModel(
            _Language(self.variables, self._assume_convex),
            linear.set,
            memory.columns,
            [reading for reading in self._readings if reading.form.terms],
            None if graph is None else Goal(self.objective, graph.root, self.sign),
            kept,
            memory.model,
            self._has_parameters,
        )
        memory.model, memory.source = model, (source, graph and graph.values, rows, linear)
        return rows, linear, model

    def values(self, x: Array) -> Pairs:
        """Each free variable with its value."""
        pairs = zip(self.variables, self._model.point(x).tolist(), strict=True)
        return [(variable, value) for variable, value in pairs if not variable.fixed]

    def sensitivities(self, x: Array, multipliers: Multipliers, is_ray: bool = False) -> dict[str, Pairs]:
        """By the suffix's name: each constraint with its dual, and each free variable with its reduced cost.

        In Pyomo's signs, each is the rate at which the optimal value changes with the limit that binds.
        """
        linear, nonlinear = self._model.split(x, multipliers, is_ray)
        totals = dict.fromkeys(map(id, self.constraints), 0.0)
        totals |= {id(reading.owner): multiplier for reading, multiplier in nonlinear.items()}
        bounds, rows = self._linear.multipliers(linear.bounds, linear.rows)
        totals |= {
            id(row.owner): multiplier for row, multiplier in zip(self._rows, rows.tolist(), strict=True)
        }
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
    leaves = [leaf.source for graph in graphs for leaf in graph.parameters]
    fixed = {id(leaf): leaf for leaf in leaves if leaf.is_variable_type()}
    used |= {key: leaf for key, leaf in fixed.items() if breaks_own_bounds(leaf)} if used or listed else fixed
    ordered = [*listed, *(variable for variable in declared if id(variable) in used), *used.values()]
    ordered = ordered or [variable for variable in declared if variable.is_continuous()]
    if not ordered:
        raise ModelError("The model has no continuous variable, so there is nothing to solve for. Add one.")
    return list({id(variable): variable for variable in ordered}.values())
