"""The Kalman filter for nearly constant velocity, and a mixture of them for manoeuvres.

A state x is a position (m) and then a velocity (m/s). The acceleration is white, with a spectral
density q in m^2/s^3. A measurement is the state's first n elements. Arrays have a first axis of M
models, which differ only in q.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from wsmimo.radar.arrays import Real, identity

_SWITCH = 0.03  # The chance of another model in each CPI. Tuned on benchmarks/tracking.py.


def predict(means: Real, covariances: Real, densities: Real, elapsed_s: float) -> tuple[Real, Real]:
    """x' = F x and P' = F P F^T + Q, with Q = q [[t^3 / 3, t^2 / 2], [t^2 / 2, t]] on each axis."""
    transition, noise = _model(means.shape[1] // 2, elapsed_s)
    spread = transition @ covariances @ transition.T + densities[:, None, None] * noise
    return means @ transition.T, spread


@lru_cache(maxsize=64)
def _model(dimensions: int, t: float) -> tuple[Real, Real]:
    axes = np.eye(dimensions)
    transition: Real = np.kron(np.array([[1, t], [0, 1]], float), axes)
    return transition, np.kron(np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], float), axes)


def surprise(means: Real, covariances: Real, measured: Real, noise: Real) -> tuple[Real, Real]:
    """Each model's chi-squared of the innovation, and its log-likelihood but for a constant."""
    size = len(measured)
    innovations, spreads = measured - means[:, :size], covariances[:, :size, :size] + noise
    squares = np.vecdot(innovations, np.linalg.solve(spreads, innovations[..., None])[..., 0])
    return squares, -(squares + np.linalg.slogdet(spreads)[1]) / 2


def update(means: Real, covariances: Real, measured: Real, noise: Real) -> tuple[Real, Real]:
    """With the gain K = P H^T (H P H^T + R)^-1. Joseph's form keeps P positive."""
    size = len(measured)
    gains = np.linalg.solve(covariances[:, :size, :size] + noise, covariances[:, :size]).mT
    kept = identity(means.shape[1]) - gains @ identity(means.shape[1])[:size]
    moved = means + (gains @ (measured - means[:, :size])[..., None])[..., 0]
    return moved, kept @ covariances @ kept.mT + gains @ noise @ gains.mT


@dataclass(frozen=True, eq=False)
class Mixture:
    """Interacting multiple models, after Blom and Bar-Shalom (1988)."""

    weights: Real  # (M,)
    means: Real  # (M, 2D)
    covariances: Real  # (M, 2D, 2D)

    @cached_property
    def mean(self) -> Real:
        return self.weights @ self.means

    @cached_property
    def covariance(self) -> Real:
        covariance: Real = self._merged(self.weights[None])[1][0]
        return covariance

    def predicted(self, densities: Real, elapsed_s: float) -> "Mixture":
        """Each model starts from all of them, weighted by the chance of a switch to it."""
        count = len(self.weights)
        joint = ((1 - _SWITCH) * identity(count) + _SWITCH / count) * self.weights
        weights = joint.sum(axis=1)
        means, covariances = self._merged(joint / weights[:, None])
        return Mixture(weights, *predict(means, covariances, densities, elapsed_s))

    def surprise(self, measured: Real, noise: Real) -> tuple[Real, Real]:
        """It is kept, since gating, association and the update all ask for it."""
        key = measured.tobytes() + noise.tobytes()
        if key not in self._surprises:
            self._surprises[key] = surprise(self.means, self.covariances, measured, noise)
        return self._surprises[key]

    @cached_property
    def _surprises(self) -> dict[bytes, tuple[Real, Real]]:
        return {}

    def updated(self, measured: Real, noise: Real) -> "Mixture":
        logs = self.surprise(measured, noise)[1]
        weights = self.weights * np.exp(logs - logs.max())
        return Mixture(
            weights / weights.sum(), *update(self.means, self.covariances, measured, noise)
        )

    def _merged(self, shares: Real) -> tuple[Real, Real]:
        """The mean and covariance under each row of `shares`."""
        means = shares @ self.means
        apart = self.means - means[:, None]
        spreads = self.covariances + apart[..., :, None] * apart[..., None, :]
        return means, np.einsum("nm,nmij->nij", shares, spreads)
