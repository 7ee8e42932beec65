"""All that fusion may know of a scenario, beside the system."""

from dataclasses import dataclass

from wsmimo.radar.scenario.schema import Fusion, Sampling, Scenario, Tracking
from wsmimo.radar.schemes import Scheme


@dataclass(frozen=True)
class Settings:
    fusion: Fusion
    sampling: Sampling
    scheme: Scheme
    tracking: Tracking | None  # None where each CPI stands alone.
    removed_at_nodes: bool  # The nodes removed the clutter before they sampled.


def settings_of(scenario: Scenario) -> Settings:
    fusion = scenario.fusion
    if not scenario.scheme.can_be_completed:
        fusion = fusion.model_copy(update={"completion": "none"})
    tracking = scenario.tracking if scenario.is_tracked else None
    return Settings(
        fusion, scenario.sampling, scenario.scheme, tracking, scenario.nodes_remove_clutter
    )
