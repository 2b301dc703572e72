"""Products of powers and exponentials, such as ``x**0.3 * y**0.7`` and ``exp(x) / exp(y)``."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

from iarqp_con.modeling.expressions.forms import Form, flatten, peeled
from iarqp_con.modeling.expressions.graph import Node

MAX_FACTORS = 200
MAX_LOGARITHM = 300
"""Of one constant factor, so that it is far from overflow."""


@dataclass
class Monomial:
    """scale * Π base ** power * Π exp(node) ** power, where the bases are affine and never negative."""

    scale: float = 1.0
    bases: list[Form] = field(default_factory=list)
    powers: list[float] = field(default_factory=list)
    exponentials: list[tuple[Node, float]] = field(default_factory=list)


def as_monomial(root: Node, sign_of: Callable[[Form], int]) -> Monomial | None:
    """None unless the node is one, with several factors or with an exponential."""
    monomial, factors = Monomial(), 0
    waiting = [(root, 1.0, False)]
    for factor, power, is_raised in waiting:
        scale, node = (factor.data, factor) if factor.op == "constant" else peeled(factor)
        if not scale or (scale < 0 and is_raised) or abs(power * math.log(abs(scale))) > MAX_LOGARITHM:
            return None
        monomial.scale *= scale**power
        if node.op == "constant":
            continue
        if node.op in ("product", "quotient"):
            second = power if node.op == "product" else -power
            waiting += [(node.args[0], power, is_raised), (node.args[1], second, is_raised)]
        elif node.op == "sqrt" or (node.op == "power" and node.args[1].op == "constant"):
            waiting.append((node.args[0], power * (0.5 if node.op == "sqrt" else node.args[1].data), True))
        elif node.op == "exp":
            monomial.exponentials.append((node.args[0], power))
        elif (base := flatten(node)).terms or sign_of(base) <= 0:
            return None
        else:
            factors += 1
            if base not in monomial.bases:
                monomial.bases.append(base)
                monomial.powers.append(0.0)
            monomial.powers[monomial.bases.index(base)] += power
        if len(waiting) > MAX_FACTORS:
            return None
    return monomial if (factors > 1 or monomial.exponentials) and all(monomial.powers) else None
