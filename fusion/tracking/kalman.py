"""The Kalman filter for nearly constant velocity, and a mixture of such filters for manoeuvres.

A state x is a position (m) and then a velocity (m/s), each of D coordinates. The acceleration is
white noise of spectral density q, in m^2/s^3. A measurement is the first n elements of the state.
Arrays have a first axis of M models, which differ only in q.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from wsmimo.radar.arrays import Real, identity

# The chance that the model is drawn anew at each prediction. A higher one follows manoeuvres
# sooner, but smooths less. Tuned on benchmarks/tracking.py.
_SWITCH_CHANCE = 0.03


def predict(means: Real, covariances: Real, densities: Real, elapsed_s: float) -> tuple[Real, Real]:
    """Predict each model's mean (M, 2D) and covariance (M, 2D, 2D) over `elapsed_s` seconds.

    x' = F x and P' = F P F^T + Q, where Q = q [[t^3 / 3, t^2 / 2], [t^2 / 2, t]] on each axis and
    `densities` (M,) are the models' q.
    """
    transition, noise = _motion_model(means.shape[1] // 2, elapsed_s)
    spread = transition @ covariances @ transition.T + densities[:, None, None] * noise
    return means @ transition.T, spread


@lru_cache(maxsize=64)
def _motion_model(dimensions: int, t: float) -> tuple[Real, Real]:
    """Return the transition matrix F and the process noise Q / q for a time step t."""
    axes = np.eye(dimensions)
    transition: Real = np.kron(np.array([[1, t], [0, 1]], float), axes)
    return transition, np.kron(np.array([[t**3 / 3, t**2 / 2], [t**2 / 2, t]], float), axes)


def score_innovation(
    means: Real, covariances: Real, measured: Real, noise: Real
) -> tuple[Real, Real]:
    """Return each model's chi-squared and log-likelihood (up to a constant) of a measurement.

    `noise` is the measurement's covariance.
    """
    size = len(measured)
    innovations, spreads = measured - means[:, :size], covariances[:, :size, :size] + noise
    squares = np.vecdot(innovations, np.linalg.solve(spreads, innovations[..., None])[..., 0])
    return squares, -(squares + np.linalg.slogdet(spreads)[1]) / 2


def update(means: Real, covariances: Real, measured: Real, noise: Real) -> tuple[Real, Real]:
    """Update each model's mean and covariance with a measurement of covariance `noise`."""
    gains = _compute_gains(covariances, noise)
    moved = means + (gains @ (measured - means[:, : len(measured)])[..., None])[..., 0]
    return moved, _apply_gains(gains, covariances, noise)


def _compute_gains(covariances: Real, noise: Real) -> Real:
    """Return each model's gain K = P H^T (H P H^T + R)^-1."""
    size = len(noise)
    return np.linalg.solve(covariances[:, :size, :size] + noise, covariances[:, :size]).mT


def _apply_gains(gains: Real, covariances: Real, noise: Real) -> Real:
    """Return (I - K H) P (I - K H)^T + K R K^T, Joseph's form, which holds for any gain."""
    kept = identity(gains.shape[1]) - gains @ identity(gains.shape[1])[: len(noise)]
    updated: Real = kept @ covariances @ kept.mT + gains @ noise @ gains.mT
    return updated


