"""Recordings of turning Swerling 1 targets over many CPIs, for benchmarks/integration.py.

The echoes come from the geometry alone, pulse by pulse, with nothing of wsmimo.
"""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import tomli_w

C, BAND_HZ, CHIPS, CPI_S, SPEED_MPS = 299792458.0, 10e6, 32, 0.05, 30.0
CELL_M = C / BAND_HZ
DUTY = 0.8  # Of an FMCW sweep.
TRANSMITTERS = [[-700.0, 300.0, 10.0], [600.0, 550.0, 20.0]]
RECEIVERS = [[750, -200, 5], [60, -800, 15], [-300, 720, 0], [-600, -500, 25], [90, 40, 0]]


@dataclass
class Target:
    """A target that flies a level circle, at a steady speed."""

    snr_db: float  # The mean of each sample of its echo, over the noise.
    centre_m: tuple = (0.0, 0.0, 250.0)
    phase: float = 0.0
    speed_mps: float = 20.0
    acceleration_mps2: float = 3.0
    lasts_s: tuple = (0.0, np.inf)

    def locate(self, times_s):
        """Return its positions (..., 3) at those times."""
        radius_m = self.speed_mps**2 / self.acceleration_mps2
        angles = self.phase + self.speed_mps / radius_m * np.asarray(times_s)
        offsets = np.stack([np.cos(angles), np.sin(angles), 0 * angles], axis=-1)
        return self.centre_m + radius_m * offsets


@dataclass
class Scene:
    """A radar of 2 transmitters and 5 receivers around 400 by 400 m, and what it sees."""

    targets: list = field(default_factory=list)
    cpis: int = 200
    dimensions: int = 2
    waveform: str = "code"  # Or "shared", "fmcw" or "ofdm".
    pulses: int = 48
    pri_s: float = 250e-6
    carrier_hz: float = 3e9
    clutter_db: float | None = None  # Of each of 12 swaying scatterers, over the noise.
    lost_share: float = 0.0  # Of the CPIs, which no receiver records.
    site_speed_mps: float = 0.0  # Of every site, each on a level circle of its own.

    def locate_site(self, site, times_s):
        """Return a site's positions (..., 3) at those times. Transmitters are numbered first."""
        radius_m = (-1) ** site * (100.0 + 15 * site)
        angles = 2 * site + self.site_speed_mps / radius_m * np.asarray(times_s)
        flown = radius_m * (np.exp(1j * angles) - np.exp(2j * site))
        return (TRANSMITTERS + RECEIVERS)[site] + np.stack([flown.real, flown.imag, 0 * angles], -1)

    def measure_ranges_m(self, positions, tx, rx, times_s):
        """Return the bistatic ranges in one pair of positions (..., 3) at those times."""
        sites = np.array([self.locate_site(site, times_s) for site in (tx, len(TRANSMITTERS) + rx)])
        return np.linalg.norm((positions - sites)[..., : self.dimensions], axis=-1).sum(axis=0)

    def list_flights(self):
        """Return the tables of `[[sites.moving]]`, with five waypoints a second."""
        times_s, tables = np.arange(-1, self.cpis * CPI_S + 1, 0.2), []
        names = [{"transmitter": n} for n in range(len(TRANSMITTERS))]
        for site, name in enumerate(names + [{"receiver": n} for n in range(len(RECEIVERS))]):
            rows = np.column_stack([times_s, self.locate_site(site, times_s)[:, : self.dimensions]])
            tables.append(name | {"waypoints": rows.tolist(), "curve": "spline"})
        return tables if self.site_speed_mps else []

    def find_middle_s(self, cpi):
        """Return the time of a CPI's middle pulse."""
        return cpi * CPI_S + (self.pulses - 1) / 2 * self.pri_s


def draw_normal(rng, *shape):
    """Return complex normal numbers of unit variance."""
    return rng.standard_normal((*shape, 2), np.float32).view(np.complex64)[..., 0] * 0.5**0.5


