"""The least curvature of the Lagrangian on the face of a shaped set, from Hessian products."""

from collections.abc import Callable, Iterator

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.subproblems.geometry.feasibility import Feasibility
from iarqp_con.subproblems.geometry.shapes.face import ShapeFace

NUDGE = 1e-4  # the share of the way to the interior point, or from it, that frees or holds a weak constraint

Product = Callable[[Array], Array]


def curvature_problems(
    feasibility: Feasibility, z: Array, slope: Array, matrix: Matrix
) -> Iterator[tuple[Product, Product, Array, Product]]:
    """For the face with its weak constraints free, and then held: a symmetric product, the projection onto
    its subspace, a random vector, and the displacement for a vector. The product's form is that
    displacement's curvature, in coordinates that even out the face's own.
    """
    shapes, n = feasibility.shapes, feasibility.set.n
    assert shapes is not None
    x, gradient = z[:n], slope[:n]

    def hessian(d: Array) -> Array:
        return matrix @ d

    sample = np.random.default_rng(0).standard_normal(len(x))
    t = 1 / (max(norm(hessian(sample)) / norm(sample), norm(gradient) / max(1.0, norm(x))) or 1.0)
    inward, dimension = feasibility.interior()[: len(x)] - x, 0
    for nudge in (NUDGE, -NUDGE):
        found = shapes.product.project(x - t * gradient + nudge * inward, None, feasibility.deadline)
        face = None if found is None else found.face()
        if face is not None and face.dimension not in (0, dimension):
            dimension = face.dimension
            yield _on_face(face, hessian, t, sample)


def _on_face(
    face: ShapeFace, hessian: Product, t: float, sample: Array
) -> tuple[Product, Product, Array, Product]:
    roots, inverses, own = face.weights**0.5, face.stiffness**0.5, face.weights * face.bend / t

    def displacement(e: Array) -> Array:
        return face.up(roots * e)

    def product(e: Array) -> Array:
        return roots * face.down(hessian(displacement(e))) + own * e

    return product, lambda e: inverses * face.jacobian(inverses * e), face.down(sample), displacement
