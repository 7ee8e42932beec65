"""A node's answer to a request, in whichever form: into a message, and out of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from wsmimo.protocol.entries import Entries, pack_block, unpack_samples
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.indices import draw_indices, index_seed
from wsmimo.protocol.messages import Answer, Compact, Request, Samples
from wsmimo.protocol.peaks import Peaks, Sizes, decode_peaks, encode_peaks
from wsmimo.protocol.samples import decode_samples, encode_samples, from_short, to_short, value_size

Received = dict[tuple[int, int], Entries | Peaks]  # By (transmitter, receiver).


def pack_entries(request: Request, node: int, pairs: Mapping[int, Entries], sizes: Sizes) -> Answer:
    """`pairs` are by transmitter.

    It is compact where the request allows, and no entry is missing.
    """
    if (
        request.lean
        and request.indices == "seed"
        and not any(np.isnan(one.values).any() for one in pairs.values())
    ):
        encoded = (
            encode_samples(one.values, request.samples, short=True) for one in pairs.values()
        )
        body = b"".join(to_short(scale).to_bytes(2, "little") + values for scale, values in encoded)
        return Compact(request.ticket, node, 0, body, _findings(pairs.values()))
    blocks = (
        pack_block(tx, one, sizes.size, index_seed(request.seed, request.cpi, tx, node), request)
        for tx, one in pairs.items()
    )
    return Samples(request.ticket, node, request.cpi, request.samples, tuple(blocks))


def pack_peaks(request: Request, node: int, pairs: Sequence[Peaks], sizes: Sizes) -> Compact:
    return Compact(request.ticket, node, 0, encode_peaks(pairs, sizes), _findings(pairs))


def _findings(pairs: Collection[Entries] | Collection[Peaks]) -> tuple[dict[str, float], ...]:
    findings = tuple(dict(one.findings) for one in pairs)
    return findings if any(findings) else ()


def unpack_answer(
    answer: Answer, request: Request, transmitters: Sequence[int], sizes: Sizes
) -> Received:
    """It must be all that the request asked of a node with those transmitters."""
    count = round(request.rate * sizes.size)
    if isinstance(answer, Samples):
        if request.peaks or (answer.cpi, answer.format) != (request.cpi, request.samples):
            raise ProtocolError("the samples' CPI or format is not the request's")
        if [block.transmitter for block in answer.blocks] != list(transmitters):
            raise ProtocolError(f"node {answer.node} owes transmitters {list(transmitters)}")
        if any(block.count != count for block in answer.blocks):
            raise ProtocolError(f"each block must hold the {count} entries that were asked for")
        return dict(unpack_samples(answer, sizes.size))

    findings = answer.findings or ({},) * len(transmitters)
    if len(findings) != len(transmitters):
        raise ProtocolError(f"node {answer.node} owes findings for all its pairs, or for none")
    parts: Sequence[Entries | Peaks]
    if request.peaks:
        parts = decode_peaks(answer.body, len(transmitters), request.peaks, sizes)
    else:
        step = 2 + value_size(count, request.samples)
        if len(answer.body) != step * len(transmitters):
            raise ProtocolError(f"a compact answer must hold {step} bytes for each of its pairs")
        parts = [
            _seeded(answer.body[step * place :][:step], request, count, sizes, tx, answer.node)
            for place, tx in enumerate(transmitters)
        ]
    return {
        (tx, answer.node): replace(parts[place], findings=findings[place])
        for place, tx in enumerate(transmitters)
    }


def _seeded(data: bytes, request: Request, count: int, sizes: Sizes, tx: int, rx: int) -> Entries:
    scale = from_short(int.from_bytes(data[:2], "little"))
    indices = draw_indices(index_seed(request.seed, request.cpi, tx, rx), count, sizes.size)
    return Entries(indices, decode_samples(data[2:], scale, count, request.samples))
