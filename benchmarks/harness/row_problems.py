"""Large problems over bounds and linear rows. Each takes its size, so that it can be scaled."""

import numpy as np
from scipy import sparse

from harness.problem import Polyhedron, Problem


def _nonnegative(rows, totals) -> Polyhedron:
    size = rows.shape[1]
    return Polyhedron(np.zeros(size), np.full(size, np.inf), sparse.csr_array(rows), totals, totals)


def _quadratic(region: Polyhedron, start, matrix, slope) -> Problem:
    return Problem(
        region,
        start,
        fun=lambda x: (0.5 * (matrix @ x) + slope) @ x,
        grad=lambda x: matrix @ x + slope,
        hess=lambda x: matrix,
        pattern=sparse.tril(sparse.csr_array(matrix)).nonzero(),
    )


def _margins(side: int) -> sparse.csr_array:
    """The row sums of a square matrix, and all its column sums but one, which the others imply."""
    ones, identity = np.ones((1, side)), sparse.eye_array(side)
    return sparse.vstack([sparse.kron(identity, ones), sparse.kron(ones, identity)], format="csr")[:-1]


def obstacles(steps: int, seed: int = 0) -> Problem:
    """A point mass with bounded thrust goes from rest at (0, 0) to rest at (10, 10), past 8 hills."""
    rng, h, size = np.random.default_rng(seed), 10 / steps, 6 * steps
    hills = rng.uniform(1.5, 8.5, (8, 2))
    motion = np.kron([[1, h, h * h / 2], [0, 1, h]], np.eye(2))  # a step holds position, velocity and thrust
    rows = sparse.kron(sparse.eye_array(steps - 1, steps, k=1), np.eye(4, 6))
    rows = sparse.csr_array(rows - sparse.kron(sparse.eye_array(steps - 1, steps), motion))
    rows.eliminate_zeros()
    start, half = np.zeros((steps, 6)), (steps - 1) // 2
    start[:half, 4:], start[half : 2 * half, 4:] = 10 / (half * h) ** 2, -10 / (half * h) ** 2
    for k in range(steps - 1):
        start[k + 1, :4] = motion @ start[k]
    upper = np.tile([np.inf] * 4 + [1.0] * 2, (steps, 1))
    lower = -upper
    lower[[0, -1], :4] = upper[[0, -1], :4] = start[[0, -1], :4]

    def heights(x):
        away = x.reshape(-1, 6)[:, None, :2] - hills
        return away, 5 * np.exp(-(away * away).sum(axis=2))

    def grad(x):
        away, height = heights(x)
        pull = -2 * np.einsum("kh,khi->ki", height, away)
        return h * np.hstack([pull, 0 * pull, x.reshape(-1, 6)[:, 4:]]).ravel()

    places = [
        (6 * np.arange(steps)[:, None] + index).ravel() for index in ([0, 0, 1, 1, 4, 5], [0, 1, 0, 1, 4, 5])
    ]

    def hess(x):
        away, height = heights(x)
        blocks = 4 * (away.transpose(0, 2, 1) * height[:, None]) @ away
        blocks -= 2 * height.sum(axis=1)[:, None, None] * np.eye(2)
        entries = h * np.hstack([blocks.reshape(-1, 4), np.ones((steps, 2))]).ravel()
        return sparse.csr_array((entries, places), shape=(size, size))

    return Problem(
        Polyhedron(lower.ravel(), upper.ravel(), rows, np.zeros(rows.shape[0]), np.zeros(rows.shape[0])),
        start.ravel(),
        lambda x: h * (heights(x)[1].sum() + 0.5 * np.sum(x.reshape(-1, 6)[:, 4:] ** 2)),
        grad,
        hess,
        pattern=tuple(index[places[0] >= places[1]] for index in places),
    )


def increasing_fit(size: int) -> Problem:
    """An increasing sequence near noisy points with heavy tails, under Cauchy's loss."""
    t = np.linspace(0, 1, size)
    points = 3 * t + np.sin(9 * t) / 2 + 0.3 * np.random.default_rng(0).standard_t(2, size)
    rises = sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
    free = np.full(size, np.inf)
    return Problem(
        Polyhedron(-free, free, rises, np.zeros(size - 1), free[1:]),
        t,
        fun=lambda x: np.log1p((x - points) ** 2).sum(),
        grad=lambda x: 2 * (x - points) / (1 + (x - points) ** 2),
        hess=lambda x: sparse.diags_array(2 * (1 - (x - points) ** 2) / (1 + (x - points) ** 2) ** 2).tocsr(),
        pattern=(np.arange(size), np.arange(size)),
    )


