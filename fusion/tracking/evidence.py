"""One CPI's evidence for weak targets: the range-Doppler maps of what its detections leave.

A cell holds its *excess*, which is its power over that of noise, less 1. An excess of exactly 0
marks a cell that tells nothing: its pair sent no data, it lies in the clutter notch, or a known
target explains it. A *cell coordinate* is a map row and a Doppler bin, as real numbers. The bin is
counted from zero Doppler, and is not wrapped. P counts pairs, and D the coordinates of a position.
"""

from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.detection.cfar import NEAR_CELLS
from wsmimo.fusion.detection.residual import Residual
from wsmimo.radar.arrays import Flags, Index, Real, abs_squared
from wsmimo.radar.fitting.maps import FilterBank, build_filter_bank
from wsmimo.radar.model.measurement import predict_measurements
from wsmimo.radar.model.system import System, cached_per_system, cached_per_waveform

# The most power that a cell counts for. A lower cap lets a burst add less to a sum, but wastes the
# peaks of a fluctuating echo.
_POWER_CAP = 10
_NOTCH_GAIN = 0.5  # A Doppler bin counts if clutter removal leaves this share of an echo's power.
_EMPTY_POWER = 1e-6  # A row whose mean is below this has no entries.
# The energy, over the noise, above which the misfit of an echo has sidelobes that would add up.
# Its whole delay and Doppler are then blanked. A lower value hides more weak targets.
_STRONG_ENERGY = 1000


@dataclass(frozen=True, eq=False)
class Evidence:
    """One CPI's maps of excess power. `blank` changes them in place."""

    system: System
    excess: Real  # (P, bins, rows)
    row_offsets: Real  # (P,): the row of a delay of zero
    variances: Real  # (P,): of the excess in noise. It is 1, or less for peaks, or 0 without data.

    def blank(self, state: Real, reach_cells: tuple[float, float]) -> None:
        """Erase the cells within these reaches in delay and Doppler of a state's echoes."""
        self.blank_cells(locate_echoes(self.system, state[None])[0][0], reach_cells)

    def blank_cells(self, cells: Real, reach_cells: tuple[float, float]) -> None:
        """Erase the cells within these reaches of one target's `locate_echoes`, (P, 2)."""
        bank, (in_rows, in_bins) = get_axes(self.system, self.excess), measure_cell(self.system)
        rows = np.abs(np.arange(bank.rows) - (cells[:, 0] + self.row_offsets)[:, None])
        bins = np.abs((bank.bins - cells[:, 1:] + bank.size / 2) % bank.size - bank.size / 2)
        pairs, near_bins = np.nonzero(bins <= reach_cells[1] * in_bins)
        self.excess[pairs, near_bins] *= rows[pairs] > reach_cells[0] * in_rows


def extract_evidence(residual: Residual) -> Evidence:
    """Return the evidence in the residual of a CPI's fit, without the fitted echoes' cells."""
    detector, system = residual.detector, residual.system
    bank, observations = detector.matched.bank, detector.observations
    power = np.minimum(residual.floors.ratios.mT, _POWER_CAP, order="C")
    only_peaks = observations.unseen_noise
    known_bins = find_passband(bank, observations.clutter.basis)
    if detector.has_clutter_notch and (has_noise := detector.used & ~only_peaks).any():
        # Clutter removal shapes the noise's spectrum, by as much as the sampling lets it.
        spectrum = power[has_noise].mean(axis=(0, 2)) + _EMPTY_POWER
        power[has_noise] /= spectrum[:, None]
    row_means = (known_bins / max(known_bins.sum(), 1)).astype(np.float32) @ power
    known_rows = ((row_means > _EMPTY_POWER) | only_peaks[:, None]) & detector.used[:, None]
    # Each map is referred to its own mean, which clutter removal and censoring move away from 1.
    means = np.vecdot(row_means, known_rows) / np.maximum(known_rows.sum(axis=1), 1)
    scales = known_rows / np.where(only_peaks, 1, means + 1e-30)[:, None]
    power -= means.astype(np.float32)[:, None, None]
    power *= scales.astype(np.float32)[:, None]
    power[:, ~known_bins] = 0
    variances = known_rows.any(axis=1).astype(float)
    variances[only_peaks] = np.square(power[only_peaks]).mean(axis=(1, 2))
    evidence = Evidence(system, power, detector.matched.row_shifts - 0.5, variances)
    for target, energies in zip(residual.targets, residual.energies, strict=True):
        cells = locate_echoes(system, target.state[None])[0][0]
        evidence.blank_cells(cells, (NEAR_CELLS, NEAR_CELLS))
        if energies.mean() > _STRONG_ENERGY:
            evidence.blank_cells(cells, (bank.rows, 1))
            evidence.blank_cells(cells, (1, bank.size))
    return evidence


