"""Exact simplifications of conic data: auxiliary variables go, and cones become rows or quadratics."""

import numpy as np

from iarqp_con.arrays import Array
from iarqp_con.modeling.from_cvxpy.compiled.rows import CONSTANT, ConicData, Kind, Rows, Triplets, where
from iarqp_con.modeling.from_cvxpy.compiled.small_cones import (
    join_factors,
    lower_to_rows,
    rotate,
    separate_factors,
)

GROWTH, LEAST_FILL = 4, 200_000
"""Elimination may multiply the number of nonzeros by the first, or raise it to the second."""
PIVOT_SHARE = 0.01
"""An equality is solved only for an auxiliary variable with this share of the largest such coefficient."""


class Presolver:
    """Presolves one model's data for any values of its parameters. Most of the work is done only once.

    For that, one stand-in variable takes the place of a row's varying entries. Every step is exact whatever
    the stand-ins' values. When the entries are put back, the same steps do what depends on their numbers.
    """

    def __init__(self) -> None:
        self._fixed: tuple[object, Rows, Triplets] | None = None

    def __call__(self, data: ConicData, is_varying: Array) -> Rows:
        """``is_varying`` marks the entries that hold a parameter."""
        if is_varying.any():
            rows = self._with_entries_put_back(data, is_varying)
        else:
            rows = Rows(data._replace(matrix=data.matrix.where(data.matrix.value != 0)))
        _simplify(rows)
        join_factors(rows)
        _lower_quadratics(rows)
        return rows

    def _with_entries_put_back(self, data: ConicData, is_varying: Array) -> Rows:
        matrix, size = data.matrix, len(data.cost)
        is_varying = is_varying & np.isfinite(matrix.value)  # an infinite side is another structure
        varying, is_priced = matrix.where(is_varying), data.cost != 0
        key = [part.tobytes() for part in (is_varying, is_priced, matrix.value[~is_varying])]
        if self._fixed is None or self._fixed[0] != key:
            is_kept = is_priced | (np.bincount(varying.column + 1, minlength=size + 1)[1:] > 0)
            hosts = where(varying.counts > 0)
            held = matrix.where(~is_varying).plus((hosts, size + hosts, np.ones(len(hosts))))
            _simplify(rows := Rows(data._replace(matrix=held, cost=is_kept.astype(float))))
            is_stand_in = rows.matrix.column >= size
            stand_ins, rows.matrix = rows.matrix.where(is_stand_in), rows.matrix.where(~is_stand_in)
            self._fixed = key, rows, stand_ins
        rows, (targets, columns, factors) = self._fixed[1].copy(), self._fixed[2].entries
        rows.matrix, rows.cost = rows.matrix.plus(varying.moved(targets, columns - size, factors)), data.cost
        return rows


def _simplify(rows: Rows) -> None:
    _settle_infinities(rows)
    limit = max(GROWTH * len(rows.matrix.row), LEAST_FILL)
    _lower_diagonal_matrices(rows)
    _remove_absolute_values(rows)
    separate_factors(rows)
    while True:
        _lower_rotated_cones(rows)
        lower_to_rows(rows)
        _lower_second_order_cones(rows)
        if not _eliminate(rows, limit - len(rows.matrix.row) - len(rows.weights.row)):
            return


def _settle_infinities(rows: Rows) -> None:
    """An inequality with an infinite side always holds, or never does."""
    offset = rows.matrix.offset
    rows.drop(where(np.isinf(offset)))
    if len(never := where(offset == -np.inf)):
        rows.kind[never] = Kind.NONNEG
        rows.shift(never, -np.ones(len(never)))


def _on_diagonal(position: Array) -> Array:
    """Whether these entries of a packed triangle are on the matrix's diagonal."""
    return np.sqrt(8 * position + 9) % 1 == 0


def _lower_diagonal_matrices(rows: Rows) -> None:
    """A diagonal matrix is semidefinite when its entries are nonnegative."""
    if (is_matrix := rows.kind == Kind.SEMIDEFINITE).any():
        coupled = rows.in_cone((rows.matrix.counts > 0) & ~_on_diagonal(rows.position))
        rows.kind[is_matrix & ~coupled] = Kind.NONNEG


