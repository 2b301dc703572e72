"""Every name of cvxpy's that it does not promise to keep. They are why its version has both bounds."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from math import isqrt
from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, PowConeND
from cvxpy.problems.problem import SolverStats
from cvxpy.reductions.dcp2cone import cone_matrix_stuffing
from cvxpy.reductions.solution import Solution

from iarqp_con.arrays import Array


class Reduced:
    """A problem as cvxpy would hand it to Clarabel, and the way back."""

    def __init__(self, problem: Any) -> None:
        """The arguments are those that cvxpy would fall back on, with a warning."""
        is_plain = problem._supports_cpp() and problem._max_ndim() <= 2
        self._constraints = problem.constraints
        curved = [variable for variable in problem.variables() if not variable.is_dpp()]
        # cvxpy does not see the parameters in a perspective, and would keep their first values.
        is_dpp = problem.is_dpp() and not curved and cp.perspective not in problem.atoms()
        with np.errstate(all="ignore"), _with_numbers_for_bounds(curved), _with_ragged_dims():
            self.data, self._chain, self._inverse = problem.get_problem_data(
                cp.CLARABEL,
                ignore_dpp=not is_dpp,
                canon_backend=None if is_plain else cp.SCIPY_CANON_BACKEND,
                solver_opts={"use_quad_obj": False},
            )

    @property
    def offset(self) -> Array:
        """The constant of the cost."""
        return np.ravel(self._inverse[-1]["offset"])

    @cached_property
    def _imaginary(self) -> dict[int, int]:
        """By the id of a complex constraint, that of its imaginary part."""
        return next((step.real2imag for step in self._inverse[:-1] if hasattr(step, "real2imag")), {})

    @cached_property
    def _rows(self) -> dict[int, Array]:
        """By the id of a compiled constraint."""
        blocks = self.data["param_prob"].constraints
        ends = np.cumsum([block.size for block in blocks])
        return {block.id: np.arange(end - block.size, end) for block, end in zip(blocks, ends, strict=True)}

    @cached_property
    def _dilations(self) -> list[Array]:
        """The rows of each real semidefinite cone that stands for a complex one."""
        cones = [one for one in self._constraints if isinstance(one, PSD) and one.args[0].is_complex()]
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
        blocks = self.data["param_prob"].constraints
        sizes = [block.size for block in blocks]
        return (
            np.repeat([owners[block.id] for block in blocks], sizes),
            np.repeat([block.id in stated for block in blocks], sizes),
        )

    def dual_values(self, multipliers: Array) -> dict[int, Any]:
        """By constraint id, from the multipliers of the rows."""
        answer = SimpleNamespace(status="Solved", obj_val=0.0, solve_time=0, iterations=0)
        answer.x, answer.z = np.zeros(len(self.data["c"])), multipliers.copy()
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
def _with_numbers_for_bounds(variables: Sequence[Any]) -> Iterator[None]:
    """When a problem is not DPP, cvxpy puts in the parameters' values everywhere but in bounds."""
    saved = [(variable.bounds, variable.attributes["bounds"]) for variable in variables]
    try:
        for variable in variables:
            numbers = [
                np.zeros(variable.shape) + end.value if isinstance(end, cp.Expression) else end
                for end in variable.bounds
            ]
            variable.bounds = variable.attributes["bounds"] = numbers
        yield
    finally:
        for variable, pair in zip(variables, saved, strict=True):
            variable.bounds, variable.attributes["bounds"] = pair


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


@contextmanager
def without_values(variables: Sequence[Any]) -> Iterator[None]:
    values = [variable._value for variable in variables]
    try:
        for variable in variables:
            variable._value = None
        yield
    finally:
        for variable, value in zip(variables, values, strict=True):
            variable._value = value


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
