"""The answer to a request: each pair's random entries or its peaks, encoded."""

import time
from dataclasses import replace

import numpy as np

from wsmimo.nodes.source import Source
from wsmimo.protocol.answers import pack_entries
from wsmimo.protocol.entries import Entries
from wsmimo.protocol.indices import draw_indices, index_seed
from wsmimo.protocol.messages import Answer, Request, effort_of
from wsmimo.protocol.peaks import Sizes
from wsmimo.radar.arrays import Complex, Index
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.levels import blank_entries, clipped_share


def answer(system: System, source: Source, request: Request) -> list[Answer]:
    """One message for each receiver among the source's pairs.

    Each is made by itself, so that a simulation of all of them gives the bytes that nodes send.
    """
    started = time.perf_counter()
    pairs, sizes = system.pairs[source.pairs], Sizes(*system.sizes)
    index_sets = [np.arange(sizes.size)] * len(pairs)
    digitised = index_sets
    if not request.peaks:
        seeds = (index_seed(request.seed, request.cpi, *pair) for pair in pairs.tolist())
        index_sets = [
            draw_indices(seed, system.entries(request.rate), sizes.size) for seed in seeds
        ]
    if not request.needs:
        digitised = index_sets
    drawing_s = (time.perf_counter() - started) / max(len(pairs), 1)
    matrices = source.read(request.seed, request.cpi, digitised)

    answers = []
    for node in np.unique(pairs[:, 1]).tolist():
        started = time.perf_counter()
        places = np.flatnonzero(pairs[:, 1] == node)
        entries = [_checked(digitised[place], matrices[place]) for place in places]
        if request.needs:
            # It needs SciPy, which a node that only samples does not import.
            from wsmimo.nodes.whole import answer_from_whole

            message = answer_from_whole(
                system, request, node, entries, [index_sets[p] for p in places]
            )
        else:
            message = pack_entries(
                request, node, dict(zip(pairs[places, 0].tolist(), entries, strict=True)), sizes
            )
        if request.lean:
            seconds = time.perf_counter() - started + drawing_s * len(places)
            message = replace(message, effort=effort_of(seconds))
        answers.append(message)
    return answers


def _checked(indices: Index, values: Complex) -> Entries:
    """With blanks as NaN, and with any clipping noted: neither shows after coarse quantisation."""
    blank = blank_entries(values)
    measured = values
    if blank.any():
        measured, values = values[~blank], np.where(blank, np.nan, values)
    clipped = clipped_share(measured)
    return Entries(indices, values, {"clipped_share": clipped} if clipped else {})