def _remove_absolute_values(rows: Rows) -> None:
    """If t ≥ ±u, and t is otherwise only an entry of a vector under a norm, then t = u gives the same set.

    cvxpy puts such an absolute value under every norm of a model that has complex numbers in it.
    """
    row, column, value = rows.free_entries().entries
    if not len(places := where(np.bincount(column)[column] == 3)):
        return
    places = places[column[places].argsort(kind="stable")].reshape(-1, 3).T
    (first, second, entry), values = row[places], value[places]
    is_graph, counts = (rows.kind == Kind.NONNEG) & ~rows.stated, rows.matrix.counts
    found = is_graph[first] & is_graph[second] & (values[0] == values[1])
    found &= (rows.kind[entry] == Kind.SECOND_ORDER) & (rows.position[entry] > 0) & (counts[entry] == 1)
    first, second = first[found], second[found]
    are_mirrored = rows.matrix.pair_counts(first, second, 1) == 1
    rows.kind[first[are_mirrored]] = Kind.ZERO
    rows.drop(second[are_mirrored])


def _lower_rotated_cones(rows: Rows) -> None:
    """‖u‖² ≤ a b is quadratic when a or b is a positive constant. When one is zero or less, so is u."""
    heads = rows.heads(Kind.ROTATED)
    if not len(heads):
        return
    is_constant, offset = rows.matrix.lengths == 0, rows.matrix.offset
    is_closed = rows.in_cone(is_constant & (offset <= 0) & (rows.position < 2)) & (rows.kind == Kind.ROTATED)
    if is_closed.any():
        _close_rotated(rows, is_closed)
    heads = heads[~is_closed[heads] & ~rows.in_cone(rows.has_auxiliary() & (rows.position > 1))[heads]]
    heads = heads[
        (is_constant[heads] | is_constant[heads + 1])
        & rows.in_cone(~is_constant & (rows.position > 1))[heads]
    ]
    if len(turned := heads[~is_constant[heads + 1]]):
        pairs = np.r_[turned, turned + 1]
        rows.add(np.ones(len(pairs)), pairs, np.r_[turned + 1, turned], 1.0 - rows.mask(pairs))
    if len(heads):
        _square(rows, heads, heads + 1, np.full(len(heads), 0.5))


def _close_rotated(rows: Rows, is_closed: Array) -> None:
    """The cone has no multiplier then, unless u = 0 needs none."""
    tails = where(is_closed & (rows.position > 1))
    rows.kind[is_closed] = Kind.NONNEG
    rows.kind[tails] = Kind.ZERO
    zeros = where(is_closed & (rows.position < 2) & (rows.matrix.lengths == 0) & (rows.matrix.offset == 0))

    def undo(x: Array, y: Array) -> None:
        y[zeros[np.isin(rows.head[zeros], rows.head[tails[y[tails] != 0]])]] = np.nan

    rows.undo.append(undo)


def _lower_second_order_cones(rows: Rows) -> None:
    """‖u‖ ≤ t is linear when t ≤ 0 or u is a scalar, and quadratic when t is constant."""
    if not (rows.kind == Kind.SECOND_ORDER).any():
        return
    _close_tips(rows)
    heads = rows.heads(Kind.SECOND_ORDER)
    rows.kind[heads[rows.cone_size[heads] == 1]] = Kind.NONNEG
    pairs, heads = heads[rows.cone_size[heads] == 2], heads[rows.cone_size[heads] > 2]
    if len(pairs):
        rotate(rows, pairs)
        rows.kind[np.r_[pairs, pairs + 1]] = Kind.NONNEG
    is_ball = (rows.matrix.lengths[heads] == 0) & ~rows.in_cone(rows.has_auxiliary())[heads]
    if is_ball.any():
        balls = heads[is_ball]
        _square(rows, balls, balls, rows.matrix.offset[balls])


def _close_tips(rows: Rows) -> None:
    """A radius of zero asks u = 0. A negative one stays behind as a row that nothing satisfies."""
    is_closed = (rows.matrix.lengths == 0) & (rows.matrix.offset <= 0)
    tips = (rows.kind == Kind.SECOND_ORDER) & is_closed[rows.head]
    if not tips.any():
        return
    tails = where(tips & (rows.position > 0))
    rows.kind[tips] = Kind.NONNEG
    rows.kind[tails] = Kind.ZERO

    def undo(x: Array, y: Array) -> None:
        y += np.sqrt(np.bincount(rows.head[tails], y[tails] ** 2, rows.count))

    rows.undo.append(undo)


