"""Sums of atoms as cvxpy expressions, whose rules prove them convex. Like atoms are stacked into one."""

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
        if kind in ("norm", "log_sum_exp"):
            entries = self.vector([arg for atom in atoms for arg in atom.args])
            table = cp.reshape(entries, (len(atoms), len(atoms[0].args)), order="C")
            return getattr(cp, kind)(table, axis=1)
        args = [self.vector(column) for column in zip(*(atom.args for atom in atoms), strict=True)]
        if kind == "power" and exponent in (0.5, 2):
            return cp.square(args[0]) if exponent == 2 else cp.sqrt(args[0])
        if kind == "power":  # cvxpy's general power is defined only for a base that is not negative
            is_even = exponent > 0 and exponent % 2 == 0
            return cp.power(cp.abs(args[0]) if is_even else args[0], exponent, approx=False)
        if kind == "ratio":
            return cp.hstack([cp.quad_over_lin(args[0][i], args[1][i]) for i in range(len(atoms))])
        if kind == "mean":
            weights = atoms[0].weights
            is_root = weights == (0.5, 0.5)  # cvxpy's approximation is then exact, and a second-order cone
            rows = (cp.hstack([arg[i] for arg in args]) for i in range(len(atoms)))
            return cp.hstack([cp.geo_mean(row, weights, approx=is_root) for row in rows])
        return getattr(cp, kind)(*args)
