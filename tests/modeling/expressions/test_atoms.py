"""Random constraints: whatever is rewritten must keep its meaning, and whatever is proved must be convex."""

import numpy as np
import pytest
from pyomo_cases import slack, translate_xyz, xyz
from random_constraints import PYOMO, body, case, pick, shape_excess

from iarqp_con import ModelError
from iarqp_con.modeling.expressions.forms import flatten
from iarqp_con.modeling.expressions.nonlinear import Blocks
from iarqp_con.modeling.expressions.sides import Inequality
from iarqp_con.modeling.from_pyomo.reader import Reader


def affine(rng, x, y, z):
    return pick(rng, [x, y, z, y, z, -y, 2 * z, y + z, x - 1, z - 3, y + 0.5, x + y, 3 - x])


def quadratic(rng, *variables):
    def product():
        a, b = affine(rng, *variables), affine(rng, *variables)
        return pick(rng, [a**2, a * a / 2, (2 * a) ** 2, -(a**2), a * b, -2 * a * b])

    return sum(product() for _ in range(rng.integers(1, 4))) + pick(
        rng, [0, 0, 1, -1, affine(rng, *variables)]
    )


def test_accepted_quadratics_describe_the_same_points():
    rng, kinds = np.random.default_rng(0), []
    for _ in range(250):
        model = xyz(lambda *variables: quadratic(rng, *variables) <= 0)
        try:
            convex_set = translate_xyz(model).set
        except ModelError:
            continue
        if convex_set.size > 3 or len(convex_set.row_lower) or not (convex_set.cones or convex_set.curved):
            continue  # it was spelled in another way, which the next test judges
        kinds.append(len(convex_set.cones))
        for point in rng.uniform([-3, 0, 0], 3, (15, 3)):
            depths = [block.depth(block.slack(point)) for block in convex_set.cones]
            margin = np.concatenate([-convex_set.curved_values(point), *depths]).min(initial=np.inf)
            assert (margin >= -1e-9) == (slack(model, point) >= -1e-9), str(model.limit.expr)
    assert min(kinds.count(0), kinds.count(1)) >= 20


def proved_sides(seed, bounds, level):
    """None if there is no proof, or if the expression divides by zero or is constant."""
    model = xyz()
    variables = [model.x, model.y, model.z]
    try:
        root = Reader().read(body(seed, PYOMO, *variables), model.x).root
    except (ModelError, ZeroDivisionError):
        return None
    inequality = Inequality(model.x, root, flatten(root), -np.inf, level)
    sides = inequality.sides(
        dict(zip(map(id, variables), map(tuple, bounds.tolist()), strict=True)).__getitem__
    )
    return None if any(side.shape is None for side in sides) else (list(map(id, variables)), sides)


def check_proof(seed):
    """Whether a proof was found for a set that the constraint cuts. It must then be right."""
    bounds, level, points, excess = case(seed)
    if (found := proved_sides(seed, bounds, level)) is None:
        return False
    (keys, sides), truth, margin = found, excess(points), 1e-7 * (1 + abs(level))
    inside = points[truth < -margin]
    middles = (inside + np.roll(inside, 1, axis=0)) / 2
    assert (excess(middles) <= margin).all(), seed
    columns = dict(zip(keys, points.T, strict=True))
    ours = np.max(
        [np.full(len(points), -1.0), *(shape_excess(side.shape, columns) for side in sides)], axis=0
    )
    is_clear = abs(truth) > margin
    assert np.array_equal(ours[is_clear] <= 0, truth[is_clear] < 0), seed
    Blocks(sides, None, {key: i for i, key in enumerate(keys)}, 3)  # which checks each atom's curvature
    return 0 < len(inside) < len(points)


@pytest.mark.parametrize("first", range(0, 1200, 300))
def test_a_proved_set_is_the_one_written_and_holds_its_midpoints(first):
    assert sum(map(check_proof, range(first, first + 300))) >= 50
