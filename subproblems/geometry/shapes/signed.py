"""A sum of norms, in which some entries may have only one sign."""

from dataclasses import dataclass, replace

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.subproblems.geometry.shapes.shape import Inset, Nearest, Tangent
from iarqp_con.subproblems.geometry.shapes.spectral import SingularValues
from iarqp_con.subproblems.geometry.shapes.sums import tightened


@dataclass(frozen=True)
class Signed:
    """Each bound is 0 or ±∞. The vectors' own projection only shortens them, so clipping can come first."""

    vectors: SingularValues
    lower: Array
    upper: Array

    def project(self, target: Array) -> Nearest:
        clipped = np.minimum(np.maximum(target, self.lower), self.upper)
        inner = self.vectors.project(clipped)

        def tangent() -> Tangent:
            own, free = inner.tangent(), clipped == target
            return replace(own, down=lambda u: own.down(u * free), up=lambda c: own.up(c) * free)

        return replace(inner, tangent=tangent)

    def inset(self, near: Array, by: Inset) -> "Signed":
        vectors = self.vectors.inset(near, by)
        if not by.least:
            return replace(self, vectors=vectors)
        spare = self.vectors.spare(near, by)[:, None, None] / near.shape[1] ** 0.5
        return Signed(vectors, *tightened(self.lower, self.upper, spare))
