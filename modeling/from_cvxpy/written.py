"""A cvxpy model at one point, from the user's own expressions and with none of cvxpy's reductions."""

from collections.abc import Iterator, Sequence
from math import inf
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import PSD, SOC, Equality, Inequality, NonNeg, Zero

from iarqp_con.arrays import Array, dense
from iarqp_con.modeling.from_cvxpy.tree import NoValueError, Pieces

AT_KINK = 1e-6
"""An argument of ``huber`` is at its kink when this near the threshold, relative to the threshold."""


def sides_at(pieces: Pieces, constraints: Sequence[Any], leaves: dict[int, Any]) -> tuple[Array, Array]:
    """The entries of shallow constraints as left ≤ right. ``leaves`` has the values, by identity."""
    pairs: list[Any] = [(np.empty(0), np.empty(0))]
    values = dict(leaves)
    with np.errstate(all="ignore"):
        for constraint in constraints:
            try:
                args = [_array(pieces.evaluate(arg, values, keep=True)) for arg in constraint.args]
            except NoValueError:
                continue
            pairs += [np.broadcast_arrays(*pair) for pair in _sides(constraint, args)]
    left, right = (np.concatenate([np.ravel(pair[k]).real for pair in pairs]).astype(float) for k in (0, 1))
    return left, right


def _array(value: Any) -> Array:
    return dense(value) if hasattr(value, "toarray") else np.asarray(value)


def _sides(constraint: Any, args: list[Array]) -> Iterator[tuple[Any, Any]]:
    """Any other cone has affine arguments, and is in the set just as it was written."""
    first, second = args[0], args[1] if len(args) > 1 else np.zeros(())
    if isinstance(constraint, Equality | Zero):
        size = np.maximum(abs(first), abs(second)) if constraint.is_complex() else 0.0  # of both parts
        for part in (np.real, np.imag) if constraint.is_complex() else (np.real,):
            left, right = part(first) + 2 * size, part(second) + 2 * size
            yield from ((left, right), (right, left))
    elif isinstance(constraint, Inequality | NonNeg):
        yield (second, first) if isinstance(constraint, NonNeg) else (first, second)
    elif isinstance(constraint, PSD) and np.isfinite(first).all():
        eigenvalues = np.linalg.eigvalsh(first + np.swapaxes(first, -1, -2).conj())
        size = abs(eigenvalues).max(axis=-1, initial=0.0)
        yield size - eigenvalues.min(axis=-1, initial=inf), size
    elif isinstance(constraint, SOC):
        yield np.linalg.norm(second, axis=constraint.axis if second.ndim > 1 else None), first


def kinked_atoms(pieces: Pieces, smooth: Any) -> list[Any]:
    """Those atoms of the smooth part whose second derivative jumps."""
    return [node for node in pieces.nodes([smooth]) if isinstance(node, cp.huber) and not node.is_constant()]


def smooth_order(pieces: Pieces, atoms: Sequence[Any], leaves: dict[int, Any]) -> float:
    """The highest order of the derivatives that these atoms have at the point."""
    for atom in atoms:
        argument, threshold = (_array(pieces.evaluate(node, leaves)) for node in (atom.args[0], atom.M))
        if (abs(abs(argument) - threshold) < AT_KINK * threshold).any():
            return 1
    return inf
