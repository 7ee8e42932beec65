"""Checkpoints and `run.keep_s`, with the nodes' answers computed in this process."""

import json
from pathlib import Path

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support import small

import wsmimo
from wsmimo.fusion.io import log_parts
from wsmimo.fusion.io.center import Arrival
from wsmimo.fusion.io.log_parts import ESTIMATES, TRACKS, read_json_log
from wsmimo.launch.processes.view_server import RunFollower
from wsmimo.nodes.sources.interface import open_source
from wsmimo.radar.scenario.loading import override
from wsmimo.study.reports.writing import write_report
from wsmimo.study.results import housekeeping
from wsmimo.study.results.bandwidth import measure_load
from wsmimo.study.results.run import Run
from wsmimo.study.results.state_codec import decode_state
from wsmimo.study.simulation.trials import answer_requests, get_system

pytestmark = pytest.mark.slow
CPIS = 24


class Killed(Exception):
    pass


def open_run(name, keep_cpis=None, changes=None):
    scenario = override(small(changes), {"tracking.enabled": True, "fusion.completion": "none"})
    system = get_system(scenario)
    scenario = override(scenario, {"run.keep_s": keep_cpis and keep_cpis * system.cpi_s})
    Path(name).mkdir(exist_ok=True)
    return Run(scenario, system, Path(name), lambda diagnostic: None)


def fuse(run, end, killed_at=None, has_length=True):
    """Fuse up to `end`. Each CPI's samples are logged one CPI ahead, as on a live link."""
    source = open_source(run.scenario, run.system, np.arange(len(run.system.pairs)))

    def answer(cpi):
        answers = answer_requests(run.system, source, run.build_requests(cpi))
        for row in answers.traffic:
            run.log.write_traffic(row._replace(cpi=cpi))
        return Arrival(cpi, answers.received, None)

    def arrive():
        ahead = answer(run.summary.next_cpi)
        for cpi in range(run.summary.next_cpi, end):
            arrival, ahead = ahead, cpi + 1 < end and answer(cpi + 1)
            if cpi == killed_at:
                run.log.close()
                raise Killed
            yield arrival, None

    if has_length:
        run.set_length(end)
    run.process(arrive(), lambda: None)
    return run.finish()


def figures_of(summary):
    keys = "cpis", "position_rmse_m", "track_rmse_m", "uplink_bytes_per_cpi", "receivers"
    return [summary[key] for key in keys]


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, fuse(open_run(folder), CPIS)


def test_a_run_resumes_from_its_checkpoint_without_the_earlier_logs(whole, monkeypatch):
    monkeypatch.setattr(housekeeping, "_INTERVAL_CPIS", 5)
    monkeypatch.setattr(housekeeping, "_TIME_SHARE", 1e9)
    with pytest.raises(Killed):
        fuse(open_run("run"), CPIS, killed_at=12)
    with Path("run", ESTIMATES).open("r+") as file:
        file.write("not JSON")
    assert figures_of(fuse(open_run("run"), CPIS)) == figures_of(whole[1])
    for name in (TRACKS, "scores.jsonl", "matches.csv"):
        assert Path("run", name).read_text() == (whole[0] / name).read_text()


@pytest.mark.parametrize("moves", [1, 3, 4, 9])
def test_a_kill_while_the_logs_are_moved_changes_no_result(whole, monkeypatch, moves):
    calls, truncate = iter(range(100)), log_parts.os.truncate

    def truncate_or_die(path, size):
        if next(calls) == moves:
            raise Killed
        truncate(path, size)

    with monkeypatch.context() as patch, pytest.raises(Killed):
        patch.setattr(log_parts.os, "truncate", truncate_or_die)
        fuse(open_run("run", keep_cpis=28), CPIS)
    assert figures_of(fuse(open_run("run", keep_cpis=28), CPIS)) == figures_of(whole[1])
    assert list(read_json_log(Path("run"), TRACKS)) == list(read_json_log(whole[0], TRACKS))


def test_old_logs_are_deleted_and_every_reader_still_gives_the_whole_runs_totals(whole):
    summary, folder = fuse(open_run("run", keep_cpis=8), CPIS), Path("run")
    assert figures_of(summary) == figures_of(whole[1])
    kept = list(range(16, CPIS))
    (folder / "summary.json").unlink()
    result = wsmimo.load_run(folder)
    assert figures_of(result.summary) == figures_of(summary)
    for table in (result.estimates, result.tracks, result.matches, result.bandwidth):
        assert sorted(set(table["cpi"])) == kept
    load, all_load = measure_load(folder), measure_load(whole[0])
    assert (load["by_node"], load["by_cpi"]) == (all_load["by_node"], all_load["by_cpi"][16:])
    assert measure_load(whole[0], 8)["by_cpi"] == load["by_cpi"]
    assert "begins with CPI 16" in write_report(folder).read_text()
    follower = RunFollower(folder)
    assert (
        follower.read_frames(0, 0)["frames"]
        == RunFollower(whole[0]).read_frames(0, 0)["frames"][16:]
    )

    fuse(open_run("run", keep_cpis=8), CPIS + 4)
    assert [frame["cpi"] for frame in follower.read_frames(0, 8)["frames"]] == [*range(20, 28)]
    families = text_string_to_metric_families(follower.read_metrics()[2].decode())
    metrics = {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}
    assert metrics["wsmimo_cpis_total", "fused"] == CPIS + 4
    assert metrics["wsmimo_receiver_status", "0", "ok"] == 1


def test_a_damaged_checkpoint_is_named_and_the_logs_take_its_place(whole):
    fuse(open_run("run"), 10)
    Path("run/checkpoint.npz").write_bytes(Path("run/checkpoint.npz").read_bytes()[:-100])
    summary = fuse(open_run("run"), CPIS)
    assert "checkpoint-unusable" in [found["code"] for found in summary["diagnostics"]]
    assert figures_of(summary) == figures_of(whole[1])


@pytest.mark.parametrize(("has_length", "first"), [(True, 0), (False, 4)])
def test_only_a_run_without_a_length_maps_just_its_latest_cpis(monkeypatch, has_length, first):
    def read_mapped_cpis():
        features = json.loads(Path("run/estimates.geojson").read_text())["features"]
        return [one["properties"]["cpi"] for one in features if "cpi" in one["properties"]]

    monkeypatch.setattr("wsmimo.study.results.run.DETAILED_CPIS", 2)
    fuse(open_run("run", changes={"sites.origin": [50.0, 8.0]}), 6, has_length=has_length)
    assert read_mapped_cpis() == list(range(first, 6))
    if not has_length:
        write_report(Path("run"), None)
        assert read_mapped_cpis() == list(range(6))


def test_a_track_does_not_outlive_a_long_outage():
    run = open_run("run")
    fuse(run, 6)
    run = open_run("run")
    run.log_restart(0.0, "2027-01-01T00:00:00+00:00", 50)
    summary = fuse(run, 56)
    ids = [[track["id"] for track in line["tracks"]] for line in read_json_log(Path("run"), TRACKS)]
    assert (ids[5], ids[6], ids[-1]) == ([0], [], [1])
    assert (summary["cpis"], summary["lost_cpis"]) == (12, 44)


@pytest.mark.parametrize(
    "stored",
    [
        ["object", "launch.processes.supervisor", "Supervisor", {}],
        ["object", "fusion.io.run_log", "Path", {}],
        ["object", "fusion.tracking.states", "TrackerState", {"cpi": 1}],
    ],
)
def test_a_checkpoint_builds_only_this_releases_state(stored):
    with pytest.raises(ValueError, match=r"release|not a class"):
        decode_state(stored, None, {}, None)
