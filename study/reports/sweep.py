"""The HTML report of a sweep. Each row holds the statistics of one combination of options."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations
from pathlib import Path

from wsmimo.fusion.io.json_files import Json
from wsmimo.protocol.accounting.message_bytes import kbps
from wsmimo.radar.wording import counted
from wsmimo.study.reports import charts, sweep_charts, sweep_tables
from wsmimo.study.reports.page import Picture, Section, write_page
from wsmimo.study.reports.sweep_charts import BYTES, DETECTION, POSITION, RECOVERY, VELOCITY, Curve
from wsmimo.study.reports.tables import Table, data_rate, find_varying, label, number, percent
from wsmimo.study.results.folders import load_run_scenario, write_rows
from wsmimo.study.scoring.estimates import Score
from wsmimo.study.sweeps.byte_budget import AMOUNTS, BUDGET
from wsmimo.study.sweeps.comparisons import Difference, compare_scores, read_scores, roc
from wsmimo.study.sweeps.folder import read_rows

Scores = dict[int, dict[int, Score]]  # By row, and then by trial.
_METHODS = "completion", "localizer", "scheme", "samples"  # Options that leave the scene unchanged.
_TARGET_KEYS = "snr_db", "scene.targets", "scene.random_targets"
_MIN_VARIATION = 0.01  # A quantity that varies by less than this fraction gets no chart.
_CAPTIONS = {
    POSITION: "The position error of the targets that were found.",
    VELOCITY: "The velocity error of the targets that were found.",
    RECOVERY: "How far the completed matrices are from the true ones.",
    DETECTION: "The detection rate. Where it falls, the targets are too weak for the data sent.",
}
_PAIRED = {quantity.column.format(""): quantity for quantity in _CAPTIONS}
_MAX_DIFFERENCES = 60  # A longer table would bury the rest of the page.
_BARS = " Bars are 95 % confidence intervals."


def write_sweep_report(folder: Path) -> Path:
    """Write a sweep's report, roc.csv and differences.csv, and return the report's path."""
    scenario = load_run_scenario(folder)
    options, rows = read_rows(folder)
    varied = sweep_charts.find_swept(options, rows)
    radar = scenario.radar
    cpis_s = [
        row.get("radar.cpi_interval_s", radar.cpi_interval_s)
        or row.get("radar.pulses", radar.pulses) * row.get("radar.pri_s", radar.pri_s)
        for row in rows
    ]
    frontiers: dict[str, list[Json]] = defaultdict(list)
    for row in sweep_tables.find_frontier(options, rows):
        frontiers[sweep_tables.make_scene_key(options, row)].append(row)

    scores = read_scores(folder)
    sections: list[Section] = [
        _plot_results(rows, varied, list(frontiers.values()))
        + _plot_roc(folder, rows, varied, scores),
        *sweep_tables.tabulate_sweep(options, rows, cpis_s),
        *_tabulate_differences(folder, rows, varied, scores),
    ]
    values = {name: row[name] for row in rows for name in options if row[name] is not None}
    varying = find_varying(options, rows)
    fixed = [(name, label(value)) for name, value in values.items() if name not in varying]
    sections.append(Table("Settings that were not varied", fixed))
    trials = counted(int(rows[0]["trials"]), "trial")
    lead = (
        f"This sweep ran {trials} for each combination of options, from seed {scenario.run.seed}."
    )
    if warning := sweep_tables.check_trial_count(rows):
        lead += f" Warning: {warning}."
    answer = ""
    if len(frontiers) == 1 and len(rows) > 1:
        (best,) = frontiers.values()
        offers = [_describe_row(row, varying, cpis_s[rows.index(row)]) for row in best]
        answer = f"The thinnest link that finds the targets is {offers[0]}. "
        answer += f"The most accurate is {offers[-1]}." if offers[1:] else "None is more accurate."
    return write_page(folder, scenario.name, lead, sections, answer)


def _describe_row(row: Json, varied: Sequence[str], cpi_s: float) -> str:
    """Describe a row's options, data rates and accuracy, to follow "The ... link is"."""
    options = ", ".join(f"{name} {label(row[name])}" for name in varied if row[name] is not None)
    text = f"{options}. It sends {data_rate(kbps(row['uplink_bytes_per_cpi'], cpi_s))} in total"
    if busiest := row.get("busiest_link_bytes_per_cpi"):
        text += f", needs a link of {data_rate(kbps(busiest, cpi_s))} for the busiest node"
    found, rmse = percent(row["detection_rate"]), number(row["position_rmse_m"], "m")
    text += f", and finds {found} of the targets with an RMSE of {rmse}"
    digitises_all = row.get("digitised_share") == 1
    return text + (". Each node must digitise every sample" if digitises_all else "")


