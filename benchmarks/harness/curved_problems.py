"""Nonconvex problems on sets with a closed-form projection, each with that projection written by hand."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp


@dataclass(frozen=True)
class Curved:
    fun: Callable[[Any], float]
    grad: Callable[[Any], Any]
    hessp: Callable[[Any, Any], Any]
    start: np.ndarray
    model: Callable[[], tuple[cp.Variable, list]]
    project: Callable[[Any], Any]


def cauchy(forward: Callable, backward: Callable, data: np.ndarray) -> tuple[Callable, Callable, Callable]:
    """Σ log(1 + r²) for r = forward(x) − data, with its gradient and Hessian product. The last r is kept."""
    kept: list[Any] = [None, None]

    def residuals(x: np.ndarray) -> np.ndarray:
        if not np.array_equal(x, kept[0]):
            kept[:] = x.copy(), forward(x) - data
        return kept[1]

    def grad(x: np.ndarray) -> np.ndarray:
        r = residuals(x)
        return backward(2 * r / (1 + r * r))

    def hessp(x: np.ndarray, v: np.ndarray) -> np.ndarray:
        squares = residuals(x) ** 2
        return backward(2 * (1 - squares) / (1 + squares) ** 2 * forward(v))

    return lambda x: float(np.log1p(residuals(x) ** 2).sum()), grad, hessp


def outliers(rng: np.random.Generator, count: int, noise: float) -> np.ndarray:
    """Small errors, and a gross one in every twentieth entry."""
    return rng.standard_normal(count) * np.where(rng.random(count) < 0.05, 10.0, noise)


def onto_simplex(values: np.ndarray, total: float) -> np.ndarray:
    falling = np.sort(values)[::-1]
    levels = (np.cumsum(falling) - total) / np.arange(1, len(values) + 1)
    return np.maximum(values - levels[falling > levels][-1], 0.0)


def onto_one_ball(x: np.ndarray, radius: float) -> np.ndarray:
    return x if np.abs(x).sum() <= radius else np.sign(x) * onto_simplex(np.abs(x), radius)


def onto_densities(matrix: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh((matrix + matrix.conj().T) / 2)
    return (vectors * onto_simplex(values, 1.0)) @ vectors.conj().T


def regression(columns: int = 2000, rows: int = 400, seed: int = 0) -> Curved:
    rng = np.random.default_rng(seed)
    matrix, truth = rng.standard_normal((rows, columns)), np.zeros(columns)
    truth[: rows // 20] = rng.standard_normal(rows // 20)
    radius = float(np.abs(truth).sum())

    def model() -> tuple[cp.Variable, list]:
        x = cp.Variable(columns)
        return x, [cp.norm1(x) <= radius]

    loss = cauchy(lambda x: matrix @ x, lambda r: r @ matrix, matrix @ truth + outliers(rng, rows, 0.1))
    return Curved(*loss, np.zeros(columns), model, lambda x: onto_one_ball(x, radius))


def ring(count: int = 2000, seed: int = 0) -> Curved:
    """Spins with random couplings to their neighbours, in random fields."""
    rng = np.random.default_rng(seed)
    places = np.arange(count)
    couplings = sp.csr_array((rng.standard_normal(count), (places, (places + 1) % count)))
    couplings, fields = sp.csr_array(couplings + couplings.T), 0.3 * rng.standard_normal((count, 3))

    def model() -> tuple[cp.Variable, list]:
        spins = cp.Variable((count, 3))
        return spins, [cp.norm(spins, axis=1) <= 1]

    return Curved(
        lambda x: float(np.vdot(x, 0.5 * (couplings @ x) + fields)),
        lambda x: couplings @ x + fields,
        lambda x, v: couplings @ v,
        0.1 * rng.standard_normal((count, 3)),
        model,
        lambda x: x / np.maximum(np.linalg.norm(x, axis=1, keepdims=True), 1.0),
    )


def density(side: int = 64, seed: int = 0) -> Curved:
    """A state of rank 3, from 20 rank-one measurements for each of its rows."""
    rng = np.random.default_rng(seed)
    probes, factor = (rng.standard_normal((rows, side, 2)) @ [1, 1j] for rows in (20 * side, 3))
    conjugates, truth = probes.conj(), factor.T @ factor.conj()

    def forward(matrix: np.ndarray) -> np.ndarray:
        return np.einsum("ki,ki->k", conjugates @ matrix, probes).real

    def model() -> tuple[cp.Variable, list]:
        state = cp.Variable((side, side), hermitian=True)
        return state, [state >> 0, cp.trace(state) == 1]

    data = forward(truth / np.trace(truth).real) + outliers(rng, 20 * side, 0.05)
    loss = cauchy(forward, lambda r: (probes.T * r) @ conjugates, data)
    return Curved(*loss, np.eye(side, dtype=complex) / side, model, onto_densities)


def state_from_entries(side: int = 64, seed: int = 0) -> Curved:
    """A state of rank 3 from half its entries. The objective costs far less than the projection."""
    rng = np.random.default_rng(seed)
    factor, seen = rng.standard_normal((side, 3, 2)) @ [1, 1j], np.triu(rng.random((side, side)) < 0.5)
    truth = factor @ factor.conj().T / np.vdot(factor, factor).real

    def forward(matrix: np.ndarray) -> np.ndarray:
        return side * matrix[seen].view(float)

    def backward(residuals: np.ndarray) -> np.ndarray:
        half = np.zeros((side, side), complex)
        half[seen] = side / 2 * residuals.view(complex)
        return half + half.conj().T

    def model() -> tuple[cp.Variable, list]:
        state = cp.Variable((side, side), hermitian=True)
        return state, [state >> 0, cp.trace(state) == 1]

    data = forward(truth) + outliers(rng, 2 * int(seen.sum()), 0.05)
    return Curved(*cauchy(forward, backward, data), np.eye(side, dtype=complex) / side, model, onto_densities)


def _sensed(shape: tuple[int, ...], constraints: Callable, project: Callable, each: int = 3) -> Curved:
    """A point outside the set, from ``each`` random sums of eight entries for every variable."""
    rng, size = np.random.default_rng(0), int(np.prod(shape))
    count = each * size
    places = np.repeat(np.arange(count), 8), rng.integers(size, size=8 * count)
    truth = project(rng.standard_normal(shape))
    matrix = sp.csr_array((rng.standard_normal(8 * count) / (3 * truth.std()), places), (count, size))
    transposed, data = sp.csr_array(matrix.T), 1.5 * matrix @ truth.ravel() + outliers(rng, count, 0.1)

    def model() -> tuple[cp.Variable, list]:
        x = cp.Variable(shape)
        return x, constraints(x)

    loss = cauchy(lambda x: matrix @ x.ravel(), lambda r: (transposed @ r).reshape(shape), data)
    return Curved(*loss, np.zeros(shape), model, project)


def spectral_ball(height: int = 50, width: int = 30) -> Curved:
    def project(matrix: np.ndarray) -> np.ndarray:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return (left * np.minimum(values, 1.0)) @ right

    return _sensed((height, width), lambda x: [cp.sigma_max(x) <= 1], project)


def cones(count: int = 1000) -> Curved:
    def project(rows: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(rows[:, 1:], axis=1)
        heights = np.maximum(np.maximum(rows[:, 0], (rows[:, 0] + lengths) / 2), 0.0)
        shares = np.minimum(1.0, heights / np.maximum(lengths, 1e-300))
        return np.column_stack([heights, rows[:, 1:] * shares[:, None]])

    return _sensed((count, 4), lambda x: [cp.norm(x[:, 1:], axis=1) <= x[:, 0]], project)


def groups(count: int = 500) -> Curved:
    """A bound on the sum of the rows' norms."""

    def project(rows: np.ndarray) -> np.ndarray:
        lengths = np.linalg.norm(rows, axis=1)
        return rows * (onto_one_ball(lengths, count / 10) / np.maximum(lengths, 1e-300))[:, None]

    return _sensed((count, 6), lambda x: [cp.sum(cp.norm(x, axis=1)) <= count / 10], project, each=1)


