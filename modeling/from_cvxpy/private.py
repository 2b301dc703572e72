"""Every name of cvxpy's that it does not promise to keep. They are why its version has both bounds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import isqrt
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, PowConeND
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone import cone_matrix_stuffing
from cvxpy.reductions.solution import Solution

from iarqp_con.arrays import Array
from iarqp_con.modeling.expressions.graph import postorder
from iarqp_con.modeling.from_cvxpy.tree import leaf_value


class Reduced:
    """A problem as cvxpy would hand it to Clarabel, and the way back."""

    def __init__(self, problem: Any, variables: Sequence[Any]) -> None:
        """The arguments are those that cvxpy would fall back on, with a warning."""
        is_plain = problem._supports_cpp() and problem._max_ndim() <= 2
        self._problem, curved = problem, [variable for variable in variables if not variable.is_dpp()]
        # cvxpy does not see the parameters in a perspective or a cone's exponents: it keeps the first values.
        self.is_parametric = (
            not curved
            and problem.is_dpp()
            and cp.perspective not in problem.atoms()
            and not any(one.alpha.parameters() for one in problem.constraints if hasattr(one, "alpha"))
        )
        for node in postorder(
            [problem.objective, *problem.constraints], lambda node: getattr(node, "args", ())
        ):
            getattr(node, "__dict__", {}).pop("_lazy_canonical_form", None)  # in a deep copy it is stale
        with np.errstate(all="ignore"), _as_cvxpy_needs(variables, curved), _with_ragged_dims():
            data, self._chain, self._inverse = problem.get_problem_data(
                cp.CLARABEL,
                ignore_dpp=not self.is_parametric,
                canon_backend=None if is_plain else cp.SCIPY_CANON_BACKEND,
                solver_opts={"use_quad_obj": False},
            )
        self._program, self.dims, self.size = data["param_prob"], data["dims"], len(data["c"])
        self.parameter_count = self._program.total_param_size

    def entries(self) -> tuple[Array, ...]:
        """The row, column, parameter and value of each. The cost, the constant and the number 1 are last."""
        count, (rows, cost) = self._program.constr_size, map(sp.coo_array, (self._program.A, self._program.q))
        column, row = np.divmod(rows.row.astype(int), count)
        pairs = (
            (row, np.full(cost.nnz, count)),
            (column, cost.row),
            (rows.col, cost.col),
            (rows.data, cost.data),
        )
        return tuple(map(np.concatenate, pairs))

    def parameters(self) -> Array:
        """Their present values, and 1. cvxpy has twins for those that are complex, symmetric or sparse."""
        for reduction in self._chain.reductions:
            reduction.update_parameters(self._problem)
        values = np.ones(self.parameter_count + 1)
        for parameter in self._program.parameters:
            first = self._program.param_id_to_col[parameter.id]
            values[first : first + parameter.size] = leaf_value(parameter).ravel(order="F")
        return values

    @cached_property
    def _imaginary(self) -> dict[int, int]:
        """By the id of a complex constraint, that of its imaginary part."""
        return next((step.real2imag for step in self._inverse[:-1] if hasattr(step, "real2imag")), {})

    @cached_property
    def _rows(self) -> dict[int, Array]:
        """By the id of a compiled constraint."""
        blocks = self._program.constraints
        ends = np.cumsum([block.size for block in blocks])
        return {block.id: np.arange(end - block.size, end) for block, end in zip(blocks, ends, strict=True)}

    @cached_property
    def _dilations(self) -> list[Array]:
        """The rows of each real semidefinite cone that stands for a complex one."""
        cones = [
            one for one in self._problem.constraints if isinstance(one, PSD) and one.args[0].is_complex()
        ]
        renamed = self._chain.compose_constr_id_map() if cones else {}
        names = [renamed.get(cone.id, cone.id) for cone in cones if len(cone.shape) == 2]
        return [self._rows[name] for name in names if name in self._rows]

    def complex_rows(self, constraints: Sequence[Any]) -> tuple[Array, Array]:
        """For each entry of a constraint that has both, the rows of its real and of its imaginary part."""
        renamed, rows = self._chain.compose_constr_id_map(), self._rows
        pairs = [np.empty((2, 0), int)]
        for constraint in constraints:
            names = [renamed.get(name, name) for name in (constraint.id, self._imaginary.get(constraint.id))]
            if all(name in rows for name in names) and len({len(rows[name]) for name in names}) == 1:
                pairs.append(np.array([rows[name] for name in names]))
        real, imaginary = np.hstack(pairs)
        return real, imaginary

    def owners(self, constraints: Sequence[Any]) -> tuple[Array, Array]:
        """For each row, the index of the constraint that it comes from, and whether it is that one itself."""
        renamed, inverse = self._chain.compose_constr_id_map(), self._inverse
        stated = {
            renamed.get(name, name): index
            for index, constraint in enumerate(constraints)
            for name in (constraint.id, self._imaginary.get(constraint.id))
        }
        owners, owner = {}, -1
        for name in reversed(inverse[-2].id2cons):
            owner = owners[name] = stated.get(name, owner)
        blocks = self._program.constraints
        sizes = [block.size for block in blocks]
        return (
            np.repeat([owners[block.id] for block in blocks], sizes),
            np.repeat([block.id in stated for block in blocks], sizes),
        )

    def dual_values(self, multipliers: Array) -> dict[int, Any]:
        """By constraint id, from the multipliers of the rows."""
        answer = SimpleNamespace(status="Solved", obj_val=0.0, solve_time=0, iterations=0)
        answer.x, answer.z = np.zeros(self.size), multipliers.copy()
        for rows in self._dilations:
            answer.z[rows] = _with_complex_structure(multipliers[rows])
        return self._chain.invert(answer, self._inverse).dual_vars


def _with_complex_structure(triangle: Array) -> Array:
    """The equivalent multiplier of the form [[A, -B], [B, A]]. cvxpy reads only its first two blocks."""
    side = isqrt(2 * len(triangle))
    matrix, places, half = np.zeros((side, side)), np.tril_indices(side), side // 2
    matrix[places] = matrix[places[::-1]] = triangle
    order, signs = np.roll(np.arange(side), half), np.repeat([1.0, -1.0], half)
    return (matrix + np.outer(signs, signs) * matrix[np.ix_(order, order)])[places] / 2


@contextmanager
def _as_cvxpy_needs(variables: Sequence[Any], curved: Sequence[Any]) -> Iterator[None]:
    """Without values, since cvxpy evaluates some atoms at the start and fails if that is outside a domain.

    With numbers for the ``curved`` variables' bounds: outside DPP, cvxpy puts values everywhere but there.
    """
    saved = [(variable._value, variable.bounds, variable.attributes["bounds"]) for variable in variables]
    try:
        for variable in variables:
            variable._value = None
        for variable in curved:
            variable.bounds = variable.attributes["bounds"] = [
                np.zeros(variable.shape) + end.value if isinstance(end, cp.Expression) else end
                for end in variable.bounds
            ]
        yield
    finally:
        for variable, state in zip(variables, saved, strict=True):
            variable._value, variable.bounds, variable.attributes["bounds"] = state


class _RaggedDims(cone_matrix_stuffing.ConeDims):
    """cvxpy's own stacks the exponents of all power cones, and so fails on two of different lengths."""

    def __init__(self, constr_map: Any) -> None:
        super().__init__(constr_map | {PowConeND: []})
        self.pnd = [
            row for cone in constr_map[PowConeND] for row in np.atleast_2d(cone.alpha.value.T).tolist()
        ]


@contextmanager
def _with_ragged_dims() -> Iterator[None]:
    names = vars(cone_matrix_stuffing)
    own, names["ConeDims"] = names["ConeDims"], _RaggedDims
    try:
        yield
    finally:
        names["ConeDims"] = own


def record_solve(problem: Any, solution: Solution, compilation_time: float, stats: SolverStats) -> None:
    """cvxpy's own unpack would work the value out again, recursively, and without the Python objective."""
    problem._value, problem._status, problem._solution = solution.opt_val, solution.status, solution
    problem._compilation_time, problem._solver_stats = compilation_time, stats


def own_domain(atom: Any) -> list[Any]:
    """The constraints that the atom puts on its arguments, without those of the atoms inside them."""
    return atom._domain()


def weighted_entries(geo_mean: Any) -> Any:
    """An index of the entries whose weight is not zero."""
    return geo_mean._keep
