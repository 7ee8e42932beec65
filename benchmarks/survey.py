"""Sites and clocks that are off: with that stated, and mended by `wsmimo calibrate`.

python benchmarks/survey.py [--trials 100] [--first-seed 0] [stated] [yard] [drone]
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from bodies import (
    FAST_S,
    FRAME_S,
    LIGHT,
    SAMPLES,
    SLOPE,
    SWEEPS,
    Body,
    Yard,
    gaussian,
    scenario_for,
    yard_of,
)
from scenes import draw_scene, pool, random_targets

from wsmimo.nodes.sources.interface import open_source, resolve_recording
from wsmimo.radar import load_scenario, override
from wsmimo.radar.model.construction import build_system
from wsmimo.radar.truth.impairments import apply_site_errors
from wsmimo.study.calibration.correction import calibrate
from wsmimo.study.simulation.trials import answer_requests, simulate, simulate_cpis

ERRORS = {
    "sites 3 m off": {"scene.impairments.site_error_m": 3.0, "sites.receiver_uncertainty_m": 3.0},
    "clocks 20 ns off": {"scene.clock_offset_rms_s": 2e-8, "sites.clock_uncertainty_s": 2e-8},
}
NETS = {3: (1, 3), 5: (1, 5), 15: (3, 5)}  # Pairs: transmitters and receivers.
ELSEWHERE = [
    (x, 0.5 + (x - 0.5) * y) for x in (0.25, 0.4, 0.6, 0.75) for y in (-1, 1)
]  # Two diagonals.
STRIDE = 3  # Frames of the yard between those that are recorded.


def stated_trial(errors, pairs, seed):
    """Shares: of estimates and tracks in their ellipses, of receivers named, of CPIs right."""
    counts = dict(
        zip(("sites.transmitters.count", "sites.receivers.count"), NETS[pairs], strict=True)
    )
    keys = {"radar.pulses": 64, "sampling.rate": 0.05, "tracking.enabled": True}
    scenario = draw_scene(keys | counts | ERRORS[errors], random_targets, seed)
    first, *_, last = simulate_cpis(scenario, seed, range(12))
    scores = first.score.hits, last.score.tracks.hits
    named = np.mean([health.status != "ok" for health in first.receivers])
    held = (hits[0].in_ellipse if hits else np.nan for hits in scores)
    return *held, named, len(first.targets) == len(first.score.hits) == 1


class LateYard(Yard):
    """Each board's ranges are longer by its offset."""

    def recorded(self, folder, name, frames, offsets_m, seed):
        every = [np.arange(SWEEPS * SAMPLES)] * 4
        beat = SLOPE * np.outer(offsets_m, FAST_S)[:, None] / LIGHT
        data = np.empty((frames, 4, SWEEPS, SAMPLES), np.complex64)
        for frame in range(frames):
            echoes = np.reshape(self.read(seed, STRIDE * frame, every), data.shape[1:])
            data[frame] = echoes * np.exp(2j * np.pi * beat)
        for board in range(4):
            np.save(folder / f"{name}{board}.npy", data[:, board].reshape(-1, SAMPLES))
        return {"scene": None, "recording": {"path": str(folder / f"{name}{{rx}}.npy")}}


def yard_trial(path, logged, off, seed):
    """After a walk: the RMSE on another path, the same after a shift and a turn, and the share of
    intervals that hold the truth. With `off` = 0, the scenario is right."""
    rng = np.random.default_rng([seed, 11])
    boards, corner = yard_of(rng)
    stated, offsets_m = boards + off * 0.3 * 2**0.5 * gaussian(rng, 4), off * rng.uniform(0, 0.8, 4)
    radius = 0.4 * corner.imag
    walker, frames = (
        Body("walker", corner / 2 - 1j * radius, 1.4, turning=1.4 / radius),
        int(2 * np.pi * radius / 1.4 / STRIDE / FRAME_S),
    )
    if path == "short":
        walker, frames = Body("walker", corner / 2 - 3, 1.2 + 0.3j), 30
    others = [Body("point", corner.real * x + 1j * corner.imag * y, 1 + 0.5j) for x, y in ELSEWHERE]
    with tempfile.TemporaryDirectory() as name:
        keys = LateYard(boards, [walker]).recorded(Path(name), "lap", frames, offsets_m, seed)
        keys |= {"radar.cpi_interval_s": STRIDE * FRAME_S, "sampling.rate": 0.1}
        if logged:
            times_s = np.arange(-1, frames * STRIDE * FRAME_S + 1, 0.1)
            places = walker.centre(times_s) + 0.02 * 2**0.5 * gaussian(rng, len(times_s))
            rows = np.c_[times_s, places.real, places.imag]
            np.savetxt(f"{name}/log.csv", rows, "%.4f", ",", header="time_s,x_m,y_m", comments="")
            keys["truth"] = {"path": f"{name}/log.csv"}
        result = calibrate(resolve_recording(scenario_for(stated, corner, 1.0, keys)))
        places, truth = [], []
        for other in others:
            again = LateYard(boards, [other]).recorded(Path(name), "other", 1, offsets_m, seed)
            # Start offsets belong to the recording that they were fitted to.
            again |= {"truth": None, "fusion.max_target_size_m": 0, "sites.start_offsets_s": 0}
            mended = override(result.scenario, again)
            for estimate in simulate(mended).targets[:1]:
                places.append(complex(*estimate.position_m))
                truth.append(other.centre(0.01024))
    places, truth = np.array(places), np.array(truth)
    centred, wanted = places - places.mean(), truth - truth.mean()
    turned = centred * np.exp(1j * np.angle(np.vdot(centred, wanted)))
    changes = {change.key: change for change in result.changes}
    common_m = changes["radar.window_start_m"].after if "radar.window_start_m" in changes else 0
    held = []
    for n in range(4):
        site, offset = (changes.get(f"sites.{key}.{n}") for key in ("receivers", "range_offsets_m"))
        # A key that is left alone holds the truth only if it was right.
        true_m = boards[n].real, boards[n].imag
        held += list(
            np.abs(np.subtract(site.after, true_m)) < site.interval if site else [not off] * 2
        )
        held.append(
            abs(offset.after - common_m - offsets_m[n]) < offset.interval if offset else not off
        )
    others = sum(not key.startswith("sites.") for key in changes)
    return rms(places - truth), rms(turned - wanted), np.mean(held), others


