"""Matched filtering: each pair's range-Doppler map, over the delays and speeds of the area.

A map's rows are delays and its bins are Dopplers. Its value is |a^H y|^2 / |a|^2, where y holds the
pair's known entries and a is the unit echo at those entries. P counts pairs, Q pulses and L window
samples.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.fitting.observations import Matrices, Observations
from wsmimo.radar.fitting.transforms import Transform, plan_transform
from wsmimo.radar.kernels.maps import (
    FILTER_LANES,
    LANES,
    direct_power,
    doppler_power,
    factor_power,
    filter_pulses,
)
from wsmimo.radar.matrices.lowrank import LowRank, pad_rank
from wsmimo.radar.matrices.sampled import Sampled, build_complete_mask
from wsmimo.radar.model.echoes import wrap_doppler
from wsmimo.radar.model.system import System, cached_per_system

_DOPPLER_BINS = 2  # Per resolution cell. A peak between two bins then loses under 1 dB.
# A direct sum is faster than the FFT while the pulses times the share of bins that are needed is
# below this.
_DIRECT = 20
_MOST_WAVES = 2**22  # The most pulses times bins in the direct sum's table, to limit memory.


@dataclass(frozen=True, eq=False)
class FilterBank:
    """The delay and Doppler axes of a system's range-Doppler maps."""

    first: Index  # (P,): the delay of row 0, in samples
    per_sample: int  # Rows per sample of delay.
    rows: int
    transform: Transform  # The DFT over the pulses.
    # The Dopplers that the area's speeds can give, ascending, in 1 / size cycles.
    bins: Index

    @cached_property
    def size(self) -> int:
        """The number of Doppler bins in one cycle per pulse."""
        return len(self.transform.turns)

    @property
    def rounding(self) -> float:
        """The offset that rounds a delay to the nearest row, or down if rows are whole cells."""
        return 0.5 if self.per_sample > 1 else 1e-4

    def compute_row_shifts(self, clock_offsets: Real | float = 0.0) -> Real:
        """Return the shifts (P,) that give a delay's row, as floor(delay * per_sample + shift)."""
        shifts: Real = (clock_offsets - self.first) * self.per_sample + self.rounding
        return shifts

    def row_index(self, delays: Real) -> Index:
        """Return the map row of each delay (..., P), in samples, clipped to the map."""
        rows = (delays - self.first) * self.per_sample + self.rounding
        return np.asarray(np.minimum(np.maximum(rows, 0), self.rows - 1), np.intp)

    def column_index(self, dopplers: Real) -> Index:
        """Return the map column of each Doppler, in cycles per pulse.

        Dopplers wrap around if the map covers a whole cycle, and are clipped to the map otherwise.
        """
        columns: Index = np.rint(dopplers * self.size).astype(np.intp) - self.bins[0]
        if len(self.bins) == self.size:
            columns -= columns // self.size * self.size  # Several times faster than %.
        else:
            columns = np.minimum(np.maximum(columns, 0), len(self.bins) - 1)
        return columns


@cached_per_system
def build_filter_bank(system: System) -> FilterBank:
    """Return the map axes that cover every delay and Doppler of a target in the area."""
    least, greatest = (system.signature.clip_delays(system.delay(m)) for m in system.range_limits_m)
    first = np.floor(least).astype(int) - 1
    span = int((np.ceil(greatest) - first).max()) + 1
    filters = system.signature.filters
    transform = _plan_doppler_transform(system)
    size = len(transform.turns)
    reach = count_doppler_reach(system)
    bins = np.arange(-reach, reach + 1) if 2 * reach < size else np.arange(size) - size // 2
    return FilterBank(first, filters.per_sample, span * filters.per_sample, transform, bins)


def count_doppler_reach(system: System) -> int:
    """Return the highest Doppler bin that a target in the area can reach, before aliasing."""
    return int(system.doppler_limits.max() * len(_plan_doppler_transform(system).turns)) + 2


def _plan_doppler_transform(system: System) -> Transform:
    return plan_transform(_DOPPLER_BINS * system.pulses, system.pulses)


@cached_per_system
def _dft_table(system: System) -> Real:
    """Return the cosines and sines that `direct_power` needs, by pulse and Doppler bin."""
    bank, pulses = build_filter_bank(system), system.pulses
    angles = 2 * np.pi / bank.size * np.outer(np.arange(pulses), np.arange(bank.bins[-1] + 2))
    return np.stack([np.cos(angles), np.sin(angles)], axis=2, dtype=np.float32)


