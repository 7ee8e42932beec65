"""Random radars and scenes for the scorecard, written as recordings.

The echoes come from the geometry alone, with nothing of wsmimo, so any release can be scored.
"""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import tomli_w
from scipy.special import gammainccinv

C, PULSES, PRI_S, SPEED_MPS = 299792458.0, 64, 250e-6, 30.0
TIMES_S = (np.arange(PULSES) - (PULSES - 1) / 2) * PRI_S
DUTY = 0.8  # Of an FMCW sweep.
LAYOUTS = "one", "few", "crowd", "formation"
IMPAIRMENTS = "phase noise", "fluctuation", "rotor", "site errors", "multipath", "droop"


@dataclass
class Scene:
    classes: list[str]  # Those of the scorecard's rows that it counts in.
    transmitters: np.ndarray  # (M, D)
    receivers: np.ndarray  # (N, D)
    area: np.ndarray  # (2, D)
    carrier_hz: float
    cell_m: float
    codes: np.ndarray  # (M, length)
    sampling: dict
    states: np.ndarray  # (K, 2, D). Any target outside the area is last.
    inside: int  # How many are in the area.
    impairment: str | None = None
    energies: np.ndarray = None  # (K, P): of each echo in the entries sent, over the noise
    waveform: str = "code"  # Or "fmcw" or "ofdm".
    shared: bool = False  # A receiver's pairs lie in one matrix.

    @property
    def pairs(self):
        return [
            (tx, rx) for tx in range(len(self.transmitters)) for rx in range(len(self.receivers))
        ]

    @property
    def rate(self):
        return self.sampling.get("rate", 1.0)

    def legs(self, positions, receivers=None):
        """The vectors from each pair's two sites: (n, D) to (2, n, P, D)."""
        tx, rx = np.transpose(self.pairs)
        sites = self.transmitters[tx], (self.receivers if receivers is None else receivers)[rx]
        return np.array([positions[:, None] - ends for ends in sites])

    def places(self, states, receivers=None):
        """Each pair's delay and Doppler, in resolution cells: (2, n, P)."""
        legs = self.legs(states[:, 0], receivers)
        lengths = np.linalg.norm(legs, axis=3)
        rates = ((legs * states[:, 1, None]).sum(axis=3) / lengths).sum(axis=0)
        dopplers = -rates * self.carrier_hz / C * PRI_S * PULSES
        return np.array([lengths.sum(axis=0) / self.cell_m, dopplers])

    @property
    def threshold_energy(self):
        """The energy, over all pairs, with which a mean echo just passes a search's threshold."""
        speed_cells = 4 * SPEED_MPS * self.carrier_hz / C * PRI_S * PULSES
        looks = np.prod(4 * np.ptp(self.area, axis=0) / self.cell_m * 2 * speed_cells)
        return gammainccinv(len(self.pairs), 1e-4 / looks) - len(self.pairs)

    @property
    def clear(self):
        """The targets that are 6 dB above the threshold, and a cell from others in most pairs."""
        places = self.places(self.states)
        apart = np.abs(places[:, :, None] - places[:, None]).max(axis=0) > 1
        resolved = (apart.mean(axis=2) > 0.5) | np.eye(len(self.states), dtype=bool)
        strong = self.energies.sum(axis=1) >= 4 * self.threshold_energy
        return (strong & resolved.all(axis=1))[: self.inside]


def heading(rng, size):
    direction = rng.normal(size=size)
    return direction / np.linalg.norm(direction)


def normal(rng, *shape):
    return rng.normal(size=(*shape, 2)).view(complex)[..., 0] / np.sqrt(2)


def draw_radar(rng, size, transmitters, receivers, side_cells):
    """Sites all around a square area. In 3-D they are on the ground, and some are under it."""
    cell_m = rng.choice([7.5, 15.0, 30.0])
    side_m = side_cells * cell_m

    def sites(count):
        angles = 2 * np.pi * (rng.random() + (np.arange(count) + rng.random(count)) / count)
        radii = side_m * (rng.uniform(0.9, 5, count) if size == 2 else rng.uniform(0.2, 1.3, count))
        points = [radii * np.cos(angles), radii * np.sin(angles), cell_m * rng.random(count)]
        return np.column_stack(points[:size])

    area = side_m * np.array([[-0.5, -0.5, 0.15], [0.5, 0.5, 0.45]])[:, :size]
    codes = np.exp(2j * np.pi * rng.random((transmitters, rng.choice([32, 48, 64]))))
    return sites(transmitters), sites(receivers), area, rng.choice([3e9, 5e9]), cell_m, codes


def scattered(rng, area, count):
    def velocity():
        return heading(rng, area.shape[1]) * SPEED_MPS * np.sqrt(rng.uniform(0.02, 0.95))

    return np.array([[rng.uniform(*area), velocity()] for _ in range(count)])


