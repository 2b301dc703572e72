"""Sums of atoms as cvxpy expressions, whose rules check the proof. Like atoms are stacked into one."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import scipy.sparse as sp

from iarqp_con.modeling.expressions.atoms import Atom, Sum
from iarqp_con.modeling.expressions.forms import affine_map
from iarqp_con.modeling.expressions.graph import Columns


class Writer:
    """Writes in terms of one vector variable."""

    def __init__(self, columns: Columns, n: int) -> None:
        self.columns, self.x = columns, cp.Variable(n)
        self.links: list[Any] = []
        """Constraints on further variables, which stand for the atoms that cvxpy lacks."""

    def vector(self, sums: Sequence[Sum]) -> Any:
        """One entry for each sum."""
        matrix, offset = affine_map([total.affine for total in sums], self.columns, self.x.size)
        expression = matrix @ self.x + offset if matrix.nnz else cp.Constant(offset)
        groups: dict[object, list[tuple[float, int, Atom]]] = defaultdict(list)
        for row, total in enumerate(sums):
            for weight, atom in total.terms:
                groups[weight > 0, atom.signature].append((weight, row, atom))
        for group in groups.values():
            weights, rows, atoms = zip(*group, strict=True)
            spread = sp.csr_array((weights, (rows, range(len(atoms)))), shape=(len(sums), len(atoms)))
            expression = expression + spread @ self._atoms(atoms)
        return expression

    def _atoms(self, atoms: Sequence[Atom]) -> Any:
        kind, exponent = atoms[0].kind, atoms[0].exponent
        if kind in ("norm", "log_sum_exp", "max"):
            entries = self.vector([arg for atom in atoms for arg in atom.args])
            entries = _size(entries) if kind == "norm" and exponent > 1 else entries
            table: Any = cp.reshape(entries, (len(atoms), len(atoms[0].args)), order="C")
            if kind == "norm" and exponent != 2:
                return cp.hstack([cp.pnorm(row, exponent, approx=False) for row in table])  # type: ignore[arg-type]
            return getattr(cp, kind)(table, axis=1)
        args = [self.vector(column) for column in zip(*(atom.args for atom in atoms), strict=True)]
        if kind in ("abs", "ratio") or (kind == "power" and exponent > 1):
            args[0] = _size(args[0])
        if kind == "power" and exponent in (0.5, 2):
            return cp.square(args[0]) if exponent == 2 else cp.sqrt(args[0])
        if kind == "power":  # cvxpy's general power is defined only for a base that is not negative
            is_even = exponent > 0 and exponent % 2 == 0
            return cp.power(cp.abs(args[0]) if is_even else args[0], exponent, approx=False)
        if kind == "ratio" and exponent == 2:
            return cp.hstack([cp.quad_over_lin(args[0][i], args[1][i]) for i in range(len(atoms))])
        if kind in ("ratio", "exp_ratio"):
            above, below, value = self._affine(args[0], 1), self._affine(args[1], -1), cp.Variable(len(atoms))
            is_power = kind == "ratio"
            cone = (
                cp.PowCone3D(value, below, above, 1 / exponent)
                if is_power
                else cp.ExpCone(above, below, value)
            )
            self.links.append(cone)
            return value
        if kind == "mean":
            weights = atoms[0].weights
            is_root = weights == (0.5, 0.5)  # cvxpy's approximation is then exact, and a second-order cone
            rows = (cp.hstack([arg[i] for arg in args]) for i in range(len(atoms)))
            return cp.hstack([cp.geo_mean(row, weights, approx=is_root) for row in rows])
        return getattr(cp, kind)(*args)

    def _affine(self, expression: Any, curvature: int) -> Any:
        """The expression, or a variable that bounds it on the side on which that is convex."""
        if expression.is_affine():
            return expression
        bound = cp.Variable(expression.shape)
        self.links.append(curvature * (expression - bound) <= 0)
        return bound


def _size(expression: Any) -> Any:
    """cvxpy does not know the signs that bounds give."""
    return expression if expression.is_affine() or expression.is_nonneg() else cp.pos(expression)
