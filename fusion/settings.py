"""All that fusion may know of a scenario, beside the system."""

from dataclasses import dataclass

from wsmimo.radar.scenario.schema import Fusion, Sampling, Scenario, Tracking


@dataclass(frozen=True)
class Settings:
    fusion: Fusion
    sampling: Sampling
    tracking: Tracking | None  # None where each CPI stands alone.
    removed_at_nodes: bool  # The nodes removed the clutter before they sampled.


def settings_of(scenario: Scenario) -> Settings:
    fusion = scenario.fusion
    if scenario.sampling.scheme == "cued":
        # A cue leaves whole columns empty, and those cannot be completed.
        fusion = fusion.model_copy(update={"completion": "none"})
    tracking = scenario.tracking if scenario.is_tracked else None
    return Settings(fusion, scenario.sampling, tracking, scenario.nodes_remove_clutter)
