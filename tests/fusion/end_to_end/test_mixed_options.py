"""Options that must not mislead each other, each on a small net of its own."""

import mixes
import numpy as np
import pytest
from support import target

from wsmimo.fusion import Estimate
from wsmimo.fusion.steps.frequency_offsets import withdraw_target_offsets
from wsmimo.fusion.steps.records import Located
from wsmimo.fusion.steps.screening import ScreenedInputs
from wsmimo.radar import InputError, load_scenario
from wsmimo.radar.matrices.clutter import clutter_basis
from wsmimo.radar.model.construction import build_system
from wsmimo.radar.screening.blanks_and_clipping import find_blanks, find_matrix_blanks
from wsmimo.study import simulate

PLACE = [-35.0, 40.0]
FMCW = {
    "waveform": {"kind": "fmcw", "slope_hz_per_s": 1e12},
    "radar.sample_rate_hz": 1e6,
    "radar.window_samples": 128,
}


def net(overrides):
    sites = {
        "sites.transmitters": [[-700.0, -200.0], [500.0, 450.0]],
        "sites.receivers": [[600, -300], [0, 650], [-550, 380], [-200, -600], [640, 60]],
        "area": {"x_m": [-120, 120], "y_m": [-120, 120]},
        "radar.pulses": 32,
        "scene.reflectivity": "unit",
        "scene.targets": [target(PLACE, [-18, 20])],
    }
    return load_scenario("default", sites | overrides)


def assert_right(trial, within_m):
    (estimate,) = trial.targets
    assert estimate.position_m == pytest.approx(PLACE, abs=within_m)
    assert [health.faults for health in trial.receivers] == [()] * 5


@pytest.mark.parametrize("completion", ["zero-fill", "svt", "svt-refit", "als"])
def test_each_completion_works_on_a_shared_channel(completion):
    options = {"waveform.shared_channel": True, "sampling.rate": 0.5}
    assert_right(simulate(net(options), completion=completion), 1)


@pytest.mark.parametrize("kind", ["hadamard", "zadoff-chu"])
def test_alignment_does_not_take_a_sidelobe_for_the_first_path(kind):
    aligned = {"sampling.align_pulses": True, "sampling.remove_clutter": True}
    options = {"waveform.kind": kind, "scene.direct_path_db": 30.0}
    assert_right(simulate(net(options | aligned)), 0.3)


def test_a_quantisers_zeros_are_no_gaps():
    scenario = net({"link.samples": "bfp9", "scene.snr_db": 60.0, "sampling.rate": 1.0})
    assert_right(simulate(scenario), 0.01)


def test_the_zeros_of_a_real_adc_are_no_gaps_but_a_lost_packet_is():
    samples = np.rint(30 * np.random.default_rng(1).normal(size=4000)).astype(complex)
    assert np.count_nonzero(samples == 0) > 30
    assert not find_blanks(samples).any()
    samples[1000:1200] = 0
    assert np.flatnonzero(find_blanks(samples))[[0, -1]] == pytest.approx([1000, 1199], abs=1)


def test_noise_below_one_adc_step_is_no_gap_but_a_lost_packet_is():
    rng = np.random.default_rng(2)
    levels = np.where(abs(np.arange(100) - 40) < 16, 6, 0.17)
    matrix = np.rint(levels[:, None] * rng.normal(size=(32, 100, 2))) @ [1, 1j]
    assert np.mean(matrix == 0) > 0.6
    assert not find_matrix_blanks(matrix).any()
    matrix[7:10] = 0
    lost = find_matrix_blanks(matrix)
    assert lost[7:10].all()
    assert not lost[np.r_[:6, 11:32]].any()


@pytest.mark.parametrize("at_nodes", [False, True])
def test_a_coarse_adc_under_a_direct_path_has_no_gaps(at_nodes):
    removal = {"sampling.remove_clutter": True} if at_nodes else {"fusion.clutter": "static"}
    coarse = {"scene.impairments.adc_bits": 6, "scene.direct_path_db": 30.0}
    assert not any(health.missing_share for health in simulate(net(coarse | removal)).receivers)


