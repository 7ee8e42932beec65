"""A first look at what was read from each file, so that a misreading is seen before a run."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wsmimo.nodes.readers.pulses import ChannelReader
from wsmimo.nodes.recorded import Recorded
from wsmimo.nodes.source import Source
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.model.system import System
from wsmimo.radar.screening.levels import blank_entries, clipped_share

# Derived: noise alone peaks 10 to 12 dB over a map's median, and a mismatched code spreads an echo.
_CLEAR_DB = 16
_BETTER_DB = 4
_MOST_LOOKS = 12  # Before a run: a limit on time.


@dataclass(frozen=True, eq=False)
class Look:
    """One pair's first CPI."""

    level_db: float  # Of the mean power, in the file's units: full scale, for raw integers.
    missing_share: float
    clipped_share: float
    power_db: Real  # (Q, L): its range-Doppler map over the median, with zero Doppler in the middle
    conjugate_peak_db: float  # The peak of that map with I and Q swapped.


def look_at(system: System, reader: ChannelReader, pair: int) -> Look:
    stored, matrix = reader.stored(0)[0].ravel(), reader.matrix(0)
    measured = stored[~np.isnan(stored)]
    code = system.fast_time(np.zeros((1, 1)), np.array([pair]))[0, :, 0]
    return Look(
        level_db=10 * math.log10(np.vdot(measured, measured).real / max(len(measured), 1) + 1e-300),
        missing_share=float(blank_entries(matrix.ravel()).mean()),
        clipped_share=clipped_share(measured),
        power_db=_range_doppler_db(matrix, code),
        conjugate_peak_db=float(_range_doppler_db(matrix.conj(), code).max()),
    )


def misreadings(looks: Sequence[Look]) -> list[str]:
    """Swapped I and Q show as a code that compresses better the other way.

    A real code cannot tell.
    """
    peaks = np.array([(look.power_db.max(), look.conjugate_peak_db) for look in looks])
    clear = peaks[peaks.max(axis=1) > _CLEAR_DB]
    swapped = np.count_nonzero(clear[:, 1] - clear[:, 0] > _BETTER_DB)
    if 2 * swapped <= len(clear):
        return []
    return [
        f"in {swapped} of {len(looks)} pairs the code matches better with I and Q swapped: "
        "change recording.conjugate"
    ]


def source_warnings(system: System, source: Source) -> list[str]:
    """The source's own, and what a look at a few of its pairs shows."""
    if not isinstance(source, Recorded):
        return source.warnings
    step = -(-len(source.pairs) // _MOST_LOOKS)
    chosen = zip(source.readers[::step], source.pairs[::step].tolist(), strict=True)
    return source.warnings + misreadings([look_at(system, reader, pair) for reader, pair in chosen])


def _range_doppler_db(matrix: Complex, code: Complex) -> Real:
    window = matrix.shape[1]
    size = window + len(code)
    spectrum = (
        np.fft.fft2(np.nan_to_num(matrix), (len(matrix), size)) * np.fft.fft(code, size).conj()
    )
    power = np.abs(np.fft.fftshift(np.fft.ifft(spectrum)[:, :window], axes=0)) ** 2
    floor = max(float(np.median(power)), 1e-12 * float(power.max()), 1e-300)
    power_db: Real = 10 * np.log10(np.maximum(power / floor, 1e-3))
    return power_db