def _square(rows: Rows, heads: Array, constants: Array, factors: Array) -> None:
    """Turns head × constant ≥ ‖u‖², for the rows u after the constant, into factor × head ≥ weight ‖u‖²."""
    which = np.full(rows.count, -1)
    which[heads] = np.arange(len(heads))
    which = which[rows.head]
    squared = where((which >= 0) & (np.arange(rows.count) > constants[which]))
    which = which[squared]
    sizes = rows.matrix.offset[constants][which]
    weights = factors[which] / sizes
    inner, scale = rows.matrix.take(squared), np.ones(rows.count)
    rows.kind[heads], rows.kind[squared], scale[heads] = Kind.NONNEG, Kind.SQUARED, factors
    rows.drop(constants[constants != heads])
    row, column, value = rows.matrix.entries
    rows.matrix = Triplets(rows.count, row, column, value * scale[row])
    rows.weights = rows.weights.plus((heads[which], squared, weights))

    def undo(x: Array, y: Array) -> None:
        values, pull = inner.times(np.append(x, 1.0)), weights * y[heads[which]]
        y[squared] = -2 * pull * values
        y[heads] *= factors
        y[constants] += np.bincount(which, pull * values**2 / sizes, len(heads))

    rows.undo.append(undo)


def _eliminate(rows: Rows, most_fill: int) -> bool:
    """One round of removing auxiliary variables that have no cost. Says whether anything changed.

    An equality can be solved for any of them. So can an inequality, if it is the only thing that stops the
    variable from moving in a direction that keeps every other row and cone satisfied.
    """
    if not len(rows.free_entries().row):
        return False
    _drop_weaker_bounds(rows)
    row, column, value = rows.free_entries().entries
    kind, lengths, squares = rows.kind[row], rows.matrix.lengths[row], rows.weights.counts[row]

    def per_column(flags: Array) -> Array:
        return np.bincount(column, flags)[column]

    auxiliary = rows.matrix.where((rows.matrix.column >= rows.n) & (rows.matrix.column < len(rows.cost)))
    largest, is_inequality = np.zeros(rows.count), kind == Kind.NONNEG
    np.maximum.at(largest, auxiliary.row, abs(auxiliary.value))
    usable = (kind == Kind.ZERO) & (abs(value) >= PIVOT_SHARE * largest[row])
    # Solving a long sum for one of its terms would gain one variable and fill the rows of that term.
    is_simple = (auxiliary.counts[row] <= 2) & ((squares == 0) | (per_column(~is_inequality) == 0))
    offset, is_alone = rows.matrix.offset[row], (lengths == 1) & (squares == 0)
    is_last = (kind == Kind.POWER) & (rows.position == rows.cone_size - 1)[row]
    is_entry = is_alone & (offset == 0) & (is_last | ((kind == Kind.ROTATED) & (rows.position[row] > 1)))
    is_bound = is_alone & is_inequality
    for direction in (1, -1):
        leeway = _leeway(rows, row, column, direction * value)
        # An entry under a norm may shrink, as far as a bound that keeps it from changing its sign.
        leeway[is_entry & (per_column(is_bound & (direction * value < 0) & (offset <= 0)) > 0)] = 0.0
        stops = per_column(leeway < 0)
        slack = (stops == 0) & (leeway > 0) & (kind <= Kind.SECOND_ORDER)
        if slack.any():  # the variable can go as far as these rows need
            rows.drop(where(rows.in_cone(rows.mask(row[slack]))))
            return True
        usable |= is_inequality & (leeway < 0) & (stops == 1) & is_simple
    length, height = lengths + squares, per_column(np.ones(len(row)))
    fill = (length - 1) * (height - 1) - length - height + 1
    chosen = where(usable)
    chosen = chosen[np.argsort(fill[chosen], kind="stable")]
    for index in (column, row):
        chosen = chosen[np.sort(np.unique(index[chosen], return_index=True)[1])]
    chosen = chosen[np.cumsum(fill[chosen]) <= max(most_fill, 0)]
    if not len(chosen):
        return False
    pivot_of_row, pivot_of_column = np.full(rows.count, -1), np.full(len(rows.cost), -1)
    pivot_of_row[row[chosen]] = pivot_of_column[column[chosen]] = np.arange(len(chosen))
    is_taken = _independent(len(chosen), pivot_of_row[row], pivot_of_column[column])
    changed = where(is_taken[pivot_of_column[column]])
    pivots = chosen[pivot_of_column[column[changed]]]
    _pivot(rows, -value[changed] / value[pivots], row[pivots], row[changed])
    return True


