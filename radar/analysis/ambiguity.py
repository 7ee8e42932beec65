"""The ambiguity function over position."""

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.matrices.mask import FullMask, Mask
from wsmimo.radar.model.echoes import fast_time, slow_time
from wsmimo.radar.model.system import System

_CHUNK_SAMPLES = 2**20


def ambiguity(
    system: System, position: Real, velocity: Real, grid: Real, mask: Mask | None = None
) -> Real:
    """How alike the echoes from `position` and from each of `grid` (n, D) are, from 0 to 1.

    The mean over pairs of |<a0, a>|^2 for unit-norm echoes, on the entries of `mask` or on all.
    """
    known = mask or FullMask(system.shape)
    pairs, pulses, window = system.shape
    counts = known.column_counts[..., None]
    own = fast_time(system, system.delay_at(position)[:, None])
    own_energy = (counts * np.abs(own) ** 2).sum(axis=1)
    parts = []
    for points in np.array_split(grid, 1 + len(grid) * pairs * window // _CHUNK_SAMPLES):
        other = fast_time(system, system.delay_at(points).T)
        beat = (system.doppler(points, velocity) - system.doppler(position, velocity)).T
        overlap = (own.conj() * other * known.along_columns(slow_time(pulses, beat))).sum(axis=1)
        energy = own_energy * (counts * np.abs(other) ** 2).sum(axis=1)
        parts.append((np.abs(overlap) ** 2 / np.maximum(energy, 1e-30)).mean(axis=0))
    return np.concatenate(parts)
