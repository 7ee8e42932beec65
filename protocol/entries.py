"""A pair's sampled entries, into and out of a block."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from wsmimo.protocol.indices import Indices, decode_indices, encode_indices
from wsmimo.protocol.messages import MAX_CONTROL_BYTES, Block, Request, Samples
from wsmimo.protocol.samples import Values, decode_samples, encode_samples


@dataclass(frozen=True, eq=False)
class Entries:
    indices: Indices
    values: Values  # At a node, NaN where an entry was not measured.
    findings: Mapping[str, float] = field(default_factory=dict)


def pack_block(transmitter: int, entries: Entries, size: int, seed: int, request: Request) -> Block:
    """`seed` is the one from which the indices were drawn."""
    form, indices = encode_indices(entries.indices, size, request.indices, seed)
    count, blank = len(entries.indices), np.isnan(entries.values)
    places = np.flatnonzero(blank)
    scale, values = encode_samples(np.where(blank, 0, entries.values), request.samples)
    missing = encode_indices(places, count, "gaps", 0)[1]
    findings = dict(entries.findings) or None
    return Block(transmitter, count, form, indices, scale, values, len(places), missing, findings)


def unpack_samples(message: Samples, size: int) -> dict[tuple[int, int], Entries]:
    received = {}
    for block in message.blocks:
        # The values come first: their length vouches for the count before a seed is expanded.
        values = decode_samples(block.values, block.scale, block.count, message.format)
        indices = decode_indices(block.indices, block.count, size, block.form)
        findings = dict(block.findings or {})
        if block.missing_count:
            places = decode_indices(block.missing, block.missing_count, block.count, "gaps")
            indices, values = np.delete(indices, places), np.delete(values, places)
            findings["missing_share"] = block.missing_count / block.count
        received[block.transmitter, message.node] = Entries(indices, values, findings)
    return received


def frame_limit(blocks: int, size: int) -> int:
    """Room for whole matrices in the widest formats, 8 bytes a value, 4 an index, and a mask."""
    return MAX_CONTROL_BYTES + blocks * 13 * size
