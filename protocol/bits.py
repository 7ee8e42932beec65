"""Unsigned fields of up to 32 bits, packed most significant bit first."""

import numpy as np
from numpy.typing import NDArray

# Thin links use four bits, which get a short cut.
_NIBBLES = np.column_stack(np.divmod(np.arange(256), 16))


def packed_size(count: int, width: int) -> int:
    return (count * width + 7) // 8


def pack(fields: NDArray[np.integer], width: int) -> bytes:
    """The last byte is filled with zeros."""
    if width == 4 and fields.size % 2 == 0:
        return (fields.ravel()[::2] << 4 | fields.ravel()[1::2] & 15).astype(np.uint8).tobytes()
    bits = np.empty((fields.size, width), np.uint8)
    for place in range(width):
        bits[:, place] = (fields.ravel() >> (width - 1 - place)) & 1
    return np.packbits(bits).tobytes()


def unpack(data: bytes, count: int, width: int) -> NDArray[np.int64]:
    if width == 4:
        return _NIBBLES[np.frombuffer(data, np.uint8)].ravel()[:count]
    bits = np.unpackbits(np.frombuffer(data, np.uint8), count=count * width).reshape(count, width)
    fields = np.zeros(count, np.int64)
    for place in range(width):
        fields <<= 1
        fields |= bits[:, place]
    return fields
