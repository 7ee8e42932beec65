"""The transmitters' codes."""

import math
from pathlib import Path

import numpy as np

from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.draws import Purpose, uniform
from wsmimo.radar.scenario.schema import Waveform

DEFAULT_LENGTH = 64
_ROWS_RANKED = 256  # Hadamard sidelobes are least among the last rows.


def make_codes(waveform: Waveform, transmitters: int) -> Complex:
    """One code for each transmitter, (transmitters, length), of unit mean power."""
    length = waveform.length or DEFAULT_LENGTH
    chip = np.arange(length)
    numbers = np.arange(transmitters)
    match waveform.kind:
        case "impulse":
            if waveform.length not in (None, 1):
                raise InputError("waveform.length: an impulse has length 1; leave the key out")
            return np.ones((transmitters, 1), complex)
        case "file":
            return _read_codes(Path(waveform.path or ""), transmitters, waveform.length)
        case "hadamard":
            return _hadamard(_hadamard_rows(waveform.rows, transmitters, length), length)
        case "random-phase":
            turns = np.array([uniform(length, Purpose.CODE, tx) for tx in range(transmitters)])
        case "zadoff-chu":
            coprime = [root for root in range(1, length + 1) if math.gcd(root, length) == 1]
            roots = np.resize(coprime, transmitters)
            turns = -np.outer(roots, chip * (chip + length % 2)) / (2 * length)
        case "lfm":
            turns = np.outer((-1) ** numbers, (chip - (length - 1) / 2) ** 2) / (2 * length)
    return np.exp(2j * np.pi * turns)


def in_band(codes: Complex, band: float) -> Complex:
    """The codes scaled to keep their energy through a filter that passes that share of the band."""
    if band == 1:
        return codes
    length = codes.shape[1]
    correlation = np.fft.ifft(np.abs(np.fft.fft(codes, 2 * length)) ** 2)
    lags = np.fft.fftfreq(2 * length, 1 / (2 * length))
    passed = (correlation @ (band * np.sinc(band * lags))).real
    result: Complex = codes * np.sqrt(length / passed)[:, None]
    return result


def peak_sidelobe(codes: Complex) -> Real:
    """The highest autocorrelation sidelobe of each code, relative to its peak."""
    length = codes.shape[1]
    correlation = np.abs(np.fft.ifft(np.abs(np.fft.fft(codes, 2 * length)) ** 2))
    ratios: Real = correlation[:, 1:].max(axis=1) / correlation[:, 0]
    return ratios


def _hadamard(rows: Index, length: int) -> Complex:
    """Rows of Sylvester's matrix."""
    odd = np.bitwise_count(rows[:, None] & np.arange(length)) % 2
    return np.where(odd, -1.0, 1.0).astype(complex)


def _hadamard_rows(chosen: list[int] | None, transmitters: int, length: int) -> Index:
    if chosen is not None:
        if len(chosen) != transmitters or max(chosen) >= length:
            raise InputError(
                f"waveform.rows = {chosen}: give {transmitters} rows, one for each transmitter, "
                f"from 0 to {length - 1}"
            )
        return np.array(chosen)
    if transmitters > length:
        raise InputError(f"waveform.length = {length} has too few rows for {transmitters} codes")
    rows = np.arange(length)[::-1][: max(_ROWS_RANKED, transmitters)]
    sidelobes = peak_sidelobe(_hadamard(rows, length)).round(9)
    return rows[np.argsort(sidelobes, kind="stable")[:transmitters]]


def _read_codes(path: Path, transmitters: int, length: int | None) -> Complex:
    try:
        codes = np.atleast_2d(np.lib.format.open_memmap(path, mode="r"))
    except (OSError, ValueError) as error:
        raise InputError(f"waveform.path: cannot read {path} as a .npy array: {error}") from None
    wanted = (transmitters, length or codes.shape[-1])
    if codes.shape != wanted or codes.dtype.kind not in "iufc":
        raise InputError(
            f"{path} holds {codes.dtype} of shape {codes.shape}, "
            f"not numbers of shape {wanted} (transmitters, length)"
        )
    codes = np.array(codes, complex)
    if not np.isfinite(codes).all() or not codes.any(axis=1).all():
        raise InputError(f"{path}: every code must be finite and not all zero")
    normalised: Complex = codes / np.sqrt(np.mean(np.abs(codes) ** 2, axis=1, keepdims=True))
    return normalised
