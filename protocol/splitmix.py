"""SplitMix64, whose n-th output can be computed without the ones before it."""

import numpy as np
from numpy.typing import NDArray

_GAMMA = 0x9E3779B97F4A7C15
_ROUNDS = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)


def outputs(seed: int, numbers: NDArray[np.integer]) -> NDArray[np.uint64]:
    """The generator's outputs with these numbers, counted from 0."""
    state = numbers.astype(np.uint64)
    state *= np.uint64(_GAMMA)
    state += np.uint64((seed + _GAMMA) % 2**64)
    for shift, factor in _ROUNDS:
        state ^= state >> np.uint64(shift)
        state *= np.uint64(factor)
    state ^= state >> np.uint64(31)
    return state


def derive(seed: int, *path: int) -> int:
    """A seed for one use: each number of the path picks an output, which seeds the next step.

    For single outputs, Python's integers are many times faster than arrays.
    """
    for number in path:
        seed = (seed + (number + 1) * _GAMMA) % 2**64
        for shift, factor in _ROUNDS:
            seed = (seed ^ seed >> shift) * factor % 2**64
        seed ^= seed >> 31
    return seed
