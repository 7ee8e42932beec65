"""People and vehicles: in scenes, and from echoes that share no code with the product's."""

import numpy as np
import pytest
from bodies import Body, Yard, describe_motion, matched, passing, scenario_for, trials_in
from support import DATA, needs_data, small, target

from wsmimo.nodes.sources.interface import resolve_recording
from wsmimo.radar import InputError, load_scenario, override
from wsmimo.radar.truth.scene import compute_truth
from wsmimo.study import simulate
from wsmimo.study.simulation.trials import get_system, simulate_cpis

BOARDS, CORNER = np.array([0, 36, 36 + 24j, 24j]), 36 + 24j
CAR = Body("car", 12 + 9j, 4 + 1j)
WALKER = Body("walker", 24 + 15j, -0.7 + 1.1j)
VAN = Body("van", 20 + 11j, -3 + 2j)


def seen(bodies, most_m=6.0, wall_y=None, settings=None):
    scenario = scenario_for(BOARDS, CORNER, most_m, settings)
    (trial,) = trials_in(Yard(BOARDS, bodies, wall_y), scenario, 1, 1)
    return trial


@pytest.mark.parametrize(
    ("bodies", "most_m", "settings"),
    [
        ([CAR, WALKER], 6.0, {}),
        ([CAR._replace(level=10), WALKER], 6.0, {}),
        ([CAR, WALKER], 6.0, {"sampling": {"scheme": "peaks", "peaks": 15}}),
        ([CAR._replace(turning=0.7)], 6.0, {}),
        ([VAN], 9.0, {}),
    ],
    ids=["both", "loud", "peaks", "turning", "van"],
)
def test_each_body_gives_one_estimate_of_its_centre_and_length(bodies, most_m, settings):
    trial = seen(bodies, most_m, settings=settings)
    pairs = matched(bodies, trial.targets, 0.01)
    assert len(pairs) == len(bodies) == len(trial.targets)
    assert not trial.notes
    for body, estimate, error in pairs:
        assert abs(error) < 0.1 + body.length_m / 10
        assert estimate.size_m[0] == pytest.approx(body.length_m, rel=0.3, abs=0.4)


def test_bounces_off_a_wall_belong_to_their_body():
    walker = WALKER._replace(place=17 + 22j)
    (estimate,) = seen([walker], wall_y=25.5).targets
    assert estimate.position_m == pytest.approx([17, 22], abs=0.3)


def test_moving_boards_find_a_walker_and_not_its_image_in_a_wall():
    # A board's own motion gives the bounces far more Doppler than the walker's could.
    velocities, walker = np.array([6, 6j, -6j, 4 - 4j]), WALKER._replace(place=17 + 21j)
    scenario = scenario_for(BOARDS, CORNER + 10j, 6.0, describe_motion(velocities))
    (trial,) = trials_in(Yard(BOARDS, [walker], 26.0, velocities), scenario, 1, 1)
    (estimate,) = trial.targets
    assert estimate.position_m == pytest.approx([17, 21], abs=0.3)
    assert estimate.velocity_mps == pytest.approx([-0.7, 1.1], abs=0.3)


def test_a_weak_point_beside_a_car_is_found_as_a_point():
    car, point = seen([CAR, Body("point", 27 + 16j, -2 - 2j, 0.1)]).targets
    assert car.size_m is not None
    assert point.size_m is None
    assert point.position_m == pytest.approx([27, 16], abs=0.2)


def test_a_body_fitted_as_points_gets_a_note_that_names_max_target_size():
    assert any("fusion.max_target_size_m" in note for note in seen([WALKER], 0.0).notes)


@pytest.mark.slow
def test_walkers_who_pass_and_a_car_that_turns_keep_their_tracks():
    kept, in_ellipse = passing({}, 1)
    assert kept
    assert in_ellipse > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("height", [{}, {"area.z_m": [0.0, 6.0]}], ids=["2-D", "3-D"])
