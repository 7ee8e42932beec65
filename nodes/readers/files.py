"""Opening a recording of any format as one channel's samples."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.nodes.readers.matlab import choose, open_matlab
from wsmimo.nodes.readers.streams import Stream, open_raw, open_sigmf
from wsmimo.radar.arrays import Complex
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.schema import Recording

_RAW_SUFFIXES = {
    **dict.fromkeys([".cf32", ".fc32", ".cfile", ".iq", ".raw", ".bin", ".dat"], "cf32_le"),
    **dict.fromkeys([".ci16", ".cs16", ".sc16"], "ci16_le"),
    ".cs8": "ci8",
    ".cu8": "cu8",
}


@dataclass(frozen=True, eq=False)
class Channel:
    """A flat stream, or a matrix with one row for each pulse, read from its file on demand."""

    array: Any
    key: tuple[slice | int, ...]  # Picks the channel.
    axes: tuple[int, ...]  # The array's axis of pulses, then of samples; or of samples alone.
    sample_rate_hz: float | None  # If the file states one.

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.array.shape[axis] for axis in self.axes)

    def read(self, start: int, stop: int) -> Complex:
        key = list(self.key)
        key[self.axes[0]] = slice(start, stop)
        part = np.asarray(self.array[tuple(key)])
        return part.T if self.axes[0] > self.axes[-1] else part


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Name the file in any error. Each library has errors of its own for a damaged file."""
    try:
        yield
    except InputError as error:
        raise InputError(f"recording {path}: {error}") from None
    except Exception as error:
        problem = "it cannot be read, and may be truncated or in another format"
        raise InputError(f"recording {path}: {problem} ({error})") from None


def open_channel(
    path: Path, recording: Recording, channel: int | None, width: int | None
) -> Channel:
    """`width` is a pulse's length where it is known, which tells the order of the axes."""
    array = _open(path, recording)
    shape = array.shape
    key: list[slice | int] = [slice(None)] * len(shape)
    if isinstance(array, Stream) or channel is not None:
        axis = 0 if len(shape) == 3 else len(shape) - 1
        if (channel is None and shape[axis] > 1) or (channel or 0) >= shape[axis]:
            raise InputError(f"recording.channel must pick one of its {shape[axis]} channel(s)")
        key[axis] = channel or 0
    axes = [axis for axis, part in enumerate(key) if isinstance(part, slice)]
    if len(axes) not in (1, 2) or 0 in shape:
        raise InputError(f"its shape is {shape}, not (pulses, window) or a flat stream")
    if len(axes) == 2 and 1 in (sizes := [shape[axis] for axis in axes]):
        key[axes.pop(sizes.index(1))] = 0
    elif len(axes) == 2:
        transposed = shape[axes[0]] == width != shape[axes[1]]
        if transposed if recording.pulse_axis is None else recording.pulse_axis:
            axes.reverse()
    opened = Channel(array, tuple(key), tuple(axes), getattr(array, "sample_rate_hz", None))
    if (first := opened.read(0, 1)).dtype.kind not in "iufc":
        raise InputError(f"it holds {first.dtype}, not numbers")
    return opened


def _open(path: Path, recording: Recording) -> Any:
    if not path.is_file():
        raise InputError("there is no such file")
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return np.lib.format.open_memmap(path, mode="r")
    if suffix == ".npz":
        with np.load(path, allow_pickle=False) as archive:
            return archive[choose(recording.variable, archive.files)]
    if suffix == ".mat":
        return open_matlab(path, recording.variable)
    if ".sigmf" in "".join(path.suffixes[-2:]).lower():
        return open_sigmf(path)
    if datatype := recording.datatype or _RAW_SUFFIXES.get(suffix):
        return open_raw(path, datatype, recording.header_bytes)
    raise InputError(
        "its name ends in none of .npy, .npz, .mat, .sigmf-meta and .sigmf; "
        'for raw I/Q, set recording.datatype, such as "cf32_le"'
    )
