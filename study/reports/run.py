"""The report of a run."""

from pathlib import Path

import numpy as np

from wsmimo.fusion.io.json_files import Json, read_json_lines
from wsmimo.fusion.io.snapshot_file import load_snapshot
from wsmimo.fusion.snapshot import Snapshot
from wsmimo.radar.model.system import System, build_system
from wsmimo.radar.scene.truth import truth_at
from wsmimo.study.reports import charts
from wsmimo.study.reports.page import Picture, Section, write_page
from wsmimo.study.reports.tables import Table, health_tables, run_table
from wsmimo.study.results.bandwidth import load_of
from wsmimo.study.results.folders import stored_scenario
from wsmimo.study.results.summary import summary_of

_MAX_TARGETS = 5000  # Estimates drawn; a longer run is thinned.


def run_report(folder: Path) -> Path:
    scenario = stored_scenario(folder)
    system = build_system(scenario)
    snapshot, load = load_snapshot(folder), load_of(folder)
    targets: list[Json] = []
    last = pictured = None
    stride = 1
    for last in read_json_lines(folder / "estimates.jsonl"):
        pictured = last if snapshot and last["cpi"] == snapshot.cpi else pictured
        targets += last["targets"] if last["cpi"] % stride == 0 else []
        if len(targets) > _MAX_TARGETS:
            targets, stride = targets[::2], 2 * stride
    tracks = []
    if scenario.scene and last:
        ends = [truth_at(system, scenario.scene, 0, cpi).positions_m for cpi in {0, last["cpi"]}]
        tracks = list(np.stack(ends, axis=1))

    summary = summary_of(folder, scenario, system)
    notes = [("Note", text) for text in summary["notes"]]
    facts = Table("Summary", [*run_table(summary, last).rows, *notes])
    sections: list[Section] = [facts, *health_tables(summary, only_faults=False)]
    pictures = [
        Picture("sites", "The sites, and the area that is searched.", charts.sites(system)),
        Picture("estimates", "The estimates of all CPIs.", charts.estimates(targets, tracks)),
    ]
    if snapshot and pictured:
        pictures += _snapshot_pictures(system, snapshot, pictured)
    if load["by_node"]:
        by_node = charts.load(load["by_node"], "node", "node", "bytes in the run")
        by_cpi = charts.load(load["by_cpi"], "cpi", f"CPI ({system.cpi_s:.3g} s each)", "bytes")
        pictures.append(Picture("load-by-node", "Sample messages from each node.", by_node))
        pictures.append(Picture("load-over-time", "Sample messages in each CPI.", by_cpi))
    link, fusion = scenario.link, scenario.fusion
    sent = f"samples {link.samples}, indices {link.indices}, completion {fusion.completion}"
    if scenario.sampling.scheme == "peaks":
        sent = f"up to {scenario.sampling.peaks} peaks from each pair"
    lead = f"A run with seed {scenario.run.seed}: {sent}, localizer {fusion.localizer}."
    if summary.get("cut_short"):
        lead += " It was cut short, and these are the figures of the CPIs that it finished."
    return write_page(folder, scenario.name, lead, [*sections, pictures])


def _snapshot_pictures(system: System, snapshot: Snapshot, line: Json) -> list[Picture]:
    marks = np.array([target["position_m"] for target in line["targets"]])
    name = "energy explained (noise variances)"
    likelihood = charts.area_map(snapshot.likelihood, system.low_m, system.high_m, name, marks)
    limit = float(np.nanmax(np.abs(snapshot.sampled), initial=0))
    where = f"Transmitter {snapshot.pair[0]} at receiver {snapshot.pair[1]} in CPI {snapshot.cpi}"
    how = f"completed by {line['completion']}"
    if line["completion"] == "none":
        how = "rebuilt from the targets found, since no completion was used"
    pictures = [
        Picture(
            "likelihood",
            f"The likelihood in CPI {snapshot.cpi}; crosses are estimates.",
            likelihood,
        ),
        Picture(
            "sampled",
            f"{where}, as sent. Grey was not sent.",
            charts.matrix(snapshot.sampled, limit),
        ),
        Picture("completed", f"The same matrix, {how}.", charts.matrix(snapshot.rebuilt, limit)),
    ]
    return pictures if limit else pictures[:1]  # Where peaks were sent, there are no entries.