def drone_trial(seed):
    """Receivers 3 m off and clocks 10 ns off: the RMSE of a later flight, before and after."""
    turns = np.linspace(0, 2 * np.pi, 13)
    lap = np.c_[turns * 16, 300 * np.cos(turns), 300 * np.sin(turns), 140 + 60 * np.sin(2 * turns)]
    keys = ERRORS["sites 3 m off"] | {
        "scene.clock_offset_rms_s": 1e-8,
        "sites.clock_uncertainty_s": 1e-8,
    }
    keys |= {"scene.targets": [{"waypoints": lap.tolist(), "rcs_m2": 1.0}], "run.seed": seed}
    scenario = load_scenario("drone", keys | {"radar.cpi_interval_s": 1.0, "run.cpis": 100})
    mended = calibrate(scenario).scenario
    built = apply_site_errors(build_system(scenario), scenario.scene, seed).geometry.sites_m
    later = override(
        scenario,
        {
            "scene.targets": [
                {"position_m": [-250, 100, 150], "velocity_mps": [20, -8, 0], "rcs_m2": 1.0}
            ]
        },
    )
    true_sites = {
        "sites.receivers": built[len(scenario.sites.transmitters) :],
        "scene.impairments": None,
    }
    later = override(
        later,
        true_sites
        | {
            "radar.window_start_m": build_system(scenario).window_start_m,
            "radar.window_samples": build_system(scenario).window_samples,
        },
    )
    errors = []
    for stated in (scenario, mended):
        told = override(later, {"sites": stated.sites})
        source = open_source(later, build_system(later), np.arange(len(build_system(later).pairs)))
        exchange = partial(answer_requests, build_system(later), source)
        hits = [
            h for t in simulate_cpis(told, seed, range(20), exchange=exchange) for h in t.score.hits
        ]
        errors.append(np.sqrt(np.mean([hit.position_m2 for hit in hits])))
    return errors


def rms(errors):
    return np.sqrt(np.mean(np.abs(errors) ** 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["stated", "yard", "drone"])
    parser.add_argument("--trials", type=int, default=100, help="A tenth as many are calibrated.")
    parser.add_argument("--first-seed", type=int, default=0)
    given = parser.parse_args()
    seeds = range(given.first_seed, given.first_seed + given.trials)
    few = seeds[: max(len(seeds) // 10, 1)]
    with pool() as workers:
        for errors in ERRORS if "stated" in given.names else ():
            for pairs in NETS:
                shares = np.nanmean(
                    list(workers.map(partial(stated_trial, errors, pairs), seeds)), 0
                )
                print(f"{errors}, {pairs} pairs: estimates, tracks, named, right", shares.round(3))
        walks = ("lap", False, 1), ("lap", True, 1), ("short", False, 1), ("lap", False, 0)
        for walk in walks if "yard" in given.names else ():
            rows = np.array(list(workers.map(partial(yard_trial, *walk), few)))
            print(walk, "RMSE, turned", np.median(rows[:, :2], axis=0).round(3), end=" ")
            print("held, other keys changed", rows[:, 2:].mean(axis=0).round(2), flush=True)
        if "drone" in given.names:
            print("drone, before and after", np.median(list(workers.map(drone_trial, few)), axis=0))


if __name__ == "__main__":
    main()
