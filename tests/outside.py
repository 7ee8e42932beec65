"""Echoes computed from the geometry alone, pulse by pulse, with nothing of wsmimo's model.

The pulse is a chirp in continuous time under a smooth envelope. Each sample is that pulse at the
sample's time less the path's, times the carrier's phase over that path.
"""

from pathlib import Path

import numpy as np

C = 299792458.0
CARRIER_HZ, RATE_HZ, PRI_S = 3e9, 20e6, 250e-6
PULSES, WINDOW, START_M, LENGTH = 48, 180, 1500.0, 40
TRANSMITTERS = np.array([[-1100.0, 500], [900, 950]])
RECEIVERS = np.array([[1250.0, -300], [100, -1300], [-500, 1200], [-1000, -850], [750, -950]])
POSITION, VELOCITY = np.array([-62.3, 41.7]), np.array([-9.0, 14.0])
TIMES_S = (np.arange(PULSES) - (PULSES - 1) / 2) * PRI_S


def pulse(samples, tx):
    """At a time in samples from its start. It sweeps 0.7 of the band, up or down."""
    middle = samples - (LENGTH - 1) / 2
    envelope = np.exp(-((middle / (0.42 * LENGTH)) ** 10))
    return envelope * np.exp((-1) ** tx * 1j * np.pi * 0.7 * middle**2 / LENGTH)


def along(path_m, tx):
    """(pulses, window) for a path of one length in each pulse."""
    late = (path_m[:, None] - START_M) * RATE_HZ / C
    return (
        pulse(np.arange(WINDOW) - late, tx) * np.exp(-2j * np.pi * CARRIER_HZ * path_m / C)[:, None]
    )


def echo(tx, rx, position=POSITION, velocity=VELOCITY):
    track = position + velocity * TIMES_S[:, None]
    legs = [np.linalg.norm(track - site, axis=1) for site in (TRANSMITTERS[tx], RECEIVERS[rx])]
    return along(sum(legs), tx)


def noise(rng, snr_db=20):
    parts = rng.normal(size=(PULSES, 2 * WINDOW))
    return parts.view(complex) * 10 ** (-snr_db / 20) / np.sqrt(2)


def write(matrix_of, more="", seed=0):
    """A scenario whose recordings are `matrix_of(tx, rx, rng)`; `more` ends its [recording]."""
    np.save("codes.npy", [pulse(np.arange(LENGTH), tx) for tx in range(len(TRANSMITTERS))])
    for tx in range(len(TRANSMITTERS)):
        for rx in range(len(RECEIVERS)):
            np.save(f"tx{tx}_rx{rx}.npy", matrix_of(tx, rx, np.random.default_rng([seed, tx, rx])))
    Path("outside.toml").write_text(f"""
        [radar]
        carrier_hz = {CARRIER_HZ}
        sample_rate_hz = {RATE_HZ}
        pri_s = {PRI_S}
        pulses = {PULSES}
        window_start_m = {START_M}
        window_samples = {WINDOW}
        [waveform]
        kind = "file"
        path = "codes.npy"
        [sites]
        transmitters = {TRANSMITTERS.tolist()}
        receivers = {RECEIVERS.tolist()}
        [area]
        x_m = [-150.0, 150.0]
        y_m = [-120.0, 140.0]
        [recording]
        path = "tx{{tx}}_rx{{rx}}.npy"
        {more}
    """)
    return Path("outside.toml")