def formation(rng, area, count, spacing_m):
    """A level column or ring, with one velocity."""
    places = spacing_m * (np.arange(count) - (count - 1) / 2)
    if rng.random() < 0.5:
        turns = np.exp(2j * np.pi * np.arange(count) / count)
        places = spacing_m / (2 * np.sin(np.pi / count)) * turns
    places = places * np.exp(2j * np.pi * rng.random())
    middle = area.mean(axis=0)
    states = scattered(rng, middle + 0.2 * (area - middle), 1).repeat(count, axis=0)
    states[:, 0, :2] += np.column_stack([places.real, places.imag])
    return states


def draw_scene(seed):
    rng = np.random.default_rng([seed, 0])
    size, layout = rng.choice([2, 3], p=[0.7, 0.3]), rng.choice(LAYOUTS, p=[0.3, 0.4, 0.1, 0.2])
    least = {"crowd": 12, "formation": 8}.get(layout, 4 if size == 2 else 6)
    counts = [(m, n) for m in (1, 2, 3) for n in range(3, 11) if least <= m * n]
    side_cells = rng.uniform(25, 40) if layout == "crowd" else rng.uniform(12, 30)
    radar = draw_radar(rng, size, *counts[rng.integers(len(counts))], side_cells)
    area, cell_m, pairs = radar[2], radar[4], len(radar[0]) * len(radar[1])
    if layout == "formation":
        states = formation(rng, area, rng.integers(2, 7), cell_m * rng.uniform(0.6, 2))
    else:
        low, high = {"one": (1, 1), "few": (2, min(pairs, 6)), "crowd": (8, 30)}[layout]
        states = scattered(rng, area, rng.integers(low, high + 1))

    scheme = rng.choice(["random", "cued", "peaks"], p=[0.6, 0.15, 0.25])
    # An echo keeps 20 entries, and 3 more for each target.
    least_rate = (20 + 3 * len(states)) / (PULSES * radar[5].shape[1])
    sampling = {"rate": round(float(np.exp(rng.uniform(np.log(least_rate), np.log(0.5)))), 4)}
    if scheme == "peaks":
        sampling = {"peaks": min(len(states) + 3, 15)}
    if scheme != "random":
        sampling["scheme"] = str(scheme)
    scene = Scene([f"{size}-D", str(layout), str(scheme)], *radar, sampling, states, len(states))
    _draw_levels(scene, rng)
    if rng.random() < 0.3:
        scene.impairment = str(rng.choice(IMPAIRMENTS))
    scene.classes.append("impaired" if scene.impairment else "unimpaired")
    if scheme != "cued":
        scene.waveform = str(rng.choice(["code", "fmcw", "ofdm"], p=[0.6, 0.2, 0.2]))
    scene.shared = scene.waveform == "code" and len(radar[0]) > 1 and rng.random() < 0.35
    scene.classes.append("shared channel" if scene.shared else scene.waveform)
    return scene


def _draw_levels(scene, rng):
    """Swerling 1 echoes, from the threshold to 35 dB above it, within 12 dB in one scene."""
    count, pairs = scene.inside, len(scene.pairs)
    gains = np.ones((count, pairs))
    if rng.random() < 0.5:
        scene.classes.append("unequal pairs")
        gains /= np.linalg.norm(scene.legs(scene.states[:, 0]), axis=3).prod(axis=0) ** 2
    if rng.random() < 0.2:
        scene.classes.append("shadowed pairs")
        for own in gains:
            own[rng.permutation(pairs)[: int(pairs * rng.uniform(0.2, 0.45))]] = 0
    above_db = np.maximum(rng.uniform(0, 35) - rng.uniform(0, 12, (count, 1)), 0)
    if above_db.min() < 6:
        scene.classes.append("near the threshold")
    means = gains / gains.sum(axis=1, keepdims=True) * scene.threshold_energy
    scene.energies = means * 10 ** (above_db / 10) * rng.exponential(size=gains.shape)
    if rng.random() < 0.15:
        scene.classes.append("echo from outside")
        state = scattered(rng, scene.area, 1)
        state[0, 0, :2] = heading(rng, 2) * np.ptp(scene.area[:, 0]) * rng.uniform(1, 3)
        level = scene.energies.mean() * 10 ** rng.uniform(1, 3)
        scene.states = np.concatenate([scene.states, state])
        scene.energies = np.vstack([scene.energies, level * rng.exponential(size=pairs)])


def _slow_factors(impairment, rng, count):
    """What multiplies each echo from pulse to pulse, (Q, K)."""
    if impairment == "phase noise":
        return np.exp(0.06j * rng.normal(size=(PULSES, 1)).cumsum(axis=0))
    if impairment == "fluctuation":
        return 1 + 0.3 * normal(rng, PULSES, count)
    if impairment == "rotor":
        return 1 + 0.3 * np.cos(2 * np.pi * (370 * TIMES_S[:, None] + rng.random(count)))
    return 1


