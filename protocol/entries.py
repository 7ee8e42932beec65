"""A pair's sampled entries, into and out of a block."""

from dataclasses import dataclass

from wsmimo.protocol.indices import Indices, decode_indices, encode_indices
from wsmimo.protocol.messages import MAX_CONTROL_BYTES, Block, Request, Samples
from wsmimo.protocol.samples import Values, decode_samples, encode_samples


@dataclass(frozen=True, eq=False)
class Entries:
    indices: Indices
    values: Values


Received = dict[tuple[int, int], Entries]  # By (transmitter, receiver).


def pack_block(transmitter: int, entries: Entries, size: int, seed: int, request: Request) -> Block:
    """`seed` is the one from which the indices were drawn."""
    form, indices = encode_indices(entries.indices, size, request.indices, seed)
    scale, values = encode_samples(entries.values, request.samples)
    return Block(transmitter, len(entries.indices), form, indices, scale, values)


def unpack_samples(message: Samples, size: int) -> Received:
    received = {}
    for block in message.blocks:
        # The values come first: their length vouches for the count before a seed is expanded.
        values = decode_samples(block.values, block.scale, block.count, message.format)
        indices = decode_indices(block.indices, block.count, size, block.form)
        received[block.transmitter, message.node] = Entries(indices, values)
    return received


def frame_limit(blocks: int, size: int) -> int:
    """Room for whole matrices in the widest formats, 8 bytes a value and 4 an index."""
    return MAX_CONTROL_BYTES + blocks * 12 * size
