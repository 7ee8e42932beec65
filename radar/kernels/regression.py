"""Generalised least squares under many models of the errors at once."""

import math

import numpy as np

from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.kernels.compiling import kernel


@kernel
def random_effects(
    jacobian: Real, residuals: Real, groups: Index, weights: Real, shared: Real, prior: Real
) -> tuple[Real, Real, Real]:
    """For each of G models of r = H x + noise: the posterior's mean and precision, and -2 log L.

    H is (P, n) and r is (G, P). The noise has the covariance diag(1 / weights), plus `shared` (G,)
    between all measurements of one group, whose members lie together. Woodbury's identity inverts
    each group's block. x has the `prior` precision (G, n, n) about zero.
    """
    size = jacobian.shape[1]
    means, precisions = np.zeros((len(weights), size)), np.empty_like(prior)
    deviances = np.zeros(len(weights))
    normal, row, sums = np.empty((size + 1, size + 1)), np.empty(size + 1), np.zeros(size + 1)
    for model in range(len(weights)):
        normal[:] = 0
        total = 0.0
        for pair in range(len(groups)):
            weight = weights[model, pair]
            for i in range(size):
                row[i] = jacobian[pair, i]
            row[size] = residuals[model, pair]
            total += weight
            deviances[model] -= math.log(weight) if weight > 0 else 0
            for i in range(size + 1):
                sums[i] += weight * row[i]
                for j in range(i + 1):
                    normal[i, j] += weight * row[i] * row[j]
            if pair + 1 == len(groups) or groups[pair + 1] != groups[pair]:
                inflation = 1 + shared[model] * total
                deviances[model] += math.log(inflation)
                for i in range(size + 1):
                    for j in range(i + 1):
                        normal[i, j] -= sums[i] * sums[j] * shared[model] / inflation
                sums[:], total = 0, 0.0
        for i in range(size):
            for j in range(i + 1):
                normal[i, j] += prior[model, i, j]
                precisions[model, i, j] = precisions[model, j, i] = normal[i, j]
        # Gaussian elimination: the pivots give the determinant, and the last is the chi-squared.
        for k in range(size):
            normal[k, k] = max(normal[k, k], 1e-13 * precisions[model, k, k], 1e-300)
            deviances[model] += math.log(normal[k, k])
            for i in range(k + 1, size + 1):
                for j in range(k + 1, i + 1):
                    normal[i, j] -= normal[i, k] * normal[j, k] / normal[k, k]
        deviances[model] += normal[size, size]
        for k in range(size - 1, -1, -1):
            known = normal[size, k]
            for i in range(k + 1, size):
                known -= normal[i, k] * means[model, i]
            means[model, k] = known / normal[k, k]
    return means, precisions, deviances