def _response(impairment, rng, cycles):
    """What multiplies each echo at those frequencies, in cycles a sample."""
    if impairment == "multipath":
        return 1 + 0.15 * np.exp(2j * np.pi * (rng.random() - rng.uniform(0.5, 4) * cycles))
    return 1 - cycles**2 if impairment == "droop" else 1


def _fast_time(scene, rng, tx, window, delays, dopplers):
    """The echoes' rows (K, window), and the cycles by which each turns from pulse to pulse."""
    if scene.waveform == "code":
        cycles = np.fft.fftfreq(1024)
        spectrum = np.fft.fft(scene.codes[tx], 1024) * _response(scene.impairment, rng, cycles)
        rows = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.outer(delays, cycles)))
        return rows[:, :window], dopplers
    cycles = np.arange(window) / window - 0.5
    late = delays - DUTY * dopplers if scene.waveform == "fmcw" else delays
    rows = _response(scene.impairment, rng, cycles) * np.exp(-2j * np.pi * np.outer(late, cycles))
    return (rows.conj(), -dopplers) if scene.waveform == "fmcw" else (rows, dopplers)


def write(scene, seed, folder):
    """The recordings and their scenario, whose path is returned."""
    rng, length = np.random.default_rng([seed, 1]), scene.codes.shape[1]
    axes = np.meshgrid(*np.linspace(*scene.area, 15).T)
    grid = np.stack(axes, axis=-1).reshape(-1, len(axes))
    reach = np.linalg.norm(scene.legs(grid), axis=3).sum(axis=0) / scene.cell_m
    start, window = np.floor(reach.min()) - 4, int(np.ptp(reach)) + length + 10
    receivers = scene.receivers
    if scene.impairment == "site errors":
        receivers = receivers + 0.04 * scene.cell_m * rng.normal(size=receivers.shape)
    delays, dopplers = scene.places(scene.states, receivers)
    if scene.waveform != "code":
        start, window = 0.0, max(int(reach.max()) + 8, length)
    rate = scene.rate * (1 if scene.waveform == "code" or scene.rate == 1 else length / window)
    matrices = {}
    for pair, (tx, rx) in enumerate(scene.pairs):
        own = delays[:, pair] - start, dopplers[:, pair] / PULSES
        fast, cycles = _fast_time(scene, rng, tx, window, *own)
        turns = np.outer(TIMES_S / PRI_S, cycles) + rng.random(len(fast))
        slow = np.exp(2j * np.pi * turns) * _slow_factors(scene.impairment, rng, len(fast))
        columns = length if scene.waveform == "code" else window
        amplitudes = np.sqrt(scene.energies[:, pair] / (rate * PULSES * columns))
        name = f"tx{0 if scene.shared else tx}_rx{rx}.npy"
        matrices[name] = matrices.get(name, normal(rng, PULSES, window)) + slow * amplitudes @ fast
    for name, matrix in matrices.items():
        np.save(Path(folder, name), matrix.astype(np.complex64))
    np.save(Path(folder, "codes.npy"), scene.codes)
    band_hz, waveform = float(C / scene.cell_m), {"kind": "file", "path": "codes.npy"}
    if scene.shared:
        waveform["shared_channel"] = True
    if scene.waveform == "fmcw":
        waveform = {"kind": "fmcw", "slope_hz_per_s": band_hz / (DUTY * PRI_S)}
    if scene.waveform == "ofdm":
        waveform = {
            "kind": "ofdm",
            "subcarrier_spacing_hz": band_hz / window,
            "subcarriers": window,
        }
    radar = {
        "carrier_hz": float(scene.carrier_hz),
        "sample_rate_hz": window / (DUTY * PRI_S) if scene.waveform == "fmcw" else band_hz,
        "pri_s": PRI_S,
        "pulses": PULSES,
        "window_start_m": float(start * scene.cell_m),
        "window_samples": window,
    }
    area = dict(zip(("x_m", "y_m", "z_m"), scene.area.T.tolist(), strict=False))
    sites = {"transmitters": scene.transmitters.tolist(), "receivers": scene.receivers.tolist()}
    document = {
        "radar": radar,
        "waveform": waveform,
        "sites": sites,
        "area": area | {"max_speed_mps": SPEED_MPS},
        "sampling": scene.sampling | ({"rate": rate} if "rate" in scene.sampling else {}),
        "fusion": {"max_targets": 8 if scene.inside <= 6 else 40},
        "recording": {"path": "tx{tx}_rx{rx}.npy"},
    }
    Path(folder, "scenario.toml").write_text(tomli_w.dumps(document))
    return Path(folder, "scenario.toml")
