"""Tracks of targets that stop inside the blind speed of clutter removal."""

import numpy as np
import pytest
from support import small

from wsmimo.fusion import Estimate
from wsmimo.fusion.tracking.states import TrackerState
from wsmimo.fusion.tracking.tracker import Tracker
from wsmimo.radar import load_scenario
from wsmimo.radar.matrices.clutter import blind_speed_mps, clutter_basis
from wsmimo.radar.scenario.sections.fusion import Tracking
from wsmimo.study.simulation.trials import get_system, simulate_cpis

SYSTEM = get_system(load_scenario("fmcw", {"radar.cpi_interval_s": 0.1}))
BLIND_MPS = 0.1
# A walker slows down, rests from 1.5 to 5.5 s, and walks on.
TIMES_S = np.arange(70) / 10
SPEEDS_MPS = np.interp(TIMES_S, [1, 1.5, 5.5, 6], [0.8, 0, 0, 0.8])
XS_M = 20 + (np.cumsum(SPEEDS_MPS) - SPEEDS_MPS / 2) / 10


def estimate(position_m, velocity_mps):
    return Estimate(np.array(position_m), np.array(velocity_mps), 1e-4 * np.eye(4))


RESTING = [
    [estimate([x_m, 20], [speed, 0])] if speed > BLIND_MPS else []
    for x_m, speed in zip(XS_M, SPEEDS_MPS, strict=True)
]


def follow(estimates, blind_mps=BLIND_MPS, **options):
    tracker = Tracker(SYSTEM, Tracking(max_acceleration_mps2=3, **options), blind_mps)
    state, tracks = TrackerState(), []
    for cpi, found in enumerate(estimates):
        state = tracker.update(tracker.predict(state, cpi), found)
        tracks.append(state.confirmed)
    return tracks


def test_a_track_waits_where_its_target_stopped_while_another_passes():
    passing = [estimate([XS_M[30] + 0.3, 17.5 + 0.7 * time_s], [0, 0.7]) for time_s in TIMES_S]
    tracks = follow([[*own, other] for own, other in zip(RESTING, passing, strict=True)])
    assert all([track.id for track in now] == [0, 1] for now in tracks[2:])
    assert [track.waiting for track in tracks[50]] == [True, False]
    assert tracks[50][0].position_m == pytest.approx([XS_M[50], 20], abs=0.05)
    assert tracks[-1][0].position_m == pytest.approx([XS_M[-1], 20], abs=0.05)
    assert not tracks[-1][0].waiting


@pytest.mark.parametrize("options", [{"blind_mps": 0}, {"wait_s": 0}, {"wait_s": 3}], ids=str)
def test_a_track_ends_without_clutter_removal_or_once_its_wait_is_over(options):
    assert [track.id for track in follow(RESTING, **options)[-1]] == [1]


def test_a_target_that_vanishes_at_speed_is_not_waited_for():
    tracks = follow(RESTING[:10] + [[]] * 20)
    assert tracks[20][0].velocity_mps == pytest.approx([0.8, 0], abs=0.02)
    assert not tracks[-1]


def test_a_run_that_removes_clutter_waits_for_a_target_that_has_stopped():
    stop = {"waypoints": [[0, 1100, 1100], [0.5, 1100.2, 1100], [9, 1100.2, 1100]]}
    keys = {"scene.targets": [stop], "radar.cpi_interval_s": 0.1, "fusion.clutter": "static"}
    tracking = {"enabled": True, "coast_cpis": 1}
    *_, last = simulate_cpis(small(keys | {"tracking": tracking}), 0, range(9))
    assert not last.targets
    assert [(track.id, track.waiting) for track in last.tracks] == [(0, True)]


@pytest.mark.parametrize("spread_mps", [0, 0.1])
def test_an_echo_at_the_blind_speed_keeps_half_its_power(spread_mps):
    doppler_hz = 2 * blind_speed_mps(SYSTEM, spread_mps) * SYSTEM.carriers_hz[0] / 299_792_458
    echo = np.exp(2j * np.pi * doppler_hz * SYSTEM.pri_s * np.arange(SYSTEM.pulses))
    basis = clutter_basis(SYSTEM, spread_mps)
    assert np.mean(np.abs(echo - basis @ basis.T @ echo) ** 2) == pytest.approx(0.5, abs=0.06)
