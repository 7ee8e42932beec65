"""The update of a track from the likelihood inside its gate, in a CPI that did not detect it.

This is a Bernoulli filter for track-before-detect, after Ristic, Vo, Vo and Farina (2013). A track
has a probability that its target is present, beside the density of its state. A Swerling 1 echo of
mean energy s, in a cell of power z, has the log-likelihood ratio

    z s / (1 + s) - log(1 + s)

and the P pairs' ratios multiply. Each motion model's Gaussian is sampled at fixed points, which are
weighted by that ratio, and then replaced by the Gaussian of the same mean and covariance.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from scipy.special import expit, logit

from wsmimo.fusion.tracking.evidence import Evidence, locate_echoes, read_cells
from wsmimo.fusion.tracking.floors import WindowFloors
from wsmimo.fusion.tracking.kalman import Mixture
from wsmimo.fusion.tracking.states import TrackState
from wsmimo.radar.arrays import Flags, Real

RIVAL_LOG_RATIO = 10.0  # A rival state is dropped once the best one is this many nats likelier.
# The chance that a target vanishes or returns between two CPIs. A higher one ends a track sooner
# after its target has gone, but also in a fade.
_SWITCH_CHANCE = 1e-3
_POINTS = 128  # More points follow a narrow likelihood better, but take longer.
_PATCH_REACH = 6  # The map rows and bins on each side of a predicted echo that make up its gate.
_FINE_STEPS = 8  # The interpolated values in one row or bin. Fewer bias the track towards the grid.
_LANCZOS_LOBES = 3
# The least energy that an echo is taken to have, as a share of that at the window's threshold. With
# less, a track that has lost its target would take longer to end.
_LEAST_SNR_SHARE = 0.5
_SNR_WINDOWS = 2  # Echo energies are averaged over so many windows. More are steadier, but slower.


@dataclass(frozen=True, eq=False)
class _Posterior:
    """One hypothesis of a track after the update, with what its gate held."""

    mixture: Mixture
    log_ratio: float  # Of the CPI's data with the target present, over those without it.
    excess: Real  # (P,): at the predicted echoes
    known: Flags  # (P,): whether the cell of the predicted echo holds evidence


@dataclass(frozen=True, eq=False)
class GateUpdate:
    """The update of tracks with one CPI's evidence."""

    evidence: Evidence
    floors: WindowFloors
    threshold_snr: float  # The echo energy that a track starts with.
    window_cpis: int

    def __call__(self, track: TrackState) -> tuple[TrackState, bool]:
        """Return the updated track, and whether the evidence shows that its target is present."""
        system = self.evidence.system
        snrs = track.echo_snrs
        if snrs is None:
            snrs = np.full(len(system.pairs), self.threshold_snr)
        before = 1.0 if track.presence is None else track.presence
        prior = before + _SWITCH_CHANCE * (1 - 2 * before)
        assumed = np.maximum(snrs, _LEAST_SNR_SHARE * self.threshold_snr)
        results = [self._condition(each.mixture, assumed, prior) for each in track.hypotheses]
        logs = np.array([each.log_weight for each in track.hypotheses])
        logs += [result.log_ratio for result in results]
        hypotheses = tuple(
            replace(track.hypotheses[n], mixture=results[n].mixture, log_weight=float(weight))
            for n in np.argsort(-logs)
            if (weight := logs[n] - logs.max()) > -RIVAL_LOG_RATIO
        )
        best = results[logs.argmax()]
        presence = float(expit(logit(prior) + best.log_ratio))
        gain = prior / (_SNR_WINDOWS * self.window_cpis)
        snrs = snrs + gain * best.known * (best.excess - snrs)
        is_seen = best.known.sum() >= min(system.dimensions, len(system.pairs))
        updated = replace(track, hypotheses=hypotheses, presence=presence, echo_snrs=snrs)
        return updated, bool(is_seen and presence > 0.5)

    def _condition(self, mixture: Mixture, snrs: Real, presence: float) -> _Posterior:
        """Update a predicted state, whose target is present with the probability `presence`."""
        cells, slopes = (
            part[0] for part in locate_echoes(self.evidence.system, mixture.mean[None])
        )
        cells[:, 0] += self.evidence.row_offsets
        centres = np.rint(cells)
        patches, known = self._interpolate_patches(centres)
        size, side = len(mixture.mean), patches.shape[1]
        factors = np.linalg.cholesky(mixture.covariances)
        points = mixture.means[:, None] + draw_standard_points(size) @ factors.mT
        # The first state is the mean, and the others are the points of each motion model.
        apart = np.vstack([np.zeros(size), points.reshape(-1, size) - mixture.mean])
        moves = (slopes.reshape(-1, size) * _FINE_STEPS @ apart.T).reshape(len(cells), 2, -1)
        moves += ((cells - centres) * _FINE_STEPS + side / 2)[..., None]
        rows, bins = np.clip(moves, 0, side - 1, out=moves).astype(np.intp).swapaxes(0, 1)
        excess = patches.take((np.arange(len(cells))[:, None] * side + bins) * side + rows)

        weights = known * snrs / (1 + snrs)
        offset = self.evidence.variances @ (weights - known * np.log1p(snrs))
        logs = (weights @ excess[:, 1:] + offset).reshape(points.shape[:2])
        highest = max(logs.max(), 0.0)
        ratios = np.exp(logs - highest)
        log_ratio = highest + np.log(mixture.weights @ ratios.mean(axis=1) + 1e-300)
        likelihoods = presence * ratios + (1 - presence) * np.exp(-highest) + 1e-300
        return _Posterior(mixture.reweight(points, likelihoods), log_ratio, excess[:, 0], known)

    def _interpolate_patches(self, centres: Real) -> tuple[Real, Flags]:
        """Return the excess over the floors around whole cells (P, 2), on a finer grid.

        The patches are (P, bins, rows). The flags mark the pairs whose central cell is not blank.
        """
        system, around = self.evidence.system, np.arange(-_PATCH_REACH, _PATCH_REACH + 1)
        rows, bins = centres.astype(np.intp).T[..., None, None]
        pairs = np.arange(len(centres))[:, None, None]
        cells = rows + around, bins + around[:, None]
        excess = read_cells(system, self.evidence.excess, pairs, *cells)
        is_known = excess != 0
        excess = is_known * ((1 + excess) / self.floors.look_up(system, rows, bins) - 1)
        kernel = _build_interpolator()
        return kernel @ np.float32(excess) @ kernel.T, is_known[:, _PATCH_REACH, _PATCH_REACH]


@lru_cache(maxsize=1)
def _build_interpolator() -> Real:
    """Return the Lanczos weights of a patch's cells at each fine step. Its edges get none."""
    fine = np.arange(-_PATCH_REACH * _FINE_STEPS, _PATCH_REACH * _FINE_STEPS + 1) / _FINE_STEPS
    apart = fine[:, None] - np.arange(-_PATCH_REACH, _PATCH_REACH + 1)
    weights = np.sinc(apart) * np.sinc(apart / _LANCZOS_LOBES) * (np.abs(apart) < _LANCZOS_LOBES)
    weights /= weights.sum(axis=1, keepdims=True)
    weights[[0, -1]] = 0
    return weights.astype(np.float32)


@lru_cache(maxsize=4)
def draw_standard_points(size: int) -> Real:
    """Return fixed normal points (n, size) whose mean is exactly 0 and covariance exactly 1."""
    half = np.random.default_rng(0).standard_normal((_POINTS // 2, size))
    half = half @ np.linalg.inv(np.linalg.cholesky(half.T @ half / len(half))).T
    return np.vstack([half, -half])
