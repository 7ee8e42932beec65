"""What the centre asks for."""

from wsmimo.protocol.messages import Request
from wsmimo.radar.scenario.schema import Scenario


def request_for(scenario: Scenario, seed: int, cpi: int) -> Request:
    """The ticket is set by the link that sends it."""
    link = scenario.link
    return Request(
        bytes(4), cpi, seed, scenario.sampling.rate, link.samples, link.indices, link.kbps
    )
