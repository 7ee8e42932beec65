"""Plans for tracks: the integration window, the predicted tracks, and their simulated figures."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.fusion.tracking.thresholds import SEGMENTS, WindowRule
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.settings_checks import check_settings
from wsmimo.radar.scenario.loading import override
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.study.checks.coverage import Coverage
from wsmimo.study.plans.requirement import TrackRequirement
from wsmimo.study.simulation.trials import get_system
from wsmimo.study.sweeps.statistics import rate_interval, rmse_interval

# A trial's default length, over the time to confirm. A longer one shows lost tracks better.
_RUN_LENGTH = 1.5


def choose_tracking(scenario: Scenario, tracks: TrackRequirement) -> Json:
    """Return the `integration_s` that a plan for tracks uses, or else `track` if there is none.

    A window that the scenario states is kept. Otherwise it is the longest that confirms in time,
    follows `tracking.max_acceleration_mps2`, and that the localizer and the memory allow.
    """
    if stated_s := scenario.tracking.integration_s:
        return {"integration_s": stated_s}
    system = get_system(scenario)

    def length_s(segment_cpis: int) -> float:
        return float(f"{SEGMENTS * segment_cpis * system.cpi_s:.4g}")

    def is_too_long(segment_cpis: int) -> bool:
        try:
            integrating = override(scenario, {"tracking.integration_s": length_s(segment_cpis)})
            check_settings(integrating, system)
        except InputError:
            return True
        followed_mps2 = WindowRule(system, integrating.tracking).acceleration_mps2
        return segment_cpis > 1 and followed_mps2 < 0.99 * scenario.tracking.max_acceleration_mps2

    # A target may appear just after a search, and so wait for one segment more than the window.
    in_time = range(1, tracks.count_cpis(system.cpi_s) // (SEGMENTS + 1) + 1)
    longest = bisect_left(in_time, True, key=is_too_long)
    return {"integration_s": length_s(longest)} if longest else {"track": True}


def count_run_cpis(scenario: Scenario, tracks: TrackRequirement) -> int:
    """Return the CPIs of one trial: `run.cpis`, unless that ends before a track is due."""
    due, stated = tracks.count_cpis(get_system(scenario).cpi_s), scenario.run.cpis or 0
    return stated if stated > due else math.ceil(_RUN_LENGTH * max(due, 1))


def predict_tracks(scenario: Scenario, tracks: TrackRequirement, single: Coverage) -> Coverage:
    """Turn the coverage of a `single` CPI into the chance of a timely track, and the track's RMSE.

    A track comes from `confirm_hits` detections in a row, or from one full window. At best, its
    k-th CPI has the error of a mean of k estimates.
    """
    system, hits = get_system(scenario), scenario.tracking.confirm_hits
    due = tracks.count_cpis(system.cpi_s)
    chance = 1 - (1 - single.detection_probability**hits) ** (due // hits)
    if scenario.tracking.integration_s and WindowRule(system, scenario.tracking).cpis <= due:
        chance = np.maximum(chance, single.confirmation_probability)
    averaged = np.arange(hits, max(count_run_cpis(scenario, tracks), hits) + 1)
    rmse_m = single.expected_rmse_m * np.sqrt(np.mean(1 / averaged))
    return replace(single, detection_probability=chance, expected_rmse_m=rmse_m)


def aggregate_tracks(scenario: Scenario, tracks: TrackRequirement, records: Sequence[Json]) -> Json:
    """Return the figures of some trials that a requirement on tracks is tested with.

    `kept_share` is the mean, over the targets, of the share of CPIs with a track since the first
    one. A target that was not confirmed in time counts as 0. The CPIs of a run are not independent,
    so the intervals count runs.
    """
    cpi_s = get_system(scenario).cpi_s
    due = tracks.count_cpis(cpi_s)
    histories = [history for record in records for history in record["track_histories"]]
    confirmed = [history for history in histories if history["tracked_cpis"]]
    timely = [history for history in confirmed if history["waited_cpis"] < due]
    kept = sum(seen["tracked_cpis"] / (seen["tracked_cpis"] + seen["lost_cpis"]) for seen in timely)
    totals = [record["tracks"] for record in records]
    squares = [run["position_m2"] / run["hits"] for run in totals if run.get("hits")]
    low, high = rate_interval(kept, len(histories))
    low_m, high_m = rmse_interval(squares, math.inf)
    return {
        "kept_share": kept / len(histories) if histories else None,
        "kept_share_low": low,
        "kept_share_high": high,
        "track_rmse_m": math.sqrt(np.mean(squares)) if squares else None,
        "track_rmse_low_m": low_m,
        "track_rmse_high_m": high_m,
        "lost_track_cpis": sum(history["lost_cpis"] for history in confirmed),
        "longest_wait_s": max(
            ((seen["waited_cpis"] + 1) * cpi_s for seen in confirmed), default=None
        ),
    }
