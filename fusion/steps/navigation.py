"""The navigation step: place the moving sites, and leave out those whose position is unknown."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from wsmimo.protocol.payloads.answers import Received
from wsmimo.radar.analysis.conditions import is_area_in_window
from wsmimo.radar.arrays import Flags
from wsmimo.radar.diagnostics import moving as codes
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.model.position_reports import apply_reports
from wsmimo.radar.model.system import System


class Navigated(NamedTuple):
    """One CPI's data from the pairs whose two sites are located."""

    received: Received
    absent: Mapping[int, str]  # By receiver that has no data: the fault that says why.
    is_located: Flags  # (P,): whether both of a pair's sites are
    diagnostics: list[Diagnostic]


def place_sites(system: System, cpi: int, received: Received) -> System:
    """Return the system of a CPI, with the positions that any nodes reported in their answers."""
    if system.flights is None:
        return system
    firsts = ((node, received.get((tx[0], node))) for node, tx in system.node_transmitters.items())
    findings = {node: getattr(part, "findings", {}) for node, part in firsts}
    return apply_reports(system.at(cpi), findings)


def drop_unlocated(system: System, received: Received, absent: Mapping[int, str]) -> Navigated:
    """Drop the pairs of unlocated sites, and give the warnings about moving sites."""
    geometry, count = system.geometry, len(system.transmitters_m)
    is_known = np.ones(len(geometry.sites_m), bool)
    # A receiver that did not answer has that as its fault.
    answered = {*range(count), *(count + node for _, node in received)} if system.unlocated else ()
    unlocated = [site for site in system.unlocated if site in answered]
    is_known[unlocated] = False
    is_located = is_known[geometry.tx_site] & is_known[geometry.rx_site]
    if unlocated:
        kept = set(map(tuple, system.pairs[is_located].tolist()))
        received = {pair: part for pair, part in received.items() if pair in kept}
        absent = {site - count: "unlocated" for site in unlocated} | dict(absent)
    return Navigated(received, absent, is_located, diagnose_sites(system, unlocated))


def diagnose_sites(system: System, unlocated: Sequence[int]) -> list[Diagnostic]:
    """Warn of the `unlocated` sites, and of an area that has left the window."""
    count = len(system.transmitters_m)
    diagnostics = [
        codes.SITE_UNLOCATED(
            role="transmitter" if site < count else "receiver",
            number=site if site < count else site - count,
            span=_describe_span(system, site),
        )
        for site in unlocated
    ]
    if system.flights and not is_area_in_window(system):
        diagnostics.append(codes.WINDOW_OUTFLOWN())
    return diagnostics


def _describe_span(system: System, site: int) -> str:
    """Return the times from a site's first position to its last, as words."""
    assert system.flights is not None
    if not (legs := system.flights.drop_reported().legs.get(site)):
        return "only the CPIs for which its node reports one"
    return f"{legs[0].start_s:.6g} to {legs[-1].end_s:.6g} s from the first pulse"
