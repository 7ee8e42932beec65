"""The report of a sweep."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.protocol.traffic import kbps
from wsmimo.study.reports import charts
from wsmimo.study.reports.page import Picture, Section, write_page
from wsmimo.study.reports.sweep_tables import frontier, scene_key, sweep_table, too_few_trials
from wsmimo.study.reports.tables import data_rate, label, number, percent, varying
from wsmimo.study.results.folders import stored_scenario
from wsmimo.study.sweeps.folder import read_rows

_MAX_SERIES = 24
# For each panel: its axis, the factor to that, which axis is logarithmic, and what to see in it.
_PANELS = {
    "detection_rate": (
        "targets found (%)",
        100,
        "",
        "Where a curve falls, targets are too weak for what is sent.",
    ),
    "recovery_error": (
        "recovery error (%)",
        100,
        "y",
        "How far the completed matrices are from the true ones.",
    ),
    "position_rmse_m": ("position RMSE (m)", 1, "y", "The error of the targets that were found."),
}


def sweep_report(folder: Path) -> Path:
    scenario = stored_scenario(folder)
    options, rows = read_rows(folder)
    varied = varying(options, rows)
    radar = scenario.radar
    cpis_s = [
        row.get("radar.cpi_interval_s", radar.cpi_interval_s)
        or row.get("radar.pulses", radar.pulses) * row.get("radar.pri_s", radar.pri_s)
        for row in rows
    ]
    frontiers: dict[str, list[Json]] = defaultdict(list)
    for row in frontier(options, rows):
        frontiers[scene_key(options, row)].append(row)

    sections: list[Section] = [
        _trade_offs(rows, varied, list(frontiers.values())) + _panels(rows, varied),
        sweep_table(options, rows, cpis_s),
    ]
    values = {name: row[name] for row in rows for name in options if row[name] is not None}
    fixed = ", ".join(
        f"{name} {label(value)}" for name, value in values.items() if name not in varied
    )
    lead = (
        f"A sweep of {rows[0]['trials']:.0f} trials a row, from seed {scenario.run.seed}: {fixed}."
    )
    if doubt := too_few_trials(rows):
        lead += f" Beware: {doubt}."
    answer = ""
    if len(frontiers) == 1 and len(rows) > 1:
        (best,) = frontiers.values()
        cheapest, finest = (
            _offer(row, varied, cpis_s[rows.index(row)]) for row in (best[0], best[-1])
        )
        answer = f"The thinnest link that finds the targets is {cheapest}."
        answer += (
            f" The most accurate is {finest}." if len(best) > 1 else " No other is more accurate."
        )
    return write_page(folder, scenario.name, lead, sections, answer)


def _offer(row: Json, varied: Sequence[str], cpi_s: float) -> str:
    options = ", ".join(f"{name} {label(row[name])}" for name in varied if row[name] is not None)
    text = f"{options}: {data_rate(kbps(row['uplink_bytes_per_cpi'], cpi_s))} in all"
    if busiest := row.get("busiest_link_bytes_per_cpi"):
        text += f" and a link of {data_rate(kbps(busiest, cpi_s))} for the busiest node"
    asks = ", if each node digitises every sample" if row.get("digitised_share") == 1 else ""
    found = percent(row["detection_rate"])
    return f"{text}, for {number(row['position_rmse_m'], 'm')} with {found} found{asks}"


def _trade_offs(
    rows: Sequence[Json], named: Sequence[str], frontiers: list[list[Json]]
) -> list[Picture]:
    if not _varies(rows, "uplink_bytes_per_cpi") and "snr_db" in named:
        return []
    series = series_of(
        rows, [name for name in named if name not in ("rate", "peaks")], "uplink_bytes_per_cpi"
    )
    pictures = []
    for quantity, key in (("position", "position_rmse_m"), ("velocity", "velocity_rmse_mps")):
        if any(row[key] is not None for row in rows):
            lines = frontiers if quantity == "position" else []
            caption = f"What {quantity} accuracy costs: down and to the left is better."
            if lines:
                caption += " The frontier is the best that the bytes buy, with 95 % found."
            caption += " Bars are 95 % confidence intervals." + _misses(rows)
            figure = charts.trade_off(series, lines, quantity)
            pictures.append(Picture(f"bytes-against-{quantity}", caption, figure))
    return pictures


def _panels(rows: Sequence[Json], named: Sequence[str]) -> list[Picture]:
    """Against the SNR, or else against the bytes; and only what varies."""
    along, x_label = "uplink_bytes_per_cpi", "uplink bytes per CPI, all nodes"
    apart = [name for name in named if name not in ("rate", "peaks")]
    if "snr_db" in named:
        along, x_label, apart = "snr_db", "SNR (dB)", [name for name in named if name != "snr_db"]
    pictures = []
    for key, (name, scale, log, caption) in _PANELS.items():
        is_rmse = key == "position_rmse_m"
        if not (_varies(rows, key) and _varies(rows, along)) or (is_rmse and along != "snr_db"):
            continue
        curves = {
            title.replace("RMSE", name): (
                [row[along] for row in own],
                scale * np.array([row[key] for row in own], float),
            )
            for title, own in series_of(
                [row for row in rows if row[key] is not None], apart, along
            ).items()
        }
        figure = charts.lines(curves, x_label, name, log if along == "snr_db" else f"{log}x")
        if key == "detection_rate":
            figure.axes[0].set_ylim(-4, 104)
        if is_rmse:
            charts.note_misses(figure.axes[0], rows, along, key)
            caption += _misses(rows)
        pictures.append(Picture(key.replace("_", "-"), caption, figure))
    return pictures


def _varies(rows: Sequence[Json], key: str) -> bool:
    values = [row[key] for row in rows if row[key] is not None]
    return bool(values and max(values) - min(values) > 0.01 * abs(max(values)))


def _misses(rows: Sequence[Json]) -> str:
    return charts.MISSES if any(row["missed"] for row in rows) else " No target was missed."


def series_of(rows: Sequence[Json], names: Sequence[str], order: str) -> dict[str, list[Json]]:
    """The rows that share the options `names`, sorted by the column `order`."""
    series: dict[str, list[Json]] = {}
    for row in rows:
        parts = (
            row[name]
            if name in ("samples", "localizer", "scheme")
            else f"{name} {label(row[name])[:24]}"
            for name in names
            if row[name] is not None
        )
        series.setdefault(", ".join(parts) or "RMSE", []).append(row)
    shown = list(series.items())[:_MAX_SERIES]
    return {name: sorted(own, key=lambda row: row[order]) for name, own in shown}
