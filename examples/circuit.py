"""Finds the parts of a resonant circuit from a plain Python function, in ohms, henries and farads."""

import numpy as np

import iarqp_con as iq

omega = 2 * np.pi * np.geomspace(2e4, 2e6, 60)


def current(parts):
    resistance, inductance, capacitance = parts
    return 1 / np.hypot(resistance, omega * inductance - 1 / (omega * capacitance))


truth = np.array([120, 4.7e-4, 2.2e-9])
measured = current(truth) * np.random.default_rng(0).normal(1, 0.01, omega.size)

# No derivatives and no rescaling, though the parts differ by eleven orders of magnitude.
result = iq.minimize(
    lambda parts: np.sum((current(parts) - measured) ** 2), [100, 1e-3, 1e-9], bounds=(0, None)
)

print("R = {:.4g} Ω, L = {:.4g} H, C = {:.4g} F".format(*result.x))
print(f"{result.nfev} calls. {result.message}")
assert result.success and np.allclose(result.x, truth, rtol=0.02, atol=0)
