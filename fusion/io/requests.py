"""What the centre asks for."""

from wsmimo.protocol.messages import Request
from wsmimo.radar.scenario.schema import Scenario


def request_for(scenario: Scenario, seed: int, cpi: int) -> Request:
    """The ticket is set by the link that sends it."""
    link, sampling = scenario.link, scenario.sampling
    spread_mps = scenario.fusion.clutter_spread_mps if sampling.remove_clutter else None
    return Request(
        bytes(4), cpi, seed, sampling.rate, link.samples, link.indices, link.kbps, spread_mps
    )
