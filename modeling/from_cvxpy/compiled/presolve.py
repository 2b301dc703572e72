"""Exact simplifications of conic data: auxiliary variables go, and cones become rows or quadratics."""

import numpy as np
import scipy.sparse as sp

from iarqp_con.arrays import Array, Matrix
from iarqp_con.modeling.from_cvxpy.compiled.conic import ConicData, Kind
from iarqp_con.modeling.from_cvxpy.compiled.rows import Rows
from iarqp_con.modeling.from_cvxpy.compiled.small_cones import (
    join_factors,
    lower_to_rows,
    rotate,
    separate_factors,
)

GROWTH, LEAST_ROOM = 4, 200_000
"""Elimination may multiply the number of nonzeros by the first, or raise it to the second."""
PIVOT_SHARE = 0.01
"""An equality is solved only for an auxiliary variable with this share of the largest such coefficient."""


def presolve(data: ConicData) -> Rows:
    rows = Rows(data)
    _settle_infinities(rows)
    limit = max(GROWTH * rows.matrix.nnz, LEAST_ROOM)
    _lower_diagonal_matrices(rows)
    _remove_absolute_values(rows)
    separate_factors(rows)
    while True:
        _lower_rotated_cones(rows)
        lower_to_rows(rows)
        _lower_second_order_cones(rows)
        if not _eliminate(rows, limit - rows.matrix.nnz - rows.weights.nnz):
            break
    join_factors(rows, np.flatnonzero((rows.kind == Kind.ROTATED) & (rows.position == 0)))
    _lower_quadratics(rows)
    return rows


def _settle_infinities(rows: Rows) -> None:
    """An inequality with an infinite side always holds, or never does."""
    offset = rows.offset
    rows.drop(np.flatnonzero(np.isinf(offset)))
    never = np.flatnonzero(offset == -np.inf)
    if len(never):
        rows.kind[never] = Kind.NONNEG
        rows.matrix = rows.matrix + rows.constants(never, -np.ones(len(never)))


def _on_diagonal(position: Array) -> Array:
    """Whether these entries of a packed triangle are on the matrix's diagonal."""
    return np.sqrt(8 * position + 9) % 1 == 0


def _lower_diagonal_matrices(rows: Rows) -> None:
    """A diagonal matrix is semidefinite when its entries are nonnegative."""
    filled = np.diff(rows.matrix.indptr) > 0
    coupled = rows.in_cone(filled & ~_on_diagonal(rows.position))
    rows.kind[(rows.kind == Kind.SEMIDEFINITE) & ~coupled] = Kind.NONNEG


def _remove_absolute_values(rows: Rows) -> None:
    """If t ≥ ±u, and t is otherwise only an entry of a vector under a norm, then t = u gives the same set.

    cvxpy puts such an absolute value under every norm of a model that has complex numbers in it.
    """
    free = rows.n + np.flatnonzero(rows.cost[rows.n : -1] == 0)
    columns = rows.matrix[:, free].tocsc()
    columns = columns[:, np.diff(columns.indptr) == 3].sorted_indices()
    (first, second, entry), values = columns.indices.reshape(-1, 3).T, columns.data.reshape(-1, 3).T
    is_graph, counts = (rows.kind == Kind.NONNEG) & ~rows.stated, np.diff(rows.matrix.indptr)
    found = is_graph[first] & is_graph[second] & (values[0] == values[1])
    found &= (rows.kind[entry] == Kind.SECOND_ORDER) & (rows.position[entry] > 0) & (counts[entry] == 1)
    first, second = first[found], second[found]
    are_mirrored = np.diff((rows.matrix[first] + rows.matrix[second]).indptr) == 1
    rows.kind[first[are_mirrored]] = Kind.ZERO
    rows.drop(second[are_mirrored])


