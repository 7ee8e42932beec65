"""Track-before-detect, on the independent echoes of benchmarks/weak_echoes.py."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from integration import CASES, STATIC, STRONG, predict_chance, run, score
from support import lines_of, wsmimo
from weak_echoes import Scene, Target, write

from wsmimo.fusion.tracking.evidence import Evidence
from wsmimo.fusion.tracking.thresholds import WindowRule
from wsmimo.fusion.tracking.window import Window
from wsmimo.radar import InputError, load_scenario
from wsmimo.radar.fitting.maps import build_filter_bank
from wsmimo.study import simulate
from wsmimo.study.simulation.trials import get_system

WEAK_DB = -21.0


def track(scene, settings=None, seconds=1):
    return run(write(scene, 0, "."), scene.cpis, 0, seconds, settings or {})


@pytest.mark.slow
def test_a_target_that_single_cpis_do_not_show_is_tracked_until_it_vanishes():
    scene = Scene([Target(WEAK_DB, lasts_s=(0, 2.5))], cpis=90)
    trials = track(scene)
    tally = score(scene, trials[:50])
    assert tally["main_id"] >= 30 and tally["one_id"] and not tally["false"]
    assert tally["inside"] >= 0.9 * tally["tracked"]
    assert trials[-1].tracks == []
    plain = track(scene, seconds=0)
    assert not any(trial.tracks for trial in plain)
    for ours, theirs in zip(trials, plain, strict=True):
        assert [t.state.tolist() for t in ours.targets] == [
            t.state.tolist() for t in theirs.targets
        ]


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CASES if name != "plain"])
def test_a_weak_target_is_tracked_with_other_options(name):
    empty, settings = CASES[name]
    # Half of the pairs see this target inside the clutter notch.
    weak = Target(WEAK_DB + 3 * (name == "clutter"))
    scene = replace(empty, targets=[*empty.targets, weak], cpis=50)
    tally = score(scene, track(scene, settings))
    assert tally["main_id"] >= 10 and tally["one_id"] and not tally["false"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scene", "settings"),
    [(Scene(), {}), (Scene(clutter_db=-6), STATIC), (Scene([STRONG]), {})],
)
def test_noise_clutter_and_sidelobes_start_no_track(scene, settings):
    ids = {one.id for trial in track(replace(scene, cpis=100), settings) for one in trial.tracks}
    assert len(ids) == len(scene.targets)


def test_the_prediction_of_a_track_rises_where_runs_begin_to_give_one():
    # benchmarks/integration.py confirms nearly every target at -21 dB within the window.
    path = write(Scene(cpis=1), 0, ".")
    weaker, weak = (predict_chance(path, Target(db), 1, {}) for db in (WEAK_DB - 4, WEAK_DB))
    assert weaker < 0.05 and weak > 0.95


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"tracking.integration_s": 1000}, "too large for memory"),
        ({"tracking.integration_s": 1, "fusion.localizer": "position"}, "use 'joint'"),
    ],
)
def test_a_window_that_cannot_be_used_is_refused(settings, message):
    with pytest.raises(InputError, match=message):
        simulate(load_scenario("default", settings))


@pytest.mark.parametrize("has_gap", [False, True])
def test_the_window_gathers_an_echo_in_one_cell_while_the_sites_fly(has_gap):
    # So low an acceleration leaves no search over drifts, which could hide a wrong shift.
    keys = {"tracking.integration_s": 4.0, "tracking.max_acceleration_mps2": 0.1}
    scenario = load_scenario("swarm", keys)
    system, state = get_system(scenario), np.array([5.0, -10.0, 6.0, 8.0])
    window = Window(WindowRule(system, scenario.tracking))

    def find_cells(placed, cpi):
        position = state[:2] + state[2:] * system.cpi_s * (cpi - 50)
        bank = build_filter_bank(placed)
        bins = np.rint(placed.doppler(position, state[2:]) * bank.size).astype(int)
        return bins, bank.row_index(placed.delay_at(position))

    for cpi in range(40, 60):
        placed = system.at(cpi)
        bank, (bins, rows) = build_filter_bank(placed), find_cells(placed, cpi)
        excess = np.zeros((len(rows), len(bank.bins), bank.rows), np.float32)
        for pair, (column, row) in enumerate(zip(bins - bank.bins[0], rows, strict=True)):
            excess[pair, column - 1 : column + 2, row - 1 : row + 2] = 1
        offsets = bank.compute_row_shifts() - 0.5
        if has_gap and cpi in (49, 50):  # The last receiver did not report its position.
            kinematics, is_known = system.flights.locate(system.middle_s(cpi))
            kinematics[:, -1], is_known[-1], excess[system.find_pairs(4)] = 0, False, 0
            placed = system.place_sites(cpi, kinematics, is_known)
        window.add(cpi, Evidence(placed, excess, offsets, np.ones(len(rows))))
    middle = window.sites.place(window.middle_cpi)
    flown = system.flights.locate(system.middle_s(window.middle_cpi))[0]
    assert middle.receivers_m == pytest.approx(flown[0, 2:], abs=0.01)
    bins, rows = find_cells(middle, window.middle_cpi)
    gathered = window.sum_lines(middle)[range(len(rows)), bins - window.unwrapped_bins[0], rows] - 1
    assert gathered.min() >= 0.8


@pytest.mark.slow
@pytest.mark.parametrize("site_speed_mps", [0, 30])
def test_real_processes_resume_and_replay_to_the_same_tracks(site_speed_mps):
    scene = Scene([Target(WEAK_DB)], cpis=41, site_speed_mps=site_speed_mps)
    path = write(scene, 0, ".")
    options = "--set", "tracking.integration_s=1", "--record", "--no-report"
    wsmimo("run", path, *options, "--cpis", 6, "--out", "run")
    early = Path("run/checkpoint.npz").read_bytes()
    wsmimo("run", "--resume", "run", "--cpis", 25, "--no-report")
    Path("run/checkpoint.npz").write_bytes(early)  # As if it was killed before the next one.
    wsmimo("run", "--resume", "run", "--cpis", 40, "--no-report")
    wsmimo("replay", "run", "--out", "replayed", "--no-report")
    expected = [[one.position_m for one in t.tracks] for t in run(path, 40, 0, 1, {})]
    assert len(expected[20]) == 1
    for folder in ("run", "replayed"):
        logged = [line["tracks"] for line in lines_of(folder, "tracks.jsonl")]
        for tracks, positions in zip(logged, expected, strict=True):
            np.testing.assert_allclose([one["position_m"] for one in tracks], positions, atol=1e-3)

    # Without a usable checkpoint, the track goes on from its last logged state.
    Path("run/checkpoint.npz").write_bytes(b"")
    wsmimo("run", "--resume", "run", "--cpis", 41, "--no-report")
    (before,), (after,) = (line["tracks"] for line in lines_of("run", "tracks.jsonl")[-2:])
    assert after["id"] == before["id"]
    assert np.linalg.norm(np.subtract(after["position_m"], before["position_m"])) < 5
    assert json.loads(Path("run/summary.json").read_text())["cpis"] == 41
