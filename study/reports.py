"""What the reports of a run, a sweep and an inspection show."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.fusion.logs import Json, read_json, read_json_lines
from wsmimo.fusion.snapshot import Snapshot, load_snapshot
from wsmimo.radar.errors import InputError
from wsmimo.radar.system import System, build_system
from wsmimo.radar.truth import truth_at
from wsmimo.study import charts
from wsmimo.study.bandwidth import load_of, stored_scenario
from wsmimo.study.page import Picture, Section, write_page
from wsmimo.study.sweeps import MANIFEST, read_rows
from wsmimo.study.tables import Table, inspection_tables, label, run_table, sweep_table, varying

_MAX_TARGETS = 5000  # Estimates drawn; a longer run is thinned.
_MAX_SERIES = 24


def write_report(folder: Path) -> Path:
    """For the folder of a run or of a sweep."""
    try:
        return _sweep_report(folder) if (folder / MANIFEST).exists() else _run_report(folder)
    except (KeyError, IndexError) as error:
        raise InputError(
            f"a file in {folder} is not as wsmimo wrote it: it lacks {error}"
        ) from None


def _run_report(folder: Path) -> Path:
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

    sections: list[Section] = []
    if (folder / "summary.json").exists():
        summary = read_json(folder / "summary.json")
        table = run_table(summary, last)
        notes = [("Note", text) for text in summary["notes"]]
        sections.append(Table("Summary", [*table.rows, *notes]))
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
    lead = (
        f"A run with seed {scenario.run.seed}: samples {link.samples}, indices {link.indices}, "
        f"completion {fusion.completion}, localizer {fusion.localizer}."
    )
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
    return [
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


def best_trade_offs(options: Sequence[str], rows: Sequence[Json]) -> list[Json]:
    """The rows that miss nothing, and that none of the same scene beats in both bytes and RMSE."""
    scene = [name for name in options if name == "snr_db" or name.startswith(("scene.", "run."))]
    least: dict[str, float] = {}
    best = []
    reliable = [row for row in rows if row["detection_rate"] == 1]
    for row in sorted(
        reliable, key=lambda row: (row["uplink_bytes_per_cpi"], row["position_rmse_m"])
    ):
        key = repr([row[name] for name in scene])
        if row["position_rmse_m"] < least.get(key, np.inf):
            least[key] = row["position_rmse_m"]
            best.append(row)
    return best


def series_of(rows: Sequence[Json], names: Sequence[str], order: str) -> dict[str, list[Json]]:
    """The rows that share the options `names`, sorted by the column `order`."""
    series: dict[str, list[Json]] = {}
    for row in rows:
        parts = (
            row[name] if name in ("samples", "localizer") else f"{name} {label(row[name])[:24]}"
            for name in names
        )
        series.setdefault(", ".join(parts) or "RMSE", []).append(row)
    shown = list(series.items())[:_MAX_SERIES]
    return {name: sorted(own, key=lambda row: row[order]) for name, own in shown}


def _sweep_report(folder: Path) -> Path:
    scenario = stored_scenario(folder)
    options, rows = read_rows(folder)
    varied = varying(options, rows)
    best = best_trade_offs(options, rows)
    by_bytes = series_of(rows, [name for name in varied if name != "rate"], "uplink_bytes_per_cpi")
    pictures = []
    for quantity, key in (("position", "position_rmse_m"), ("velocity", "velocity_rmse_mps")):
        if any(row[key] is not None for row in rows):
            figure = charts.trade_off(by_bytes, best if quantity == "position" else [], quantity)
            caption = f"What {quantity} accuracy costs. Bars are 95 % confidence intervals."
            pictures.append(Picture(f"bytes-against-{quantity}", caption, figure))

    along = "snr_db" if "snr_db" in varied else "rate"
    series = series_of(rows, [name for name in varied if name != along], along)
    shown = {
        "detection_rate": ("targets found (%)", 100, ""),
        "recovery_error": ("recovery error (%)", 100, "y"),
        "position_rmse_m": ("position RMSE (m)", 1, "y"),
        "uplink_bytes_per_cpi": ("uplink bytes a CPI", 1, "y"),
    }
    more = []
    for key, (name, scale, log) in shown.items():
        if any(row[key] is not None for row in rows):
            curves = {
                title.replace("RMSE", name): (
                    [r[along] for r in own],
                    scale * np.array([r[key] for r in own], float),
                )
                for title, own in series.items()
            }
            x_label = "sampling rate (share of entries)" if along == "rate" else "SNR (dB)"
            figure = charts.lines(curves, x_label, name, log + "x" * (along == "rate"))
            if key == "detection_rate":
                figure.axes[0].set_ylim(-4, 104)
            more.append(Picture(key.replace("_", "-"), f"{name[0].upper()}{name[1:]}.", figure))

    table = sweep_table(options, rows)
    chosen = [cells for row, cells in zip(rows, table.rows, strict=True) if row in best]
    sections: list[Section] = [pictures]
    sections += [replace(table, title="Best trade-offs", rows=chosen)] * bool(chosen)
    fixed = ", ".join(f"{name} {label(rows[0][name])}" for name in options if name not in varied)
    lead = (
        f"A sweep of {rows[0]['trials']:.0f} trials a row, from seed {scenario.run.seed}: {fixed}."
    )
    return write_page(folder, scenario.name, lead, [*sections, more, table])


def ambiguity_pictures(report: Json, prefix: str = "", caption: str = "") -> list[Picture]:
    function = report["ambiguity"]
    low, high = np.array([function["x_m"], function["y_m"]]).T[[0, -1]]
    return [
        Picture(
            f"{prefix}ambiguity-{key}",
            f"{caption}Ambiguity function at rate {rate:g}.",
            charts.area_map(function[key]["values"], low, high, "likeness (0 to 1)"),
        )
        for key, rate in (("full", 1), ("sampled", report["load"]["rate"]))
    ]


def write_inspection(folder: Path, system: System, report: Json) -> Path:
    bound = charts.area_map(report["bound"]["position_m"], system.low_m, system.high_m, "bound (m)")
    pictures = [
        Picture("sites", "The sites, and the area that is searched.", charts.sites(system)),
        Picture("bound", "The position bound for one target of amplitude 1.", bound),
        *ambiguity_pictures(report),
    ]
    first, *rest = inspection_tables(report)
    sections: list[Section] = [replace(first, title="System"), pictures, *rest]
    return write_page(folder, report["name"], "An inspection, without running it.", sections)
