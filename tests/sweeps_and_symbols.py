"""A small network under FMCW and OFDM, and its echoes from the physics alone."""

import numpy as np
from support import target

from wsmimo.radar import Scenario, override

C = 299792458.0
TRANSMITTERS, RECEIVERS = [[-40, -25], [45, 10]], [[35, -30], [20, 40], [-35, 30], [0, -45]]
POSITION, VELOCITY = np.array([4.3, -6.1]), np.array([5.0, 3.5])
PULSES, COLUMNS, PRI_S, RATE_HZ, CARRIER_HZ = 32, 96, 1.25e-4, 8e5, 24e9
GAPS = [*range(-60, -20), *range(-18, 0), *range(1, 39)]
WAVEFORMS = {
    "up": {"kind": "fmcw", "slope_hz_per_s": 8e11},
    "down": {"kind": "fmcw", "slope_hz_per_s": -8e11},
    "ofdm": {"kind": "ofdm", "subcarrier_spacing_hz": 1e6, "subcarriers": COLUMNS},
    "gaps": {"kind": "ofdm", "subcarrier_spacing_hz": 1e6, "subcarriers": GAPS},
    "comb": {"kind": "ofdm", "subcarrier_spacing_hz": 2.5e5, "subcarriers": [*range(384, 0, -4)]},
}


def network(name, settings=None):
    document = {
        "radar": {"carrier_hz": CARRIER_HZ, "pri_s": PRI_S, "pulses": PULSES},
        "waveform": WAVEFORMS[name],
        "sites": {"transmitters": TRANSMITTERS, "receivers": RECEIVERS},
        "area": {"x_m": [-15, 15], "y_m": [-15, 15], "max_speed_mps": 10},
        "scene": {"targets": [target(POSITION, VELOCITY)]},
    }
    if "slope_hz_per_s" in WAVEFORMS[name]:
        document["radar"] |= {"sample_rate_hz": RATE_HZ, "window_samples": COLUMNS}
    return override(Scenario.model_validate(document), settings or {})


def echo(name, tx, rx, position=POSITION, velocity=VELOCITY):
    """Each entry's phase is that of its own frequency, over the path at its own time."""
    waveform = WAVEFORMS[name]
    times_s = (np.arange(PULSES)[:, None] - (PULSES - 1) / 2) * PRI_S
    if slope := waveform.get("slope_hz_per_s"):
        in_sweep_s = (np.arange(COLUMNS) - (COLUMNS - 1) / 2) / RATE_HZ
        times_s, hz = times_s + in_sweep_s, -np.sign(slope) * (CARRIER_HZ + slope * in_sweep_s)
    else:
        listed = waveform["subcarriers"]
        indices = np.array(listed) if isinstance(listed, list) else np.arange(listed) - listed // 2
        hz = CARRIER_HZ + indices * waveform["subcarrier_spacing_hz"]
    track = position + velocity * times_s[..., None]
    path_m = sum(np.linalg.norm(track - site, axis=2) for site in (TRANSMITTERS[tx], RECEIVERS[rx]))
    return np.exp(-2j * np.pi * hz * path_m / C)
