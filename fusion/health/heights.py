"""A height that is taken as known: whether it is wrong, and what a slight climb would do."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.health.regression import Measured
from wsmimo.fusion.refinement.fit import Fit, echoes_of, solve_scaled
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System

_SIGNIFICANT = 30  # In chi-squared. Derived: noise passes it once in twenty million.
_CLIMB_MPS = 1.0  # The RMS rate of climb that flight at one altitude is taken to have.


def height_explains(system: System, fit: Fit, measurements: list[Measured]) -> bool:
    """Whether freeing the targets' heights takes all pairs' offsets from far off to about noise."""
    if system.height_m is None:
        return False
    by_target = _by_height(system, fit).reshape(len(system.pairs), 2, -1).transpose(2, 1, 0)
    fixed, free, spare = 0.0, 0.0, 0
    for measured, by_height in zip(measurements, by_target, strict=True):
        weights = measured.variances.ravel() ** -0.5
        offsets = measured.offsets.ravel() * weights
        slopes = np.dstack([measured.jacobian, by_height]).reshape(len(weights), -1)
        slopes = slopes * weights[:, None]
        fixed += _unexplained(offsets, slopes[:, :-1])
        free += _unexplained(offsets, slopes)
        spare += int(np.count_nonzero(weights)) - slopes.shape[1]
    significant = fixed - free > _SIGNIFICANT + 2 * (len(measurements) - 1)
    return spare >= 3 and significant and free < max(3 * spare, fixed / 100)


def _unexplained(offsets: Real, slopes: Real) -> float:
    return float(np.sum((offsets - slopes @ np.linalg.lstsq(slopes, offsets)[0]) ** 2))


def with_climbs(system: System, fit: Fit) -> Fit:
    """At a known altitude, with covariances that cover the Dopplers of a slight climb."""
    if not system.geometry.curvatures.any() or not fit.targets:
        return fit
    count, size = len(fit.targets), 2 * system.dimensions
    range_rates = _by_height(system, fit)[:, :count] * system.cell_m * _CLIMB_MPS
    dopplers = (range_rates * system.cycles_per_mps[:, None])[:, :, None] * np.eye(count)
    weighted = fit.pairs.information[..., count:] @ dopplers / fit.pairs.noise[:, None, None]
    shifts = solve_scaled(fit.information, (echoes_of(system, fit)[1].mT @ weighted).sum(axis=0))
    own = (shifts[k * size : (k + 1) * size, k] for k in range(count))
    widened = (one + np.outer(move, move) for one, move in zip(fit.covariances(), own, strict=True))
    return replace(fit, widened=tuple(widened))


def _by_height(system: System, fit: Fit) -> Real:
    """The change in each delay and Doppler for a metre of height, (P, 2K).

    The step is finite, since targets in the plane of the sites have no slope.
    """
    step_m = system.cell_m / 10
    higher = replace(system.geometry, offsets_m=system.geometry.offsets_m - step_m)
    return (
        echoes_of(replace(system, geometry=higher), fit)[0] - echoes_of(system, fit)[0]
    ) / step_m
