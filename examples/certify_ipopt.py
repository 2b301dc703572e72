"""Judge another solver's answer. Three charges repel one another in a square: a box, in cvxpy.

They start on the middle line. Ipopt keeps them there, by symmetry, and calls the saddle optimal.
"""

from itertools import combinations

import cvxpy as cp
import numpy as np

import iarqp_con as iq

charges = cp.Variable((3, 2), bounds=[-1, 1], value=np.array([[-0.5, 0.0], [0.0, 0.0], [0.5, 0.0]]))
energy = -sum(cp.log(cp.sum_squares(charges[i] - charges[j])) for i, j in combinations(range(3), 2))
problem = cp.Problem(cp.Minimize(energy))

problem.solve(solver=cp.IPOPT, nlp=True, print_level=0, sb="yes")
print(f"Ipopt says {problem.status!r}, with the energy {energy.value:.4f} at\n{charges.value.round(3)}\n")
assert problem.status == cp.OPTIMAL

verdict = iq.certify(problem)
print(verdict, "\n")
assert verdict.status == "not_optimal"
assert verdict.certificate[1].refuted

result = iq.solve(problem)  # goes on from Ipopt's point
print(f"The energy falls to {energy.value:.4f} at\n{charges.value.round(3)}\n")
print(result)

# Check: in three corners, the squared distances are 4, 4 and 8.
assert result.certified_order == 2
assert np.isclose(energy.value, -np.log(4 * 4 * 8))
