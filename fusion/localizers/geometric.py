"""The paper's geometric baseline: each pair's own delay, then two-stage weighted least squares."""

import numpy as np

from wsmimo.fusion.detection.detector import PositionDetector
from wsmimo.fusion.refinement.likelihood import match_incoherent
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.geometry import Geometry

_NEWTON_STEPS = 4
_SINGULAR = 1e-9


def measure_ranges(detector: PositionDetector) -> tuple[Real, Real]:
    """Each pair's strongest bistatic range, and 1 / its variance (0 if it was not heard)."""
    system, filter_ = detector.system, detector.filter
    rows = detector.profiles(detector.empty).argmax(axis=1)
    delays = (filter_.first + rows / filter_.bank.per_sample)[:, None]
    if system.whole_cells:
        delays, weights = delays + 0.5, 12.0 * (detector.empty.match.spare > 0)
    else:
        for _ in range(_NEWTON_STEPS):
            match = match_incoherent(system, detector.evidence, delays, 0 * delays)
            information = np.maximum(match.information[:, 0, :1], 1e-30)
            delays = delays + np.clip(match.gradient[:, :1] / information, -0.25, 0.25)
        weights = information[:, 0] / match.noise
    delays = delays[:, 0] - detector.empty.clocks.of_pairs(system)
    return system.window_start_m + delays * system.cell_m, weights / system.cell_m**2


def intersect(geometry: Geometry, ranges_m: Real, weights: Real) -> tuple[Real, Real] | None:
    """The position and its covariance, or None where the equations do not determine it.

    With each transmitter's distance r as a further unknown, every pair gives a linear equation
    (rx - tx) . p - R r = (|rx|^2 - |tx|^2 - R^2) / 2, whose error is that of R times R - r.
    """
    heard = weights > 0
    tx, rx, ranges_m = geometry.tx_site[heard], geometry.rx_site[heard], ranges_m[heard]
    size = geometry.sites_m.shape[1]
    squares = (geometry.sites_m**2).sum(axis=1) + geometry.offsets_m**2
    own = tx[:, None] == np.unique(tx)
    matrix = np.hstack([geometry.sites_m[rx] - geometry.sites_m[tx], -ranges_m[:, None] * own])
    right = (squares[rx] - squares[tx] - ranges_m**2) / 2
    first, _, rank, _ = np.linalg.lstsq(matrix, right, rcond=_SINGULAR)
    if rank < matrix.shape[1]:
        return None
    root = np.sqrt(weights[heard]) / geometry.legs(first[:size])[1][rx]
    inverse = np.linalg.pinv(matrix * root[:, None])
    return (inverse @ (right * root))[:size], (inverse @ inverse.T)[:size, :size]
