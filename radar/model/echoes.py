"""The echo model: Z[q, l] = sum over targets of beta exp(j 2 pi f q) s(l - d).

Throughout the code a delay d is in samples from the start of the window, and a Doppler f is in
cycles a pulse. It is positive for an approaching target, but for a rising FMCW sweep.
"""

import math

import numpy as np

from wsmimo.radar.arrays import Complex, Real


def wrapped(dopplers: Real) -> Real:
    """Dopplers in cycles a pulse as the pulses see them: folded into [-0.5, 0.5)."""
    return (dopplers + 0.5) % 1 - 0.5


def pulse_times(pulses: int) -> Real:
    """Each pulse's number, counted from the middle of the CPI."""
    return np.arange(pulses) - (pulses - 1) / 2


def slow_time(pulses: int, dopplers: Real) -> Complex:
    """The phase from pulse to pulse: (P, K) cycles a pulse to (P, Q, K)."""
    # Exponentials are dear, and a product of coarse and fine steps needs only 2 sqrt(Q) of them.
    pairs, count = dopplers.shape
    side = math.isqrt(pulses - 1) + 1
    turns = 2j * np.pi * dopplers[:, None, None, :]
    coarse = np.exp(turns * pulse_times(pulses)[::side, None, None])
    phases = coarse * np.exp(turns * np.arange(side)[:, None])
    return phases.reshape(pairs, phases.shape[1] * side, count)[:, :pulses]
