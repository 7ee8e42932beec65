"""Random numbers that stay the same across NumPy releases.

NumPy fixes only a bit generator's raw output, and a stored scenario must repeat its run, so the
distributions are derived from that here.
"""

import math
from enum import IntEnum

import numpy as np

from wsmimo.radar.arrays import Complex, Real


class Purpose(IntEnum):
    """Keeps the streams of one seed apart."""

    CODE = 1
    LAYOUT = 2
    REFLECTIVITY = 3
    CLUTTER = 4
    DIRECT_PATH = 5
    CLOCK = 6
    FLUCTUATION = 7
    ROTOR = 8
    SITE_ERROR = 9
    JITTER = 10
    PHASE_NOISE = 11
    FREQUENCY_OFFSET = 12
    TONE = 13
    DC_OFFSET = 14
    SPIKES = 15
    LOST_PACKETS = 16


def uniform(count: int, purpose: Purpose, *key: int) -> Real:
    """`count` numbers in (0, 1), the same for the same purpose and key."""
    raw = np.random.PCG64([int(purpose), len(key), *map(int, key)]).random_raw(count)
    numbers: Real = ((raw >> 12) + 0.5) * 2.0**-52
    return numbers


def complex_normal(count: int, purpose: Purpose, *key: int) -> Complex:
    """Circular normal numbers of unit power; a longer draw begins with the shorter one."""
    both = uniform(2 * count, purpose, *key)
    draws: Complex = np.sqrt(-np.log(both[::2])) * np.exp(2j * np.pi * both[1::2])
    return draws


def normal(count: int, purpose: Purpose, *key: int) -> Real:
    """Real normal numbers of unit variance."""
    return math.sqrt(2) * complex_normal(count, purpose, *key).real
