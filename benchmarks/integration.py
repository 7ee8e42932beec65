"""Track-before-detect on independent echoes: sensitivity, false tracks and processor time.

python benchmarks/integration.py sensitivity [NAME ...] [--runs 4] [--snr-db -17 -21]
python benchmarks/integration.py confirmation [NAME ...] [--runs 4] [--snr-db -21]
python benchmarks/integration.py false-tracks [--scale 1]
python benchmarks/integration.py time
"""

import argparse
import itertools
import os
import tempfile
import time
from collections import Counter, defaultdict
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import numpy as np
from scipy.special import chdtri
from weak_echoes import CELL_M, CPI_S, Scene, Target, write

import wsmimo
from wsmimo.radar import load_scenario
from wsmimo.study.simulation.trials import simulate_cpis

SPREAD, STATIC = {"fusion.clutter_spread_mps": 0.2}, {"fusion.clutter": "static"}
THIN_LINK = {"link.samples": "q4", "link.indices": "seed", "link.kbps": 250.0}
STRONG = Target(19.0, (30.0, -20.0, 200.0), 2.0, 17.0)  # 40 dB above a target at -21 dB.
# Name: the scene without its weak target, and the scenario's settings.
CASES = {
    "plain": (Scene(), {}),
    "3-D": (Scene(dimensions=3), {}),
    "shared channel": (Scene(waveform="shared"), {}),
    "fmcw": (Scene(waveform="fmcw"), {}),
    "ofdm": (Scene(waveform="ofdm"), {}),
    "aliased Doppler": (Scene(pri_s=1e-3, carrier_hz=5e9), {}),
    "clutter": (Scene(clutter_db=10), {"sampling.remove_clutter": True, **SPREAD}),
    "beside a strong target": (Scene([STRONG]), {}),
    "a fifth of the CPIs lost": (Scene(lost_share=0.2), {}),
    "moving sites": (Scene(site_speed_mps=30), {}),
    "cued": (Scene(), {"sampling.scheme": "cued"}),
    "adapt": (Scene(), THIN_LINK | {"sampling.adapt": True, "sampling.rate": 0.4}),
    "q1": (Scene(), {"link.samples": "q1", "sampling.rate": 0.2}),
    "peaks": (Scene(), {"sampling.scheme": "peaks"}),
}
# Name: the scene, the settings and the number of CPIs.
EMPTY_CASES = {
    "noise": (Scene(pulses=16), {}, 10_000),
    "clutter removed at the centre": (Scene(clutter_db=10), STATIC | SPREAD, 1000),
    "clutter wider than its removal": (Scene(clutter_db=0), STATIC, 1000),
    "a strong target": (Scene([STRONG]), {}, 1000),
    "a strong target, moving sites": (Scene([STRONG], site_speed_mps=30), {}, 1000),
}
# Name: what the nodes send. The rates of q4 and q1 are paired by their bytes.
LINKS = {
    f"{samples} at {rate:g}": {"link.samples": samples, "sampling.rate": rate}
    for samples, rates in (("q4", (0.4, 0.2, 0.1, 0.05)), ("q1", (0.8, 0.4, 0.2, 0.1)))
    for rate in rates
} | {"4 peaks": {"sampling.scheme": "peaks", "sampling.peaks": 4}}


def start(path, cpis, seed, seconds, settings):
    """Return an iterator over the trials of one run, with `seconds` of integration."""
    settings = settings | ({"tracking.integration_s": seconds} if seconds else {})
    scenario = load_scenario(path, settings)
    return simulate_cpis(scenario, seed, range(cpis), realtime=scenario.sampling.adapt)


def run(path, cpis, seed, seconds, settings):
    """Return the trials of one run, with `seconds` of integration."""
    return list(start(path, cpis, seed, seconds, settings))


def score(scene, trials):
    """Count what the tracks show of the scene's last target, and the tracks that are of none."""
    tally, ids, false_ids, size = Counter(cpis=len(trials), runs=1), [], set(), scene.dimensions
    for cpi, trial in enumerate(trials):
        truth = [one.locate(scene.find_middle_s(cpi))[:size] for one in scene.targets]
        near = []
        for track in trial.tracks:
            errors = [track.position_m - position for position in truth]
            if all(np.linalg.norm(error) > CELL_M for error in errors):
                false_ids.add(track.id)
            elif np.linalg.norm(errors[-1]) <= CELL_M:
                near.append((errors[-1] @ errors[-1], track.id, errors[-1], track.covariance))
        if near:
            square, number, error, covariance = min(near)
            distance = error @ np.linalg.solve(covariance[:size, :size], error)
            tally.update(tracked=1, squares=square, inside=int(distance <= chdtri(size, 0.05)))
            ids.append(number)
    tally.update(one_id=len(set(ids)) == 1, false=len(false_ids))
    tally.update(main_id=max(Counter(ids).values(), default=0))
    return tally


