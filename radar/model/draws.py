"""Random numbers that stay the same across NumPy releases.

NumPy fixes only a bit generator's raw output, and a stored scenario must repeat its run, so the
distributions are derived from that here.
"""

import math
from collections.abc import Sequence
from enum import IntEnum

import numpy as np

from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.model.pcg import first_outputs

_MANY_KEYS = 12  # Tuned for speed: more generators are seeded together.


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
    return _uniform_rows(count, purpose, [key]).ravel()


def _uniform_rows(count: int, purpose: Purpose, keys: Sequence[Sequence[int]]) -> Real:
    seeds = [_words(int(purpose), len(key), *key) for key in keys]
    if len(keys) > _MANY_KEYS and count < len(keys) and len(set(map(len, seeds))) == 1:
        raw = first_outputs(np.array(seeds, np.uint32), count)
    else:
        raw = np.array(
            [np.random.PCG64(np.array(one, np.uint32)).random_raw(count) for one in seeds]
        )
    return ((raw >> 12) + 0.5) * 2.0**-52


def _words(*entropy: int) -> Sequence[int]:
    """Each number's 32-bit words. NumPy splits a list in the same way, but slowly."""
    if max(entropy) < 2**32:
        return entropy
    return [
        n >> shift & 0xFFFFFFFF
        for n in map(int, entropy)
        for shift in range(0, n.bit_length() or 1, 32)
    ]


def complex_normal(count: int, purpose: Purpose, *key: int) -> Complex:
    """Circular normal numbers of unit power; a longer draw begins with the shorter one."""
    return complex_normal_rows(count, purpose, [key]).ravel()


def complex_normal_rows(count: int, purpose: Purpose, keys: Sequence[Sequence[int]]) -> Complex:
    """The same for each key: (keys, count)."""
    both = _uniform_rows(2 * count, purpose, keys)
    draws: Complex = np.sqrt(-np.log(both[:, ::2])) * np.exp(2j * np.pi * both[:, 1::2])
    return draws


def normal(count: int, purpose: Purpose, *key: int) -> Real:
    """Real normal numbers of unit variance."""
    return math.sqrt(2) * complex_normal(count, purpose, *key).real
