"""Compiling or loading the kernels before they are needed."""

from typing import Any

from wsmimo.radar.scenario.loading import load_scenario
from wsmimo.study.trials import simulate

_SMALL = {
    "sites.receivers.count": 4,
    "radar.pulses": 32,
    "waveform.length": 32,
    "sampling.rate": 0.5,
}
_TWO_TARGETS = [{"position_m": [1050, 1100]}, {"position_m": [1150, 1050], "velocity_mps": [9, 0]}]
_SCENES: list[dict[str, Any]] = [
    {},
    {"scene.targets": _TWO_TARGETS},
    {"sampling.rate": 0.01},
    {"scene.impairments": {"phase_noise_rad": 0.1}},
    {"fusion.clutter": "static", "fusion.localizer": "position"},
]


def compile_kernels() -> None:
    """These small scenes reach every kernel."""
    for settings in _SCENES:
        simulate(load_scenario("default", _SMALL | settings))
