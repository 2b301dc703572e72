"""Nonconvex objectives over density matrices, beside one convex cvxpy solve over the same set.

Run as ``python -m benchmarks.density [side]``. Times are CPU seconds on one thread. Both sides get a fresh
problem, so both pay for their translation. The convex solve is Clarabel's projection of a random matrix.
"""

import sys
import time
from statistics import median

import cvxpy as cp
import numpy as np
from threadpoolctl import threadpool_limits

import iarqp_con as iq

TARGET = 30.0


def observable(side, is_complex, seed):
    rng = np.random.default_rng(seed)
    matrix = rng.normal(size=(side, side)) + (1j * rng.normal(size=(side, side)) if is_complex else 0)
    return (matrix + matrix.conj().T) / (2 * side**0.5)


def density_matrices(side, is_complex):
    """The variable, which starts at the maximally mixed state, and its constraints."""
    state = cp.Variable(
        (side, side), hermitian=is_complex, symmetric=not is_complex, value=np.eye(side) / side
    )
    return state, [state >> 0, real(cp.trace(state)) == 1]


def real(expression):
    return cp.real(expression) if expression.is_complex() else expression


def mean(matrix, state):
    return real(cp.sum(cp.multiply(matrix.conj(), state)))


def purity(state):
    """Every pure state is a solution, and the start is the worst point."""
    return -real(cp.trace(state @ state)), -1.0


def variance(state):
    """The least variance of an observable: concave, and zero at its eigenstates."""
    matrix = observable(state.shape[0], state.is_complex(), 1)
    return mean(matrix @ matrix, state) - mean(matrix, state) ** 2, 0.0


def mean_field(state):
    """An energy with an attractive interaction, and a convex term that leaves the answer mixed."""
    energy = mean(observable(state.shape[0], state.is_complex(), 2), state)
    return energy - 2 * cp.sum_squares(real(cp.diag(state))) + real(cp.trace(state @ state)), None


def convex_seconds(side, is_complex):
    state, constraints = density_matrices(side, is_complex)
    gap = state - observable(side, is_complex, 0)
    parts = [cp.real(gap), cp.imag(gap)] if is_complex else [gap]
    problem = cp.Problem(cp.Minimize(sum(map(cp.sum_squares, parts))), constraints)
    began = time.process_time()
    problem.solve(solver=cp.CLARABEL, max_threads=1)
    return time.process_time() - began


def measure(build, side, is_complex, convex):
    """Prints one line, and says whether the case meets the target."""
    state, constraints = density_matrices(side, is_complex)
    objective, least = build(state)
    began = time.process_time()
    result = iq.solve(cp.Problem(cp.Minimize(objective), constraints))
    seconds = time.process_time() - began
    is_right = result.success and (least is None or abs(result.fun - least) <= 1e-5)
    print(
        f"{build.__name__:12}{'complex' if is_complex else 'real':9}{convex:7.2f}{seconds:8.2f}"
        f"{seconds / convex:7.1f}{result.nit:6}{result.certified_order:7}{result.fun:12.6f}  {result.status}"
        + ("" if is_right else " (not solved)"),
        flush=True,
    )
    return is_right and seconds <= TARGET * convex


def main():
    side = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    print("objective   entries    cvxpy    ours  ratio  nit  proved       value  status")
    met = []
    with threadpool_limits(1):
        for is_complex in (False, True):
            convex = median(convex_seconds(side, is_complex) for _ in range(3))
            met += [measure(build, side, is_complex, convex) for build in (purity, variance, mean_field)]
    print(f"{sum(met)} of {len(met)} cases are solved within {TARGET:g} times the convex solve.")
    return int(not all(met))


if __name__ == "__main__":
    sys.exit(main())
