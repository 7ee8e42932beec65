"""Plans for tracks: their window, their test targets, their figures, and a run as printed."""

import re

import numpy as np
import pytest
from support import lines_of, small, wsmimo, wsmimo_json

from wsmimo import InputError, plan
from wsmimo.radar import load_scenario
from wsmimo.study.plans.places import choose_places
from wsmimo.study.plans.requirement import AreaRequirement, Requirement, TrackRequirement
from wsmimo.study.plans.tracks import aggregate_tracks, choose_tracking
from wsmimo.study.scoring.tracks import TrackHit, TrackScore, list_track_histories
from wsmimo.study.scoring.true_targets import true_targets
from wsmimo.study.simulation.trials import get_system


@pytest.mark.parametrize(
    ("keys", "within_s", "expected"),
    [
        ({}, 0.6, {"integration_s": 0.48}),  # Six segments of three CPIs fit in the time.
        ({}, 2.0, {"integration_s": 1.12}),  # Longer segments would lose a turn of 10 m/s².
        ({"tracking.max_acceleration_mps2": 3.0}, 2.0, {"integration_s": 1.6}),
        ({"tracking.integration_s": 0.3}, 2.0, {"integration_s": 0.3}),
        ({"fusion.localizer": "position"}, 2.0, {"track": True}),
        ({}, 0.1, {"track": True}),
    ],
)
def test_the_window_is_the_longest_that_serves(keys, within_s, expected):
    scenario = load_scenario("drone", keys)
    assert choose_tracking(scenario, TrackRequirement(0.9, within_s)) == expected


def test_late_and_lost_tracks_count_against_a_candidate():
    def simulate(tracked):
        hit = TrackScore(0, [TrackHit(0, 0, 4.0, True)], [], 0, 0)
        miss = TrackScore(0, [], [0], 0, 0)
        scores = [hit if mark == "1" else miss for mark in tracked]
        totals = {"hits": tracked.count("1"), "position_m2": 4.0 * tracked.count("1")}
        return {"track_histories": list_track_histories(scores), "tracks": totals}

    records = list(map(simulate, ["001111", "001001", "000111", "000000"]))
    scenario = small({"radar.cpi_interval_s": 0.1})
    row = aggregate_tracks(scenario, TrackRequirement(0.9, 0.3), records)
    assert row["kept_share"] == (1 + 0.5 + 0 + 0) / 4
    assert (row["track_rmse_m"], row["lost_track_cpis"]) == (2, 2)
    assert row["longest_wait_s"] == pytest.approx(0.4)


def test_the_test_targets_turn_and_stay_in_the_area():
    scenario = small({"radar.cpi_interval_s": 0.1})
    area, tracks = AreaRequirement(0.9, 0.9, 1.0), TrackRequirement(0.9, 2.0)
    (scene_for,) = choose_places(scenario, Requirement(area=area, tracks=tracks)).make_tests(
        scenario
    )
    system, scenes = get_system(scenario), list(map(scene_for, range(20)))
    for scene in scenes:
        for cpi in (0, 15, 29):
            assert system.contains(true_targets(scene, system, cpi, 0).positions_m).all()
    turns = [scene.scene.targets[0].turns[0].acceleration_mps2 for scene in scenes]
    assert 5 < np.abs(turns).max() <= 10


def test_a_requirement_on_tracks_that_makes_no_sense_is_explained():
    with pytest.raises(InputError, match="give track_rmse_m in its place"):
        plan(small(), position_rmse_m=1, confirm_within_s=1)
    with pytest.raises(InputError, match="confirm_within_s is too long"):
        plan(small(), track_rmse_m=1, confirm_within_s=1e9)
    assert "confirm_hits" in plan(small(), track_rmse_m=1, confirm_within_s=0.01).reason


@pytest.mark.slow
def test_a_plan_for_tracks_keeps_its_promise_where_one_cpi_finds_little(small_file):
    keys = {"radar.cpi_interval_s": 0.04, "scene.snr_db": -15.0}
    sets = [word for key, value in keys.items() for word in ("--set", f"{key}={value}")]
    wish = "--track-rmse-m", 6, "--confirm-within-s", 1, "--scheme", "random"
    done = wsmimo("plan", small_file, *sets, *wish, "--trials", 10, "--workers", 1, "--out", "plan")
    options = re.search(r"Options +(--scheme [^\n]*)", done.stdout)[1].split()
    assert "q1" in options and options[-1].startswith("tracking.integration_s=")
    summary = wsmimo_json(
        "run", small_file, *sets, *options, "--cpis", 75, "--no-report", "--out", "run"
    )
    assert summary["detection_rate"] < 0.5
    assert summary["time_to_confirm_s"] < 1 and summary["track_rmse_m"] < 6
    assert (
        np.mean([len(line["tracks"]) == 1 for line in lines_of("run", "tracks.jsonl")[25:]]) >= 0.9
    )
