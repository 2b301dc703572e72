"""Tell odd from even in scikit-learn's handwritten digits, with a nonconvex loss that forgives wrong labels.

The loss is a mean over the images: a FiniteSum. With more of them, the solver would start on samples.
"""

import cvxpy as cp
import numpy as np
from scipy.special import expit
from sklearn.datasets import load_digits
from sklearn.model_selection import train_test_split

import iarqp_con as iq

pixels, digits = load_digits(return_X_y=True)
features = np.column_stack([(pixels - pixels.mean(axis=0)) / 16, np.ones(len(pixels))])
train, test, labels, test_labels = train_test_split(features, digits % 2, test_size=0.2, random_state=0)
rows_read = {"values": 0, "gradients": 0, "Hessians": 0}


def read(kind, weights, indices):
    rows_read[kind] += len(indices)
    chance = expit(train[indices] @ weights)
    return train[indices], chance, chance - labels[indices], chance * (1 - chance)


def loss(weights, indices):
    _, _, error, _ = read("values", weights, indices)
    return np.mean(error**2)


def gradient(weights, indices):
    rows, _, error, slope = read("gradients", weights, indices)
    return 2 * (error * slope) @ rows / len(rows)


def hessian(weights, indices):
    rows, chance, error, slope = read("Hessians", weights, indices)
    return 2 * (rows.T * slope * (slope + error * (1 - 2 * chance))) @ rows / len(rows)


weights = cp.Variable(train.shape[1])
objective = iq.FiniteSum(len(train), loss, gradient, hessian)
result = iq.solve([cp.norm(weights) <= 8], objective=objective, variables=weights, tol=1e-3, q=1, seed=0)

print(result)
right = np.mean((test @ weights.value > 0) == test_labels)
print(f"Right on {right:.1%} of {len(test)} unseen images.")
passes = ", ".join(f"{rows / len(train):.1f} for {kind}" for kind, rows in rows_read.items())
print(f"Passes over the data in {result.nit} iterations: {passes}.")
assert result.success
assert right > 0.88
