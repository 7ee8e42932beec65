"""Recorded echoes, cut into pulses and CPIs."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wsmimo.nodes.readers.baseband import mix_down, resample
from wsmimo.nodes.readers.files import blaming, open_channel
from wsmimo.nodes.readers.streams import sigmf_files
from wsmimo.radar.arrays import Complex, Index, Real
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Recording, Scenario

_RATE_TOLERANCE = 1e-4  # Published rates are rounded.
_MARGIN = 64  # Baseband samples read beyond each end of a window, for interpolation.
_WHOLE = 1e-6


class Recorded:
    def __init__(self, scenario: Scenario, system: System, pairs: Index) -> None:
        self.pairs = pairs
        self.readers = [ChannelReader(scenario, system, int(pair)) for pair in pairs]
        lengths = [reader.count_cpis() for reader in self.readers]
        self.cpis: int | None = min(lengths)
        shortest = self.readers[lengths.index(min(lengths))].path
        self.warnings: list[str] = []
        if min(lengths) < max(lengths):
            self.warnings.append(
                f"the recordings differ in length: the shortest, {shortest}, "
                f"holds {min(lengths)} CPIs and the longest {max(lengths)}"
            )

    def read(self, seed: int, cpi: int, index_sets: Sequence[Index]) -> list[Complex]:
        return [
            reader.matrix(cpi).ravel()[indices]
            for reader, indices in zip(self.readers, index_sets, strict=True)
        ]


def recorded_width(scenario: Scenario, system: System, pair: int) -> int | None:
    """The baseband samples in each row of one pair's file; None for a flat one."""
    reader = ChannelReader(scenario, system, pair)
    return reader.channel.shape[1] // reader.factor if len(reader.channel.shape) == 2 else None


def files_of(scenario: Scenario, system: System, receiver: int) -> list[Path]:
    """All that one node reads. A SigMF recording may be two files, or name a third."""
    assert scenario.recording is not None
    paths = []
    for pair in system.pairs_of(receiver).tolist():
        path = _locate(scenario.recording, scenario, system, pair)[0]
        paths += sigmf_files(path) if path.suffix in (".sigmf-meta", ".sigmf-data") else [path]
    return paths


