"""The echo model: Z[q, l] = sum over targets of beta exp(j 2 pi f q) s(l - d).

Throughout the code a delay d is in samples from the start of the window, and a Doppler f is in
cycles a pulse, positive for an approaching target.
"""

import math
from functools import lru_cache

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.model.system import System

# Rounding must not put the nearest point of the area into the cell before the window.
_ROUNDING = 1e-9


def whole_cell(delays: Real) -> Real:
    """The sample at which a `cell` echo starts."""
    cells: Real = np.floor(delays + _ROUNDING)
    return cells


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


def fast_time(system: System, delays: Real, pairs: Index | None = None) -> Complex:
    """s(l - d) = sum over k of code[k] b sinc(b (l - d - k)), in band b; (P, K) to (P, L, K)"""
    return _delayed(system, delays, pairs, slope=False)[0]


def fast_time_and_slope(system: System, delays: Real) -> tuple[Complex, Complex]:
    """s(l - d) and its derivative by d, which is zero for `cell` echoes."""
    signature, slope = _delayed(system, delays, None, slope=True)
    return signature, slope


@lru_cache(maxsize=8)
def _code_spectra(system: System) -> Complex:
    lags = system.window_samples + system.codes.shape[1] - 1
    size = min(n for odd in (1, 3, 5) for bits in range(40) if (n := odd << bits) >= lags)
    return np.fft.fft(system.codes, size)


def _delayed(system: System, delays: Real, pairs: Index | None, slope: bool) -> list[Complex]:
    length = system.codes.shape[1]
    lags = np.arange(1 - length, system.window_samples)
    if system.whole_cells:
        kernel = (lags == whole_cell(delays)[..., None]).astype(float)
        kernels = [kernel, np.zeros_like(kernel)]
    elif system.band < 1:
        kernels = _narrow_sinc_and_slope(lags, delays, system.band)
    else:
        kernels = _sinc_and_slope(lags, delays)
    transmitters = system.pairs[slice(None) if pairs is None else pairs, 0]
    spectra = _code_spectra(system)[transmitters, None, :]
    product = np.fft.fft(np.array(kernels[: 1 + slope]), spectra.shape[-1]) * spectra
    return list(np.fft.ifft(product)[..., length - 1 : len(lags)].mT)


def _sinc_and_slope(lags: Index, delays: Real) -> list[Real]:
    """sinc(n - d) and its derivative by d. At whole lags, one sine serves for each delay."""
    nearest = np.rint(delays)[..., None]
    fraction = delays[..., None] - nearest
    # At a fraction of zero the quotients below are 0 / 0, and near it they lose their digits.
    fraction = np.where(np.abs(fraction) < 1e-8, 1e-8, fraction)
    sign = (1 - 2 * (lags % 2)) * (1 - 2 * (nearest % 2))
    inverse = 1 / (lags - nearest - fraction)
    sinc = sign * inverse * (-np.sin(np.pi * fraction) / np.pi)
    return [sinc, (sinc - sign * np.cos(np.pi * fraction)) * inverse]


def _narrow_sinc_and_slope(lags: Index, delays: Real, band: float) -> list[Real]:
    """b sinc(b (n - d)) and its derivative by d."""
    apart = lags - delays[..., None]
    apart = np.where(np.abs(apart) < 1e-6, 1e-6, apart)
    sinc = np.sin(np.pi * band * apart) / (np.pi * apart)
    return [sinc, (sinc - band * np.cos(np.pi * band * apart)) / apart]