def _drop_weaker_bounds(rows: Rows) -> None:
    singles = rows.singletons()
    singles = singles[rows.kind[singles] == Kind.NONNEG]
    is_tightest = rows.mask(rows.tightest(singles, 1)) | rows.mask(rows.tightest(singles, -1))
    rows.drop(singles[~is_tightest[singles]])


def _leeway(rows: Rows, row: Array, column: Array, change: Array) -> Array:
    """For each entry of some columns: negative unless the column's change in the slack is in that row's cone.

    For inequalities and second-order cones, it is positive when the change is in the interior.
    """
    kind, position = rows.kind[row], rows.position[row]
    grows = (kind == Kind.NONNEG) | ((kind == Kind.SEMIDEFINITE) & _on_diagonal(position))
    grows |= (kind == Kind.POWER) & (position < rows.cone_size[row] - 1)
    grows |= (kind == Kind.ROTATED) & (position < 2)
    leeway = np.where(grows, change, -1.0)
    leeway = np.where((kind == Kind.EXPONENTIAL) & (position != 1), (position - 1) * change, leeway)
    _, group = np.unique(column.astype(np.int64) * rows.count + rows.head[row], return_inverse=True)
    tails = np.zeros(group.max(initial=0) + 1)
    np.hypot.at(tails, group, change * (position > 0))
    depth = np.bincount(group, change * (position == 0)) - tails
    return np.where(kind == Kind.SECOND_ORDER, depth[group], leeway)


def _independent(count: int, first: Array, second: Array) -> Array:
    """Marks pivots of which none has another's variable in its row. Random ranks shorten a chain by a third.

    Each entry is in the ``first`` pivot's row and the ``second`` one's column. -1 is none, and is not marked.
    """
    is_taken, clashes = np.arange(count + 1) < count, (first >= 0) & (second >= 0) & (first != second)
    if clashes.any():
        rank, first, second = np.random.default_rng(0).permutation(count), first[clashes], second[clashes]
        is_taken[np.where(rank[first] > rank[second], first, second)] = False
    return is_taken


def _pivot(rows: Rows, factors: Array, sources: Array, targets: Array) -> None:
    rows.add(factors, sources, targets)
    rows.drop(sources)
    # cvxpy shares the graph of an atom between constraints. It now belongs to the one that it was joined to.
    joined = rows.stated[sources] & ~rows.stated[targets]
    rows.owner[targets[joined]] = rows.owner[sources[joined]]
    rows.stated[targets[joined]] = True


def _lower_quadratics(rows: Rows) -> None:
    """Squares that sum to at most zero are equalities, and one square under a constant is two rows."""
    offset, weights = rows.matrix.offset, rows.weights
    is_plain = (weights.counts > 0) & (rows.matrix.lengths == 0)
    is_plain &= (offset == 0) | ((offset > 0) & (weights.counts == 1))
    if not is_plain.any():
        return
    is_plain &= weights.times(np.bincount(weights.column) > 1) == 0
    points, slabs = where(is_plain & (offset == 0)), where(is_plain & (offset > 0))
    zeros, (_, inner, squares) = weights.take(points), weights.take(slabs).entries
    radii, both = np.sqrt(offset[slabs] / squares), np.r_[slabs, inner]
    sides = rows.matrix.moved(both, np.r_[inner, inner], np.repeat([-1.0, 1.0], len(slabs)))
    rows.drop(np.r_[points, both])
    rows.matrix = rows.matrix.plus(sides, (both, np.full(len(both), CONSTANT), np.r_[radii, radii]))
    rows.kind[both], rows.kind[zeros.column], rows.is_rounded[both] = Kind.NONNEG, Kind.ZERO, True
    rows.owner[inner], rows.owner[zeros.column] = rows.owner[slabs], rows.owner[points[zeros.row]]

    def undo(x: Array, y: Array) -> None:
        y[slabs] = (y[slabs] + y[inner]) / (2 * squares * radii)
        y[points] = np.where(zeros.times(abs(y)) > 0, np.nan, 0.0)  # the gradient is zero: no multiplier

    rows.undo.append(undo)
