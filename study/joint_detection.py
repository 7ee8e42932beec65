"""The paper's case for joint detection, measured against receivers that detect locally.

Each trial keeps its noise and fading, and a bisection finds the least SNR at which its target is
found. The distribution of those SNRs is the detection curve. All schemes get the same draws.

`fusion.false_alarm_rate` is only a bound, which is tight for local detection and loose for the
others. So each scheme runs with a generous one, and then keeps only the estimates above a score
that is set from trials on noise. That gives all of them the same measured false-alarm rate.
"""

import json
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from pathlib import Path

import numpy as np

from wsmimo.fusion.detection.counting import find_lowest_threshold_db
from wsmimo.fusion.io.json_files import FORMAT, Json, to_json
from wsmimo.radar.arrays import Real
from wsmimo.radar.scenario.loading import load_scenario, override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.simulation.trials import get_system
from wsmimo.study.sweeps.combinations import Progress
from wsmimo.study.sweeps.comparisons import Difference
from wsmimo.study.sweeps.folder import open_sweep_folder
from wsmimo.study.sweeps.statistics import mean_interval, trial_seed
from wsmimo.study.sweeps.workers import Runner, Task

# The paper's layout at a quarter of its size, with short CPIs, so that a trial is quick.
_RADAR: Json = {
    "name": "joint against local detection",
    "radar.pulses": 16,
    "waveform.length": 16,
    "sites.transmitters.radius_m": 1250.0,
    "sites.receivers.radius_m": 750.0,
    "area.x_m": [175.0, 375.0],
    "area.y_m": [175.0, 375.0],
    "scene.targets": [],
    "link.indices": "seed",
    "fusion.completion": "none",
    "fusion.false_alarm_rate": 1000.0,
}
FALSE_PER_CPI = 0.1  # A lower rate would need more trials on noise to measure it.
_POSITION_M, _SPEED_MPS = [275.0, 275.0], 15.0
RECEIVER_COUNTS = 10, 30
# Each target's `rcs_pattern_db`. The stealthy one is 20 dB weaker, except near broadside.
PATTERNS = {"isotropic": None, "stealthy": [[70, -20], [80, 0], [100, 0], [110, -20]]}
LOCAL, PEAKS, ENTRIES, ALL = "local detection", "peaks", "20 % of the entries", "all samples"
_SCHEMES: dict[str, Json] = {
    LOCAL: {"sampling.scheme": "peaks", "fusion.false_alarm_rate": 3 * FALSE_PER_CPI},
    PEAKS: {"sampling.scheme": "peaks"},
    ENTRIES: {"sampling.rate": 0.2},
    ALL: {"sampling.rate": 1.0},
}
_SNR_RANGE_DB = -32.0, 8.0
_HALVINGS = 6  # They leave an interval of 0.6 dB, whose middle is wrong by 0.2 dB RMS.
_NOISE_CPIS = 5  # Without a target, for each trial. More measure the false targets better.


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """What one scheme detects in one network."""

    receivers: int
    scheme: str
    threshold_db: float | None  # Of local detection.
    # For each target, every trial's least SNR per sample. It is infinite if none was enough.
    least_snrs_db: dict[str, Real]
    uplink_bytes: float  # Of a CPI without a target.
    false_per_cpi: float  # Also without a target.

    def snr_db(self, target: str, probability: float) -> float:
        """Return the least SNR at which a target is found in that share of the trials."""
        return float(np.quantile(self.least_snrs_db[target], probability, method="inverted_cdf"))


def compute_gains_db(results: Sequence[Sensitivity], scheme: str, target: str) -> list[Difference]:
    """Return by how much a scheme needs less SNR than local detection, in each network.

    The mean and its 95 % interval are over the trials, so the draws that both share cancel. One
    trial gives an interval of no width. A target that was never found counts at the highest SNR.
    """
    least_db = {
        (result.receivers, result.scheme): np.minimum(
            result.least_snrs_db[target], _SNR_RANGE_DB[1]
        )
        for result in results
    }
    gains = []
    for count in RECEIVER_COUNTS:
        each_db = (least_db[count, LOCAL] - least_db[count, scheme]).tolist()
        low, high = mean_interval(each_db)
        interval = each_db * 2 if low is None or high is None else (low, high)
        gains.append(Difference(float(np.mean(each_db)), interval[0], interval[1], len(each_db)))
    return gains