def ring(size: int) -> Problem:
    """‖x‖² with x[k + 1] − x[k] ≥ (−1)ᵏk − ½ round a ring, for k from 1. The start breaks the rows."""
    k, free = np.arange(1, size + 1), np.full(size, np.inf)
    rises = sparse.eye_array(size, k=1) + sparse.eye_array(size, k=1 - size) - sparse.eye_array(size)
    region = Polyhedron(-free, free, sparse.csr_array(rises), (-1.0) ** k * k - 0.5, free)
    return _quadratic(region, np.zeros(size), 2 * sparse.eye_array(size, format="csr"), np.zeros(size))


def factorisation(height: int, zeros: float = 0.5, seed: int = 0) -> Problem:
    """A noisy matrix, half as wide as it is high, as a nonnegative product of rank 5. It has no Hessian.

    ``zeros`` is the share of the true factors' entries that are zero, which makes the answer unique.
    """
    rng, width, rank = np.random.default_rng(seed), height // 2, 5
    one, other = (np.maximum(rng.random(shape) - zeros, 0) for shape in ((height, rank), (rank, width)))
    target = one @ other / (1 - zeros) ** 2 + 0.05 * rng.normal(size=(height, width))
    size = (height + width) * rank

    def parts(x):
        left, right = np.split(x.reshape(-1, rank), [height])
        return left, right, left @ right.T - target

    def grad(x):
        left, right, misfit = parts(x)
        return np.vstack([misfit @ right, misfit.T @ left]).ravel()

    region = Polyhedron.box(np.zeros(size), np.full(size, np.inf))
    return Problem(region, rng.random(size), lambda x: 0.5 * np.sum(parts(x)[2] ** 2), grad, None, None)


def flat_factorisation(height: int) -> Problem:
    """Without zeros in its factors, the minimiser lies in a long and nearly flat valley."""
    return factorisation(height, zeros=0.0)


def dense_rows(size: int, seed: int = 0) -> Problem:
    """An indefinite quadratic in a box, under half as many dense inequalities."""
    rng = np.random.default_rng(seed)
    half, rows = rng.standard_normal((size, size)), rng.standard_normal((size // 2, size))
    region = Polyhedron(-np.ones(size), np.ones(size), rows, np.full(len(rows), -np.inf), np.ones(len(rows)))
    return _quadratic(region, np.zeros(size), (half + half.T) / size**0.5, rng.standard_normal(size))


def graph_matching(side: int, seed: int = 0) -> Problem:
    """−trace(A X B Xᵀ) over doubly stochastic X, for two random graphs with weighted edges."""
    rng = np.random.default_rng(seed)
    first, second = (
        np.triu(rng.random((side, side)) * (rng.random((side, side)) < 0.3), 1) for _ in range(2)
    )
    matrix = -2 * np.kron(first + first.T, second + second.T)
    region = _nonnegative(_margins(side), np.ones(2 * side - 1))
    return _quadratic(region, np.full(side**2, 1 / side), matrix, np.zeros(side**2))


def transport(side: int, seed: int = 0) -> Problem:
    """Shipments at the concave cost c·log(1 + x), between as many sources as sinks."""
    rng, size = np.random.default_rng(seed), side**2
    costs, start = rng.uniform(1, 10, size), np.outer(*rng.uniform(1, 3, (2, side))).ravel() / side
    return Problem(
        _nonnegative(_margins(side), _margins(side) @ start),
        start,
        fun=lambda x: costs @ np.log1p(x),
        grad=lambda x: costs / (1 + x),
        hess=lambda x: sparse.diags_array(-costs / (1 + x) ** 2).tocsr(),
        pattern=(np.arange(size), np.arange(size)),
    )


def simplices(count: int, seed: int = 0) -> Problem:
    """A chain of simplices of 5, each coupled to the next by a random matrix."""
    rng, size = np.random.default_rng(seed), 5 * count
    half = sparse.block_diag(rng.standard_normal((count, 5, 5)), format="csr") @ sparse.eye_array(size, k=5)
    region = _nonnegative(sparse.kron(sparse.eye_array(count), np.ones((1, 5))), np.ones(count))
    return _quadratic(region, np.full(size, 0.2), sparse.csr_array(half + half.T), rng.standard_normal(size))