def measure_sensitivity(arguments):
    """Print how well a target that turns at 3 m/s² is tracked, from the start of 10 s."""
    print(
        "| Case | SNR (dB) | Integration (s) | Time tracked | Under one id | RMSE (m) "
        "| In 95 % ellipse | False tracks |\n" + "|---" * 8 + "|"
    )
    for name in arguments.names or CASES:
        empty, settings = CASES[name]
        for snr_db in arguments.snr_db:
            tallies = {seconds: Counter() for seconds in arguments.seconds}
            for seed in range(arguments.runs):
                scene = replace(empty, targets=[*empty.targets, Target(snr_db, phase=seed)])
                with tempfile.TemporaryDirectory() as folder:
                    path = write(scene, seed, folder)
                    for seconds, tally in tallies.items():
                        tally.update(score(scene, run(path, scene.cpis, seed, seconds, settings)))
            for seconds, tally in tallies.items():
                tracked = tally["tracked"] or np.nan
                shares = [tally[key] / tally["cpis"] for key in ("tracked", "main_id")]
                line = (
                    f"| {name} | {snr_db:g} | {seconds:g} | {shares[0]:.0%} | {shares[1]:.0%} "
                    f"| {np.sqrt(tally['squares'] / tracked):.1f} "
                    f"| {tally['inside'] / tracked:.0%} | {tally['false']} |"
                )
                print(line.replace("nan%", "-").replace("nan", "-"), flush=True)


def time_confirmation(scene, trials):
    """Return the time until the scene's target has a track, and the uplink's bytes in a CPI."""
    for cpi, trial in enumerate(trials):
        truth = scene.targets[0].locate(scene.find_middle_s(cpi))[:2]
        if any(np.linalg.norm(track.position_m - truth) <= CELL_M for track in trial.tracks):
            return round((cpi + 1) * CPI_S, 6), trial.uplink_bytes
    return np.inf, trial.uplink_bytes


def predict_chance(path, target, seconds, settings):
    """Return the chance that `inspect` predicts of a track within the window."""
    place = target.locate(seconds / 2)[:2].tolist()
    scene = {"snr_db": target.snr_db, "targets": [{"position_m": place}]}
    changes = {"recording": None, "scene": scene, "tracking.integration_s": seconds}
    return wsmimo.coverage(load_scenario(path, settings | changes), place).confirmation_probability


def measure_confirmation(arguments):
    """Print the time to confirm a track against the bytes, from runs of up to 3 s."""
    print(
        "| Sent | SNR (dB) | Bytes | Integration (s) | Median time (s) | Within the window "
        "| Predicted | Within 2 s |\n" + "|---" * 8 + "|"
    )
    for snr_db in arguments.snr_db:
        results = defaultdict(list)
        for seed in range(arguments.runs):
            scene = Scene([Target(snr_db, phase=seed)], cpis=60)
            with tempfile.TemporaryDirectory() as folder:
                path = write(scene, seed, folder)
                for name, seconds in itertools.product(arguments.names or LINKS, arguments.seconds):
                    settings = LINKS[name] | {"link.indices": "seed"}
                    trials = start(path, scene.cpis, seed, seconds, settings)
                    chance = seconds and predict_chance(path, *scene.targets, seconds, settings)
                    results[name, seconds].append((*time_confirmation(scene, trials), chance))
        for (name, seconds), rows in results.items():
            times, sizes, chances = np.transpose(rows)
            window = f"{np.mean(times <= seconds):.0%} | {chances.mean():.0%}"
            print(
                f"| {name} | {snr_db:g} | {sizes.mean():,.0f} | {seconds:g} "
                f"| {np.median(times):.2f} | {window if seconds else '- | -'} "
                f"| {np.mean(times <= 2):.0%} |",
                flush=True,
            )


def count_false_tracks(arguments):
    """Print the tracks that belong to no target, with and without integration."""
    print("| Case | CPIs | Integration (s) | False tracks |\n" + "|---" * 4 + "|")
    for name in arguments.names or EMPTY_CASES:
        scene, settings, cpis = EMPTY_CASES[name]
        scene, tallies = replace(scene, cpis=500), {key: Counter() for key in arguments.seconds}
        for seed in range(max(round(cpis * arguments.scale / scene.cpis), 1)):
            with tempfile.TemporaryDirectory() as folder:
                path = write(scene, seed, folder)
                for seconds, tally in tallies.items():
                    tally.update(score(scene, run(path, scene.cpis, seed, seconds, settings)))
        for seconds, tally in tallies.items():
            print(f"| {name} | {tally['cpis']} | {seconds:g} | {tally['false']} |", flush=True)


def measure_time(arguments):
    """Print the processor time of runs that search in every CPI, with integration over without."""
    print("| Case | SNR (dB) | Without (ms a CPI) | Ratio |\n" + "|---" * 4 + "|")
    for name in arguments.names or ["plain", "3-D"]:
        empty, settings = CASES[name]
        settings = settings | {"tracking.search_interval_s": 0}
        for snr_db in arguments.snr_db:
            scene, spent = replace(empty, targets=[Target(snr_db)]), {0: [], 1: []}
            with tempfile.TemporaryDirectory() as folder:
                path = write(scene, 0, folder)
                for seconds in [0, 1] * arguments.runs:
                    started = time.process_time()
                    run(path, scene.cpis, 0, seconds, settings)
                    spent[seconds].append((time.process_time() - started) / scene.cpis)
            without, ratio = min(spent[0]), min(spent[1]) / min(spent[0])
            print(f"| {name} | {snr_db:g} | {1000 * without:.2f} | {ratio:.2f} |", flush=True)


def main():
    parts = {
        "sensitivity": measure_sensitivity,
        "confirmation": measure_confirmation,
        "false-tracks": count_false_tracks,
        "time": measure_time,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("names", nargs="*", help="run only these cases")
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--snr-db", type=float, nargs="+", default=[-21.0])
    parser.add_argument("--seconds", type=float, nargs="+", default=[0.0, 1.0])
    parser.add_argument("--scale", type=float, default=1.0, help="of the CPIs without a target")
    arguments = parser.parse_intermixed_args()
    parts[arguments.part](arguments)


if __name__ == "__main__":
    main()