@dataclass(frozen=True, eq=False)
class _Layout:
    """The filter taps and their offsets, arranged for the `filter_pulses` kernel."""

    taps: Complex
    power_taps: Complex  # The squared magnitudes of the taps.
    origins: Index
    spans: Index
    # (P, 2): the range of columns that any filter of the pair's matrix reaches
    gate_spans: Index


@cached_per_system
def _build_layout(system: System, shifts: tuple[int, ...]) -> _Layout:
    """Arrange the filter taps for the pairs' clock offsets `shifts`, in whole samples.

    Column l adds to row r through tap `r - leads[l]`. Zeros on each side fill out the vector lanes.
    """
    bank, filters = build_filter_bank(system), system.signature.filters
    firsts = (bank.first + shifts)[:, None] * bank.per_sample + filters.lead
    taps, leads = filters.taps, filters.places * filters.step - firsts
    if system.signature.period:
        size = taps.shape[1]
        leads -= (leads[:, -1:] // size + 1) * size
        taps = np.tile(taps, (len(system.transmitters_m), (bank.rows - leads.min()) // size + 1))
    begins = np.arange(0, bank.rows, FILTER_LANES)
    reach = np.column_stack(
        [begins - taps.shape[1] + 1, np.minimum(begins + FILTER_LANES, bank.rows)]
    )
    spans = np.array([pair_leads.searchsorted(reach) for pair_leads in leads])
    channel = system.channel
    starts, ends = (edges.reshape(-1, channel.width) for edges in (spans[:, 0, 0], spans[:, -1, 1]))
    taps = np.pad(taps, ((0, 0), (FILTER_LANES, FILTER_LANES))).astype(np.complex64)
    return _Layout(
        taps=taps.ravel(),
        power_taps=(taps * taps.conj()).ravel(),
        origins=system.pairs[:, 0] * taps.shape[1] + FILTER_LANES - leads[:, 0],
        spans=np.append(filters.places, filters.places[-1] + 1)[spans],
        gate_spans=channel.repeat_per_path(np.column_stack([starts.min(axis=1), ends.max(axis=1)])),
    )


@dataclass(frozen=True, eq=False)
class RangeDopplerMaps:
    """Each pair's range-Doppler map, in single precision."""

    power: Real  # (P, rows, bins)
    profiles: Real  # (P, rows): the highest power at each delay


class MatchedFilter:
    """The matched filter for one CPI's known entries.

    `shift` (P,) is each pair's clock offset in samples. `delays` (P, rows) are those of the maps'
    rows, offsets included.
    """

    def __init__(self, system: System, observations: Observations, shift: Real) -> None:
        self._system, self.bank, self._observations = (
            system,
            build_filter_bank(system),
            observations,
        )
        whole = np.rint(shift).astype(int)
        self._fraction, self.first = shift - whole, self.bank.first + whole
        self._layout = _build_layout(system, tuple(whole.tolist()))
        self.gate_spans = self._layout.gate_spans
        self.delays = self.first[:, None] + np.arange(self.bank.rows) / self.bank.per_sample

    def offsets_from(self, places: Real) -> tuple[Real, Real]:
        """Return the offsets of the maps' rows and Doppler bins from `places` (P, K, 2).

        The first result, (P, K, rows), is in samples. The second, (P, K, bins), is in cells.
        """
        dopplers = wrap_doppler(self.bank.bins / self.bank.size - places[..., 1:2])
        return self.delays[:, None] - places[..., :1], dopplers * self._system.pulses

    def row_index(self, delays: Real) -> Index:
        """Return the map row of each delay (..., P), given in samples without the clock offset."""
        return self.bank.row_index(delays + self._fraction)

    @cached_property
    def row_shifts(self) -> Real:
        """The shifts (P,) with which kernels find the row of a delay without the clock offset."""
        return self.bank.compute_row_shifts(self._fraction)

    def range_doppler(self, matrices: Matrices, noise: Real) -> RangeDopplerMaps:
        """Compute each pair's range-Doppler map, scaled so that its `noise` has a mean of 1."""
        bank = self.bank
        scales = np.zeros((len(noise), bank.rows + -bank.rows % LANES), np.float32)
        scales[:, : bank.rows] = 1 / np.maximum(self._energy * noise[:, None], 1e-30)
        power, highest = self._power(matrices, scales)
        return RangeDopplerMaps(power[..., : bank.rows].mT, highest[:, : bank.rows])

    def _power(self, matrices: Matrices, scales: Real) -> tuple[Real, Real]:
        """Return the scaled power (P, bins, padded rows) and its maximum over the bins."""
        if isinstance(matrices, LowRank):  # Only the factors need to be transformed.
            slow, fast = self._filter_factors(matrices)
            spectra = np.fft.fft(slow, self.bank.size, axis=1).take(self.bank.bins, axis=1)
            return factor_power(spectra, fast, scales)
        bank, (filtered, pulses) = self.bank, self._filter(matrices)
        few_bins = len(bank.bins) < min(bank.size, _MOST_WAVES / self._system.pulses)
        if few_bins and filtered.shape[1] * len(bank.bins) < _DIRECT * bank.size:
            return direct_power(filtered, pulses, _dft_table(self._system), scales)
        return doppler_power(filtered, pulses, *bank.transform, bank.bins, scales)

    def delay_profiles(self, matrices: Matrices) -> tuple[Real, Index]:
        """Return the energy at each delay (P, rows), summed incoherently over the pulses.

        The second result counts the pulses that have a known entry within each delay's filter.
        """
        if isinstance(matrices, LowRank):
            energy = self._energy[:, None] / matrices.left.shape[1]
        else:
            ones = Sampled(matrices.mask, np.ones_like(matrices.values))
            weights = self._apply_gains(self._apply_gains(ones))
            energy = self._run_kernel(weights, self._layout.power_taps)[0][
                ..., : self.bank.rows
            ].real
        power = np.abs(self._filter(matrices)[0][..., : self.bank.rows]) ** 2
        reached = np.broadcast_to(energy > 1e-6, power.shape).sum(axis=1)
        return (power / np.maximum(energy, 1e-6)).sum(axis=1), reached

    @cached_property
    def _energy(self) -> Real:
        """The energy of a unit echo at each delay over the known entries, (P, rows)."""
        counts, whitened = self._observations.known.column_counts, self._observations.whiten
        weights = whitened(whitened(counts[:, None].astype(complex))).mT
        energy = self._filter_vectors(weights, self._layout.power_taps)[:, 0, : self.bank.rows].real
        return np.maximum(energy, 1e-6)

    def _filter(self, matrices: Matrices) -> tuple[Complex, Index]:
        """Filter each pulse in fast time. Return (P, n, padded rows) and the n pulse numbers."""
        if isinstance(matrices, Sampled):
            return self._run_kernel(self._apply_gains(matrices), self._layout.taps)
        slow, fast = self._filter_factors(matrices)
        return slow @ fast, np.tile(np.arange(slow.shape[1]), (len(slow), 1))

    def _filter_factors(self, matrices: LowRank) -> tuple[Complex, Complex]:
        """Filter low-rank matrices. Return factors (P, Q, rank) and (P, rank, padded rows)."""
        matrices = pad_rank(matrices, 1)
        slow, fast = matrices.left, matrices.right
        # Factors built from peaks are well scaled. Others may cancel beyond single precision.
        if not self._observations.unseen_noise.all():
            slow, upper = np.linalg.qr(slow)
            fast = fast @ upper.mT
        return slow.astype(np.complex64), self._filter_vectors(fast, self._layout.taps)

    def _apply_gains(self, data: Sampled) -> Sampled:
        """Apply the column gains to the entries, in place of applying them to the taps."""
        gains = self._observations.gains
        return data if gains is None else data.scale_columns(gains)

    def _filter_vectors(self, vectors: Complex, taps: Complex) -> Complex:
        """Filter each fast-time vector (P, L, n) as if it were a pulse."""
        pairs, window, count = vectors.shape
        as_pulses = Sampled(build_complete_mask((pairs, count, window)), vectors.mT.ravel())
        filtered, _ = self._run_kernel(as_pulses, taps)
        # Where no gate lies in the window, there is one row of zeros.
        return filtered if filtered.shape[1] == count else filtered.repeat(count, axis=1)

    def _run_kernel(self, data: Sampled, taps: Complex) -> tuple[Complex, Index]:
        """Correlate every pulse of `data` with `taps`."""
        layout, filters = self._layout, self._system.signature.filters
        starts, columns, values = data.parts
        if filters.weights is not None and taps is layout.taps:
            values = values * filters.weights[columns]
        if filters.places[-1] >= len(filters.places):
            columns = filters.places.astype(np.uint32)[columns]
        return filter_pulses(
            starts, columns, values, taps, layout.origins, layout.spans, filters.step
        )