def _plot_results(
    rows: Sequence[Json], varied: Sequence[str], frontiers: list[list[Json]]
) -> list[Picture]:
    """Plot each quantity that varies against each numeric option, and accuracy against bytes."""
    swept = [name for name in varied if sweep_charts.is_numeric(rows, name)]
    pictures = []
    x_axes = [name for name in swept if len({row[name] for row in rows} - {None}) > 1]
    for count, along in enumerate(x_axes):
        apart = [name for name in varied if name != along]
        curves = sweep_charts.build_curves(rows, varied, apart, along)
        drawn = [row for curve in curves for row in curve.rows]
        for quantity, caption in _CAPTIONS.items():
            key = quantity.column.format("")
            if _varies(drawn, key):
                stem = key.replace("_", "-") + (f"-{count + 1}" if count else "")
                caption += _BARS + (_explain_misses(drawn) if quantity.bound else "")
                figure = sweep_charts.plot_quantity(curves, along, quantity)
                pictures.append(Picture(stem, caption, figure))
    if swept and not _varies(rows, BYTES):
        return pictures
    apart = [name for name in varied if name not in (*AMOUNTS, BUDGET)]
    curves = sweep_charts.build_curves(rows, varied, apart, BYTES)
    for name, quantity, lines in (("position", POSITION, frontiers), ("velocity", VELOCITY, [])):
        if any(row[quantity.column.format("")] is not None for row in rows):
            caption = f"The {name} error against the bytes sent. Down and to the left is better."
            if lines:
                caption += " The frontier is the lowest error that finds 95 % of the targets."
            figure = sweep_charts.plot_quantity(curves, BYTES, quantity, lines)
            caption += _BARS + _explain_misses(rows)
            pictures.append(Picture(f"bytes-against-{name}", caption, figure))
    return pictures


def _plot_roc(
    folder: Path, rows: Sequence[Json], varied: Sequence[str], scores: Scores
) -> list[Picture]:
    """Plot each row's receiver operating characteristic, and write its points to roc.csv.

    False targets are counted in a row with the same settings and no targets if there is one, and
    otherwise in the row itself.
    """
    settings = [name for name in varied if not name.startswith(_TARGET_KEYS)]
    keys = [sweep_charts.name_row(row, settings) for row in rows]
    noise_rows = {keys[n]: n for n, row in enumerate(rows) if row["detection_rate"] is None}
    curves, table = [], []
    for name, (row, *_), style in sweep_charts.build_curves(rows, varied, varied, "trials"):
        index = rows.index(row)
        on_noise = scores[noise_rows.get(keys[index], index)].values()
        points = roc(list(scores[index].values()), list(on_noise), row.get("cpis") or row["trials"])
        table += [{key: row[key] for key in varied} | point for point in points]
        if len(points) > 1 and points[0]["detection_rate"] is not None:
            curves.append(Curve(name, points, style))
    if table:
        write_rows(folder / "roc.csv", list(table[0]), table)
    caption = (
        "The receiver operating characteristic (ROC): detections against false targets as the "
        "threshold on an estimate's score varies. A higher fusion.false_alarm_rate extends the "
        "curve to the right. The band is the 95 % interval of the false targets."
    )
    if not noise_rows:
        caption += " Every combination has targets, so misplaced estimates also count as false."
    return [Picture("roc", caption, sweep_charts.plot_roc(curves))] if curves else []


def _tabulate_differences(
    folder: Path, rows: Sequence[Json], varied: Sequence[str], scores: Scores
) -> list[Table]:
    """Compare every two methods on the same random draws, and write differences.csv."""
    methods = [name for name in varied if name in _METHODS]
    others = [name for name in varied if name not in methods]
    records, cells = [], []
    for (first, before), (second, after) in combinations(enumerate(rows), 2):
        # An option that one method does not use, such as the rate under peaks, matches any value.
        values = ((before[name], after[name]) for name in others)
        if any(mine != other and None not in (mine, other) for mine, other in values):
            continue
        names = [sweep_charts.name_row(row, varied) for row in (after, before)]
        found = compare_scores(scores[first], scores[second])
        pair = {"method": names[0], "compared_with": names[1]}
        records += [pair | {"figure": key} | found[key]._asdict() for key in found]
        if found:
            texts = [
                _format_difference(found.get(key), figure.scale) for key, figure in _PAIRED.items()
            ]
            cells.append([*names, *texts])
    if not records:
        return []
    write_rows(folder / "differences.csv", list(records[0]), records)
    title = "Differences on the same draws, with 95 % intervals"
    if len(cells) > _MAX_DIFFERENCES:
        title += f" (the first {_MAX_DIFFERENCES}: differences.csv has all)"
    header = [
        "Method",
        "Compared with",
        *(f"Change in {figure.axis}" for figure in _PAIRED.values()),
    ]
    return [Table(title, cells[:_MAX_DIFFERENCES], header)]


def _format_difference(found: Difference | None, scale: float) -> str:
    """Format the difference between two combinations and its 95 % interval, times `scale`."""
    if found is None:
        return "-"
    value, low, high = (f"{float(f'{scale * part:.2g}'):+g}" for part in found[:3])
    return f"{value} ({low} to {high}) in {found.trials:,} trials"


def _varies(rows: Sequence[Json], key: str) -> bool:
    """Return whether a figure differs noticeably between the rows of a sweep."""
    values = [row[key] for row in rows if row[key] is not None]
    return bool(values and max(values) - min(values) > _MIN_VARIATION * abs(max(values)))


def _explain_misses(rows: Sequence[Json]) -> str:
    return charts.MISSES_CAPTION if any(row["missed"] for row in rows) else " No target was missed."
