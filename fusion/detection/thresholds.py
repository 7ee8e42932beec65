"""How much evidence noise alone can give.

Under noise each pair's statistic is gamma distributed whatever its noise level, so their sum is
too. The search takes the highest of a smooth field of such sums, and Rice's formula counts the
independent looks that this amounts to.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, ndtri

from wsmimo.radar.analysis.conditions import area_grid
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System


@lru_cache(maxsize=4)
def _sizes(system: System) -> tuple[Real, Real]:
    """Each axis of the area, and of the speeds, in units of the field's correlation length."""
    gradients = system.geometry.range_gradient(area_grid(system, 3))
    slope = np.sqrt(np.mean(gradients**2, axis=(0, 1)))
    spectrum = np.abs(np.fft.fft(system.codes, 4 * system.codes.shape[1] + 60)) ** 2
    radians = 2 * np.pi * np.fft.fftfreq(spectrum.shape[1])
    bandwidth = np.sqrt((spectrum * radians**2).sum() / spectrum.sum())
    duration = 2 * np.pi * system.pulses / np.sqrt(12) * np.abs(system.cycles_per_mps).max()
    extent = (system.high_m - system.low_m) / system.cell_m
    return slope * bandwidth * extent, slope * duration * 2 * system.max_speed_mps


@lru_cache(maxsize=64)
def threshold(system: System, shape: float, false_alarm_rate: float, velocity: bool) -> float:
    """The sum that noise of that gamma `shape` passes, somewhere in the search, so rarely."""
    sizes = np.concatenate(_sizes(system)[: 1 + velocity])
    level = shape
    for _ in range(3):
        looks = np.prod(1 + sizes * np.sqrt(level / np.pi))
        level = float(gammainccinv(shape, false_alarm_rate / looks))
    return level


def widely_seen(evidence: Real, dimensions: int) -> bool:
    """Whether evidence remains without the strongest quarter of the pairs.

    Any hypothesis can meet a few pairs' peaks, so a ghost is strong in a few and noise in the rest.
    """
    count = len(evidence)
    kept = count - max(count // 4, dimensions)
    if kept <= dimensions:
        return True
    # The smallest of n unit exponentials sum to independent exponentials with these weights.
    weights = (kept - np.arange(kept)) / (count - np.arange(kept))
    level = weights.sum() + ndtri(1 - 1e-4) * np.linalg.norm(weights)
    return bool(np.sort(evidence)[:kept].sum() > level)
