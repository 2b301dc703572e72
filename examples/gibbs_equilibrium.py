"""Chemical equilibrium of hydrazine burnt in oxygen: least Gibbs energy over a polyhedron, in Pyomo.

The logarithms need no small positive lower bound: the energy is never evaluated at a negative amount.
"""

import numpy as np
import pyomo.environ as pyo

import iarqp_con as iq

# The atoms of H, N and O in each species, and its Gibbs energy over RT when pure.
species = {
    "H": ((1, 0, 0), -6.089),
    "H2": ((2, 0, 0), -17.164),
    "H2O": ((2, 0, 1), -34.054),
    "N": ((0, 1, 0), -5.914),
    "N2": ((0, 2, 0), -24.721),
    "NH": ((1, 1, 0), -14.986),
    "NO": ((0, 1, 1), -24.100),
    "O": ((0, 0, 1), -10.708),
    "O2": ((0, 0, 2), -26.662),
    "OH": ((1, 0, 1), -22.179),
}
feed = (2, 1, 1)

model = pyo.ConcreteModel()
model.moles = pyo.Var(list(species), domain=pyo.NonNegativeReals, initialize=0.1)
total = sum(model.moles.values())
model.energy = pyo.Objective(
    expr=sum(moles * (species[name][1] + pyo.log(moles / total)) for name, moles in model.moles.items())
)


@model.Constraint(range(3))
def balance(model, element):
    return sum(species[name][0][element] * moles for name, moles in model.moles.items()) == feed[element]


result = iq.solve(model)

for name, moles in model.moles.items():
    print(f"{name:4}{moles.value:9.5f} mol")
print(result)

# Check: at equilibrium, each species' chemical potential is the sum of those of its atoms.
atoms, pure = map(np.array, zip(*species.values(), strict=True))
amounts = np.array([model.moles[name].value for name in species])
potentials = pure + np.log(amounts / amounts.sum())
assert result.success
assert np.allclose(amounts @ atoms, feed)
assert np.allclose(atoms @ np.linalg.lstsq(atoms, potentials)[0], potentials, rtol=0, atol=1e-4)
