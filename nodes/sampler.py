"""The answer to a request: a random share of each matrix, encoded."""

from wsmimo.nodes.source import Source
from wsmimo.protocol import splitmix
from wsmimo.protocol.entries import Entries, pack_block
from wsmimo.protocol.indices import draw_indices
from wsmimo.protocol.messages import Block, Request, Samples
from wsmimo.radar.model.system import System

_INDEX_STREAM = 0


def answer(system: System, source: Source, request: Request) -> list[Samples]:
    """One message for each receiver among the source's pairs."""
    size = system.matrix_size
    pairs = system.pairs[source.pairs].tolist()
    seeds = [splitmix.derive(request.seed, _INDEX_STREAM, request.cpi, *pair) for pair in pairs]
    index_sets = [draw_indices(seed, system.entries(request.rate), size) for seed in seeds]
    matrices = source.read(request.seed, request.cpi, index_sets)
    blocks: dict[int, list[Block]] = {}
    for (tx, rx), seed, indices, values in zip(pairs, seeds, index_sets, matrices, strict=True):
        block = pack_block(tx, Entries(indices, values), size, seed, request)
        blocks.setdefault(rx, []).append(block)
    return [
        Samples(request.ticket, node, request.cpi, request.samples, tuple(own))
        for node, own in blocks.items()
    ]
