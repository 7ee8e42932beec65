"""The ambiguity function over position."""

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.matrices.mask import Mask
from wsmimo.radar.model.echoes import fast_time, slow_time
from wsmimo.radar.model.system import System

_STEPS_PER_SAMPLE = 32  # Delays are rounded so. Derived: that moves a value by under 0.02.


def ambiguity(
    system: System, position: Real, velocity: Real, grid: Real, mask: Mask | None = None
) -> Real:
    """How alike the echoes from `position` and from each of `grid` (n, D) are, from 0 to 1.

    The mean over pairs of |<a0, a>|^2 for unit-norm echoes, on the entries of `mask` or on all.
    """
    own = system.delay_at(position)
    steps = np.rint((system.delay_at(grid) - own) * _STEPS_PER_SAMPLE)
    beats = system.doppler(grid, velocity) - system.doppler(position, velocity)
    total = np.zeros(len(grid))
    for pair in range(len(system.pairs)):
        known = np.zeros(system.shape[1:])
        known.ravel()[mask.index_sets[pair] if mask else slice(None)] = 1
        distinct, which = np.unique(np.append(steps[:, pair], 0), return_inverse=True)
        delays = own[pair] + distinct / _STEPS_PER_SAMPLE
        shapes = fast_time(system, delays[None], np.array([pair]))[0]
        by_pulse = (known * shapes[:, which[-1]].conj()) @ shapes
        turns = slow_time(system.pulses, beats[None, :, pair])[0]
        overlap = np.einsum("qn,qn->n", by_pulse[:, which[:-1]], turns)
        energies = (known.sum(axis=0) @ np.abs(shapes) ** 2)[which]
        total += np.abs(overlap) ** 2 / np.maximum(energies[:-1] * energies[-1], 1e-30)
    return total / len(system.pairs)
