"""Fusion with moving sites: independent echoes, the ground, lost fixes and reported positions."""

import flying_network
import moving_sites
import numpy as np
import pytest

import wsmimo
from wsmimo.fusion.fuser import Fuser
from wsmimo.fusion.settings import build_settings
from wsmimo.radar import InputError, load_scenario, override
from wsmimo.study.checks.blind_speed import find_blind_speed_mps
from wsmimo.study.checks.flight import cover_flight, find_worst_cpi, start_flight_at
from wsmimo.study.simulation.trials import get_system, simulate_cpis, transmit


def swarm(keys=None):
    small = {
        "radar.pulses": 32,
        "radar.pri_s": 1e-3,
        "sampling.rate": 0.3,
        "tracking.enabled": False,
    }
    return load_scenario("swarm", small | (keys or {}))


def error_m(trial):
    (estimate,) = trial.targets
    return np.linalg.norm(estimate.position_m - trial.truth[0].position_m)


def statuses(trial):
    return [health.status for health in trial.receivers]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("waveform", "scheme"),
    [("code", "cued"), ("code", "random, aligned"), ("fmcw", "random"), ("ofdm", "peaks")],
)
def test_independent_echoes_are_located_near_the_bound(tmp_path, waveform, scheme):
    document = flying_network.write(tmp_path, waveform, 12, moving_sites.SNR_DB)
    scenario = load_scenario(document, moving_sites.SCHEMES[scheme])
    figures = moving_sites.measure_accuracy(scenario, 12)
    assert (figures["found"], figures["false"], figures["reported"]) == (12, 0, 0)
    assert max(figures["position_over_bound"], figures["velocity_over_bound"]) < 1.5
    assert figures["inside"] > 0.8


@pytest.mark.slow
def test_the_ground_is_removed_at_the_cost_of_a_wider_blind_speed():
    keys = {"radar.pulses": 64, "radar.pri_s": 5e-4, "scene.clutter_db": 30.0, "sampling.rate": 0.5}
    keys["sites.moving"] = [{"receiver": n, "velocity_mps": [3.0, n - 2.0]} for n in range(5)]
    keys["scene.targets.0.velocity_mps"] = [22.0, -10.0]
    left, removed = swarm(keys), swarm(keys | {"fusion.remove_ground": True})
    trial = wsmimo.simulate(removed)
    assert error_m(trial) < 3
    assert statuses(trial) == ["ok"] * 5
    assert not trial.diagnostics
    narrow, wide = (find_blind_speed_mps(one, get_system(one)) for one in (left, removed))
    assert narrow < 3.6 < wide < 12
    matrix = wsmimo.synthesize(left).noisy[0]
    assert np.var(matrix, axis=0).mean() > 100  # Removing a constant would leave most of it.


def test_a_site_is_left_out_while_its_position_is_unknown():
    ended = {"transmitter": 1, "waypoints": [[0, 480, -380], [0.5, 485, -380]]}
    rows = [[time_s, -340 + 10 * time_s, -380] for time_s in (0, 0.1, 0.35, 0.9)]
    gap = {"receiver": 0, "waypoints": rows, "max_gap_s": 0.3}
    first, _, in_gap, both = simulate_cpis(swarm({"sites.moving": [ended, gap]}), 0, range(4))
    assert statuses(first) == ["ok"] * 5
    assert not first.diagnostics
    assert statuses(in_gap) == statuses(both) == ["unlocated"] + ["ok"] * 4
    assert [(note.code, *note.figures.values()) for note in both.diagnostics[:2]] == [
        ("site-unlocated", "transmitter", 1, "0 to 0.5 s from the first pulse"),
        ("site-unlocated", "receiver", 0, "0 to 0.35 s from the first pulse"),
    ]
    assert max(map(error_m, (first, in_gap, both))) < 15


def test_a_centre_without_the_path_uses_the_position_that_the_node_sends():
    window = {"radar.window_start_m": 400.0, "radar.window_samples": 130}
    keys = {"sites.moving.1.reported": True, "sites.moving.1.max_speed_mps": 15.0}
    shared, at_node = swarm(window), swarm(window | keys)
    at_centre = override(at_node, {"sites.moving.1.waypoints": None})
    answers = transmit(at_node, 0, 60)
    fused = Fuser(get_system(at_centre), build_settings(at_centre)).fuse(60, answers.received)
    assert fused.system.receivers_m == pytest.approx(get_system(shared).at(60).receivers_m)
    expected = wsmimo.simulate(shared, cpi=60).targets[0]
    assert fused.targets[0].velocity_mps == pytest.approx(expected.velocity_mps, abs=0.1)
    sizes = [[row.wire_bytes for row in one.traffic] for one in (answers, transmit(shared, 0, 60))]
    assert 50 < sizes[0][1] - sizes[1][1] < 80
    with pytest.raises(InputError, match="node 1 must report its position"):
        transmit(at_centre, 0, 0)


def test_a_strong_echo_near_one_baseline_is_not_its_receivers_frequency_offset():
    # At CPI 21 the target is two cells behind the direct path from transmitter 0 to receiver 1.
    scenario = swarm({"scene.targets.0.rcs_m2": 10.0, "sampling.rate": 0.1})
    pulled = 0
    for seed in range(12):
        pulled += "frequency_offset_hz" in transmit(scenario, seed, 21).received[0, 1].findings
        assert statuses(wsmimo.simulate(scenario, seed, cpi=21))[1] == "ok"
    assert pulled


def test_arrays_are_fused_at_their_own_cpi():
    scenario = swarm({"sampling.remove_clutter": False, "scene.power.isolation_db": None})
    scenario = override(scenario, {"scene.targets.0.rcs_m2": 10.0})
    cpi = wsmimo.synthesize(scenario, cpi=50)
    result = wsmimo.fuse(scenario, cpi.noisy, cpi=50)
    assert result.targets[0].velocity_mps == pytest.approx([12, -8], abs=0.05)
    assert np.linalg.norm(result.fitted - cpi.clean) < 0.05 * np.linalg.norm(cpi.clean)


@pytest.mark.slow
def test_the_worst_moment_is_when_the_receivers_are_furthest():
    rows = [[0, 1], [5, 4], [10, 1]]
    listed = get_system(swarm()).receivers_m
    moving = [
        {"receiver": n, "waypoints": [[time_s, *(scale * site[:2])] for time_s, scale in rows]}
        for n, site in enumerate(listed)
    ]
    scenario = swarm({"sites.moving": moving, "run.cpis": 10})  # As for a plan's short trials.
    worst = get_system(scenario).at(find_worst_cpi(cover_flight(scenario, 0.1)))
    assert worst.middle_s(worst.cpi) == pytest.approx(5, abs=0.7)
    started = get_system(start_flight_at(scenario, worst))
    assert started.receivers_m == pytest.approx(worst.receivers_m)
    assert started.shape == worst.shape
