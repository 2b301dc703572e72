"""(t, u) with ‖u‖ ≤ t."""

import numpy as np

from iarqp_con.arrays import Array, norm
from iarqp_con.cones.shape import Shape, along


class SecondOrder(Shape):
    is_symmetric, bases = True, slice(1)

    def axis(self) -> Array:
        return np.eye(1, self.size)[0]

    def layout(self, count: int) -> tuple[str, list[int]]:
        return "soc", [int(self.size)] * count

    def depth(self, pieces: Array, dual: bool = False) -> Array:
        return pieces[:, 0] - np.linalg.norm(pieces[:, 1:], axis=1)

    def is_smooth(self, slack: Array) -> bool:
        return super().is_smooth(slack) and bool(slack[1:].any())

    def boundary(self, index: int, slack: Array) -> tuple[Array, Array]:
        length = norm(slack[1:])
        unit = np.append(0.0, slack[1:] / length)
        return np.append(1.0, -unit[1:]), (np.eye(self.size) - np.outer(unit, unit))[1:] / length**0.5

    def facing(self, index: int, dual: Array, least: float) -> tuple[Array, Array]:
        return along(np.append(norm(dual[1:]), -dual[1:]))
