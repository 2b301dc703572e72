"""Directions to try at a first-order point: the least curvature, and the cone of weak constraints."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import eigh_tridiagonal

from iarqp_con.arrays import Array, Matrix, dense, norm
from iarqp_con.subproblems.backends.secular import eigen
from iarqp_con.subproblems.steps.candidate import Candidate, Subproblem
from iarqp_con.subproblems.steps.convexify import WEAK, strong_face, strong_sides

INVARIANT = 1e-8  # a Lanczos residual below this, relative to the largest curvature met, ends the process


def promising_directions(
    problem: Subproblem, current: Candidate, hessian: Matrix, flat: float, order: int
) -> Iterator[Array]:
    """Unit vectors in the user's variables, along which the Lagrangian's curvature is below ``flat``.

    They need not be feasible: the caller projects them into the set. Above order 2 the higher terms decide,
    so flat directions are also mixed at random.
    """
    point, feasibility, n = current.point, problem.feasibility, problem.model.n
    curvature = point.curvature(current.duals)
    if not feasibility.is_medium:
        yield from _large_directions(problem, current, hessian, curvature, flat)
        return
    lagrangian = dense(hessian) if curvature is None else dense(hessian) + dense(curvature)[:n, :n]
    strong = strong_face(problem, current)
    low = _low_space(lagrangian, strong.basis[:n], flat)
    if not low.shape[1]:
        return
    yield from _both_ways(low[:, :3])
    bounds, rows = point.sides()
    weak_bounds = ((bounds != 0) & strong.free).nonzero()[0]
    weak_rows = [] if point.set.cones else np.setdiff1d(rows.nonzero()[0], strong.rows).tolist()
    if (len(weak_bounds) or weak_rows) and not point.set.cones:
        free, active = bounds == 0, rows.nonzero()[0]
        faces = [(free, active)]
        faces += [(free | (np.arange(len(free)) == index), active) for index in weak_bounds[:20]]
        faces += [(free, active[active != index]) for index in weak_rows[:20]]
        for face in faces:
            basis = feasibility.dense_face(point, *face).basis[:n]
            yield from _both_ways(_low_space(lagrangian, basis, flat)[:, :1])
    if low.shape[1] > 1 and (order > 2 or len(weak_bounds) or weak_rows or point.set.cones):
        mixed = low @ np.random.default_rng(0).standard_normal((low.shape[1], 2 if order == 2 else 8))
        yield from _both_ways(mixed / np.linalg.norm(mixed, axis=0))


def _both_ways(columns: Array) -> Iterator[Array]:
    return (sign * column for column in columns.T for sign in (1, -1))


def _low_space(hessian: Array, basis: Array, flat: float) -> Array:
    if not basis.shape[1]:
        return basis
    values, vectors = eigen(basis.T @ hessian @ basis)
    return basis @ vectors[:, values < flat]


def _large_directions(
    problem: Subproblem, current: Candidate, hessian: Matrix, curvature: Matrix | None, flat: float
) -> Iterator[Array]:
    point, model = current.point, problem.model
    bounds, rows = point.sides()
    faces = [strong_sides(current, WEAK * norm(model.gradient(point.z)))]
    if (faces[0][0] != (bounds == 0)).any():
        faces.append((bounds == 0, rows.nonzero()[0]))
    for sides in faces:
        face = problem.feasibility.face(point, *sides)

        def product(v: Array) -> Array:
            image = model.pad(hessian @ v[: model.n])
            return image if curvature is None else image + curvature @ v

        value, vector = leftmost(product, face.tangent, point.set.size)
        if value < flat and vector[: model.n].any():
            yield from _both_ways(vector[: model.n, None] / norm(vector[: model.n]))


def leftmost(
    product: Callable[[Array], Array], tangent: Callable[[Array], Array], size: int
) -> tuple[float, Array]:
    """The least Ritz value and its vector, after a fixed number of Lanczos steps on a subspace."""
    vector = tangent(np.random.default_rng(0).standard_normal(size))
    basis, diagonal, beside = [np.zeros(size)], list[float](), [norm(vector)]
    while len(diagonal) < 80 and beside[-1] > INVARIANT * max(map(abs, diagonal), default=1.0):
        basis.append(vector / beside[-1])
        vector = product(basis[-1])
        diagonal.append(float(vector @ basis[-1]))
        vector = tangent(vector - diagonal[-1] * basis[-1] - beside[-1] * basis[-2])
        beside.append(norm(vector))
    if not diagonal:
        return np.inf, vector
    values, vectors = eigh_tridiagonal(diagonal, beside[1:-1], select="i", select_range=(0, 0))
    return float(values[0]), vectors[:, 0] @ np.array(basis[1:])
