"""Loops that make unit echoes, and sum their products. Delays are in samples."""

import math

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.kernels.compiling import kernel


@kernel
def tones(dopplers: Real, pulses: int) -> Complex:
    """exp(j 2 pi f t) and its derivative by f: (P, K) cycles a pulse to (2, P, K, Q)."""
    both = np.empty((2, *dopplers.shape, pulses), np.complex128)
    for pair, k in np.ndindex(*dopplers.shape):
        step = np.exp(2j * np.pi * dopplers[pair, k])
        value = np.exp(-1j * np.pi * dopplers[pair, k] * (pulses - 1))
        for row in range(pulses):
            both[0, pair, k, row] = value
            both[1, pair, k, row] = value * complex(0, np.pi * (2 * row - pulses + 1))
            value *= step
    return both


@kernel
def delayed_codes(
    codes: Complex, transmitters: Index, delays: Real, band: float, window: int
) -> Complex:
    """The sum over k of code[k] b sinc(b (l - d - k)), and its derivative by d: (2, P, K, L)."""
    length = codes.shape[1]
    both = np.empty((2, *delays.shape, window), np.complex128)
    shapes = np.empty((2, window + length - 1))  # The sinc and its slope, from lag 1 - length.
    parts = np.empty((2, window))
    step = np.exp(1j * np.pi * band)
    for pair, k in np.ndindex(*delays.shape):
        turn = np.exp(1j * np.pi * band * (1 - length - delays[pair, k]))
        for lag in range(shapes.shape[1]):
            x = lag + 1 - length - delays[pair, k]
            if abs(x) < 1e-3:  # The quotients lose their digits there.
                curve = -((math.pi * band) ** 2) / 3
                shapes[0, lag], shapes[1, lag] = band * (1 + curve * x * x / 2), -band * curve * x
            else:
                shapes[0, lag] = turn.imag / (math.pi * x)
                shapes[1, lag] = (shapes[0, lag] - band * turn.real) / x
            turn *= step
        for kind in range(2):
            parts[:] = 0
            real, imaginary = parts[0], parts[1]
            for chip in range(length):
                value, shape = codes[transmitters[pair], chip], shapes[kind, length - 1 - chip :]
                for column in range(window):
                    real[column] += value.real * shape[column]
                    imaginary[column] += value.imag * shape[column]
            for column in range(window):
                both[kind, pair, k, column] = complex(real[column], imaginary[column])
    return both


@kernel
def gram_block(first: Complex, second: Complex, slow: Complex, counts: Real) -> Complex:
    """The inner products of two echoes and their derivatives by delay and by Doppler: (P, 3, 3).

    `first` and `second` are each echo's fast-time shape and slope, (2, P, L). `slow` (P, 4, L) has
    each column's sums of their slow-time products: plain with plain, with slope, and so on.
    """
    block = np.zeros((len(slow), 3, 3), np.complex128)
    for pair, column in np.ndindex(*counts.shape):
        if counts[pair, column]:
            own = block[pair]
            shape, slope = first[0, pair, column].conjugate(), first[1, pair, column].conjugate()
            for kind in range(2):
                with_shape, with_slope = (
                    shape * second[kind, pair, column],
                    slope * second[kind, pair, column],
                )
                own[0, kind] += with_shape * slow[pair, 0, column]
                own[1, kind] += with_slope * slow[pair, 0, column]
                own[2, kind] += with_shape * slow[pair, 2, column]
                if kind == 0:
                    own[0, 2] += with_shape * slow[pair, 1, column]
                    own[1, 2] += with_slope * slow[pair, 1, column]
                    own[2, 2] += with_shape * slow[pair, 3, column]
    return block
