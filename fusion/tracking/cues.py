"""Cued sampling: which columns each node samples, and how many entries it takes from them.

The share `sampling.search_share` of the entries is spread over all the columns that an echo from
the area can reach. The rest go to the columns of the tracks' predicted echoes. Without tracks, all
entries go to the search.

A matrix's cue is a flat tuple of spans, each as (first column, number of columns, entries).
"""

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from wsmimo.fusion.tracking.states import TrackerState
from wsmimo.protocol.wire.messages import Cue, Cues
from wsmimo.radar.arrays import Flags
from wsmimo.radar.model.system import System, cached_per_system

# Resolution cells added on each side of an echo, for its tails and the target's size. Wider cues
# lose less of the echo, but sample it more thinly.
_TAILS = 2
_SIGMAS = 2  # Standard deviations of the predicted delay by which a cue is widened further.
_CUED_MISSES = 2  # A track with more consecutive misses gets no cue, and is left to the search.


def build_cues(
    system: System,
    rates: Mapping[int, float],
    search_share: float,
    predicted: TrackerState,
    drift_m: float = 0.0,
) -> Cues:
    """Build the sampling cues of each node in `rates`, from the tracks' predicted positions.

    `rates` maps a node to its sampling rate. `drift_m` widens the cues by the further distance that
    a target may have strayed from an old prediction.
    """
    size = system.dimensions
    edges, offsets = [], system.survey.offsets_m[system.pairs[:, 1]] / system.cell_m
    for track in predicted.tracks:
        for hypothesis in track.hypotheses if track.misses <= _CUED_MISSES else ():
            position, covariance = hypothesis.mixture.mean[:size], hypothesis.mixture.covariance
            slopes = system.geometry.range_gradient(position) / system.cell_m
            sigmas = np.sqrt(np.vecdot(slopes @ covariance[:size, :size], slopes))
            uncertainty = _SIGMAS * sigmas + drift_m * np.linalg.norm(slopes, axis=-1)
            margins = np.rint(_TAILS * system.signature.resolution + uncertainty)
            starts, ends = system.signature.column_span(
                np.rint(system.delay_at(position) + offsets)
            )
            edges.append(np.column_stack([starts - margins, ends + margins]))
    width = system.channel.width
    by_pair = np.array(edges, int).reshape(-1, len(system.pairs), 2).swapaxes(0, 1)
    by_matrix = by_pair.reshape(len(by_pair) // width, width * len(edges), 2).tolist()
    cues: dict[int, Cue] = {}
    nodes = system.channel.take_per_matrix(system.pairs[:, 1]).tolist()
    for node, track_spans, reach in zip(nodes, by_matrix, _reachable_columns(system), strict=True):
        if node in rates:
            tracks, count = tuple(map(tuple, track_spans)), system.count_entries(rates[node])
            spans = _allocate(tracks, reach, count, search_share, system.shape[1:])
            cues[node] = (*cues.get(node, ()), spans)
    return cues


def estimate_cued_rates(system: System, rate: float, search_share: float) -> tuple[float, float]:
    """Estimate the share of an echo's samples that cued sampling sends.

    Returns the share while there is no track, and the share for a single tracked target.
    """
    entries = rate * system.window_samples
    searching = entries / max(float(np.diff(_reachable_columns(system)).mean()), 1)
    columns = system.signature.echo_columns + 2 * _TAILS * system.signature.resolution
    cued = entries / (columns * system.channel.width)
    tracked = search_share * searching + (1 - search_share) * cued
    return float(min(searching, 1)), float(min(max(tracked, searching), 1))


@cached_per_system
def _reachable_columns(system: System) -> list[tuple[int, int]]:
    """Return each matrix's half-open range of columns that echoes from the area can fill."""
    least, greatest = (system.delay(limit) for limit in system.range_limits_m)
    tails = _TAILS * system.signature.resolution
    starts, ends = system.signature.column_span(np.array([least - tails, greatest + tails]))
    firsts, lasts = (edges.reshape(-1, system.channel.width) for edges in (starts[0], ends[1]))
    edges = np.column_stack([np.floor(firsts.min(axis=1)), np.ceil(lasts.max(axis=1))])
    inside = np.clip(edges, 0, system.window_samples).astype(int)
    return [(first, end) for first, end in inside.tolist()]


@lru_cache(maxsize=4096)
def _allocate(
    tracks: tuple[tuple[int, int], ...],
    reach: tuple[int, int],
    count: int,
    search_share: float,
    shape: tuple[int, int],
) -> tuple[int, ...]:
    """Divide one matrix's `count` entries among its columns, and return its cue.

    Entries that do not fit in the tracks' columns go to the search, and then to all other columns.
    """
    pulses, window = shape
    cued, searched = np.zeros((2, window), bool)
    for first, end in tracks:
        cued[max(first, 0) : max(end, 0)] = True
    searched[slice(*reach)] = True
    searched &= ~cued
    cue_room, search_room = (int(columns.sum()) * pulses for columns in (cued, searched))
    in_search = round(search_share * count * search_room / max(cue_room + search_room, 1))
    in_cue = min(count - in_search, cue_room)
    in_search = min(count - in_cue, search_room)
    spans = [
        *_spread_entries(cued, in_cue),
        *_spread_entries(searched, in_search),
        *_spread_entries(~(cued | searched), count - in_cue - in_search),
    ]
    return tuple(number for span in sorted(spans) for number in span)


def _spread_entries(columns: Flags, count: int) -> list[tuple[int, int, int]]:
    """Spread `count` entries evenly over the flagged columns, as (first, width, entries) runs."""
    firsts, ends = np.flatnonzero(np.diff(columns, prepend=False, append=False)).reshape(-1, 2).T
    widths = ends - firsts
    counts = np.diff(count * widths.cumsum() // max(widths.sum(), 1), prepend=0)
    spans = zip(firsts.tolist(), widths.tolist(), counts.tolist(), strict=True)
    return [(first, width, entries) for first, width, entries in spans if entries]
