"""Thresholds: how high noise alone can take a test statistic.

Under noise each pair's statistic is gamma distributed whatever its noise level, so their sum is
too. The search takes the highest of a smooth field of such sums, and Rice's formula counts the
independent looks that this amounts to.
"""

from functools import lru_cache

import numpy as np
from scipy.special import gammainccinv, ndtri

from wsmimo.radar.analysis.conditions import area_grid
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.model.system import System, table_of

NEAR_CELLS = 2  # Derived: a target's main lobe and first sidelobe.
_GHOST_CHANCE = 1e-4  # That noise in the other pairs lets a ghost pass, were their sum normal.
# In noise variances. Derived: the highest noise peaks of a map are 5 to 12.
_A_PEAK = 3
_STRONG_PEAK = 24
_WEAK_LEFT_OUT = 0.1  # Derived: noise puts a peak at a given place in about one pair of a hundred.


@table_of
def _sizes(system: System) -> tuple[Real, Real]:
    """Each axis of the area, and of the speeds, in units of the field's correlation length."""
    gradients = system.geometry.range_gradient(area_grid(system, 3))
    slope = np.sqrt(np.mean(gradients**2, axis=(0, 1)))
    duration = 2 * np.pi * system.pulses / np.sqrt(12) * np.abs(system.cycles_per_mps).max()
    extent = (system.high_m - system.low_m) / system.cell_m
    return (
        slope * system.signature.rms_bandwidth * extent,
        slope * duration * 2 * system.max_speed_mps,
    )


@table_of
def threshold(
    system: System, shape: float, false_alarm_rate: float, coherent: bool, near: bool = False
) -> float:
    """The level t that noise passes, anywhere in the search, with probability `false_alarm_rate`.

        looks(t) * P(Gamma(shape) > t) = false_alarm_rate
        looks(t) = product over the axes of (1 + size * sqrt(t / pi))

    The axes are those of position, and of velocity if `coherent`. The looks change slowly with t,
    so three rounds of substitution solve it. The few looks `near` a known target are a search of
    their own, with a lower threshold.
    """
    of_position, of_velocity = _sizes(system)
    sizes = np.concatenate([of_position, of_velocity]) if coherent else of_position
    if near:
        # A resolution cell is pi / sqrt(3) correlation lengths.
        sizes = np.minimum(sizes, 2 * NEAR_CELLS * np.pi / np.sqrt(3))
    level = shape
    for _ in range(3):
        looks = np.prod(1 + sizes * np.sqrt(level / np.pi))
        level = float(gammainccinv(shape, false_alarm_rate / looks))
    return level


def widely_seen(terms: Real, dimensions: int, left_out: float) -> Flags:
    """Whether the pairs' `terms` (..., P) still exceed noise without that share of the highest.

    A ghost arises where the ellipses of different echoes cross, so only a few pairs support it.
    """
    count = terms.shape[-1]
    kept = count - max(int(count * left_out), dimensions)
    if kept <= dimensions:
        return np.ones(terms.shape[:-1], bool)
    seen: Flags = np.sort(terms)[..., :kept].sum(axis=-1) > _level_of_least(kept, count)
    return seen


@lru_cache(maxsize=256)
def _level_of_least(kept: int, count: int) -> float:
    """The smallest of n unit exponentials sum to independent exponentials with these weights."""
    weights = (kept - np.arange(kept)) / (count - np.arange(kept))
    return float(weights.sum() + ndtri(1 - _GHOST_CHANCE) * np.linalg.norm(weights))


def weaker_half(energies: Real) -> float:
    """The share of the pairs' energy that the weaker half of them holds."""
    return float(np.sort(energies)[: len(energies) // 2].sum() / max(energies.sum(), 1e-300))


def widely_peaked(terms: Real, dimensions: int, left_out: float) -> Flags:
    """`widely_seen` for peaks, where a pair has a peak at the target or else says nothing.

    Two peaks must remain. Only strong echoes make ghosts, so fewer weak ones are left out.
    """
    count = terms.shape[-1]
    strong = np.minimum((terms > _STRONG_PEAK).sum(axis=-1), int(count * left_out))
    dropped = np.maximum(strong, max(int(count * _WEAK_LEFT_OUT), dimensions))
    seen: Flags = (count - dropped <= dimensions) | ((terms > _A_PEAK).sum(axis=-1) >= dropped + 2)
    return seen
