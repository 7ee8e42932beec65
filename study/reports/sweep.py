"""The report of a sweep."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.fusion.io.json_files import Json
from wsmimo.study.reports import charts
from wsmimo.study.reports.page import Picture, Section, write_page
from wsmimo.study.reports.tables import label, sweep_table, varying
from wsmimo.study.results.folders import stored_scenario
from wsmimo.study.sweeps.folder import read_rows

_MAX_SERIES = 24


def sweep_report(folder: Path) -> Path:
    scenario = stored_scenario(folder)
    options, rows = read_rows(folder)
    varied = varying(options, rows)
    best = best_trade_offs(options, rows)
    # An option with one value, which another scheme does without, tells no series apart.
    named = [name for name in varied if len({label(row[name]) for row in rows} - {"-"}) > 1]
    by_bytes = series_of(
        rows, [name for name in named if name not in ("rate", "peaks")], "uplink_bytes_per_cpi"
    )
    pictures = []
    for quantity, key in (("position", "position_rmse_m"), ("velocity", "velocity_rmse_mps")):
        if any(row[key] is not None for row in rows):
            figure = charts.trade_off(by_bytes, best if quantity == "position" else [], quantity)
            caption = f"What {quantity} accuracy costs. Bars are 95 % confidence intervals."
            pictures.append(Picture(f"bytes-against-{quantity}", caption, figure))

    along = "snr_db" if "snr_db" in varied else "rate"
    series = series_of(
        [row for row in rows if row[along] is not None],
        [name for name in named if name != along],
        along,
    )
    shown = {
        "detection_rate": ("targets found (%)", 100, ""),
        "recovery_error": ("recovery error (%)", 100, "y"),
        "position_rmse_m": ("position RMSE (m)", 1, "y"),
        "uplink_bytes_per_cpi": ("uplink bytes per CPI", 1, "y"),
    }
    more = []
    for key, (name, scale, log) in shown.items():
        if any(row[key] is not None for own in series.values() for row in own):
            curves = {
                title.replace("RMSE", name): (
                    [r[along] for r in own],
                    scale * np.array([r[key] for r in own], float),
                )
                for title, own in series.items()
            }
            x_label = "sampling rate (share of entries)" if along == "rate" else "SNR (dB)"
            figure = charts.lines(curves, x_label, name, f"{log}x" if along == "rate" else log)
            if key == "detection_rate":
                figure.axes[0].set_ylim(-4, 104)
            more.append(Picture(key.replace("_", "-"), f"{name[0].upper()}{name[1:]}.", figure))

    table = sweep_table(options, rows)
    chosen = [cells for row, cells in zip(rows, table.rows, strict=True) if row in best]
    sections: list[Section] = [pictures]
    if chosen:
        sections.append(replace(table, title="Best trade-offs", rows=chosen))
    fixed = ", ".join(
        f"{name} {label(rows[0][name])}"
        for name in options
        if name not in varied and rows[0][name] is not None
    )
    lead = (
        f"A sweep of {rows[0]['trials']:.0f} trials a row, from seed {scenario.run.seed}: {fixed}."
    )
    return write_page(folder, scenario.name, lead, [*sections, more, table])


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
            row[name]
            if name in ("samples", "localizer", "scheme")
            else f"{name} {label(row[name])[:24]}"
            for name in names
            if row[name] is not None
        )
        series.setdefault(", ".join(parts) or "RMSE", []).append(row)
    shown = list(series.items())[:_MAX_SERIES]
    return {name: sorted(own, key=lambda row: row[order]) for name, own in shown}
