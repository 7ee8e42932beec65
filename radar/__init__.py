"""The model: scenarios, geometry, waveforms, echoes and bounds."""

from wsmimo.radar.errors import InputError, RunError
from wsmimo.radar.scenario.loading import load_scenario, override
from wsmimo.radar.scenario.schema import Scenario

__all__ = ["InputError", "RunError", "Scenario", "load_scenario", "override"]