def measure_sensitivities(
    folder: Path, trials: int, seed: int, runner: Runner, progress: Progress
) -> list[Sensitivity]:
    """Measure every scheme in each network, except those that `folder` already holds."""
    radar = load_scenario("default", _RADAR | {"run.seed": seed})
    cases = [(count, scheme) for count in RECEIVER_COUNTS for scheme in _SCHEMES]
    manifest = {
        "format": FORMAT,
        "scenario": radar.model_dump(exclude_defaults=True),
        "combinations": [{"receivers": count, "scheme": scheme} for count, scheme in cases],
        "trials": trials,
        "fingerprints": {},
        "realtime": False,
    }
    results = []
    with open_sweep_folder(folder, radar, json.loads(to_json(manifest))) as (records, append):
        for number, (count, scheme) in enumerate(cases):
            progress(len(records), trials * len(cases))
            scenario = _build_scenario(radar, count, scheme)
            if (number, trials - 1) not in records:
                for trial, record in enumerate(_run_trials(scenario, trials, runner)):
                    records[number, trial] = record
                    append({"combination": number, "trial": trial} | record)
            of_case = [records[number, trial] for trial in range(trials)]
            results.append(_summarize(scenario, scheme, of_case))
        progress(len(records), trials * len(cases))
    return results


def _build_scenario(radar: Scenario, receivers: int, scheme: str) -> Scenario:
    """Return the radar with that many receivers under a scheme, and without a target."""
    scenario = override(radar, {"sites.receivers.count": receivers} | _SCHEMES[scheme])
    if scheme != LOCAL:
        return scenario
    level_db = find_lowest_threshold_db(get_system(scenario), scenario.fusion.false_alarm_rate)
    return override(scenario, {"sampling.peak_threshold_db": level_db})


def _run_trials(scenario: Scenario, trials: int, runner: Runner) -> list[Json]:
    """Return each trial's least SNR for every target, and its bytes and false targets on noise."""

    def run(scenes: Sequence[Scenario], cpis: range = range(1)) -> list[Json]:
        """Run trial n in scene n, and return the trials' records in order."""
        seed = scenario.run.seed
        tasks = (Task((0, n), scene, trial_seed(seed, n), cpis) for n, scene in enumerate(scenes))
        return [record for _, record in sorted(runner(tasks), key=itemgetter(0))]

    on_noise = run([scenario] * trials, range(1, 1 + _NOISE_CPIS))
    false_scores = [record["score"]["false_scores"] for record in on_noise]
    cut = choose_cut(list(chain(*false_scores)), trials * _NOISE_CPIS)

    def detect(scenes: Sequence[Scenario]) -> list[bool]:
        return [
            any(hit["score"] > cut for hit in record["score"]["hits"]) for record in run(scenes)
        ]

    records = [
        {"uplink_bytes": noise["uplink_bytes"], "false_targets": sum(s > cut for s in scores)}
        for noise, scores in zip(on_noise, false_scores, strict=True)
    ]
    for name, pattern in PATTERNS.items():
        scenes = [_add_target(scenario, pattern, trial) for trial in range(trials)]
        for record, snr_db in zip(records, bisect_snrs_db(scenes, detect), strict=True):
            record[name] = snr_db
    return records


def choose_cut(false_scores: Sequence[float], cpis: int) -> float:
    """Return the lowest score that at most `FALSE_PER_CPI` of noise's targets exceed in a CPI."""
    allowed = int(FALSE_PER_CPI * cpis)
    return sorted(false_scores, reverse=True)[allowed] if len(false_scores) > allowed else 0.0


def _add_target(scenario: Scenario, pattern: object, trial: int) -> Scenario:
    """Add a target, whose heading advances by the golden angle from each trial to the next."""
    heading = trial * math.pi * (3 - math.sqrt(5))
    velocity = [_SPEED_MPS * math.cos(heading), _SPEED_MPS * math.sin(heading)]
    target = {"position_m": _POSITION_M, "velocity_mps": velocity, "rcs_pattern_db": pattern}
    return override(scenario, {"scene.targets": [target]})


def bisect_snrs_db(
    scenes: Sequence[Scenario], detect: Callable[[Sequence[Scenario]], list[bool]]
) -> list[float | None]:
    """Find the least SNR at which each scene's target is found, or None if it never is."""
    lows, highs = (np.full(len(scenes), end) for end in _SNR_RANGE_DB)
    for _ in range(_HALVINGS):
        middles = (lows + highs) / 2
        tried = zip(scenes, middles.tolist(), strict=True)
        found = detect([override(scene, {"scene.snr_db": snr_db}) for scene, snr_db in tried])
        lows, highs = np.where(found, lows, middles), np.where(found, middles, highs)
    intervals = zip(lows.tolist(), highs.tolist(), strict=True)
    return [(low + high) / 2 if high < _SNR_RANGE_DB[1] else None for low, high in intervals]


def _summarize(scenario: Scenario, scheme: str, records: Sequence[Json]) -> Sensitivity:
    """Combine the records of a scheme's trials in one network."""
    least_snrs_db = {
        name: np.nan_to_num(np.array([record[name] for record in records], float), nan=np.inf)
        for name in PATTERNS
    }
    return Sensitivity(
        len(scenario.uplinks),
        scheme,
        scenario.sampling.peak_threshold_db,
        least_snrs_db,
        float(np.mean([record["uplink_bytes"] for record in records])),
        float(np.mean([record["false_targets"] for record in records])) / _NOISE_CPIS,
    )
