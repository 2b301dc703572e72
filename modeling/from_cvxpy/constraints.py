"""cvxpy constraints as a ``ConvexSet``, its multipliers as their dual values, and their sides at a point."""

import threading
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, FiniteSet, Inequality, NonNeg

from iarqp_con.arrays import Array
from iarqp_con.convex_set import ConvexSet, Multipliers
from iarqp_con.errors import ModelError
from iarqp_con.modeling.from_cvxpy.compiled.assemble import Assembly
from iarqp_con.modeling.from_cvxpy.compiled.conic import Compiled
from iarqp_con.modeling.from_cvxpy.compiled.identities import is_rounding, term_sizes
from iarqp_con.modeling.from_cvxpy.compiled.presolve import Presolver
from iarqp_con.modeling.from_cvxpy.compiled.rows import CONSTANT, ConicData, Kind
from iarqp_con.modeling.from_cvxpy.tree import EQUALITIES, NoValueError, Pieces, as_array, describe
from iarqp_con.modeling.from_cvxpy.variables import Layout

MAX_MATRIX_SIDE = 500
"""Of a semidefinite variable or constraint."""
TRANSLATING = threading.RLock()
"""cvxpy numbers its objects from one counter, and caches on objects that threads may share."""


@dataclass(frozen=True)
class Member:
    """A shallow constraint, and what messages call it."""

    constraint: Any
    name: Callable[[], str]


@dataclass(frozen=True)
class CvxpySet:
    """The set for the parameters' values at the time of translation."""

    set: ConvexSet
    _assembly: Assembly
    _dual_values: Callable[[Array], dict[int, Any]]
    _mirrored: Collection[int]

    def store_duals(self, constraints: Sequence[Any], x: Array, parts: Sequence[Multipliers]) -> None:
        """Sets the dual values of these constraints from the sum of the parts, or clears them if none."""
        with TRANSLATING, np.errstate(all="ignore"):
            rows = [self._assembly.original_multipliers(x[: self.set.n], part) for part in parts]
            values = self._dual_values(sum(rows[1:], rows[0])) if parts else {}
        for constraint in constraints:
            if constraint.id in values:
                constraint.save_dual_value(values[constraint.id])
                if constraint.id in self._mirrored:
                    dual = constraint.dual_value
                    constraint.dual_variables[0].save_value((dual + dual.conj().T) / 2)
            else:
                for variable in constraint.dual_variables:
                    variable.save_value(None)


def _is_mirrored(constraint: Any) -> bool:
    """Each entry off the diagonal is then stated twice, and the two share their multiplier equally."""
    if not isinstance(constraint, Equality | Inequality) or len(constraint.shape) != 2:
        return False
    return constraint.shape[0] == constraint.shape[1] > 1 and constraint.expr.is_hermitian()


def sides_at(pieces: Pieces, constraints: Sequence[Any], values: dict[int, Any]) -> tuple[Array, Array]:
    """The entries of shallow constraints as left ≤ right, with none of cvxpy's reductions."""
    pairs: list[Any] = [(np.empty(0), np.empty(0))]
    with np.errstate(all="ignore"):
        for constraint in constraints:
            try:
                args = [as_array(pieces.evaluate(arg, values)) for arg in constraint.args]
            except NoValueError:
                continue
            for left, right in _sides(constraint, args):
                zeros = np.zeros(np.broadcast(left, right).shape)
                pairs.append((left + zeros, right + zeros))
    left, right = (np.concatenate(side, axis=None).real for side in zip(*pairs, strict=True))
    return left, right


