"""What the centre asks for."""

from wsmimo.protocol.messages import Request
from wsmimo.radar.scenario.schema import Scenario


def request_for(scenario: Scenario, seed: int, cpi: int) -> Request:
    """The link that sends it sets the ticket, and puts in each node's cue."""
    link, sampling = scenario.link, scenario.sampling
    cued = sampling.scheme == "cued"
    return Request(
        ticket=(cpi % 2**32).to_bytes(4, "little"),
        cpi=cpi,
        seed=seed,
        rate=sampling.rate,
        samples=link.samples,
        indices="seed" if cued and link.indices == "auto" else link.indices,
        kbps=link.kbps,
        clutter_spread_mps=scenario.fusion.clutter_spread_mps
        if scenario.nodes_remove_clutter
        else None,
        lean=True,
        peaks=sampling.peaks if sampling.scheme == "peaks" else 0,
        cue=() if cued else None,
    )
