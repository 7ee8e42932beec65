"""Raw I/Q with no description, as GNU Radio's file sink, UHD and TI's capture cards write it."""

from dataclasses import dataclass

import numpy as np

from wsmimo.nodes.readers.opened import Opened, Wanted, stored_width
from wsmimo.nodes.readers.stream import Bytes, Datatype, Span, Stream
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.errors import InputError

RAW_SUFFIXES = {
    **dict.fromkeys([".cf32", ".fc32", ".cfile", ".iq", ".raw", ".bin", ".dat"], "cf32_le"),
    **dict.fromkeys([".ci16", ".cs16", ".sc16"], "ci16_le"),
    ".cs8": "ci8",
    ".cu8": "cu8",
}
_LOOKED_AT = 2**18  # Bytes by which a datatype is judged.
_ABSURD = 1e25  # No radio gives floats beyond this or its inverse, and other bytes often do.


def open_raw(wanted: Wanted) -> Opened:
    recording, data = wanted.recording, Bytes.of(wanted.path)
    datatype = Datatype(recording.datatype or RAW_SUFFIXES[wanted.path.suffix.lower()])
    lanes = recording.iq_order.count("i")
    if lanes == 2 and not datatype.is_complex:
        raise InputError(f'recording.iq_order = "iiqq" needs complex samples, not {datatype.name}')
    count, rest = divmod(data.size - recording.header_bytes, datatype.size)
    count -= count % lanes
    if count <= 0:
        raise InputError(f"it holds no samples after a header of {recording.header_bytes} bytes")
    warnings = _doubts(
        data.read(recording.header_bytes, min(_LOOKED_AT, count * datatype.size)), datatype
    )
    if rest:
        warnings.append(
            f"it ends {rest} bytes into a sample of {datatype.name}; unless the capture was cut "
            "off there, check recording.datatype and recording.header_bytes"
        )
    side_by_side = 4 if lanes == 4 else 1  # Each of four lanes is a channel.
    spans = [Span(0, count // side_by_side, recording.header_bytes)]
    stream = Stream(data, datatype, side_by_side, spans, lanes if datatype.is_complex else 1)
    if recording.channels == 1 or lanes == 4:
        return Opened(stream, wanted.channel, (wanted.path,), warnings=tuple(warnings))
    return Opened(_one_channel(stream, wanted), None, (wanted.path,), warnings=tuple(warnings))


def _doubts(head: bytes, datatype: Datatype) -> list[str]:
    """Floats that no radio gives are refused. Integers that make good floats are only doubted."""
    if datatype.part.kind == "f":
        sizes = np.abs(datatype.parts(head))
        sizes = sizes[sizes != 0]
        absurd = np.isfinite(sizes) & ((sizes > _ABSURD) | (sizes < 1 / _ABSURD))
        if np.count_nonzero(absurd) > 0.02 * len(sizes):
            raise InputError(
                f"its bytes make no sense as {datatype.name}: set recording.datatype, "
                'such as "ci16_le" for 16-bit words, or check recording.header_bytes'
            )
        return []
    sizes = np.abs(Datatype("rf32_le").parts(head[: len(head) // 4 * 4]))
    sizes = sizes[sizes != 0]
    if len(sizes) > 100 and ((sizes > 1e-12) & (sizes < 1e12)).all():
        return [
            f'it is read as {datatype.name}, but looks like "cf32_le": check recording.datatype'
        ]
    return []


@dataclass(frozen=True, eq=False)
class _Windows:
    """One channel's (pulses, window), where each pulse holds a window of every channel in turn."""

    stream: Stream
    channels: int
    channel: int
    shape: tuple[int, int]

    def __getitem__(self, key: tuple[slice, slice]) -> Real | Complex:
        start, stop, _ = key[0].indices(self.shape[0])
        step = self.channels * self.shape[1]
        pulses = self.stream[start * step : stop * step, 0].reshape(
            -1, self.channels, self.shape[1]
        )
        return pulses[:, self.channel, key[1]]


def _one_channel(stream: Stream, wanted: Wanted) -> _Windows:
    channels, width = wanted.recording.channels, stored_width(wanted)
    if not width or wanted.recording.layout != "gated":
        raise InputError('recording.channels needs radar.window_samples, and the layout "gated"')
    if wanted.channel is None or wanted.channel >= channels:
        raise InputError(f"recording.channel must pick one of its {channels} channel(s)")
    return _Windows(
        stream, channels, wanted.channel, (stream.shape[0] // (channels * width), width)
    )
