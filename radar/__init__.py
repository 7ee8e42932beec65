"""The model: scenarios, geometry, waveforms, echoes and bounds."""

from importlib import import_module
from typing import TYPE_CHECKING

from wsmimo.radar.errors import InputError, RunError

if TYPE_CHECKING:
    from wsmimo.radar.scenario.loading import load_scenario, override
    from wsmimo.radar.scenario.schema import Scenario

__all__ = ["InputError", "RunError", "Scenario", "load_scenario", "override"]


def __getattr__(name: str) -> object:
    """The schema is imported on first use: `--help` reads `choices`, and must not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module("wsmimo.radar.scenario.loading"), name)
