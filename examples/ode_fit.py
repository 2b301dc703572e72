"""Fit a predator-prey model to noisy counts, integrating only as accurately as each step needs.

The four rates lie in a box. What is known of the populations at equilibrium is linear in them.
"""

import numpy as np
from scipy.integrate import solve_ivp
from scipy.optimize import LinearConstraint

import iarqp_con as iq

TIMES = np.linspace(0, 10, 21)
FIRST = [1.0, 0.5]
calls = 0


def growth(t, state, rates):
    """Prey and predators; and after them, if present, their derivatives with respect to the rates."""
    global calls
    calls += 1
    (prey, predators), (birth, predation, death, conversion) = state[:2], rates
    change = [prey * (birth - predation * predators), predators * (conversion * prey - death)]
    if len(state) == 2:
        return change
    by_state = [
        [birth - predation * predators, -predation * prey],
        [conversion * predators, conversion * prey - death],
    ]
    by_rates = [[prey, -prey * predators, 0, 0], [0, 0, -predators, prey * predators]]
    return np.append(change, by_state @ state[2:].reshape(2, 4) + by_rates)


def simulate(rates, accuracy, first=FIRST):
    tolerance = np.clip(accuracy / 30, 1e-13, 1e-4)  # on this model, errors stay under 30 times the tolerance
    return solve_ivp(growth, (0, 10), first, t_eval=TIMES, args=(rates,), rtol=tolerance, atol=tolerance).y


truth = np.array([1.1, 0.9, 1.0, 0.7])
counts = simulate(truth, 1e-9) + 0.05 * np.random.default_rng(0).standard_normal((2, len(TIMES)))


def misfit(rates, accuracy):
    return np.mean((simulate(rates, accuracy) - counts) ** 2)


def gradient(rates, accuracy):
    states = simulate(rates, accuracy, FIRST + [0.0] * 8)
    return 2 * np.einsum("it,ijt->j", states[:2] - counts, states[2:].reshape(2, 4, -1)) / counts.size


def fit(objective):
    global calls
    calls = 0
    # At equilibrium: at most 1.4 prey (death / conversion), and at least 1 predator (birth / predation).
    equilibrium = LinearConstraint([[0, 0, 1, -1.4], [-1, 1, 0, 0]], ub=0)
    return iq.minimize(
        objective, [0.8, 0.8, 0.8, 0.8], bounds=[(0.3, 2)] * 4, constraints=equilibrium, tol=1e-6
    )


# An integrator has no bad draws, so the probability is 1.
result = fit(iq.Inexact(misfit, gradient, probability=1))
adaptive = calls
print(result)
print("rates:", result.x.round(3), " true:", truth)

# For comparison, ask each callback throughout for the accuracy that the last steps needed.
for_values = min(step.value_accuracy for step in result.history if step.accepted)
for_gradients = min(step.derivative_accuracy[0] for step in result.history)
fixed = fit(iq.Function(lambda x: misfit(x, for_values), lambda x: gradient(x, for_gradients)))
print(f"Right-hand-side calls: {adaptive:,}, against {calls:,} at fixed accuracies.")
print(f"Saving: {1 - adaptive / calls:.0%}. The two misfits differ by {abs(result.fun - fixed.fun):.0e}.")
assert result.success
assert adaptive < calls
assert abs(result.fun - fixed.fun) < 1e-8