def get_axes(system: System, maps: Real) -> FilterBank:
    """Return the system's filter bank with as many bins and rows as `maps` (..., bins, rows).

    The sizes that the area needs change as sites move, so stored maps can differ from a CPI's.
    """
    return _resize_bank(system, *maps.shape[-2:])


@cached_per_system
def _resize_bank(system: System, bin_count: int, rows: int) -> FilterBank:
    return replace(build_filter_bank(system), rows=rows, bins=np.arange(bin_count) - bin_count // 2)


def pad_maps(maps: Real, bin_count: int, rows: int, value: float = 0.0) -> Real:
    """Enlarge maps (..., bins, rows) by adding later rows, and bins on both sides of zero."""
    if maps.shape[-2:] == (bin_count, rows):
        return maps
    padded = np.full((*maps.shape[:-2], bin_count, rows), value, maps.dtype)
    first = bin_count // 2 - maps.shape[-2] // 2
    padded[..., first : first + maps.shape[-2], : maps.shape[-1]] = maps
    return padded


def find_passband(bank: FilterBank, clutter_basis: Real) -> Flags:
    """Return the Doppler bins in which clutter removal leaves most of an echo's power."""
    if not clutter_basis.shape[1]:
        return np.ones(len(bank.bins), bool)
    spectra = np.fft.fft(clutter_basis, bank.size, axis=0)[bank.bins]
    gains: Real = 1 - abs_squared(spectra).sum(axis=1) / len(clutter_basis)
    return gains > _NOTCH_GAIN


def measure_cell(system: System) -> Real:
    """Return the numbers of map rows and Doppler bins in one resolution cell."""
    bank = build_filter_bank(system)
    return np.array([bank.per_sample * system.signature.resolution, bank.size / system.pulses])


def locate_echoes(system: System, states: Real) -> tuple[Real, Real]:
    """Return the cell coordinates (K, P, 2) of states (K, 2D), and their Jacobians (K, P, 2, 2D).

    The rows still lack a CPI's `row_offsets`.
    """
    (places, slopes), scales = predict_measurements(system, states), _measure_units(system)
    return places.transpose(2, 0, 1) * scales, slopes.transpose(2, 0, 1, 3) * scales[:, None]


@cached_per_waveform
def _measure_units(system: System) -> Real:
    """Return the map rows in one sample of delay, and the bins in one cycle per pulse."""
    bank = build_filter_bank(system)
    return np.array([bank.per_sample, bank.size], float)


def read_cells(system: System, maps: Real, numbers: Index, rows: Index, bins: Index) -> Real:
    """Return the values of `maps` (..., bins, rows) at whole cell coordinates, or 0 beyond them.

    `numbers` count the maps over all leading axes, and broadcast against the coordinates.
    """
    bank, (bin_count, row_count) = get_axes(system, maps), maps.shape[-2:]
    columns = bins - bank.bins[0]
    if bin_count == bank.size:
        columns -= columns // bank.size * bank.size
    inside = (rows >= 0) & (rows < row_count) & (columns >= 0) & (columns < bin_count)
    indices = (numbers * bin_count + columns) * row_count + rows
    values: Real = maps.take(indices, mode="clip") * inside
    return values
