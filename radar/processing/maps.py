"""Matched filtering: each pair's delay profiles and range-Doppler map, over the area's delays."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.model.echoes import whole_cell
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.observations import Observations

# `_TILE` and `_MAP_BYTES` are tuned for speed on the default scene, and change no result.
_TILE = 64  # Delays filtered by one product: cost and memory grow linearly beyond it.
_TAILS = 2  # Columns kept on each side of a code, for the sinc's tails.
_DOPPLER_BINS = 2  # For each resolution cell. Derived: a peak then loses under 1 dB.
_MOST_WAVES = 250  # Tuned for speed: with more Doppler bins an FFT beats a matrix product.
_MAP_BYTES = 2**19  # Pairs are transformed in batches that stay in the cache.


@dataclass(frozen=True, eq=False)
class Bank:
    """The filters and axes of a system's maps."""

    first: Index  # (P,): the delay of row 0, in samples
    per_sample: int
    tiles: int
    filters: Complex  # (P, columns of a tile, delays of a tile), conjugated
    size: int  # Of the Doppler transform.
    bins: Index  # The Dopplers that the area's speeds can give, ascending, in 1 / size cycles.
    waves: Real | None  # Cosines of bins 0 and up, then sines, where a product beats an FFT.

    @property
    def rows(self) -> int:
        return int(self.tiles * self.filters.shape[2])

    @property
    def stride(self) -> int:
        return int(self.filters.shape[2] // self.per_sample)

    @property
    def width(self) -> int:
        return int((self.tiles - 1) * self.stride + self.filters.shape[1])

    def row_of(self, delays: Real) -> Index:
        """(..., P) delays in samples to rows of the maps."""
        if self.per_sample == 1:
            rows = whole_cell(delays) - self.first
        else:
            rows = (delays - self.first) * self.per_sample + 0.5
        return np.asarray(np.clip(rows, 0, self.rows - 1), np.intp)

    def column_of(self, dopplers: Real) -> Index:
        """Dopplers in cycles a pulse to columns of the maps. Aliasing wraps them."""
        columns: Index = np.rint(dopplers * self.size).astype(np.intp) - self.bins[0]
        if len(self.bins) == self.size:
            columns -= columns // self.size * self.size  # Several times faster than %.
        else:
            columns = np.clip(columns, 0, len(self.bins) - 1)
        return columns


@lru_cache(maxsize=16)
def bank_of(system: System) -> Bank:
    length = system.codes.shape[1]
    least, greatest = (
        np.clip(system.delay(limit), -length, system.window_samples)
        for limit in system.range_limits_m
    )
    first = np.floor(least).astype(int) - 1
    span = int((np.ceil(greatest) - first).max()) + 1
    tiles = -(-span // _TILE)
    stride = -(-span // tiles)
    per_sample = 1 if system.whole_cells else 2
    delays = np.arange(stride * per_sample) / per_sample
    lags = np.arange(1 - length - _TAILS, stride + length + _TAILS)
    kernels = system.band * np.sinc(system.band * (lags - delays[:, None]))
    filters = np.array([[np.convolve(k, code, "valid") for k in kernels] for code in system.codes])

    size = fft.next_fast_len(_DOPPLER_BINS * system.pulses)
    reach = int(2 * system.max_speed_mps * np.abs(system.cycles_per_mps).max() * size) + 2
    bins = np.arange(-reach, reach + 1) if 2 * reach < size else np.arange(size) - size // 2
    waves = None
    if len(bins) < min(size, _MOST_WAVES):
        angles = 2 * np.pi / size * np.outer(bins[reach:], np.arange(system.pulses))
        waves = np.vstack([np.cos(angles), np.sin(angles)], dtype=np.float32)
    conjugated = np.ascontiguousarray(filters.mT.conj()[system.pairs[:, 0]], np.complex64)
    return Bank(first, per_sample, tiles, conjugated, size, bins, waves)


class MatchedFilter:
    """A bank applied to one CPI. `shift` is each pair's clock offset in samples."""

    def __init__(self, system: System, observations: Observations, shift: Real) -> None:
        self.bank = bank = bank_of(system)
        whole = np.rint(shift).astype(int)
        self._fraction = shift - whole
        self.first = bank.first + whole
        self.gate = observations.gate(self.first - _TAILS, bank.width)
        self._powers = np.abs(bank.filters[:, None]) ** 2

    def row_of(self, delays: Real) -> Index:
        """The rows for delays that do not include the clock offsets."""
        return self.bank.row_of(delays + self._fraction)

    def range_doppler(self, values: Complex, noise: Real) -> Real:
        """|a^H y|^2 / |a|^2 over the noise: (P, rows, bins). Noise alone has a mean of 1."""
        bank, tiles = self.bank, self._tiles(values)
        power = np.empty((len(values), bank.rows, len(bank.bins)), np.float32)
        batch = max(_MAP_BYTES // (8 * bank.rows * bank.size), 1)
        for start in range(0, len(values), batch):
            part = slice(start, start + batch)
            moduli = self._doppler_moduli(tiles[part] @ bank.filters[part, None])
            power[part] = moduli.reshape(-1, *power.shape[1:])
        power *= power
        power *= (1 / np.maximum(self._energy * noise[:, None, None], 1e-30)).astype(np.float32)
        return power

    def profiles(self, values: Complex) -> Real:
        """The energy explained at each delay if every pulse has its own amplitude: (P, rows)."""
        energy = self._tiles(self.gate.known.astype(np.float32)) @ self._powers
        power = np.abs(self._tiles(values) @ self.bank.filters[:, None]) ** 2
        by_delay: Real = (power / np.maximum(energy, 1e-6)).sum(axis=2).reshape(len(values), -1)
        return by_delay

    @cached_property
    def _energy(self) -> Real:
        """|a|^2 over the known entries, (P, rows, 1)."""
        energy = self._tiles(self.gate.counts[:, None, :].astype(np.float32)) @ self._powers
        energies: Real = np.maximum(energy, 1e-6).reshape(len(energy), -1, 1)
        return energies

    def _tiles(self, values: Complex) -> Complex:
        """A view of (P, Q, W) as (P, tiles, Q, columns of a tile)."""
        windows = sliding_window_view(values, self.bank.filters.shape[1], axis=2)
        return windows[:, :, :: self.bank.stride].swapaxes(1, 2)

    def _doppler_moduli(self, filtered: Complex) -> Real:
        """(..., Q, delays) to (..., delays, bins)."""
        bank = self.bank
        if bank.waves is None:
            moduli: Real = np.abs(fft.fft(filtered.mT, bank.size))[..., bank.bins]
            return moduli
        # Opposite Dopplers share their cosine and sine, which quarters the work.
        sums = (bank.waves @ filtered.view(np.float32)).view(np.complex64)
        half = len(bank.waves) // 2
        even, odd = sums[..., :half, :], 1j * sums[..., half:, :]
        below, above = np.abs(even + odd), np.abs(even - odd)
        return np.concatenate([below[..., :0:-1, :], above], axis=-2).mT
