"""Constraints and an objective that are graphs, joined to a base set, with defined variables put in.

A defined variable keeps its column, where it is held at zero and nothing reads it. Its bounds, and the base's
rows that hold it, become constraints on its definition.
"""

import math
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Curved, Multipliers
from iarqp_con.errors import ModelError
from iarqp_con.modeling.expressions import graph
from iarqp_con.modeling.expressions.algebra import UnrecognisedError
from iarqp_con.modeling.expressions.definitions import Definitions, Domain
from iarqp_con.modeling.expressions.forms import Form, affine_map, as_node, nonzeros
from iarqp_con.modeling.expressions.graph import Columns, Node, gradients, keys_in
from iarqp_con.modeling.expressions.nonlinear import Blocks, bounds_of, sides_as_written
from iarqp_con.modeling.expressions.sides import Inequality, Parts, Side, split_objective
from iarqp_con.modeling.expressions.to_casadi import Compiler, Completion, assumed_block
from iarqp_con.modeling.forced_zeros import singular_zeros
from iarqp_con.modeling.linear_set import LazyLabels
from iarqp_con.objectives.automatic.symbolic import Symbolic
from iarqp_con.objectives.automatic.symbolic_calls import Program

MOST_CHOICES = 8
"""The most choices of the defined variables that are tried."""
LIKE_FAILURES = 5
"""When this many constraints of one kind have failed under a choice, the others are blamed untried."""


class Language(Protocol):
    """What a front end says of its own items."""

    def describe(self, owner: Any) -> str:
        """A constraint or an objective, as the subject of a sentence."""

    def variable_name(self, column: int) -> str: ...

    def check_unproved(self, side: Side) -> None:
        """Raises, unless the inequality may be assumed convex."""


class Goal(NamedTuple):
    owner: Any
    root: Node
    sign: float


@dataclass(frozen=True, eq=False)
class _Part:
    """A row or a bound of the base set, as the owner of an inequality."""

    base: ConvexSet
    kind: str
    index: int

    @property
    def name(self) -> str:
        return str(getattr(self.base.labels, self.kind)[self.index])