@pytest.mark.parametrize(
    "waveform",
    [{}, {"kind": "ofdm", "subcarrier_spacing_hz": 2e6, "subcarriers": 128}],
    ids=["code", "ofdm"],
)
def test_a_car_in_a_bistatic_net(waveform, height):
    state = ([3, -2, 1], [9, 4, 0]) if height else ([3, -2], [9, 4])
    net = {
        "radar.sample_rate_hz": 256e6,
        "radar.carrier_hz": 10e9,
        "radar.pulses": 64,
        "sites.transmitters": [[-25, 8, 12], [20, -22, 0.5]],
        "sites.receivers": [[24, 15, 14], [-6, 26, 0.5], [-19, -20, 3], [2, -3, 20]],
        "area": {"x_m": [-12, 12], "y_m": [-12, 12], "z_m": 1.0, "max_speed_mps": 15},
        "scene.targets": [target(*state) | {"body": "vehicle"}],
        "fusion.max_target_size_m": 6,
    }
    trial = simulate(small(net | height | ({"waveform": waveform} if waveform else {})))
    (car,), (hit,) = trial.targets, trial.score.hits
    assert hit.position_m2 < 0.6**2
    assert hit.position_bound_m2 is None
    assert 3 < car.size_m[0] < 6


def test_a_track_carries_the_size():
    *_, last = simulate_cpis(load_scenario("fmcw", {"tracking.enabled": True}), 0, range(8))
    assert sorted(track.size_m[0] for track in last.tracks) == pytest.approx([0.4, 4.6], abs=0.8)


def test_a_bodys_scatterers_share_its_cross_section_and_a_leg_stands_still_in_each_stride():
    scene = {"scene.reflectivity": "unit", "radar.cpi_interval_s": 0.02}
    walker = target([1100, 1100], [1.2, 0]) | {"body": "person"}
    car = target([1050, 1100], [0, 5], 2.0) | {"body": "vehicle", "size_m": [8, 2]}
    scenario = small(scene | {"scene.targets": [walker, car]})
    truths = [compute_truth(get_system(scenario), scenario.scene, 0, cpi) for cpi in range(60)]
    powers = np.abs(truths[0].reflectivities) ** 2
    assert powers[:, :5].sum(axis=1) == pytest.approx(1)
    assert powers[:, 5:].sum(axis=1) == pytest.approx(4)
    assert len({tuple(row > 0) for row in powers}) > 3
    assert np.ptp(truths[0].positions_m[5:], axis=0) == pytest.approx([2, 8])
    places, speeds = np.array([(t.positions_m[1, 0], t.velocities_mps[1, 0]) for t in truths]).T
    assert (speeds.min(), speeds.max()) == pytest.approx((0, 2.4), abs=0.02)
    assert np.gradient(places, 0.02)[1:-1] == pytest.approx(speeds[1:-1], abs=0.02)


def test_only_a_vehicle_takes_a_size():
    with pytest.raises(InputError, match="size_m is only for"):
        override(small(), {"scene.targets.0.size_m": [4, 2]})


@needs_data
@pytest.mark.slow
def test_the_measured_walk_is_one_target():
    keys = {"fusion.max_target_size_m": 1, "fusion.max_targets": 8}
    scenario = resolve_recording(load_scenario(DATA / "uwb4" / "scenario.toml", keys))
    assert np.mean([len(t.targets) == 1 for t in simulate_cpis(scenario, 0, range(4, 47))]) >= 0.95


def test_a_point_may_be_one_scatterer_of_a_body_within_its_cell():
    """A position that is uniform over 6 m has a variance of 3 square metres."""
    (point,) = simulate(small()).targets
    (unresolved,) = simulate(small({"fusion.max_target_size_m": 6.0})).targets
    added = unresolved.covariance - point.covariance
    assert added == pytest.approx(np.diag([3, 3, 0, 0]), abs=0.01)
