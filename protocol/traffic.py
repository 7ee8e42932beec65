"""The byte count of a message."""

from collections.abc import Sequence
from typing import NamedTuple

from wsmimo.protocol.messages import Answer, Compact, Encoded, Message, Request, Samples, kind_of
from wsmimo.protocol.sizes import Sizes

_CURVE_BOX_BYTES = 33  # The MESSAGE command's name, nonce, flags and authenticator.


class Traffic(NamedTuple):
    """One row of the bandwidth log. Values, indices and header add up to the message's size."""

    time_s: float
    cpi: int | None
    node: int | None
    direction: str
    kind: str
    entries: int
    value_bytes: int
    index_bytes: int
    header_bytes: int
    wire_bytes: int


def wire_size(payload: int, curve: bool = False) -> int:
    """A frame's bytes with ZMTP's framing, without TCP/IP."""
    body = payload + _CURVE_BOX_BYTES if curve else payload
    return body + (2 if body <= 255 else 9)


def count_traffic(
    message: Message | None,
    size: int,
    *,
    time_s: float = 0.0,
    node: int | None = None,
    curve: bool = False,
) -> Traffic:
    """For an uplink frame of `size` bytes; `message` is None where it was refused."""
    entries = values = indices = 0
    if isinstance(message, Compact):
        values = len(message.body)
    if isinstance(message, Encoded):
        values = sum(map(len, message.payloads))
    for block in message.blocks if isinstance(message, Samples) else ():
        entries += block.count
        values += len(block.values)
        indices += len(block.indices)
    cpi, header = getattr(message, "cpi", None), size - values - indices
    wire = wire_size(size, curve)
    return Traffic(time_s, cpi, node, "up", _kind(message), entries, values, indices, header, wire)


def _kind(message: Message | None) -> str:
    """Every answer is logged as samples, so that one sum gives a CPI's load under any scheme."""
    if message is None:
        return "refused"
    return "samples" if isinstance(message, Answer) else kind_of(message)


def with_request(
    row: Traffic, request: Request, transmitters: Sequence[int], sizes: Sizes
) -> Traffic:
    """The row of an answer, with what only its request tells."""
    if row.cpi is not None:
        return row
    if request.peaks or request.scheme:
        return row._replace(cpi=request.cpi)
    pairs = len(sizes.blocks(transmitters, request.peaks))
    scales = 2 * pairs
    return row._replace(
        cpi=request.cpi,
        entries=pairs * round(request.rate * sizes.size),
        value_bytes=row.value_bytes - scales,
        header_bytes=row.header_bytes + scales,
    )


def kbps(size: float, seconds: float) -> float:
    """The data rate, in kbit/s, of so many bytes in that time."""
    return 8 * size / seconds / 1000
