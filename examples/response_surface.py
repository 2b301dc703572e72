"""The best settings of a process, within the region that its experiments covered: a ball, in Pyomo.

The fitted yield is a saddle-shaped quadratic in three coded factors.
"""

import numpy as np
import pyomo.environ as pyo

import iarqp_con as iq

radius = 1.68


def fitted_yield(heat, time, catalyst):
    linear = 80 + 1.0 * heat + 2.1 * time + 0.6 * catalyst
    return linear - 1.8 * heat**2 + 1.4 * time**2 - 0.9 * catalyst**2 + 2.2 * heat * time - time * catalyst


model = pyo.ConcreteModel()
model.factor = pyo.Var(["heat", "time", "catalyst"], initialize=0.0)
model.covered = pyo.Constraint(expr=sum(factor**2 for factor in model.factor.values()) <= radius**2)
model.output = pyo.Objective(expr=fitted_yield(*model.factor.values()), sense=pyo.maximize)

result = iq.solve(model)

print({name: round(factor.value, 3) for name, factor in model.factor.items()})
print(result)

# Check: a saddle-shaped quadratic peaks on the sphere, and no sample of the sphere does better.
samples = np.random.default_rng(0).standard_normal((3, 100_000))
sampled = fitted_yield(*(radius * samples / np.linalg.norm(samples, axis=0))).max()
assert result.success
assert sampled <= pyo.value(model.output) <= sampled + 0.01
