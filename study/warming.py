"""Compiling or loading the kernels before they are needed."""

from wsmimo.radar.scenario.loading import load_scenario
from wsmimo.study.trials import simulate

_SMALL = {
    "sites.receivers.count": 4,
    "radar.pulses": 32,
    "waveform.length": 32,
    "sampling.rate": 0.5,
}
_SECOND = {
    "scene.targets": [
        {"position_m": [1050, 1100]},
        {"position_m": [1150, 1050], "velocity_mps": [9, 0]},
    ]
}
_THIN = {"sampling.rate": 0.01, "scene.impairments": {"site_error_m": 3}}


def compile_kernels() -> None:
    """These small scenes reach every kernel."""
    for more in ({}, _SECOND, _THIN, {"fusion.clutter": "static", "fusion.localizer": "position"}):
        simulate(load_scenario("default", _SMALL | more))