def _sides(constraint: Any, args: list[Array]) -> Iterator[tuple[Any, Any]]:
    """Any other cone has affine arguments, and is in the set just as it was written."""
    first, second = args[0], args[1] if len(args) > 1 else np.zeros(())
    if isinstance(constraint, EQUALITIES):
        is_complex = constraint.is_complex()
        size = np.maximum(abs(first), abs(second)) if is_complex else 0.0  # of both parts
        for part in (np.real, np.imag) if is_complex else (np.real,):
            left, right = part(first) + 2 * size, part(second) + 2 * size
            yield from ((left, right), (right, left))
    elif isinstance(constraint, Inequality | NonNeg):
        yield (second, first) if isinstance(constraint, NonNeg) else (first, second)
    elif isinstance(constraint, PSD) and np.isfinite(first).all():
        eigenvalues = np.linalg.eigvalsh(first + np.swapaxes(first, -1, -2).conj())
        size = abs(eigenvalues).max(axis=-1, initial=0.0)
        yield size - eigenvalues.min(axis=-1, initial=np.inf), size
    elif isinstance(constraint, SOC):
        yield np.linalg.norm(second, axis=constraint.axis if second.ndim > 1 else None), first


def constraint_list(constraints: Any) -> list[Any]:
    items = list(constraints) if isinstance(constraints, Iterable) else [constraints]
    for index, item in enumerate(items):
        if isinstance(item, bool | np.bool_):
            items[index] = (cp.Constant(0) <= (1 if item else -1)).set_label(f"constraints[{index}]: {item}")
        elif not isinstance(item, cp.Constraint):
            raise ModelError(
                f"constraints[{index}] is a {type(item).__name__}, not a cvxpy constraint. "
                "Give one flat list of constraints such as x >= 0."
            )
    return items


def variable_list(variables: Any) -> list[cp.Variable]:
    is_many = isinstance(variables, Iterable) and not isinstance(variables, cp.Expression)
    items = list(variables) if is_many else [variables]
    seen = set()
    for item in items:
        if not isinstance(item, cp.Variable):
            raise ModelError(
                f"variables= holds a {type(item).__name__}. Give a whole cvxpy Variable, or a list of them, "
                "and take slices inside the objective."
            )
        if id(item) in seen:
            raise ModelError(f"variables= holds {item.name()} twice. List each variable once.")
        seen.add(id(item))
    return items


def user_members(
    pieces: Pieces, constraints: Sequence[Any], positions: Iterable[int] | None = None
) -> list[Member]:
    def member(index: int, constraint: Any) -> Member:
        twin = pieces.shallow(constraint, is_in_set=True)
        return Member(twin, lambda: constraint.label or f"constraints[{index}]: {describe(twin)}")

    return list(map(member, positions or range(len(constraints)), constraints))


def distinct(members: Sequence[Member]) -> list[Member]:
    """A constraint that is listed twice has the name of its first place."""
    found: dict[int, Member] = {}
    return [member for member in members if found.setdefault(member.constraint.id, member) is member]