class ChannelReader:
    """One pair's file."""

    def __init__(self, scenario: Scenario, system: System, pair: int) -> None:
        assert scenario.recording is not None
        self._recording = recording = scenario.recording
        self._system = system
        self._carrier_hz = system.carriers_hz[system.pairs[pair, 0]]
        self.path, channel = _locate(recording, scenario, system, pair)
        with blaming(self.path):
            stated = (recording.rf_sample_rate_hz or system.sample_rate_hz) / system.sample_rate_hz
            width = (scenario.radar.window_samples or 0) * round(stated)
            self.channel = open_channel(self.path, recording, channel, width)
            self._real = self.channel.read(0, 1).dtype.kind != "c"
            self._rate_hz = self._stored_rate_hz()
            self.factor = round(self._rate_hz / system.sample_rate_hz)
        self._width = system.window_samples * self.factor

    def count_cpis(self) -> int:
        with blaming(self.path):
            pulses = self._count_pulses()
            if pulses < self._system.pulses:
                raise InputError(
                    f"it is too short or truncated: {pulses} pulses, "
                    f"where one CPI has radar.pulses = {self._system.pulses}"
                )
        return pulses // self._system.pulses

    def matrix(self, cpi: int) -> Complex:
        """(Q, L) complex baseband."""
        system = self._system
        first = cpi * system.pulses
        with blaming(self.path):
            if cpi >= self._count_pulses() // system.pulses:
                raise InputError(f"it ends before CPI {cpi}")
            rows, origins, starts = self._rows(first, first + system.pulses)
            if (huge := np.abs(rows) > 1e37).any():
                pulse, sample = np.argwhere(huge)[0]
                raise InputError(
                    f"pulse {first + pulse} has a sample that is infinite or over 1e37: "
                    f"{rows[pulse, sample]}"
                )
        if self._real:
            rows = mix_down(rows.real, self._carrier_hz / self._rate_hz, origins)
        if self.factor > 1 or starts.any():
            rows = resample(rows, self.factor, starts, system.window_samples)
        matrix = np.asarray(rows[:, : system.window_samples], complex)
        return matrix.conj() if self._recording.conjugate else matrix

    def _stored_rate_hz(self) -> float:
        key, rate = "radar.sample_rate_hz", self._system.sample_rate_hz
        given, stated = self._recording.rf_sample_rate_hz, self.channel.sample_rate_hz
        if self._real:
            if not (given or stated):
                raise InputError("its samples are real: set recording.rf_sample_rate_hz")
            key, rate = "recording.rf_sample_rate_hz", given or stated or rate
        elif given:
            raise InputError("its samples are complex, but rf_sample_rate_hz is for real ones")
        if stated and not math.isclose(stated, rate, rel_tol=_RATE_TOLERANCE):
            raise InputError(f"its sample rate of {stated:g} Hz contradicts {key} = {rate:g}")
        ratio = rate / self._system.sample_rate_hz
        if not math.isclose(ratio, round(ratio), rel_tol=_RATE_TOLERANCE):
            raise InputError(
                f"its sample rate of {rate:g} Hz is not a whole multiple of "
                f"radar.sample_rate_hz = {self._system.sample_rate_hz:g}"
            )
        return rate

    def _window_starts(self, pulses: Index) -> Real:
        """Where those pulses' windows start in a continuous stream, in its own samples."""
        system = self._system
        lead_s = (system.window_start_m - self._recording.start_m) / system.propagation_mps
        return (pulses * system.pri_s + lead_s) * self._rate_hz

    def _count_pulses(self) -> int:
        shape = self.channel.shape
        if self._recording.layout == "continuous":
            if len(shape) != 1:
                raise InputError(f'layout = "continuous" needs a flat stream, not shape {shape}')
            room = shape[0] - self._width - self._window_starts(np.zeros(1, int))[0]
            return max(int((room + 1) // (self._system.pri_s * self._rate_hz)) + 1, 0)
        if len(shape) == 2 and shape[1] // self.factor != self._system.window_samples:
            raise InputError(
                f"its shape is {shape}, but a pulse's window has {self._width} samples "
                "(see radar.window_samples and recording.pulse_axis)"
            )
        if len(shape) == 1 and shape[0] % self._width:
            raise InputError(
                f"it is truncated, or radar.window_samples is wrong: its {shape[0]} samples "
                f"are not whole windows of {self._width}"
            )
        return shape[0] if len(shape) == 2 else shape[0] // self._width

    def _rows(self, first: int, stop: int) -> tuple[Complex, Real, Real]:
        """Stored samples for each pulse, the carrier's time at each row, and window starts."""
        zeros = np.zeros(stop - first)
        if len(self.channel.shape) == 2:
            return self.channel.read(first, stop), zeros, zeros
        if self._recording.layout == "gated":
            flat = self.channel.read(first * self._width, stop * self._width)
            return flat.reshape(-1, self._width), zeros, zeros
        starts = self._window_starts(np.arange(first, stop))
        whole = np.abs(starts - np.rint(starts)).max() < _WHOLE and self.factor == 1
        margin = 0 if whole else _MARGIN * self.factor
        origins = np.rint(starts).astype(int) - margin
        rows = np.zeros((len(starts), self._width + 2 * margin), float if self._real else complex)
        for row, origin in zip(rows, origins.tolist(), strict=True):
            low, high = max(origin, 0), min(origin + len(row), self.channel.shape[0])
            if low < high:
                row[low - origin : high - origin] = self.channel.read(low, high)
        return rows, origins, zeros if whole else starts - origins


def _locate(
    recording: Recording, scenario: Scenario, system: System, pair: int
) -> tuple[Path, int | None]:
    """One pair's file and channel. Lists follow `sites.pairs`, or go transmitter by transmitter."""
    tx, rx = system.pairs[pair].tolist()
    order = scenario.sites.pairs or sorted(system.pairs.tolist())
    place = order.index([tx, rx])
    channel = recording.channel
    if isinstance(channel, str):
        named = {"tx": tx, "rx": rx, "pair": place}
        if channel.lower() not in named:
            raise InputError(
                f'recording.channel = {channel!r}: give a number, "tx", "rx" or "pair"'
            )
        channel = named[channel.lower()]
    if isinstance(recording.path, list):
        if len(recording.path) != len(order):
            raise InputError(
                f"recording.path lists {len(recording.path)} files for {len(order)} pairs"
            )
        return Path(recording.path[place]), channel
    return Path(recording.path.replace("{tx}", str(tx)).replace("{rx}", str(rx))), channel
