"""The signature of FMCW and OFDM: each column is a frequency, and a delay turns its phase.

    s(l; d) = exp(j 2 pi k_l d / N)

The frequencies lie on a grid of N steps, and k_l counts from its middle. A sample of delay is then
one over the whole band, and delays repeat after N. For OFDM, k_l falls as the frequency rises. For
FMCW it rises with l, because the mixer conjugates the echo.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.model.signature import Filters, Signature


@dataclass(frozen=True, eq=False)
class FrequencySet(Signature):
    steps: Index  # (L,): k_l, in either order
    window: int
    period: int
    band = 1.0

    @staticmethod
    def of(steps: Index) -> "FrequencySet":
        centred = steps - int(np.ceil(steps.mean()))
        return FrequencySet(centred, len(steps), int(np.ptp(steps)) + 1)

    @property
    def echo_columns(self) -> int:
        return self.window

    @property
    def rms_bandwidth(self) -> float:
        return float(self._radians.std())

    @property
    def ripple(self) -> float:
        return 0.0

    @cached_property
    def filters(self) -> Filters:
        """Bluestein's: -2 k r = (r - k)^2 - k^2 - r^2 makes the transform a filter."""
        size, sign = 2 * self.period, 1 if self.steps[0] <= self.steps[-1] else -1
        chirp = np.exp(sign * 1j * np.pi * np.arange(size) ** 2 / size)
        places = np.abs(self.steps - self.steps[0])
        return Filters(chirp[None], 2, 0, 1, places, chirp[places].conj())

    def shapes(self, transmitters: Index, delays: Real) -> Complex:
        return self._turned(delays).mT

    def shapes_and_slopes(self, transmitters: Index, delays: Real) -> Complex:
        both = np.empty((2, *delays.shape, self.window), complex)
        both[0] = self._turned(delays)
        np.multiply(both[0], 1j * self._radians, out=both[1])
        return both

    def columns(self, delays: Real) -> tuple[Real, Real]:
        return 0 * delays, 0 * delays + self.window

    def visible(self, delays: Real) -> Real:
        return delays

    def spectra(self, transmitters: Index, frequencies: Real) -> Real:
        return np.ones((len(transmitters), frequencies.shape[1]))

    def scattered(self, transmitter: int, draw: Callable[[int], Complex], beyond: float) -> Complex:
        """They fill half the period, as a receiver's filter or a cyclic prefix would leave them."""
        count = max(self.period // 2, 1)
        delays = math.floor(beyond) + 1.0 + np.arange(count)
        return draw(count) @ self._turned(delays) / math.sqrt(count)

    def delayed(self, rows: Complex, delays: Real) -> Complex:
        return rows * self._turned(delays)

    def compressed(self, transmitter: int, rows: Complex) -> Complex:
        grid = np.zeros((len(rows), self.period), complex)
        grid[:, self.steps] = rows
        return np.fft.fft(grid)

    def facts(self) -> dict[str, ArrayLike]:
        return {"waveform": [self.period, float(self.steps @ np.sqrt(np.arange(self.window)))]}

    @cached_property
    def _radians(self) -> Real:
        return 2 * np.pi / self.period * self.steps

    def _turned(self, delays: Real) -> Complex:
        """s for delays (...): (..., L). A product of coarse and fine steps saves exponentials."""
        side = math.isqrt(self.period) + 1
        turns = 2j * np.pi / self.period * delays[..., None]
        coarse = np.exp(turns * (self.steps.min() + side * np.arange(side)))
        grid = coarse[..., None] * np.exp(turns * np.arange(side))[..., None, :]
        shapes: Complex = grid.reshape(*delays.shape, side**2).take(
            self.steps - self.steps.min(), -1
        )
        return shapes
