"""All that fusion may know of a scenario, beside the system."""

from dataclasses import dataclass

from wsmimo.radar.scenario.schema import Fusion, Scenario


@dataclass(frozen=True)
class Settings:
    fusion: Fusion
    scheme: str
    removed_at_nodes: bool  # The nodes removed the clutter before they sampled.


def settings_of(scenario: Scenario) -> Settings:
    return Settings(scenario.fusion, scenario.sampling.scheme, scenario.nodes_remove_clutter)
