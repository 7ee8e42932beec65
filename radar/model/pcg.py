"""The first outputs of NumPy's PCG64 for many seeds at once. Seeding each costs far more there.

A seed's 32-bit words are hashed into a pool of four, as `SeedSequence` does, and the pool is hashed
into the generator's state and increment. NumPy promises never to change either step.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint32]

_POOL = 4
_INTO_POOL, _OUT_OF_POOL = (0x43B0D7E5, 0x931E8875), (0x8B51F9DD, 0x58F38DED)
_MIX = 0xCA01F9DD, 0x4973F715
_MULTIPLIER = 0x2360ED051FC65DA44385DF649FCCF645
_64_BITS, _128_BITS = 2**64 - 1, 2**128 - 1


def first_outputs(seeds: Words, count: int) -> NDArray[np.uint64]:
    """`PCG64(seed).random_raw(count)` for each row of at least four words: (n, count)."""
    outputs = []
    for high, low, more, least in _expanded(seeds).tolist():
        increment = (more << 64 | least) << 1 | 1
        state = (increment + (high << 64 | low)) * _MULTIPLIER + increment
        for _ in range(count):
            state = (state * _MULTIPLIER + increment) & _128_BITS
            folded = (state >> 64 ^ state) & _64_BITS
            outputs.append((folded << 64 | folded) >> (state >> 122) & _64_BITS)
    return np.array(outputs, np.uint64).reshape(len(seeds), count)


def _expanded(seeds: Words) -> NDArray[np.uint64]:
    """Four 64-bit words for each seed."""
    hashed = _hasher(*_INTO_POOL)

    def mixed(pool: Words, word: Words) -> Words:
        return _folded(_MIX[0] * pool - _MIX[1] * hashed(word, len(pool)))

    pool = hashed(seeds.T[:_POOL], _POOL)
    for source in range(_POOL):
        others = np.arange(_POOL) != source
        pool[others] = mixed(pool[others], pool[source])
    for word in seeds.T[_POOL:]:
        pool = mixed(pool, word)
    halves = _hasher(*_OUT_OF_POOL)(np.tile(pool, (2, 1)), 2 * _POOL).astype(np.uint64)
    return (halves[::2] | halves[1::2] << np.uint64(32)).T


def _hasher(constant: int, multiplier: int) -> Callable[[Words, int], Words]:
    """It makes so many rows of hashes, each with the next constant."""

    def hashed(words: Words, rows: int) -> Words:
        nonlocal constant
        steps = [constant]
        for _ in range(rows):
            steps.append(constant := constant * multiplier % 2**32)
        constants = np.array(steps, np.uint32)[:, None]
        return _folded((words ^ constants[:-1]) * constants[1:])

    return hashed


def _folded(words: NDArray[np.integer]) -> Words:
    return (words ^ words >> 16).astype(np.uint32, copy=False)
