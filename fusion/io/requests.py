"""What the centre asks for."""

from dataclasses import replace

from wsmimo.protocol.messages import Request
from wsmimo.radar.scenario.schema import Scenario


def request_for(scenario: Scenario, seed: int, cpi: int) -> Request:
    """The link that sends it sets the ticket, and puts in each node's cue."""
    link, spread_mps = scenario.link, scenario.fusion.clutter_spread_mps
    request = Request(
        ticket=(cpi % 2**32).to_bytes(4, "little"),
        cpi=cpi,
        seed=seed,
        rate=scenario.sampling.rate,
        samples=link.samples,
        indices=link.indices,
        kbps=link.kbps,
        clutter_spread_mps=spread_mps if scenario.nodes_remove_clutter else None,
        lean=True,
        align=scenario.sampling.align_pulses,
    )
    return replace(request, **scenario.scheme.request_fields(scenario.sampling.peaks, link.indices))
