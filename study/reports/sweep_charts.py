"""The charts of a sweep: a quantity against an option or against bytes, and the ROC."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.arrays import Real
from wsmimo.study.reports import charts
from wsmimo.study.reports.tables import find_varying, label
from wsmimo.study.sweeps.byte_budget import AMOUNTS, BUDGET

BYTES = "uplink_bytes_per_cpi"
_AXES = {
    BYTES: "uplink bytes per CPI, all nodes",
    "rate": "sampling rate",
    "snr_db": "SNR (dB)",
    BUDGET: "budget of uplink bytes per CPI",
}
_MAX_CURVES, _MAX_TICKS = 24, 8  # More would make a chart or its x axis unreadable.
_MIN_TICK_GAP = 1 / 12  # As a fraction of the swept range. Closer labels would overlap.
# A point is annotated if its targets were tracked in a smaller fraction of the CPIs. It is below 1
# because no track is confirmed in the first CPIs of a run.
_WELL_TRACKED = 0.9
_DASHES = "-", "-.", (0, (5, 1)), (0, (3, 1, 1, 1, 1, 1)), (0, (1, 1))


class Curve(NamedTuple):
    """One line of a chart: its name in the legend, its rows in order, and its Matplotlib style."""

    name: str
    rows: list[Json]
    style: dict[str, Any]


class Quantity(NamedTuple):
    """A result of a sweep that can be plotted on the y axis."""

    column: str  # Its name, with {} where "_low" or "_high" goes for the ends of its interval.
    axis: str  # The label of the y axis.
    scale: float = 1.0  # The factor from the column's unit to the axis's.
    bound: str | None = None  # The column of its Cramér-Rao bound, with {} for a key of `_BOUNDS`.


# The label and the line of each kind of bound.
_BOUNDS = {"": ("Cramér-Rao bound", "_--"), "_quantised": ("bound with the quantiser", "x:")}
POSITION = Quantity("position_rmse{}_m", "position RMSE (m)", bound="position{}_bound_m")
VELOCITY = Quantity("velocity_rmse{}_mps", "velocity RMSE (m/s)", bound="velocity{}_bound_mps")
RECOVERY = Quantity("recovery_error{}", "recovery error (%)", 100)
DETECTION = Quantity("detection_rate{}", "targets found (%)", 100)


def find_quantity(column: str) -> Quantity:
    """Return how to plot a column of a sweep's rows. Only the four above have intervals."""
    known = {
        quantity.column.format(""): quantity
        for quantity in (POSITION, VELOCITY, RECOVERY, DETECTION)
    }
    return known.get(column) or Quantity(column + "{}", column)


def find_swept(options: Sequence[str], rows: Sequence[Json]) -> list[str]:
    """Return the options that vary over a sweep's rows, but not those that a budget has set."""
    derived = AMOUNTS if BUDGET in options else ()
    return [name for name in find_varying(options, rows) if name not in derived]


def is_numeric(rows: Sequence[Json], name: str) -> bool:
    """Return whether the option `name` is a number in every row of a sweep that has it."""
    return all(type(row[name]) in (int, float) for row in rows if row[name] is not None)


def group_rows(rows: Sequence[Json], names: Sequence[str], order: str) -> dict[str, list[Json]]:
    """Group a sweep's rows by the options `names`, and sort each group by the column `order`.

    The keys are names for a legend. Groups beyond what a chart can show are dropped.
    """
    series: dict[str, list[Json]] = {}
    for row in rows:
        series.setdefault(name_row(row, names) or "RMSE", []).append(row)
    shown = list(series.items())[:_MAX_CURVES]
    return {name: sorted(members, key=lambda row: row[order]) for name, members in shown}


def name_row(row: Json, names: Sequence[str]) -> str:
    """Return a name for a sweep's row from its values of the options `names`, for a legend."""
    return ", ".join(
        row[name]
        if name in ("samples", "localizer", "scheme")
        else f"{name} {label(row[name])[:24]}"
        for name in names
        if row[name] is not None
    )


def build_curves(
    rows: Sequence[Json], varied: Sequence[str], apart: Sequence[str], along: str
) -> list[Curve]:
    """Group a sweep's rows into styled curves, one for each value of the options `apart`.

    Each curve runs along the column `along`. A method, meaning the values of the `varied` options
    that are not numeric, keeps one colour and marker on every chart, and its curves differ in their
    dashes. If no such option varies, the curves differ in colour and marker instead.
    """
    categorical = [name for name in varied if not is_numeric(rows, name)] or apart
    method_names = dict.fromkeys(name_row(row, categorical) for row in rows)
    methods = dict(zip(method_names, charts.cycle_styles(), strict=False))
    rest = [name for name in apart if name not in categorical]
    settings = list(dict.fromkeys(name_row(row, rest) for row in rows))
    curves = []
    plotted = [row for row in rows if row[along] is not None]
    for name, members in group_rows(plotted, apart, along).items():
        dashes = _DASHES[settings.index(name_row(members[0], rest)) % len(_DASHES)]
        style = methods[name_row(members[0], categorical)] | {"linestyle": dashes}
        curves.append(Curve(name if apart else "", members, style))
    return curves


