"""Whole runs on stored samples: exported ones, and measured ones."""

from pathlib import Path

import numpy as np
import outside
import pytest
import sigmf
from scipy import io
from support import CHECKOUT, DATA, lines_of, needs_data, small, targets_of, wsmimo, wsmimo_json

from wsmimo.radar import load_scenario, override
from wsmimo.study import simulate
from wsmimo.study.results.export import export_scene

pytestmark = pytest.mark.slow

PATH = np.array([1 - 1j, 1 + 1j, -1 + 1j, 1 - 1j])


def off_the_path_m(estimates):
    """In CPIs 4 to 46, during which the person walks. A missed estimate is infinitely far."""
    line = np.linspace(PATH[:-1], PATH[1:], 2000).ravel()
    return [
        np.abs(line - complex(*own[0]["position_m"])).min() if own else np.inf
        for own in estimates[4:47]
    ]


def test_echoes_that_wsmimo_did_not_make():
    source = outside.write(lambda tx, rx, rng: outside.echo(tx, rx) + outside.noise(rng))
    wsmimo("run", source, "--out", "out", "--no-report")
    ((one,),) = targets_of("out")
    assert one["position_m"] == pytest.approx(outside.POSITION, abs=0.1)
    assert one["velocity_mps"] == pytest.approx(outside.VELOCITY, abs=0.02)


def test_inspect_shows_what_was_read_and_swapped_parts_get_a_hint():
    def swapped(tx, rx, rng):
        values = 1j * (outside.echo(tx, rx) + outside.noise(rng)).conj()
        values[:12] *= rx != 1
        return values.T

    source = outside.write(swapped)
    assert "recording.conjugate" in wsmimo("run", source, "--no-report").stderr
    assert "recording.conjugate" in wsmimo("inspect", source).stdout
    report = wsmimo_json("inspect", source, "--set", "recording.conjugate=true", "--out", "out")
    assert report["warnings"] == []
    row = report["recordings"][2]
    assert (row["file"], row["axes"], row["missing_share"]) == (
        "tx0_rx1.npy",
        ["fast", "pulse"],
        0.25,
    )
    sites = outside.TRANSMITTERS[0], outside.RECEIVERS[1]
    path_m = sum(np.linalg.norm(outside.POSITION - site) for site in sites)
    assert row["peak_range_m"] == pytest.approx(path_m, abs=15)
    assert len(list(Path("out/figures").glob("receiver-*.png"))) == 5


def test_one_scene_in_every_format(small_file):
    wsmimo("export", small_file, "--cpis", 2, "--out", "cf32_le")
    wsmimo("run", "cf32_le/scenario.toml", "--out", "out", "--no-report")
    expected = simulate(small(), cpi=1).targets[0].position_m
    assert targets_of("out")[1][0]["position_m"] == pytest.approx(expected, abs=1e-4)

    for path in Path("cf32_le").glob("*.sigmf-meta"):
        record = sigmf.sigmffile.fromfile(path)
        record.validate()
        matrix = record.read_samples().reshape(64, -1)
        np.save(path.stem, matrix)
        io.savemat(f"{path.stem}.mat", {"iq": matrix.T})
        matrix.tofile(f"{path.stem}.cfile")
    replay = load_scenario("cf32_le/scenario.toml")
    scenarios = [
        override(replay, {"recording.path": f"tx{{tx}}_rx{{rx}}.{s}"})
        for s in ("npy", "mat", "cfile")
    ]
    for datatype in ("ci16_le", "ci16_be"):
        scenarios.append(
            load_scenario(export_scene(small({"run.cpis": 2}), Path(datatype), datatype))
        )
    for scenario in scenarios:
        assert simulate(scenario, cpi=1).targets[0].position_m == pytest.approx(expected, abs=1e-3)


def test_an_infinity_in_a_later_cpi_ends_the_run_and_keeps_the_earlier_ones():
    source = export_scene(small({"run.cpis": 4}), Path("data"), "cf32_le")
    for path in Path("data").glob("*.sigmf-data"):
        samples = np.fromfile(path, "<c8")
        samples[-1] = np.inf if path.stem == "tx1_rx2" else 0
        samples.tofile(path.with_suffix(".cf32"))
    options = "--set", "recording.path=tx{tx}_rx{rx}.cf32", "--out", "out", "--no-report"
    message = wsmimo("run", source, *options, status=2).stderr.splitlines()[-1]
    assert "tx1_rx2.cf32: pulse 127 has a sample that is infinite" in message
    assert len(lines_of("out")) >= 2


@needs_data
def test_the_walk_from_baseband_files():
    wsmimo("run", DATA / "uwb4" / "scenario.toml", "--out", "out", "--no-report")
    assert len(lines_of("out")) == 64
    assert np.median(off_the_path_m(targets_of("out"))) <= 0.12


@needs_data
@pytest.mark.parametrize(("rate", "median_m", "most_m"), [(0.5, 0.08, 0.16), (0.2, 0.10, 0.25)])
def test_the_walk_from_the_published_files(rate, median_m, most_m):
    Path("uwb4").symlink_to(DATA / "uwb4" / "raw")
    Path("uwb4.toml").write_text((CHECKOUT / "examples" / "uwb4.toml").read_text())
    wsmimo("run", "uwb4.toml", "--rate", rate, "--out", "out", "--no-report")
    median, most = np.percentile(off_the_path_m(targets_of("out")), [50, 90])
    assert median <= median_m
    assert most <= most_m
    assert np.mean([len(own) == 1 for own in targets_of("out")[4:47]]) >= 0.9
