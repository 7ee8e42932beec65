"""The answer to a request: each pair's random entries or its peaks, encoded."""

import time
from dataclasses import replace
from importlib import import_module

import numpy as np

from wsmimo.nodes.source import Source
from wsmimo.protocol.answers import pack_entries
from wsmimo.protocol.entries import Entries
from wsmimo.protocol.messages import Answer, Request, effort_of
from wsmimo.protocol.requested import Cues, request_to, requested_indices
from wsmimo.protocol.sizes import Sizes
from wsmimo.radar.arrays import Complex, Index
from wsmimo.radar.model.system import System
from wsmimo.radar.screening.levels import blank_entries, clipped_share, is_plain


def prepare() -> None:
    """Load all that an answer from whole matrices needs. On a fresh install, that compiles."""
    import_module("wsmimo.nodes.whole")
    import_module("wsmimo.radar.kernels.compiling").load_kernels()


def answer(
    system: System, source: Source, request: Request, cues: Cues | None = None
) -> list[Answer]:
    """One message for each receiver among the source's pairs.

    Each is made by itself, so that a simulation of all of them gives the bytes that nodes send.
    """
    sizes, nodes = Sizes(*system.sizes), sorted(set(system.pairs[source.pairs, 1].tolist()))
    requests = {node: request_to(node, request, cues or {}) for node in nodes}
    matrices_of = {node: sizes.blocks(system.transmitters_of[node], 0) for node in nodes}
    started = time.perf_counter()
    index_sets: dict[int, list[Index]] = {}
    if not request.peaks:
        for node, own in requests.items():
            index_sets[node] = requested_indices(own, node, matrices_of[node], sizes)
    drawing_s = (time.perf_counter() - started) / max(len(nodes), 1)
    digitised = [indices for own in index_sets.values() for indices in own]
    if request.needs_whole_matrices:
        digitised = [np.arange(sizes.size)] * sum(map(len, matrices_of.values()))
    matrices = zip(digitised, source.read(request.seed, request.cpi, digitised), strict=True)

    answers = []
    for node, own in requests.items():
        started = time.perf_counter()
        parts = {tx: next(matrices) for tx in matrices_of[node]}
        plain = is_plain(np.array([values for _, values in parts.values()]))
        entries = {tx: Entries(*one) if plain else _checked(*one) for tx, one in parts.items()}
        if request.needs_whole_matrices:
            # It needs SciPy, which a node that only samples does not import.
            from wsmimo.nodes.whole import answer_from_whole

            message = answer_from_whole(
                system, own, node, list(entries.values()), index_sets.get(node, [])
            )
        else:
            message = pack_entries(own, node, entries, sizes)
        if request.lean:
            message = replace(message, effort=effort_of(time.perf_counter() - started + drawing_s))
        answers.append(message)
    return answers


def _checked(indices: Index, values: Complex) -> Entries:
    """With blanks as NaN, and with any clipping noted: neither shows after coarse quantisation."""
    blank = blank_entries(values)
    measured = values
    if np.count_nonzero(blank):
        measured, values = values[~blank], np.where(blank, np.nan, values)
    clipped = clipped_share(measured)
    return Entries(indices, values, {"clipped_share": clipped} if clipped else {})