def plot_quantity(
    curves: Sequence[Curve],
    along: str,
    quantity: Quantity,
    frontiers: Sequence[Sequence[Json]] = (),
) -> Figure:
    """Return a report's figure of a quantity, as `draw_quantity` draws it."""
    figure, axes = charts.create_axes()
    draw_quantity(axes, curves, along, quantity, frontiers)
    return charts.finish(figure, axes)


def draw_quantity(
    axes: Axes,
    curves: Sequence[Curve],
    along: str,
    quantity: Quantity,
    frontiers: Sequence[Sequence[Json]] = (),
) -> None:
    """Draw a quantity against the column `along`, with 95 % intervals and any Cramér-Rao bound.

    Each of the `frontiers` is a list of rows, which is drawn as a grey staircase.
    """
    charts.label_axes(axes, _AXES.get(along, along), quantity.axis)
    all_rows, key = [row for curve in curves for row in curve.rows], quantity.column.format("")
    for count, rows in enumerate(frontiers):
        steps = np.append(_column(rows, along), _column(all_rows, along).max())
        levels, name = _column([*rows, rows[-1]], key), "" if count else "frontier"
        axes.step(steps, levels, where="post", color="#cccccc", lw=6, label=name, zorder=1)
    for curve in curves:
        _draw(axes, curve, along, quantity)
    if quantity.bound:
        for kind, (name, line) in _BOUNDS.items():
            if np.isfinite(_column(all_rows, quantity.bound.format(kind))).any():
                axes.plot([], [], line, ms=8, color="grey", lw=1, label=name)
        charts.annotate_misses(axes, all_rows, along, key)
    if along == BYTES:
        everything = all_rows[0]["full_rate_ci16_bytes_per_cpi"]
        axes.axvline(everything, color="grey", ls=":", label="every sample in ci16")
    _set_x_axis(axes, along, np.unique(_column(all_rows, along)))
    if quantity is DETECTION:
        axes.set_ylim(-4, 104)
    else:
        charts.set_log_scale(axes, "y")


def _draw(axes: Axes, curve: Curve, along: str, quantity: Quantity) -> None:
    """Draw one curve with its intervals, its bound and, for positions, its tracks' error."""
    xs, colour = _column(curve.rows, along), curve.style["color"]
    ys, lows, highs = (
        quantity.scale * _column(curve.rows, quantity.column.format(end))
        for end in ("", "_low", "_high")
    )
    if np.isnan(ys).all():
        return
    axes.plot(xs, ys, label=curve.name, fillstyle="none", **curve.style)
    axes.vlines(xs, np.where(lows > 0, lows, ys), highs, color=colour, lw=1)
    if quantity is POSITION and any(row.get("track_rmse_m") for row in curve.rows):
        name = f"{curve.name}: tracks" if curve.name else "tracks"
        (line,) = axes.plot(xs, _column(curve.rows, "track_rmse_m"), label=name, **curve.style)
        line.set_linestyle(":")
        for row in curve.rows:
            if row["track_rmse_m"] and row["tracked_share"] < _WELL_TRACKED:
                charts.annotate_share(axes, row["tracked_share"], (row[along], row["track_rmse_m"]))
    if quantity.bound:
        for kind, (_, style) in _BOUNDS.items():
            if np.isfinite(bounds := _column(curve.rows, quantity.bound.format(kind))).any():
                axes.plot(xs, bounds, style, ms=8, color="grey", lw=1)


def _set_x_axis(axes: Axes, along: str, values: Real) -> None:
    """Choose the x axis's scale, and use the swept values as ticks if their labels have room."""
    if values[0] > 0 and not along.endswith("_db"):
        charts.set_log_scale(axes, "x")
    if along == BYTES or len(values) > _MAX_TICKS:
        return
    places = axes.xaxis.get_transform().transform(values)
    if np.diff(places).min(initial=np.inf) > _MIN_TICK_GAP * np.ptp(places):
        axes.set_xticks(values, [charts.format_tick(value) for value in values])
        axes.xaxis.set_minor_locator(NullLocator())


def plot_roc(curves: Sequence[Curve]) -> Figure:
    """Plot the detection rate against false targets per CPI, from the points of ROC curves."""
    figure, axes = charts.create_axes("false targets per CPI", DETECTION.axis)
    for name, rows, style in curves:
        false, low, high = (_column(rows, f"false_per_cpi{end}") for end in ("", "_low", "_high"))
        found = 100 * _column(rows, "detection_rate")
        axes.plot(false, found, label=name, fillstyle="none", markevery=0.1, **style)
        axes.fill_betweenx(found, low, high, color=style["color"], alpha=0.2, lw=0)
    charts.set_log_scale(axes, "x")
    axes.set_xlim(left=min(curve.rows[-1]["false_per_cpi"] for curve in curves) / 2)
    axes.set_ylim(-4, 104)
    return charts.finish(figure, axes)


def _column(rows: Sequence[Json], key: str) -> Real:
    return np.array([row.get(key) for row in rows], float)
