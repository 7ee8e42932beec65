"""The answer to a request: a random share of each matrix, encoded."""

from wsmimo.nodes.source import Source, read_entries
from wsmimo.protocol import splitmix
from wsmimo.protocol.entries import pack_block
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
    if request.clutter_spread_mps is None:
        sampled = read_entries(source, request.seed, request.cpi, index_sets)
    else:
        # It needs SciPy, which a node that only samples does not import.
        from wsmimo.nodes.whole import sample_without_clutter

        sampled = sample_without_clutter(system, source, request, index_sets)
    blocks: dict[int, list[Block]] = {}
    for (tx, rx), seed, entries in zip(pairs, seeds, sampled, strict=True):
        blocks.setdefault(rx, []).append(pack_block(tx, entries, size, seed, request))
    return [
        Samples(request.ticket, node, request.cpi, request.samples, tuple(own))
        for node, own in blocks.items()
    ]