@pytest.mark.parametrize("apart_m", [1.0, 4.0])
def test_the_doppler_of_a_target_beside_a_receiver_is_not_its_frequency_offset(apart_m):
    beside = {"sites.receivers.1": [PLACE[0] + apart_m, PLACE[1]], "sampling.remove_clutter": True}
    assert_right(simulate(net(beside)), 0.5)
    off = {"scene.direct_path_db": 30.0, "scene.impairments.frequency_offset_hz": 2000.0}
    assert "off-frequency" in simulate(net(beside | off)).receivers[1].faults


@pytest.mark.slow
def test_a_direct_path_that_is_left_in_is_no_receivers_fault():
    scenario = net({"scene.direct_path_db": 20.0, "sampling.rate": 1.0})
    for seed in range(6):
        trial = simulate(scenario, seed)
        assert [health.faults for health in trial.receivers] == [()] * 5


@pytest.mark.slow
@pytest.mark.parametrize("weighed", [False, True])
def test_a_completion_that_loses_the_target_says_so(weighed):
    keys = {"scene.direct_path_db": 40.0, "fusion.weigh_completed": weighed}
    trial = simulate(net(keys), completion="svt")
    assert all(weighed and found.ambiguity for found in trial.targets)
    assert any("svt lost" in note and "fusion.clutter" in note for note in trial.notes)


@pytest.mark.parametrize(
    ("overrides", "keys"),
    [
        (FMCW | {"area": {"x_m": [-5e4, 5e4], "y_m": [-5e4, 5e4]}}, "area.x_m and area.y_m"),
        (
            {"radar.pulses": 20_000, "fusion.clutter": "static", "fusion.clutter_spread_mps": 0.2},
            "fusion.clutter_spread_mps .* radar.pulses",
        ),
    ],
)
def test_what_memory_cannot_hold_is_refused_by_its_keys(overrides, keys):
    with pytest.raises(InputError, match=keys):
        simulate(net(overrides))


def test_the_clutters_shapes_are_the_eigenvectors_of_its_covariance():
    system = build_system(net({"radar.pulses": 200}))
    lags = np.subtract.outer(np.arange(200), np.arange(200))
    powers, vectors = np.linalg.eigh(np.exp(-2 * (np.pi * system.max_doppler(0.3) * lags) ** 2))
    leading, shapes = vectors[:, powers > 1e-7 * 200], clutter_basis(system, 0.3)
    assert shapes @ shapes.T == pytest.approx(leading @ leading.T, abs=1e-4)


def test_the_geometric_method_keeps_an_unmeasured_height_near_the_area():
    # Only the Earth's curvature parts these sites from a plane, so it measures almost no height.
    sites = net({}).sites
    keys = {"sites.coordinates": "geodetic", "sites.origin": mixes.ORIGIN, "area.z_m": [100, 300]}
    keys["sites.transmitters"] = mixes.geodetic(sites.transmitters)
    keys["sites.receivers"] = mixes.geodetic(sites.receivers)
    keys["scene.targets"] = [target([*PLACE, 200.0], [-18, 20, 0])]
    trial = simulate(net(keys | {"fusion.localizer": "geometric", "tracking.enabled": True}), cpi=3)
    (estimate,), (track,) = trial.targets, trial.tracks
    assert estimate.position_m[:2] == pytest.approx(trial.truth[0].position_m[:2], abs=0.5)
    assert 100 < estimate.position_m[2] < 300
    assert estimate.ambiguity_code == "unconstrained-position" and track.ambiguous


@pytest.mark.parametrize(("other_hz", "is_withdrawn"), [(0.0, True), (40.0, False)])
def test_a_targets_doppler_is_withdrawn_with_its_copy_in_another_pair(other_hz, is_withdrawn):
    system = build_system(net({}))
    on_baseline = Estimate(np.array([550.0, 75.0]), np.array([-18.0, 20.0]))  # Of the pair (1, 0).
    offset_hz = system.doppler(on_baseline.position_m, on_baseline.velocity_mps)[1] / system.pri_s
    findings = [{"frequency_offset_hz": offset_hz + 5 + hz} for hz in (other_hz, 0)] + [{}] * 8
    screening = ScreenedInputs(None, np.ones(10), findings, None, [])
    screening, _ = withdraw_target_offsets(system, screening, Located([on_baseline], None))
    assert any(screening.findings) != is_withdrawn