def build_echo(scene, code, window, start_m, ranges_m):
    """Return the samples (CPIs, pulses, window) of a unit echo with a range in each pulse.

    The echo's shape is that of the CPI's mean range, and its phase follows every pulse.
    """
    delays = (ranges_m.mean(axis=1) - start_m) / CELL_M
    slow = np.exp(-2j * np.pi * scene.carrier_hz / C * ranges_m)
    if scene.waveform in ("code", "shared"):
        turns = np.outer(delays, np.fft.fftfreq(256))
        fast = np.fft.ifft(np.fft.fft(code, 256) * np.exp(-2j * np.pi * turns))[:, :window]
    else:
        if scene.waveform == "fmcw":
            delays = delays + DUTY * scene.carrier_hz / C * np.diff(ranges_m).mean(axis=1)
        fast = np.exp(-2j * np.pi * np.outer(delays, np.arange(window) / window - 0.5))
        fast *= np.sqrt(CHIPS / window)  # The same energy as a code's echo.
    echo = np.complex64(slow)[..., None] * np.complex64(fast)[:, None]
    return echo.conj() if scene.waveform == "fmcw" else echo


def write(scene, seed, folder):
    """Write the recordings and their scenario, and return the scenario's path."""
    rng, is_coded = np.random.default_rng(seed), scene.waveform in ("code", "shared")
    codes = np.exp(2j * np.pi * np.random.default_rng(0).random((2, CHIPS)))
    start_m, window = (450.0, 96) if is_coded else (0.0, 96)
    times_s = np.arange(scene.cpis)[:, None] * CPI_S + np.arange(scene.pulses) * scene.pri_s
    scatterers = rng.uniform(-200, 200, (12 * (scene.clutter_db is not None), 1, 1, 3))
    is_lost = rng.random(scene.cpis) < scene.lost_share
    for rx in range(len(RECEIVERS)):
        for tx, code in enumerate(codes):
            if not tx or scene.waveform != "shared":
                samples = draw_normal(rng, scene.cpis, scene.pulses, window)
                name = f"tx{tx}_rx{rx}.npy"
            for target in scene.targets:
                is_there = (target.lasts_s[0] <= times_s[:, 0]) & (
                    times_s[:, 0] < target.lasts_s[1]
                )
                gains = draw_normal(rng, scene.cpis) * 10 ** (target.snr_db / 20) * is_there
                ranges_m = scene.measure_ranges_m(target.locate(times_s), tx, rx, times_s)
                samples += gains[:, None, None] * build_echo(scene, code, window, start_m, ranges_m)
            for place in scatterers:  # Each has a speed of its own in each CPI, of 0.2 m/s RMS.
                speeds = 0.2 * rng.standard_normal((scene.cpis, 1))
                ranges_m = scene.measure_ranges_m(place, tx, rx, times_s) + 2 * speeds * times_s[0]
                gain = 10 ** (scene.clutter_db / 20)
                samples += gain * build_echo(scene, code, window, start_m, ranges_m)
            samples[is_lost] = np.nan
            np.save(Path(folder, name), samples.reshape(-1, window))
    np.save(Path(folder, "codes.npy"), codes)
    waveforms = {
        "code": {"kind": "file", "path": "codes.npy"},
        "shared": {"kind": "file", "path": "codes.npy", "shared_channel": True},
        "fmcw": {"kind": "fmcw", "slope_hz_per_s": BAND_HZ / (DUTY * scene.pri_s)},
        "ofdm": {"kind": "ofdm", "subcarrier_spacing_hz": BAND_HZ / window, "subcarriers": window},
    }
    radar = {
        "carrier_hz": scene.carrier_hz,
        "sample_rate_hz": window / (DUTY * scene.pri_s) if scene.waveform == "fmcw" else BAND_HZ,
        "pri_s": scene.pri_s,
        "pulses": scene.pulses,
        "cpi_interval_s": CPI_S,
        "window_start_m": start_m,
        "window_samples": window,
    }
    area = {"x_m": [-200.0, 200.0], "y_m": [-200.0, 200.0], "max_speed_mps": SPEED_MPS}
    document = {
        "radar": radar,
        "waveform": waveforms[scene.waveform],
        "sites": {
            "transmitters": [site[: scene.dimensions] for site in TRANSMITTERS],
            "receivers": [site[: scene.dimensions] for site in RECEIVERS],
            "moving": scene.list_flights(),
        },
        "area": area | ({"z_m": [100.0, 400.0]} if scene.dimensions == 3 else {}),
        "sampling": {"rate": 0.1},
        "tracking": {"enabled": True},
        "recording": {"path": "tx{tx}_rx{rx}.npy"},
        "run": {"cpis": scene.cpis},
    }
    Path(folder, "scenario.toml").write_text(tomli_w.dumps(document))
    return Path(folder, "scenario.toml")
