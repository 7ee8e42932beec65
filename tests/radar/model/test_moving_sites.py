"""The geometry of moving sites against finite differences, and the loading of their paths."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import small

from wsmimo.radar import InputError, load_scenario, override
from wsmimo.radar.model.construction import build_system
from wsmimo.radar.model.description import describe_system
from wsmimo.radar.model.measurement import predict_measurements
from wsmimo.radar.scenario.loading import dump_scenario

SITES = {
    "sites.transmitters": [[-900, 300, 40], [2500, 200, 10]],
    "sites.receivers": [[700, 900, 120], [1500, 1900, 300], [1800, 400, 60]],
    "sites.moving": [
        {"transmitter": 0, "velocity_mps": [12, -20, 3], "velocity_uncertainty_mps": 0.2},
        {
            "receiver": 1,
            "waypoints": [[0, 1500, 1900, 300], [3, 1450, 1930, 310], [6, 1440, 2000, 300]],
        },
    ],
    "scene": None,
}
AREAS = [
    {"area.z_m": 50.0},
    {"area.z_m": [10, 200]},
    {"area.altitude_m": 50.0, "sites.origin": [52, 4, 0]},
]
LINE = {"receiver": 0, "velocity_mps": [5, 0]}


def state_in(system):
    return np.array([[1080, 1130, 70], [9, -14, 2.0]])[:, : system.dimensions].ravel()


@pytest.mark.parametrize("area", AREAS)
def test_doppler_is_the_rate_of_the_path_less_that_of_the_baseline(area):
    system = build_system(small(SITES | area)).at(200)
    position, velocity = np.split(state := state_in(system), 2)

    def excess_m(elapsed_s):
        sites = system.flights.locate(system.middle_s(200) + elapsed_s)[0][0]
        tx, rx = sites[system.pairs[:, 0]], sites[2 + system.pairs[:, 1]]
        target = system.to_3d(position + velocity * elapsed_s)
        return [1, 1, -1] @ np.linalg.norm([target - tx, target - rx, tx - rx], axis=2)

    expected = system.cycles_per_mps * (excess_m(1e-4) - excess_m(-1e-4)) / 2e-4
    places, slopes = predict_measurements(system, state[None])
    assert places[:, 1, 0] == pytest.approx(expected, abs=1e-8)
    assert system.doppler(position, velocity) == pytest.approx(expected, abs=1e-8)
    steps = 1e-3 * np.eye(len(state))
    ahead, behind = (predict_measurements(system, state + x)[0] for x in (steps, -steps))
    assert slopes[:, :, 0] == pytest.approx((ahead - behind) / 2e-3, abs=1e-8)


def test_the_maps_cover_every_doppler_from_the_area():
    system = build_system(small(SITES | AREAS[1] | {"area.max_speed_mps": 0.0}))
    points = np.random.default_rng(0).uniform(system.low_m, system.high_m, (500, 3))
    greatest = np.abs(system.doppler(points, 0 * points)).max(axis=0)
    assert (greatest <= system.doppler_limits).all()
    assert system.doppler_limits.max() < 1.5 * greatest.max()


@pytest.mark.parametrize("aligned", [False, True])
def test_navigation_errors_shift_the_echoes_as_stated(aligned):
    keys = {"sites.transmitter_uncertainty_m": [0.01, 0], "sampling.align_pulses": aligned}
    system = build_system(small(SITES | AREAS[0] | keys))
    state, (kinematics, _) = state_in(system), system.flights.locate(system.middle_s(0))

    def measure(order, axis, error):
        moved = kinematics.copy()
        moved[order, 0, axis] += error
        true = system.geometry.place_sites(moved, system.height_m)
        reference = true if aligned else system.geometry
        ranges = true.bistatic_range_m(state[:2]) - reference.baseline_m()
        rates = true.range_rate_mps(state[:2], state[2:]) - reference.baseline_rates_mps
        return np.array([ranges / system.cell_m, rates * system.cycles_per_mps])

    shifts = [
        (measure(order, axis, error) - measure(order, axis, -error)) / 2
        for order, error in enumerate((0.01, 0.2))
        for axis in range(3)
    ]
    assert system.survey_errors(state) == pytest.approx(np.dstack(shifts), abs=1e-10)


def test_a_long_run_keeps_few_systems_and_a_fixed_network_only_one():
    system = build_system(small({"sites.moving": [LINE]}))
    placed = [system.at(cpi) for cpi in range(50)]
    assert placed[49].receivers_m[0] - placed[0].receivers_m[0] == pytest.approx(
        [5 * 49 * system.cpi_s, 0, 0]
    )
    assert len(system.tables["recent"]) <= 3
    assert placed[49].waveform_tables is system.waveform_tables
    fixed = replace(system, flights=None)
    assert fixed.at(49) is fixed


def test_dated_logs_share_one_clock_and_are_stored_as_waypoints():
    for name, seconds in (("a", [0, 1, 2, 3, 4, 20, 21]), ("b", [2, 3, 4, 5, 6])):
        rows = (f"2025-06-15T12:00:{n:02}Z,{3000 + 7 * n},{n}\n" for n in seconds)
        Path(f"{name}.csv").write_text("time,x,y\n" + "".join(rows))
    tables = [{"receiver": 0, "path": "a.csv"}, {"receiver": 1, "path": "b.csv"}]
    Path("stored.toml").write_text(dump_scenario(small({"sites.moving": tables})))
    flights = build_system(load_scenario("stored.toml")).flights
    assert flights.locate(0.5)[0][:2, 2:4, 0] == pytest.approx(np.array([[3017.5] * 2, [7] * 2]))
    known = [flights.locate(time_s)[1][2:4].tolist() for time_s in (1, 3, 18.5, 30)]
    assert known == [[True, True], [False, True], [True, False], [False, False]]
    with pytest.raises(InputError, match=r"has dates.*recording\.start_time"):
        small({"sites.moving": tables, "scene": None, "recording.path": "x.npy"})


def test_a_platforms_table_describes_its_own_log():
    Path("odd.csv").write_text("tick,PN,PE\n0,10,3000\n1,12,3001\n2,14,3002\n")
    table = {"receiver": 0, "path": "odd.csv"}
    with pytest.raises(InputError, match=r"name the columns in sites\.moving\.columns"):
        small({"sites.moving": [table]})
    table |= {"columns": {"time": "tick", "x": "PN", "y": "PE"}, "axes": "ned"}
    assert small({"sites.moving": [table]}).sites.moving[0].waypoints[1] == [1, 3001, 12]
    with pytest.raises(InputError, match=r"sites\.moving\.axes"):
        small({"sites.moving": [table | {"axes": "up"}]})


@pytest.mark.parametrize(
    ("text", "message"),
    [("time,lat,lon\n0,4.4,52\n1,4.4,52.0001\n", "csv stays .* km .* swapped"), ("", "is empty")],
)
def test_a_log_that_cannot_be_right_is_refused_by_its_name(text, message):
    Path("log.csv").write_text(text)
    moving = [{"receiver": 0, "path": "log.csv"}]
    with pytest.raises(InputError, match=message):
        small({"sites.moving": moving, "sites.origin": [52.0, 4.4, 0.0]})


def test_a_node_and_the_centre_must_share_every_path_that_is_not_reported():
    def describe(table):
        return describe_system(build_system(small({"sites.moving": [table]})))

    assert describe(LINE) != describe(LINE | {"velocity_mps": [0, 5]})
    reported = {"receiver": 0, "reported": True, "max_speed_mps": 9}
    assert describe(reported) == describe(reported | {"waypoints": [[0, 1, 2], [99, 500, 4]]})


@pytest.mark.parametrize(
    ("tables", "keys", "message"),
    [
        ([{"velocity_mps": [1, 0]}], {}, "number of the receiver or transmitter"),
        ([{"receiver": 0}], {}, "exactly one of velocity_mps"),
        ([LINE | {"receiver": 3}], {}, "receivers are 0 to 2"),
        ([LINE, LINE], {}, "receiver = 0 twice"),
        ([LINE | {"reported": True}], {}, "reported and max_speed_mps"),
        ([LINE | {"velocity_mps": [0, 0, 1]}], {}, "area needs z_m"),
        ([{"receiver": 0, "waypoints": [[-2, 0, 0], [-1, 1, 0]]}], {}, "gives no position"),
        ([LINE], {"waveform.shared_channel": True}, r"shared_channel cannot .*sites\.moving"),
        ([LINE], {"fusion.remove_ground": True}, "remove_ground needs sampling"),
        ([], {"fusion.remove_ground": True}, r"remove_ground needs \[\[sites"),
    ],
)
def test_what_cannot_work_is_refused(tables, keys, message):
    with pytest.raises(InputError, match=message):
        build_system(override(small(), {"sites.moving": tables} | keys))
