"""Checks of a whole list of detections for slips in its units, signs, times and numbering."""

from collections.abc import Iterator

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.lists.measurements import are_possible, convert_to_places
from wsmimo.nodes.sources.listed import ListedSource
from wsmimo.radar.diagnostics import lists as codes
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.sections.detections import Detections

_LATE_CPIS = 1000  # An empty start of this length is reported. Shorter ones take little time.
_PAIRS_SHOWN = 8
# The mean of exp(j 2 pi t), for times t in CPIs from the middle, is -1 if all lie at the edges.
# Below this they are reported. A value nearer to 0 would also report times that are spread out.
_AT_EDGES = -0.7
# The test of the Doppler's sign follows this many detections of a pair, each for this many CPIs.
# More of either finds a slower target's sign, but takes longer and matches more false detections.
_FOLLOWED, _FOLLOWED_CPIS = 500, 5
_GATE_SIGMAS = 3  # Of that test's match in range. A wider gate admits more false detections.
# The other sign must have this many times the matches, and this many more. Lower limits find the
# slip in shorter lists, but also in some lists of false detections alone.
_REVERSED_RATIO, _REVERSED_LEAD = 2, 20


def check_list(stated: Detections, system: System, source: ListedSource) -> list[Diagnostic]:
    """Return the warnings from reading a list of all pairs, and those about its contents."""
    name = source.file_name
    found = _find_slips(stated, system, source)
    return [*source.warnings, *(warning.name_source(name, file=name) for warning in found)]


def _find_slips(stated: Detections, system: System, source: ListedSource) -> Iterator[Diagnostic]:
    """Yield a warning for each sign that the list does not mean what the scenario says."""
    if empty := sorted(set(range(len(system.pairs))) - set(source.pair_of.tolist())):
        yield codes.LIST_PAIRS_EMPTY(pairs=system.pairs[empty[:_PAIRS_SHOWN]].tolist())
    places = convert_to_places(system, source.pair_of, source.detections)
    if (possible := are_possible(system, stated, source.pair_of, places).mean()) < 0.5:
        yield codes.LIST_OUTSIDE_AREA(share=float(1 - possible))
    as_stated, reversed_ = sum(
        _count_continuations(stated, system, source, pair) for pair in range(len(system.pairs))
    ) + np.zeros(2)
    if reversed_ > _REVERSED_RATIO * as_stated + _REVERSED_LEAD:
        yield codes.LIST_DOPPLER_REVERSED(negate=str(not stated.negate_doppler).lower())
    if np.cos(2 * np.pi * source.detections.times).mean() < _AT_EDGES:
        change_s = system.cpi_s / 2
        yield codes.LIST_TIMES_AT_EDGES(offset_s=stated.time_offset_s + change_s, change_s=change_s)
    if (first := int(source.cpi_of[0])) >= _LATE_CPIS:
        yield codes.LIST_STARTS_LATE(cpi=first, seconds=first * system.cpi_s)


def _count_continuations(
    stated: Detections, system: System, source: ListedSource, pair: int
) -> np.ndarray:
    """Count the later detections whose range an earlier one predicts, for each sign of Doppler.

    The range changes by the mean of the two range rates, times the time between them. A match
    counts only if the other sign does not give it too.
    """
    in_pair, listed = np.flatnonzero(source.pair_of == pair), source.detections
    in_pair = in_pair[max(len(in_pair) - _FOLLOWED, 0) // 2 :][:_FOLLOWED]
    times_s = (source.cpi_of[in_pair] + listed.times[in_pair]) * system.cpi_s
    rates_mps = listed.dopplers_hz[in_pair] * system.pri_s / system.cycles_per_mps[pair]
    steps_s = times_s - times_s[:, None]
    first, second = np.nonzero((steps_s > 0) & (steps_s <= _FOLLOWED_CPIS * system.cpi_s))
    expected_m = (rates_mps[first] + rates_mps[second]) / 2 * steps_s[first, second]
    changes_m = listed.ranges_m[in_pair[second]] - listed.ranges_m[in_pair[first]]
    gate_m = _GATE_SIGMAS * np.sqrt(2) * stated.range_sigma_m
    matches = np.abs(changes_m - np.outer([1, -1], expected_m)) < gate_m
    counts: np.ndarray = (matches & ~matches[::-1]).sum(axis=1)
    return counts


def summarise_list(system: System, source: ListedSource) -> list[Json]:
    """Return each pair's number of detections, and the extent of their ranges and Dopplers."""
    rows, listed = [], source.detections
    for pair, baseline_m in enumerate(system.geometry.baseline_m().tolist()):
        in_pair = source.pair_of == pair
        ranges_m, dopplers_hz = (
            [float(values.min()), float(values.max())] if len(values) else None
            for values in (listed.ranges_m[in_pair], listed.dopplers_hz[in_pair])
        )
        tx, rx = system.pairs[pair].tolist()
        spans = {"baseline_m": baseline_m, "range_m": ranges_m, "doppler_hz": dopplers_hz}
        rows.append({"tx": tx, "rx": rx, "detections": int(in_pair.sum()), **spans})
    return rows
