"""The maximum-likelihood state of a qubit pair, from counts: density matrices, in cvxpy.

The likelihood is only evaluated at true states, where no probability is negative.
"""

from itertools import product

import cvxpy as cp
import numpy as np

import iarqp_con as iq

# Each qubit is measured along Z, X or Y: nine settings, with four outcomes each.
bases = [np.eye(2), np.array([[1, 1], [1, -1]]) / 2**0.5, np.array([[1, 1j], [1, -1j]]) / 2**0.5]
outcomes = np.array([np.kron(first, second) for first, second in product(bases, repeat=2)])
bell = np.array([1, 0, 0, 1j]) / 2**0.5
true_state = 0.97 * np.outer(bell, bell.conj()) + 0.03 * np.eye(4) / 4
chances = np.einsum("soi,ij,soj->so", outcomes.conj(), true_state, outcomes).real
counts = np.random.default_rng(0).multinomial(500, chances).ravel()
kets, frequencies = outcomes.reshape(-1, 4), counts / counts.sum()

state = cp.Variable((4, 4), hermitian=True)
probabilities = cp.real(cp.diag(kets.conj() @ state @ kets.T))
problem = cp.Problem(
    cp.Maximize(frequencies @ cp.log(probabilities)), [state >> 0, cp.real(cp.trace(state)) == 1]
)

result = iq.solve(problem)

fidelity = (bell.conj() @ state.value @ bell).real
print("eigenvalues:", np.linalg.eigvalsh(state.value).round(4))
print(f"fidelity with the Bell state: {fidelity:.3f}")
print(result)

# Check: a state is the most likely one exactly when the gradient has no eigenvalue above 1.
gradient = (kets.T * (frequencies / probabilities.value)) @ kets.conj()
assert result.success
assert np.linalg.eigvalsh(gradient).max() < 1 + 1e-5
assert fidelity > 0.95