class GraphModel:
    """The variables in ``kept``, by column, are never defined away."""

    def __init__(
        self,
        language: Language,
        base: ConvexSet,
        columns: Columns,
        inequalities: Sequence[Inequality],
        goal: Goal | None,
        kept: Collection[int] = (),
        earlier: "GraphModel | None" = None,
        has_parameters: bool = False,
    ) -> None:
        """What was lowered and compiled for an ``earlier`` model, with the same columns, is used again."""
        self._language, self._base, self._columns, self._goal = language, base, columns, goal
        self._inequalities, self._keys, self._has_parameters = inequalities, list(columns), has_parameters
        self._compiler: Compiler = Compiler(columns, base.n) if earlier is None else earlier._compiler
        self._rows: dict[int, Inequality] = {}
        self._sides: list[Side] = []
        self._has_kept = len(kept) > 0
        self._choose(kept)
        self._parts: Parts = self._split_objective(None if earlier is None else earlier._parts)
        self._sides += self._parts.domain
        self.defined = [columns[key] for key in self._plan.values]
        """Their columns."""
        assumed, source = self._assumed(), (self._sides, self._parts.cost)
        is_lowered = earlier is not None and earlier._blocks.source == source
        self._blocks: Blocks = earlier._blocks if earlier and is_lowered else Blocks(*source, columns, base.n)
        self.set, self.completed = self._blocks.joined(self._reduced, assumed), None
        if self.defined:
            values = list(self._plan.values.values())
            program, parameters = self._compiler("definitions", Program, values, has_parameters)
            self.completed = Completion(program, parameters, self.defined)
        self.zeros: list[int] = []
        """The columns that the objective reads as the constant 0."""

    def _assumed(self) -> list[Curved]:
        if not (unproved := [side for side in self._sides if side.shape is None]):
            return []
        for side in unproved:
            self._check_unproved(side)
        return [assumed_block(self._compiler, unproved, self._has_parameters and bool(self.defined))]

    def oracle(self) -> Symbolic:
        """The objective's smooth part. A variable that is held at a zero with no derivative is a constant."""
        root, self.zeros = self._parts.smooth, []
        if not root.singular:
            return self._compiled("objective", root)
        box, n = self.set, self.set.n
        root = self._zeroed(root, np.flatnonzero((box.lower[:n] == 0) & (box.upper[:n] == 0)).tolist())
        own = self._compiled("objective", root)
        zeroed = self._zeroed(root, singular_zeros(self.set, own))
        return own if zeroed is root else self._compiled("objective at zeros", zeroed)

    def _compiled(self, role: str, root: Node) -> Symbolic:
        is_derived = self._has_parameters and self._goal is not None and root is not self._goal.root
        symbolic, parameters = self._compiler(role, Symbolic, [root], is_derived)
        return symbolic.at(parameters)

    @property
    def has_kinks(self) -> bool:
        """Whether the objective had to be split. The set then depends on its numbers."""
        return self._parts.has_kinks

    def fields(self, start: Array) -> dict[str, Any]:
        """Those of the ``Translation``. A defined variable starts at what its definition is missed by."""
        if self.completed is not None:
            start = start.copy()
            start[self.defined] -= np.nan_to_num(self.completed.values(start), posinf=0.0, neginf=0.0)
        nonsmooth = None if self._parts.rough is None else self._nonsmooth
        checks = {"nonsmooth": nonsmooth, "undefined": self._undefined, "overflow": self._overflow}
        return {"set": self.set, "start": start, "completed": self.completed, **checks}

    def _undefined(self, x: Array) -> str:
        if not (singular := [one for one in self._inequalities if one.body.singular]):
            return ""
        point = self.point(x).tolist()
        values = graph.evaluate([one.body for one in singular], lambda key: point[self._columns[key]])
        pairs = zip(singular, values, strict=True)
        return next((one.owner.name for one, value in pairs if value is None or not math.isfinite(value)), "")

    def _overflow(self, x: Array) -> str:
        point, goals = self.point(x).tolist(), [] if self._goal is None else [self._goal[:2]]
        for owner, root in (*goals, *((one.owner, one.body) for one in self._plan.equalities.values())):
            if op := graph.overflow_in([root], lambda key: point[self._columns[key]]):
                return f"The {op} in {owner.name}"
        return ""

    def point(self, x: Array) -> Array:
        return x[: self.set.n] if self.completed is None else self.completed(x[: self.set.n])

    def written(self, x: Array) -> tuple[Array, Array]:
        moved = [one for one in self._origins.values() if isinstance(one.owner, _Part)]
        return sides_as_written([*self._inequalities, *moved], self._columns, self.point(x))

    def split(
        self, x: Array, multipliers: Multipliers, is_ray: bool = False
    ) -> tuple[Multipliers, dict[Inequality, float]]:
        """The base's multipliers, and each inequality's, which is positive on its upper side."""
        reduced, pairs = self._blocks.split(self._reduced, x, multipliers, is_ray)
        totals = dict.fromkeys(self._inequalities, 0.0)
        for side, y in pairs:
            origin = self._origins.get(side.inequality, side.inequality)
            totals[origin] = totals.get(origin, 0.0) + side.sign * float(y)
        if not self.defined:
            return reduced, totals
        totals |= self._of_definitions(self.point(x), totals, is_ray)
        bounds, rows = reduced.bounds.copy(), np.zeros(len(self._base.row_lower))
        bounds[self.defined], rows[self._kept_rows] = 0.0, reduced.rows
        for inequality in [one for one in totals if isinstance(one.owner, _Part)]:
            part = inequality.owner
            (rows if part.kind == "rows" else bounds)[part.index] += totals.pop(inequality)
        return replace(reduced, bounds=bounds, rows=rows), totals

    def _of_definitions(
        self, x: Array, totals: dict[Inequality, float], is_ray: bool
    ) -> dict[Inequality, float]:
        """The multipliers that make the Lagrangian stationary in the defined variables."""
        weighted = [(one.body, y) for one in self._origins.values() if (y := totals.get(one, 0.0))]
        if self._goal is not None and not is_ray:
            weighted.append((self._goal.root, self._goal.sign))
        equalities = list(self._plan.equalities.values())
        lagrangian = graph.build(
            "sum", [graph.constant(0.0), *(n for n, _ in weighted)], [1.0, *(y for _, y in weighted)]
        )
        point, places = x.tolist(), {key: place for place, key in enumerate(self._plan.values)}
        rows = gradients([lagrangian, *(one.body for one in equalities)], lambda k: point[self._columns[k]])
        forms = [Form(0.0, {key: slope for key, slope in row.items() if key in places}) for row in rows]
        slopes = sp.csr_array(affine_map(forms, places, len(places))[0])
        values = np.full(len(equalities), np.nan)
        if np.isfinite(slopes.data).all():
            values = np.atleast_1d(spsolve(sp.csc_array(slopes[1:].T), -slopes[:1].toarray()[0]))
        return dict(zip(equalities, values.tolist(), strict=True))

    def _nonsmooth(self, x: Array) -> float:
        assert self._parts.rough is not None
        return graph.evaluate([self._parts.rough], lambda key: float(x[self._columns[key]]))[0] or 0.0

    def _zeroed(self, root: Node, columns: list[int]) -> Node:
        columns = sorted(set(columns) - set(self.defined))
        self.zeros += columns
        zeros = {self._keys[column]: graph.constant(0.0) for column in columns}
        return graph.substitute(root, zeros, {}) if zeros else root

    def _split_objective(self, earlier: Parts | None) -> Parts:
        if self._goal is None:
            return Parts(graph.constant(0.0), has_kinks=False)
        owner, root, sign = self._goal.owner, self._plan.put_in(self._goal.root), self._goal.sign
        if earlier is not None and earlier.smooth is root and not earlier.has_kinks:
            return earlier
        try:
            return split_objective(owner, root, sign, bounds_of(self._columns, self._reduced))
        except UnrecognisedError:
            raise ModelError(
                f"{self._language.describe(owner)} has abs or a maximum in a term that cannot be proved "
                f"{'convex' if sign > 0 else 'concave'}, so it is not smooth and has no epigraph. Such a "
                "term must be added to the rest. Give the bounds that fix its sign, or use a smooth form."
            ) from None

    def _choose(self, kept: Collection[int]) -> None:
        """The first choice of defined variables that leaves a convex set; failing that, the fullest."""
        equalities = [one for one in self._inequalities if one.lower == one.upper]
        if not any(one.form.terms for one in equalities):
            self._adopt(Definitions([], lambda key: None))
            return
        base = self._base
        has_auxiliary = np.diff(sp.csr_array(base.rows)[:, base.n :].indptr) > 0
        equalities += self._as_rows(np.flatnonzero((base.row_lower == base.row_upper) & ~has_auxiliary))
        tried: list[Definitions] = []
        for bounds in (None, bounds_of(self._columns, base)):
            ranks = self._ranks(kept)
            for _ in range(MOST_CHOICES):
                tried.append(plan := Definitions(equalities, ranks.get, bounds))
                if not (failing := self._adopt(plan)):
                    return
                if any(plan.values.keys().isdisjoint(keys_in(one.body)) for one in failing):
                    break
                blamed = plan.values.keys() & keys_in(*(one.body for one in failing))
                ranks = {key: cost for key, cost in ranks.items() if key not in blamed}
        self._adopt(max(tried, key=lambda plan: len(plan.values)))

    def _ranks(self, kept: Collection[int]) -> dict[int, float]:
        """A variable is best defined if no inequality holds it, and then if the objective does."""
        base, columns = self._base, self._columns
        rows = sp.csr_array(base.rows) != 0
        blocks = [rows[np.diff(rows[:, base.n :].indptr) > 0], *(cone.matrix for cone in base.cones)]
        blocks += [matrix for block in base.quadratics for matrix in (block.factor, block.linear)]
        is_free = np.ravel(sum(abs(matrix).sum(axis=0) for matrix in blocks))[: base.n] == 0
        is_free[list(kept)] = False
        limits = np.isfinite(base.lower) + 1.0 * np.isfinite(base.upper) + 2.0 * (base.lower == base.upper)
        limits += rows[base.row_lower != base.row_upper].sum(axis=0) > 0
        held = Counter(keys_in(*(one.body for one in self._inequalities if one.lower != one.upper)))
        sought = Counter([] if self._goal is None else keys_in(self._goal.root))
        return {k: limits[columns[k]] + held[k] - sought[k] / 2 for k in self._keys if is_free[columns[k]]}

    def _as_rows(self, indices: Array) -> list[Inequality]:
        base, new = self._base, [i for i in indices.tolist() if i not in self._rows]
        for i, row in zip(new, nonzeros(base.rows[np.array(new, int)]), strict=True):
            form = Form(0.0, {self._keys[column]: entry for column, entry in row.items()})
            self._rows[i] = Inequality(
                _Part(base, "rows", i), as_node(form), form, base.row_lower[i], base.row_upper[i]
            )
        return [self._rows[i] for i in indices.tolist()]

    def _adopt(self, plan: Definitions) -> list[Inequality]:
        """Takes this choice, and returns the equalities and the changed constraints that stay unproved."""
        self._plan, self._reduced, self._sides = plan, self._base, []
        self._origins: dict[Inequality, Inequality] = {}
        """For a constraint with definitions put in, the one that it came from."""
        defining = set(plan.equalities.values())
        given = [*self._inequalities, *(self._taken_from_base() if defining else ()), *self._domain()]
        bounds, failing = bounds_of(self._columns, self._reduced), []
        failures: Counter[object] = Counter()
        for origin in (one for one in given if one not in defining):
            if failures and failures[plan.kind_of(origin)] >= LIKE_FAILURES:
                failing.append(origin)
                continue
            if (twin := origin if isinstance(origin, Domain) else plan.applied(origin)) is not origin:
                self._origins[twin] = origin
            self._sides += (sides := twin.sides(bounds))
            is_binding = twin is not origin or origin.lower == origin.upper
            if is_binding and any(side.shape is None for side in sides):
                failing.append(origin)
                failures[plan.kind_of(origin)] += 1
        return failing

    def _domain(self) -> list[Inequality]:
        """Where the definitions have values."""
        values = {key: value for key, value in self._plan.values.items() if value.singular}
        if not values:
            return []
        body = graph.total(list(values.values()), [1.0] * len(values))
        owner = self._plan.equalities[next(iter(values))].owner
        return [Domain(owner, body, Form(), -math.inf, math.inf, is_partial=not self._has_kept)]

    def _taken_from_base(self) -> list[Inequality]:
        """Leaves the base without the bounds and rows of the defined variables, and returns those."""
        base, defined = self._base, [self._columns[key] for key in self._plan.values]
        is_moved = np.diff(sp.csr_array(base.rows)[:, defined].indptr) > 0
        taken, kept = self._as_rows(np.flatnonzero(is_moved)), np.flatnonzero(~is_moved)
        for key, i in zip(self._plan.values, defined, strict=True):
            bound = partial(Inequality, body=graph.variable(key), form=Form(0.0, {key: 1.0}))
            if base.lower[i] > -math.inf:
                taken.append(bound(_Part(base, "lower", i), lower=base.lower[i], upper=math.inf))
            if base.upper[i] < math.inf:
                taken.append(bound(_Part(base, "upper", i), lower=-math.inf, upper=base.upper[i]))
        lower, upper = base.lower.copy(), base.upper.copy()
        lower[defined] = upper[defined] = 0.0
        labels = replace(base.labels, rows=LazyLabels(len(kept), lambda i: base.labels.rows[kept[i]]))
        rows = {name: getattr(base, name)[kept] for name in ("rows", "row_lower", "row_upper")}
        self._kept_rows, self._reduced = kept, replace(base, lower=lower, upper=upper, labels=labels, **rows)
        return taken

    def _check_unproved(self, side: Side) -> None:
        origin, language = self._origins.get(side.inequality), self._language
        if isinstance(side.inequality, Domain):
            raise ModelError(
                f"{language.describe(side.inequality.owner)}, or another nonlinear equality, defines a "
                "variable on a domain that cannot be proved convex. Give bounds within which it is defined."
            )
        if origin is None and side.inequality.lower != side.inequality.upper:
            return language.check_unproved(side)
        if origin is None:
            raise ModelError(
                f"{language.describe(side.inequality.owner)} is a nonlinear equality, so not convex. An "
                "equality must be affine, or define a variable, as z == expression does: one that no other "
                "equality defines and no Python objective takes. Give the bounds within which it has one "
                "solution for such a variable, or relax it to an inequality."
            )
        key = next(key for key in keys_in(origin.body) if key in self._plan.values)
        chain = self._plan.equalities[key].owner
        subject = chain.name if isinstance(chain, _Part) else language.describe(chain)
        raise ModelError(
            f"{subject} is, or rests on, a nonlinear equality. It defines "
            f"{language.variable_name(self._columns[key])}, but with that definition put in, "
            f"{origin.owner.name} cannot be proved convex. Remove that limit if it is not needed, give the "
            "other variables the bounds that make it convex, or penalise it in the objective."
        )
