"""The index sets that follow from a request."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from wsmimo.protocol import splitmix
from wsmimo.protocol.errors import ProtocolError
from wsmimo.protocol.indices import Indices, draw_few, draw_indices, index_seed, is_few
from wsmimo.protocol.messages import Cue, Request
from wsmimo.protocol.peaks import Sizes

Cues = Mapping[int, Cue]  # By node. Empty where the scheme has none.


def request_to(node: int, request: Request, cues: Cues) -> Request:
    return replace(request, cue=cues[node]) if cues else request


def requested_indices(
    request: Request, node: int, transmitters: Sequence[int], sizes: Sizes
) -> list[Indices]:
    """One set for each of the node's transmitters."""
    count = round(request.rate * sizes.size)
    seeds = [index_seed(request.seed, request.cpi, tx, node) for tx in transmitters]
    if not request.cue:
        return [draw_indices(seed, count, sizes.size) for seed in seeds]
    if len(request.cue) != len(seeds):
        raise ProtocolError(f"node {node}'s cue must be for its {len(seeds)} pairs")
    return [
        _cued(seed, spans, count, sizes) for seed, spans in zip(seeds, request.cue, strict=True)
    ]


def _cued(seed: int, spans: tuple[int, ...], count: int, sizes: Sizes) -> Indices:
    """Each span is sampled as a matrix of its own, from the seed's output of the span's number."""
    if sum(spans[2::3]) != count or not count:
        raise ProtocolError(f"a cue's spans must have {count} entries in all")
    indices: list[int] = []
    end = 0
    for number, (first, width, entries) in enumerate(
        zip(spans[::3], spans[1::3], spans[2::3], strict=True)
    ):
        if first < end or first + width > sizes.window or not 0 < entries <= width * sizes.pulses:
            raise ProtocolError(
                "a cue's spans must ascend within the window, and hold their entries"
            )
        draw = splitmix.derive(seed, number), entries, width * sizes.pulses
        drawn = draw_few(*draw) if is_few(*draw[1:]) else draw_indices(*draw).tolist()
        indices += [one + one // width * (sizes.window - width) + first for one in drawn]
        end = first + width
    return np.array(sorted(indices), np.int64)
