"""Files that are one stream of samples: SigMF, and raw I/Q."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.radar.arrays import Complex
from wsmimo.radar.errors import InputError

_DATATYPE = re.compile(r"([cr])(?:(f)(32|64)|([iu])(8|16|32))(?:_(le|be))?")
_CHECKSUM_BYTES = 2**28  # Larger files would take too long to hash at every start.


@dataclass(frozen=True)
class Stream:
    """Reads like an array of (samples, channels), but only the rows that are asked for."""

    shape: tuple[int, int]
    read: Callable[[int, int], Complex]
    sample_rate_hz: float | None = None

    def __getitem__(self, key: tuple[slice, int]) -> Complex:
        start, stop, _ = key[0].indices(self.shape[0])
        return self.read(start, stop).reshape(-1, self.shape[1])[:, key[1]]


def open_raw(path: Path, datatype: str, header_bytes: int) -> Stream:
    """Interleaved I and Q with no description, as GNU Radio's file sink writes them."""
    return _from_spans(path, datatype, 1, [(header_bytes, path.stat().st_size)], None)


def open_sigmf(path: Path) -> Stream:
    from sigmf import sigmffile

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            record: Any = sigmffile.fromfile(path, skip_checksum=True)
        finally:
            for warning in caught:
                if "Data source" in str(warning.message):
                    raise InputError(f"it is truncated: {warning.message}")
    if record.data_file is None and record.data_buffer is None:
        raise InputError("its .sigmf-data file is missing")
    archived = not path.name.lower().endswith((".sigmf-meta", ".sigmf-data"))
    if not archived and record.get_global_field("core:sha512"):
        _check_hash(record)
    rate, channels = record.get_global_field("core:sample_rate"), record.num_channels
    headers = [capture.get("core:header_bytes", 0) for capture in record.get_captures()]
    if any(headers) and not archived:
        # The library's `read_samples` steps over the first capture's header only.
        spans = [record.get_capture_byte_boundaries(index) for index in range(len(headers))]
        datatype = record.get_global_field("core:datatype")
        return _from_spans(record.data_file, datatype, channels, spans, rate)
    if any(headers[1:]):
        raise InputError("it has headers between its captures; unpack the archive first")
    return Stream((record.sample_count, channels), lambda a, b: record.read_samples(a, b - a), rate)


def sigmf_files(path: Path) -> list[Path]:
    """The metadata and the data of a recording that is no archive."""
    from sigmf import sigmffile

    record: Any = sigmffile.fromfile(path, skip_checksum=True)
    return [path.with_suffix(".sigmf-meta"), Path(record.data_file)]


def _check_hash(record: Any) -> None:
    from sigmf.error import SigMFFileError

    if record.data_file.stat().st_size <= _CHECKSUM_BYTES:
        try:
            record.calculate_hash()
        except SigMFFileError:
            raise InputError("its data fails its checksum: it is truncated or altered") from None


def _from_spans(
    path: Path, datatype: str, channels: int, spans: list[tuple[int, int]], rate: float | None
) -> Stream:
    """The samples in the given byte ranges. Integers are scaled to [-1, 1), as SigMF has it."""
    found = _DATATYPE.fullmatch(datatype)
    if not found:
        raise InputError(f"{datatype!r} is no SigMF datatype such as cf32_le, ci16_le or cu8")
    kind, bits = found[2] or found[4], int(found[3] or found[5])
    part = np.dtype(f"{'>' if found[6] == 'be' else '<'}{kind}{bits // 8}")
    parts = channels * (2 if found[1] == "c" else 1)
    step = parts * part.itemsize
    if any(stop < start or (stop - start) % step for start, stop in spans):
        raise InputError(f"it is truncated: its bytes are not whole samples of {step} bytes")
    firsts = np.cumsum([0, *((stop - start) // step for start, stop in spans)]).tolist()

    def read(start: int, stop: int) -> Complex:
        pieces = []
        for (offset, _), first, last in zip(spans, firsts, firsts[1:], strict=False):
            if (count := min(stop, last) - max(start, first)) > 0:
                skip = offset + max(start - first, 0) * step
                pieces.append(np.fromfile(path, part, count * parts, offset=skip))
        values = np.concatenate(pieces).astype(float)
        if kind != "f":
            values = values / 2 ** (bits - 1) - (kind == "u")
        return values.view(complex) if found[1] == "c" else values

    return Stream((firsts[-1], channels), read, rate)