def centred_ball(size: int = 5000) -> Curved:
    """A ball, cut by a row."""

    def project(x: np.ndarray) -> np.ndarray:
        return (x - x.mean()) / max(1.0, float(np.linalg.norm(x - x.mean())))

    return _sensed((size,), lambda x: [cp.norm(x) <= 1, cp.sum(x) == 0], project)


def completion(height: int = 40, width: int = 30, seed: int = 0) -> Curved:
    """A matrix of rank 3, from half its entries."""
    rng = np.random.default_rng(seed)
    truth = rng.standard_normal((height, 3)) @ rng.standard_normal((3, width))
    seen, radius = rng.random(truth.shape) < 0.5, float(np.linalg.norm(truth, "nuc"))

    def model() -> tuple[cp.Variable, list]:
        matrix = cp.Variable(truth.shape)
        return matrix, [cp.normNuc(matrix) <= radius]

    def project(matrix: np.ndarray) -> np.ndarray:
        left, values, right = np.linalg.svd(matrix, full_matrices=False)
        return (left * onto_one_ball(values, radius)) @ right

    data = seen * (truth + outliers(rng, truth.size, 0.1).reshape(truth.shape))
    return Curved(
        *cauchy(lambda x: seen * x, lambda r: seen * r, data), np.zeros(truth.shape), model, project
    )


def purity(side: int = 300) -> Curved:
    """The largest ‖X‖² at trace 1. The start, I / side, is the smallest."""

    def model() -> tuple[cp.Variable, list]:
        matrix = cp.Variable((side, side), PSD=True)
        return matrix, [cp.trace(matrix) == 1]

    loss = lambda x: -float(np.vdot(x, x)), lambda x: -2 * x, lambda x, v: -2 * v
    return Curved(*loss, np.eye(side) / side, model, onto_densities)