class SetTranslator:
    """Translates constraints for any values of their parameters, and compiles them once if they are DPP.

    ``cost`` is a shallow convex expression whose epigraph joins the set.
    """

    def __init__(self, pieces: Pieces, layout: Layout, members: Sequence[Member], cost: Any) -> None:
        self._pieces, self._layout, self._members = pieces, layout, distinct(members)
        self._mirrored = {one.constraint.id for one in members if _is_mirrored(one.constraint)}
        for variable in layout.variables:
            if variable.is_psd() or variable.is_nsd():
                _check_side(variable, variable.name)
        for member in self._members:
            _check(pieces, member)
        self._cost = cp.Constant(0.0) if cost is None else cost
        sources = [*self._members, Member(self._cost, lambda: "the objective")]
        if pieces.definitions:
            links = {
                id(link): Member(link, source.name)
                for source in reversed(sources)
                for link in pieces.links([source.constraint])
            }
            self._members += links.values()
        self.parameters = pieces.parameters([*(source.constraint for source in sources), *layout.variables])
        self._compiled: Compiled | None = None
        self._term_sizes: Array | None = None
        self._presolver = Presolver()
        self._names: dict[int, str] = {}

    def current(self) -> CvxpySet:
        self._pieces.refresh()
        try:
            if self._compiled is None or not self._compiled.reduced.is_parametric:
                self._compiled = Compiled(self._layout, [one.constraint for one in self._members], self._cost)
            compiled, data = self._compiled, self._compiled.data()
        except Exception as error:
            raise self._blame(error) from error
        self._check_finite(data)
        self._drop_identities(data)
        assembly = Assembly(self._presolver(data, compiled.is_varying), self._name)
        return CvxpySet(assembly.set, assembly, compiled.reduced.dual_values, self._mirrored)

    def _drop_identities(self, data: ConicData) -> None:
        """The terms' sizes for earlier values of the parameters only tell whether to look again."""
        sizes = self._term_sizes
        if sizes is None or len(sizes) != len(data.owner) or is_rounding(data, sizes).any():
            with np.errstate(all="ignore"):
                sizes = term_sizes(self._pieces, [one.constraint for one in self._members], data)
            data.matrix.value[is_rounding(data, sizes)[data.matrix.row]] = 0.0
            self._term_sizes = sizes

    def _name(self, owner: int, column: int) -> str:
        if owner >= 0:
            if owner not in self._names:  # each of a constraint's rows asks, and describing it is slow
                self._names[owner] = self._members[owner].name()
            return self._names[owner]
        if not 0 <= column < self._layout.n:
            return "the objective"
        variable = self._layout.owner(column)
        names = [name for name, value in variable.attributes.items() if value]
        return f"variable {variable.name()} ({', '.join(names)})" if names else "the objective"

    def _check_finite(self, data: ConicData) -> None:
        row, column, value = data.matrix.entries
        may_be_infinite = (column == CONSTANT) & (data.kind[row] == Kind.NONNEG)
        bad = row[np.isnan(value) | (np.isinf(value) & ~may_be_infinite)]
        if len(bad) or not np.isfinite(data.cost).all():
            name = self._name(data.owner[bad[0]], column[row == bad[0]][-1]) if len(bad) else "the objective"
            raise ModelError(
                f"There is NaN or infinity in the data of {name}. Mend its constants and parameters: "
                "only the constant side of an inequality may be infinite."
            )

    def _blame(self, error: Exception) -> ModelError:
        """Finds the constraint that cvxpy fails on."""
        name = "the constraints and the objective's nonsmooth terms, taken together,"
        for member in self._members:
            try:
                Compiled(self._layout, [member.constraint], 0.0)
            except Exception:
                name = member.name()
                break
        return ModelError(f"cvxpy cannot reduce {name} to cones ({error!r}). Write it in another way.")


def _check_side(matrix: Any, name: Callable[[], str]) -> None:
    if matrix.shape[-1] > MAX_MATRIX_SIDE:
        raise ModelError(
            f"{name()} asks for a semidefinite matrix of side {matrix.shape[-1]:,}, and the limit is "
            f"{MAX_MATRIX_SIDE}. Split it into blocks, or optimise over a factor of it."
        )


def _check(pieces: Pieces, member: Member) -> None:
    constraint = member.constraint
    if isinstance(constraint, FiniteSet):
        raise ModelError(f"{member.name()} is a finite set, which is not convex. Relax it to an interval.")
    if isinstance(constraint, PSD):
        _check_side(constraint, member.name)
    if not constraint.is_dcp():
        raise ModelError(
            f"{member.name()} is not a convex (DCP) constraint{why_not_dcp(pieces, constraint)}. Only the "
            "objective may be nonconvex. Give the cone affine arguments, or penalise it in the objective."
        )


def why_not_dcp(pieces: Pieces, constraint: Any) -> str:
    """A remark in brackets, or nothing if it is DCP."""
    if constraint.is_dcp():
        return ""
    culprit = next((node for node in pieces.nodes(constraint.args) if not node.is_dcp()), None)
    if culprit is not None:
        return f" ({describe(culprit)} is neither convex nor concave by cvxpy's DCP rules)"
    return f" (its sides are {' and '.join(side.curvature.lower() for side in constraint.args)})"
