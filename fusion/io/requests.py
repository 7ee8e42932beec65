"""What the centre asks for."""

from wsmimo.protocol.messages import Request
from wsmimo.radar.scenario.schema import Scenario


def request_for(scenario: Scenario, seed: int, cpi: int) -> Request:
    """The ticket is set by the link that sends it."""
    link, sampling = scenario.link, scenario.sampling
    spread_mps = scenario.fusion.clutter_spread_mps if scenario.nodes_remove_clutter else None
    peaks = sampling.peaks if sampling.scheme == "peaks" else 0
    formats = link.samples, link.indices
    return Request(bytes(4), cpi, seed, sampling.rate, *formats, link.kbps, spread_mps, True, peaks)
