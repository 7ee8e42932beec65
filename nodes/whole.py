"""What a node can do if it digitises its whole matrices: screen them, and remove the clutter."""

from collections.abc import Iterator, Sequence

import numpy as np

from wsmimo.nodes.source import Source, read_entries
from wsmimo.protocol.entries import Entries
from wsmimo.protocol.messages import Request
from wsmimo.radar.arrays import Index
from wsmimo.radar.matrices.clutter import ClutterRemoval, clutter_basis
from wsmimo.radar.matrices.mask import Mask
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.screening import screen


def cleaned(
    system: System, source: Source, seed: int, cpi: int, spread_mps: float | None
) -> Iterator[Entries]:
    """Each pair's whole matrix, NaN where it is blank or a spike. No spread leaves clutter in."""
    everything = np.arange(system.matrix_size)
    whole = read_entries(source, seed, cpi, [everything] * len(source.pairs))
    basis = None if spread_mps is None else clutter_basis(system, spread_mps)
    receivers = system.pairs[source.pairs, 1]
    # Receiver by receiver, so that a simulation of all of them gives the bytes that nodes send.
    for receiver in np.unique(receivers):
        places = np.flatnonzero(receivers == receiver)
        own = [whole[place] for place in places]
        values = np.concatenate([one.values for one in own])
        mask = Mask((len(own), *system.shape[1:]), [everything] * len(own))
        data = Sampled(mask, values).without(np.isnan(values))
        data, findings = screen(system, source.pairs[places], data, basis)
        if basis is not None:
            data = ClutterRemoval(basis, data.mask).from_data(data)
        parts = own, data.mask.index_sets, data.mask.split(data.values), findings
        for entries, kept, part, found in zip(*parts, strict=True):
            matrix = np.full(system.matrix_size, np.nan, complex)
            matrix[kept] = part
            yield Entries(everything, matrix, {**entries.findings, **found})


def sample_without_clutter(
    system: System, source: Source, request: Request, index_sets: Sequence[Index]
) -> list[Entries]:
    matrices = cleaned(system, source, request.seed, request.cpi, request.clutter_spread_mps)
    return [
        Entries(indices, whole.values[indices], whole.findings)
        for indices, whole in zip(index_sets, matrices, strict=True)
    ]
