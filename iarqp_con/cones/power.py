"""(w, t) with |t| ≤ Π w_i^exponents_i and w ≥ 0."""

import numpy as np

from iarqp_con.arrays import Array, Matrix, norm
from iarqp_con.cones.shape import VANISHED, Shape, along

ROUNDS, SETTLED = 60, 1e-9  # of Newton's method, which squares a relative change of this size


class Power(Shape):
    bases = slice(-1)

    def axis(self) -> Array:
        return np.append(np.ones(self.size - 1), 0.0)

    def layout(self, count: int) -> tuple[str, list[float]]:
        if self.size == 3:
            return "p3d", self.exponents[:, 0].tolist()
        leading = self.exponents[:, :-1]  # Clarabel panics unless its own sum of a row is 1 to the last digit
        return "pnd", np.column_stack([leading, 1 - np.cumsum(leading, axis=1)[:, -1]]).tolist()

    def tilts(self, logs: Array, frame: Matrix | None) -> Array:
        bases = np.round((self.exponents * logs[:, :-1]).sum(axis=1)[:, None] - logs[:, :-1])
        return np.column_stack([bases, (self.exponents * bases).sum(axis=1)])

    def depth(self, pieces: Array, dual: bool = False) -> Array:
        """By Newton's method in the logarithm of the least base, in which that of the mean is convex."""
        powers, least = self.exponents, pieces[:, :-1].min(axis=1, keepdims=True)
        gaps, height = pieces[:, :-1] - least, np.abs(pieces[:, -1:])
        base = height = height * np.prod(powers**powers, axis=1, keepdims=True) if dual else height
        with np.errstate(all="ignore"):
            for _ in range(ROUNDS):
                bases = gaps + base
                ratio = np.prod(bases**powers, axis=1, keepdims=True) / height
                factor = ratio ** (-1 / (powers * (base / bases)).sum(axis=1, keepdims=True))
                base = np.where(factor < 1, base * factor, base)
                if not (factor < 1 - SETTLED).any():
                    break
        return (least - base)[:, 0]

    def holds(self, pieces: Array, dual: bool) -> Array:
        bases = pieces[..., :-1] / self.exponents if dual else pieces[..., :-1]
        return (bases >= 0).all(axis=-1) & (
            np.abs(pieces[..., -1]) <= np.prod(bases**self.exponents, axis=-1)
        )

    def sheets(self, bases: Array) -> tuple[Array, Array]:
        powers, width = self.exponents, self.size - 1
        shares = np.prod(bases**powers, axis=1, keepdims=True) * powers
        normals, roots = np.zeros((len(bases), 2, self.size)), np.zeros((len(bases), width, self.size))
        normals[..., :-1], normals[..., -1] = (shares / bases)[:, None], (1.0, -1.0)
        roots[..., :-1] = np.sqrt(shares)[..., None] * (np.eye(width) - powers[:, None]) / bases[:, None]
        return normals, roots

    def facing(self, index: int, dual: Array, least: float) -> tuple[Array, Array]:
        if abs(dual[-1]) > VANISHED * norm(dual):
            return along(np.append(self.exponents[index] / dual[:-1], -1 / dual[-1]))
        zero = np.append(dual[:-1] > least, True)
        return np.eye(self.size)[zero], np.eye(self.size)[~zero]