def _lower_rotated_cones(rows: Rows) -> None:
    """‖u‖² ≤ a b is quadratic when a or b is a positive constant. When one is zero or less, so is u."""
    heads = np.flatnonzero((rows.kind == Kind.ROTATED) & (rows.position == 0))
    if not len(heads):
        return
    is_constant, offset = rows.lengths == 0, rows.offset
    is_closed = rows.in_cone(is_constant & (offset <= 0) & (rows.position < 2)) & (rows.kind == Kind.ROTATED)
    if is_closed.any():
        _close_rotated(rows, is_closed)
    has_auxiliary = np.diff(rows.matrix[:, rows.n : -1].indptr) > 0
    heads = heads[~is_closed[heads] & ~rows.in_cone(has_auxiliary & (rows.position > 1))[heads]]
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
    tails = np.flatnonzero(is_closed & (rows.position > 1))
    rows.kind[is_closed] = Kind.NONNEG
    rows.kind[tails] = Kind.ZERO
    zeros = np.flatnonzero(is_closed & (rows.position < 2) & (rows.lengths == 0) & (rows.offset == 0))

    def undo(x: Array, y: Array) -> None:
        y[zeros[np.isin(rows.head[zeros], rows.head[tails[y[tails] != 0]])]] = np.nan

    rows.undo.append(undo)


def _lower_second_order_cones(rows: Rows) -> None:
    """‖u‖ ≤ t is linear when t ≤ 0 or u is a scalar, and quadratic when t is constant."""
    if not (rows.kind == Kind.SECOND_ORDER).any():
        return
    _close_tips(rows)
    heads = np.flatnonzero((rows.kind == Kind.SECOND_ORDER) & (rows.position == 0))
    rows.kind[heads[rows.cone_size[heads] == 1]] = Kind.NONNEG
    pairs, heads = heads[rows.cone_size[heads] == 2], heads[rows.cone_size[heads] > 2]
    if len(pairs):
        rotate(rows, pairs, np.ones(len(pairs)))
        rows.kind[np.r_[pairs, pairs + 1]] = Kind.NONNEG
    has_auxiliary = np.diff(rows.matrix[:, rows.n : -1].indptr) > 0
    is_ball = (rows.lengths[heads] == 0) & ~rows.in_cone(has_auxiliary)[heads]
    if is_ball.any():
        balls = heads[is_ball]
        _square(rows, balls, balls, rows.offset[balls])


def _close_tips(rows: Rows) -> None:
    """A radius of zero asks u = 0. A negative one stays behind as a row that nothing satisfies."""
    tips = (rows.kind == Kind.SECOND_ORDER) & ((rows.lengths == 0) & (rows.offset <= 0))[rows.head]
    if not tips.any():
        return
    tails = np.flatnonzero(tips & (rows.position > 0))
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
    squared = np.flatnonzero((which >= 0) & (np.arange(rows.count) > constants[which]))
    which = which[squared]
    sizes = rows.offset[constants][which]
    weights = factors[which] / sizes
    inner = rows.matrix[squared]
    inner = sp.hstack([inner[:, : rows.n], inner[:, [-1]]], format="csr")
    rows.kind[heads], rows.kind[squared] = Kind.NONNEG, Kind.SQUARED
    rows.drop(constants[constants != heads])
    scale = np.ones(rows.count)
    scale[heads] = factors
    rows.matrix.data *= np.repeat(scale, np.diff(rows.matrix.indptr))
    rows.weights = rows.weights + rows.sparse(weights, heads[which], squared)

    def undo(x: Array, y: Array) -> None:
        values, pull = inner @ np.r_[x, 1.0], weights * y[heads[which]]
        y[squared] = -2 * pull * values
        y[heads] *= factors
        y[constants] += np.bincount(which, pull * values**2 / sizes, len(heads))

    rows.undo.append(undo)


