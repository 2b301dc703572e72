"""Bend a three-link arm toward a target, within its joint limits: a box, in Pyomo.

The arm starts straight and points past the target. The gradient is zero there, so only curvature shows a way.
"""

import numpy as np
import pyomo.environ as pyo

import iarqp_con as iq

lengths, target, limit = [1.0, 0.8, 0.5], (1.2, 0.0), 1.2

model = pyo.ConcreteModel()
model.joint = pyo.Var(range(3), bounds=(-limit, limit), initialize=0.0)
headings = [sum(model.joint[j] for j in range(link + 1)) for link in range(3)]
hand_x = sum(length * pyo.cos(heading) for length, heading in zip(lengths, headings, strict=True))
hand_y = sum(length * pyo.sin(heading) for length, heading in zip(lengths, headings, strict=True))
model.miss = pyo.Objective(expr=(hand_x - target[0]) ** 2 + (hand_y - target[1]) ** 2)

result = iq.solve(model)

print("joint angles:", [round(joint.value, 3) for joint in model.joint.values()])
print(f"the hand stops {pyo.value(model.miss) ** 0.5:.3f} from the target")
print(result)

# Check: no pose on a fine grid comes nearer.
poses = np.stack(np.meshgrid(*[np.linspace(-limit, limit, 61)] * 3), axis=-1)
hands = np.exp(1j * poses.cumsum(axis=-1)) @ lengths
assert result.success
assert pyo.value(model.miss) <= np.abs(hands - complex(*target)).min() ** 2 + 1e-9
