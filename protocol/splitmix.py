"""SplitMix64, whose n-th output can be computed without the ones before it."""

import numpy as np
from numpy.typing import NDArray

_GAMMA = np.uint64(0x9E3779B97F4A7C15)


def outputs(seed: int, numbers: NDArray[np.integer]) -> NDArray[np.uint64]:
    """The generator's outputs with these numbers, counted from 0."""
    state = (numbers.astype(np.uint64) + np.uint64(1)) * _GAMMA + np.uint64(seed)
    state ^= state >> np.uint64(30)
    state *= np.uint64(0xBF58476D1CE4E5B9)
    state ^= state >> np.uint64(27)
    state *= np.uint64(0x94D049BB133111EB)
    state ^= state >> np.uint64(31)
    return state


def derive(seed: int, *path: int) -> int:
    """A seed for one use: each number of the path picks an output, which seeds the next step."""
    for number in path:
        seed = int(outputs(seed, np.array([number], np.uint64))[0])
    return seed