def _eliminate(rows: Rows, room: int) -> bool:
    """One round of removing auxiliary variables that have no cost. Says whether anything changed.

    An equality can be solved for any of them. So can an inequality, if it is the only thing that stops the
    variable from moving in a direction that keeps every other row and cone satisfied.
    """
    free = rows.n + np.flatnonzero(rows.cost[rows.n : -1] == 0)
    if not rows.matrix[:, free].nnz:
        return False
    _drop_weaker_bounds(rows)
    entries = rows.matrix[:, free].tocoo()
    row, column, value, kind = entries.row, entries.col, entries.data, rows.kind[entries.row]

    def per_column(flags: Array) -> Array:
        return np.bincount(column, flags, len(free))[column]

    auxiliary = rows.matrix[:, rows.n : -1]
    is_inequality = kind == Kind.NONNEG
    usable = (kind == Kind.ZERO) & (abs(value) >= PIVOT_SHARE * abs(auxiliary).max(axis=1).toarray()[row])
    # Solving a long sum for one of its terms would gain one variable and fill the rows of that term.
    is_simple = np.diff(auxiliary.indptr)[row] <= 2
    is_simple &= (rows.square_counts[row] == 0) | (per_column(~is_inequality) == 0)
    offset, is_alone = rows.offset[row], (rows.lengths == 1)[row] & (rows.square_counts[row] == 0)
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
            rows.drop(np.flatnonzero(rows.in_cone(rows.mask(row[slack]))))
            return True
        usable |= is_inequality & (leeway < 0) & (stops == 1) & is_simple
    length, height = (rows.lengths + rows.square_counts)[row], per_column(np.ones(len(row)))
    fill = (length - 1) * (height - 1) - length - height + 1
    chosen = np.flatnonzero(usable)
    chosen = chosen[np.argsort(fill[chosen], kind="stable")]
    for index in (column, row):
        chosen = chosen[np.sort(np.unique(index[chosen], return_index=True)[1])]
    chosen = chosen[np.cumsum(fill[chosen]) <= max(room, 0)]
    if not len(chosen):
        return False
    chosen = chosen[_independent(rows.matrix[row[chosen]][:, free[column[chosen]]])]
    _pivot(rows, row[chosen], free[column[chosen]], value[chosen])
    return True


def _drop_weaker_bounds(rows: Rows) -> None:
    singles = rows.singletons()
    singles = singles[rows.kind[singles] == Kind.NONNEG]
    rows.drop(np.setdiff1d(singles, np.r_[rows.tightest(singles, 1), rows.tightest(singles, -1)]))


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


def _independent(block: Matrix) -> Array:
    """Pivots of which none has another's variable in its row. Random ranks shorten a chain by a third."""
    rank = np.random.default_rng(0).permutation(block.shape[0])
    pairs = block.tocoo()
    first, second = pairs.row[pairs.row != pairs.col], pairs.col[pairs.row != pairs.col]
    return np.setdiff1d(np.arange(len(rank)), np.where(rank[first] > rank[second], first, second))


def _pivot(rows: Rows, pivots: Array, columns: Array, values: Array) -> None:
    entries = rows.matrix[:, columns].tocoo()
    sources, targets = pivots[entries.col], entries.row
    rows.add(-entries.data / values[entries.col], sources, targets)
    rows.drop(pivots)
    # cvxpy shares the graph of an atom between constraints. It now belongs to the one that it was joined to.
    joined = rows.stated[sources] & ~rows.stated[targets]
    rows.owner[targets[joined]] = rows.owner[sources[joined]]
    rows.stated[targets[joined]] = True


def _lower_quadratics(rows: Rows) -> None:
    """Squares that sum to at most zero are equalities, and one square under a constant is two rows."""
    offset, counts = rows.offset, rows.square_counts
    is_plain = (counts > 0) & (rows.lengths == 0)
    users = np.bincount(rows.weights.indices, minlength=rows.count)
    is_plain &= ~((rows.weights @ (users > 1)) > 0)
    points = np.flatnonzero(is_plain & (offset == 0))
    slabs = np.flatnonzero(is_plain & (offset > 0) & (counts == 1))
    if not len(points) + len(slabs):
        return
    zeros, squares = rows.weights[points], rows.weights[slabs]
    inner, radii = squares.indices, np.sqrt(offset[slabs] / squares.data)
    both = np.r_[slabs, inner]
    sides = rows.sparse(np.repeat([-1.0, 1.0], len(slabs)), both, np.r_[inner, inner]) @ rows.matrix
    rows.drop(np.r_[points, both])
    rows.matrix = rows.matrix + sides + rows.constants(both, np.r_[radii, radii])
    rows.kind[both], rows.kind[zeros.indices] = Kind.NONNEG, Kind.ZERO
    rows.is_rounded[both] = True
    rows.owner[inner] = rows.owner[slabs]
    rows.owner[zeros.indices] = np.repeat(rows.owner[points], np.diff(zeros.indptr))

    def undo(x: Array, y: Array) -> None:
        y[slabs] = (y[slabs] + y[inner]) / (2 * squares.data * radii)
        y[points] = np.where(zeros @ abs(y) > 0, np.nan, 0.0)  # the gradient is zero, so no multiplier exists

    rows.undo.append(undo)