@dataclass(frozen=True, eq=False)
class Mixture:
    """The state of an interacting multiple model filter, after Blom and Bar-Shalom (1988).

    The filter treats a measurement's systematic error as noise, which smooths over its changes.
    `systematic_parts` are what that error has added to the `covariances`, so that a caller who
    accounts for it in full can avoid counting it twice. They are None if there is none, or if a
    change of the state has left them unknown.
    """

    weights: Real  # (M,)
    means: Real  # (M, 2D)
    covariances: Real  # (M, 2D, 2D)
    systematic_parts: Real | None = None  # (M, 2D, 2D)

    @cached_property
    def mean(self) -> Real:
        """The weighted mean of the motion models' states."""
        return self.weights @ self.means

    @cached_property
    def covariance(self) -> Real:
        """The covariance of the merged motion models, including the spread of their means."""
        covariance: Real = self._merge(self.weights[None])[1][0]
        return covariance

    @property
    def random_covariance(self) -> Real:
        """The `covariance` that noise and manoeuvres cause, without the systematic parts."""
        if self.systematic_parts is None:
            return self.covariance
        return self.covariance - np.tensordot(self.weights, self.systematic_parts, 1)

    def predict(self, densities: Real, elapsed_s: float) -> "Mixture":
        """Mix the models by their chances of switching, and predict each over `elapsed_s`."""
        count = len(self.weights)
        joint = ((1 - _SWITCH_CHANCE) * identity(count) + _SWITCH_CHANCE / count) * self.weights
        weights = joint.sum(axis=1)
        shares, parts = joint / weights[:, None], self.systematic_parts
        means, covariances = self._merge(shares)
        if parts is not None:
            parts = predict(means, np.tensordot(shares, parts, 1), 0 * densities, elapsed_s)[1]
        return Mixture(weights, *predict(means, covariances, densities, elapsed_s), parts)

    def score_innovation(self, measured: Real, noise: Real) -> tuple[Real, Real]:
        """Return each model's chi-squared and log-likelihood of a measurement.

        The result is cached, since gating, association and the update all need it.
        """
        key = measured.tobytes() + noise.tobytes()
        if key not in self._scores:
            self._scores[key] = score_innovation(self.means, self.covariances, measured, noise)
        return self._scores[key]

    @cached_property
    def _scores(self) -> dict[bytes, tuple[Real, Real]]:
        """The cache of `score_innovation`, which starts empty."""
        return {}

    def update(self, measured: Real, noise: Real, systematic: Real | None = None) -> "Mixture":
        """Update each model with a measurement, and reweight the models by its likelihood.

        `systematic` is the part of the covariance `noise` that recurs in every measurement.
        """
        logs = self.score_innovation(measured, noise)[1]
        weights = self.weights * np.exp(logs - logs.max())
        means, covariances = update(self.means, self.covariances, measured, noise)
        parts = None
        if systematic is not None:
            gains = _compute_gains(self.covariances, noise)
            before = 0 * covariances if self.systematic_parts is None else self.systematic_parts
            parts = _apply_gains(gains, before, systematic)
        return Mixture(weights / weights.sum(), means, covariances, parts)

    def reweight(self, points: Real, likelihoods: Real) -> "Mixture":
        """Update each model with the `likelihoods` (M, n) of `points` (M, n, 2D) drawn from it.

        Where few points carry the weight, their spread is too small. Each then stands for its
        share of the prior covariance.
        """
        totals = likelihoods.sum(axis=1)
        shares = likelihoods / totals[:, None]
        means = (shares[:, None] @ points)[:, 0]
        apart = points - means[:, None]
        sparseness = np.maximum(np.vecdot(shares, shares) - 1 / shares.shape[1], 0)
        covariances = apart.mT * shares[:, None] @ apart
        covariances += sparseness[:, None, None] * self.covariances
        weights = self.weights * totals / totals.max()
        return Mixture(weights / weights.sum(), means, covariances)

    def stop(self, sigma_mps: float) -> "Mixture":
        """Keep the position, and reset the velocity to zero with this standard deviation."""
        count, size = self.means.shape
        is_position = np.arange(size) < size // 2
        covariance = self.covariance * np.outer(is_position, is_position)
        covariance += np.diag(~is_position * sigma_mps**2)
        models = np.tile(self.mean * is_position, (count, 1)), np.tile(covariance, (count, 1, 1))
        return Mixture(np.full(count, 1 / count), *models)

    def widen(self, covariance: Real) -> "Mixture":
        """Add a covariance (2D, 2D) to that of every model."""
        return Mixture(self.weights, self.means, self.covariances + covariance)

    def _merge(self, shares: Real) -> tuple[Real, Real]:
        """Merge the models into one mean and covariance for each row of weights in `shares`."""
        means = shares @ self.means
        apart = self.means - means[:, None]
        spreads = self.covariances + apart[..., :, None] * apart[..., None, :]
        return means, np.einsum("nm,nmij->nij", shares, spreads)
