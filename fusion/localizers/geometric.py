"""The paper's geometric baseline: a delay from each pair, then two-stage weighted least squares."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.estimation.fit import prior_spreads, solve_scaled
from wsmimo.fusion.localizers.two_step import add_velocities
from wsmimo.radar.arrays import Real, identity
from wsmimo.radar.fitting.likelihood import fit_incoherent, refine_per_pair
from wsmimo.radar.model.geometry import Geometry
from wsmimo.radar.model.system import System
from wsmimo.radar.screening.alignment import predict_alignment_bias

# The grid is within a quarter of a sample of the peak, and each step doubles the correct digits.
_NEWTON_STEPS = 4
_SINGULAR = 1e-9  # The relative singular value below which an unknown is not determined.


class _UndeterminedError(Exception):
    """The pairs are too few or too alike to determine a position."""


def estimate(found: Residual) -> list[Estimate]:
    """Locate one target from the pairs' ranges alone, or return no estimate if they cannot.

    Detection only establishes that there is a target. Its velocity is then fitted at the position.
    """
    geometry, measured = found.system.geometry, measure_ranges(found.unfitted)
    try:
        position, covariance = intersect(geometry, *measured)
        if geometry.curvatures.any():  # Solve again, in the level plane through that position.
            offsets = geometry.offsets_m + geometry.drop_m(position)
            level = replace(geometry, offsets_m=offsets, curvatures=0 * geometry.curvatures)
            position, covariance = intersect(level, *measured)
    except _UndeterminedError:
        return []
    position, covariance = _confine_to_area(found.system, position, covariance)
    if not found.system.survey.is_exact:
        covariance = covariance + found.fit.covariances()[0][: len(position), : len(position)]
    return add_velocities(found, [Estimate(position, None, covariance)])


def _confine_to_area(system: System, position: Real, covariance: Real) -> tuple[Real, Real]:
    """Combine a solution with the area's prior, if its error exceeds the area's size.

    Nearly level sites give such an error in height, and may still fix the other coordinates.
    """
    if np.trace(covariance) <= np.sum((system.high_m - system.low_m) ** 2):
        return position, covariance
    size, middle = len(position), (system.low_m + system.high_m) / 2
    information = solve_scaled(covariance.copy(), identity(size))
    confined = np.linalg.inv(information + np.diag(prior_spreads(system)[:size] ** -2.0))
    return middle + confined @ information @ (position - middle), confined


def measure_ranges(data: Residual) -> tuple[Real, Real]:
    """Return the bistatic range (m) of each pair's strongest echo, and its inverse variance.

    The inverse variance is 0 for a pair without data.
    """
    system, detector, matched = data.system, data.detector, data.detector.matched
    rows = data.floors.power[..., 0].argmax(axis=1)
    delays = (matched.first + rows / matched.bank.per_sample)[:, None]
    if rounding := system.signature.rounding_variance:
        delays, weights = delays + 0.5, detector.used / rounding
    else:
        places = np.hstack([delays, 0 * delays])
        places, pairs = refine_per_pair(
            system, detector.observations, fit_incoherent, places, _NEWTON_STEPS
        )
        delays, weights = places[:, :1], np.maximum(pairs.information[:, 0, 0], 1e-30) / pairs.noise
    if system.is_aligned:
        weights = weights / (1 + weights * predict_alignment_bias(system, delays)[:, 0] ** 2)
    delays = delays[:, 0] - detector.clocks.pair_offsets(system)
    return system.window_start_m + delays * system.cell_m, weights / system.cell_m**2


def intersect(geometry: Geometry, ranges_m: Real, weights: Real) -> tuple[Real, Real]:
    """Solve the pairs' bistatic ranges R for a position p, and return it with its covariance.

    With each transmitter's distance r as a further unknown, every pair gives a linear equation
    (rx - tx) . p - R r = (|rx|^2 - |tx|^2 - R^2) / 2. Its error is that of R times R - r, so an
    unweighted solution comes first, and gives the weights for a second.
    """
    reporting = weights > 0
    tx, rx, ranges_m = geometry.tx_site[reporting], geometry.rx_site[reporting], ranges_m[reporting]
    size = geometry.sites_m.shape[1]
    squares = (geometry.sites_m**2).sum(axis=1) + geometry.offsets_m**2
    by_transmitter = tx[:, None] == np.unique(tx)
    matrix = np.hstack(
        [geometry.sites_m[rx] - geometry.sites_m[tx], -ranges_m[:, None] * by_transmitter]
    )
    right = (squares[rx] - squares[tx] - ranges_m**2) / 2
    first, _, rank, _ = np.linalg.lstsq(matrix, right, rcond=_SINGULAR)
    if rank < matrix.shape[1]:
        raise _UndeterminedError
    root = np.sqrt(weights[reporting]) / geometry.legs(first[:size])[1][rx]
    inverse = np.linalg.pinv(matrix * root[:, None])
    return (inverse @ (right * root))[:size], (inverse @ inverse.T)[:size, :size]
