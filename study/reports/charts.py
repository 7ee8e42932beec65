"""The figures. Colours are Okabe and Ito's, and series differ in marker as well as in colour."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse, Rectangle
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from wsmimo.fusion.io.json_files import Json
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.model.system import System

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_MARKERS = "os^Dv<>P"
_CHI2_95 = 5.991
_MAX_ELLIPSES = 300
_PARTS = {"value_bytes": "values", "index_bytes": "indices", "header_bytes": "headers, framing"}

Series = Mapping[str, tuple[Sequence[float], Real]]


def canvas(x_label: str, y_label: str, height: float = 3.9) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(5.4, height), layout="constrained")
    axes = figure.subplots()
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label)
    axes.ticklabel_format(useOffset=False)
    return figure, axes


def styles() -> Iterator[dict[str, Any]]:
    for colour, marker in zip(itertools.cycle(COLOURS), itertools.cycle(_MARKERS)):
        yield {"color": colour, "marker": marker, "markersize": 5}


def legend(figure: Figure, axes: Axes) -> None:
    """Below the axes, where it hides nothing; the figure grows to hold it."""
    names = axes.get_legend_handles_labels()[1]
    if names:
        longest = max(map(len, names))
        columns = 3 if longest <= 16 else 2 if longest <= 30 else 1
        figure.set_figheight(figure.get_figheight() + 0.2 * -(-len(names) // columns))
        box = figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize=9)
        for text in box.get_texts():
            text.set_parse_math(False)


def logarithmic(axes: Axes, which: str) -> None:
    """Call after plotting: a short axis gets ticks at 1, 2 and 5, and a shorter stays linear."""
    axis = axes.xaxis if which == "x" else axes.yaxis
    least, greatest = axis.get_data_interval()
    if not np.isfinite([least, greatest]).all() or greatest <= max(5 * least, 0):
        return
    (axes.set_xscale if which == "x" else axes.set_yscale)("log")
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axis.set_major_formatter(FuncFormatter(_short))
    axis.set_minor_formatter(NullFormatter())


def _short(value: float, _: object = None) -> str:
    for size, suffix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if value >= size:
            return f"{value / size:g} {suffix}"
    return f"{value:g}"


def lines(series: Series, x_label: str, y_label: str, log: str = "y") -> Figure:
    figure, axes = canvas(x_label, y_label)
    for (name, (xs, ys)), style in zip(series.items(), styles(), strict=False):
        axes.plot(xs, ys, label=name, fillstyle="none", **style)
    for which in log:
        logarithmic(axes, which)
    axes.grid(alpha=0.25)
    legend(figure, axes)
    return figure


def sites(system: System) -> Figure:
    figure, axes = canvas("x (m)", "y (m)")
    axes.plot(*system.transmitters_m.T[:2], "^", ms=9, color=COLOURS[1], label="transmitters")
    axes.plot(*system.receivers_m.T[:2], "o", ms=5, color=COLOURS[0], label="receivers")
    (x, y), (width, height) = system.low_m[:2], (system.high_m - system.low_m)[:2]
    axes.add_patch(
        Rectangle((x, y), width, height, fill=False, color=COLOURS[2], lw=1.5, label="area")
    )
    axes.set_aspect("equal", "datalim")
    legend(figure, axes)
    return figure


def estimates(targets: Sequence[Json], tracks: Sequence[Real]) -> Figure:
    """Estimates with their 95 % ellipses, and each true track as (n, D)."""
    figure, axes = canvas("x (m)", "y (m)")
    for target in targets[:: len(targets) // _MAX_ELLIPSES + 1]:
        variances, directions = np.linalg.eigh(np.array(target["covariance"])[:2, :2])
        width, height = 2 * np.sqrt(_CHI2_95 * np.maximum(variances, 0))
        angle = np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))
        x, y = target["position_m"][:2]
        axes.add_patch(
            Ellipse((x, y), width, height, angle=angle, color=COLOURS[0], alpha=0.2, lw=0)
        )
    for number, track in enumerate(tracks):
        name = "" if number else "truth"
        axes.plot(*track.T[:2], "-" if len(track) > 1 else "+", ms=12, color=COLOURS[1], label=name)
    points = np.array([target["position_m"][:2] for target in targets]).reshape(-1, 2)
    axes.plot(*points.T, "o", ms=3.5, color=COLOURS[0], label="estimates, 95 % ellipses")
    axes.set_aspect("equal", "datalim")
    axes.locator_params(nbins=5)
    legend(figure, axes)
    return figure


def area_map(values: Real, low: Real, high: Real, name: str, marks: Real | None = None) -> Figure:
    """`values` is (y, x) between two corners; `marks` are points to cross."""
    figure, axes = canvas("x (m)", "y (m)")
    extent = low[0], high[0], low[1], high[1]
    image = axes.imshow(values, origin="lower", extent=extent, aspect="auto")
    if marks is not None and len(marks):
        axes.plot(*marks.T[:2], "+", ms=12, mew=1.5, color=COLOURS[1], scalex=False, scaley=False)
    axes.locator_params(nbins=5)
    figure.colorbar(image, label=name)
    return figure


def range_doppler(system: System, power_db: Real) -> Figure:
    """`power_db` is (Q, L), with zero Doppler in its middle row."""
    figure, axes = canvas("bistatic range (m)", "Doppler (Hz)", 3.2)
    ranges = system.window_start_m + (np.array([0, system.window_samples]) - 0.5) * system.cell_m
    dopplers = (np.array([0, system.pulses]) - system.pulses // 2 - 0.5) / system.cpi_s
    extent = ranges[0], ranges[1], dopplers[0], dopplers[1]
    image = axes.imshow(
        power_db, origin="lower", extent=extent, aspect="auto", vmin=0, interpolation="nearest"
    )
    figure.colorbar(image, label="power over the median (dB)")
    return figure


def matrix(values: Complex, limit: float | None = None) -> Figure:
    """The real part, grey where there is no entry."""
    figure, axes = canvas("window sample", "pulse", 3.2)
    limit = limit or float(np.nanmax(np.abs(values), initial=1e-30))
    axes.set_facecolor("#bbbbbb")
    image = axes.imshow(
        values.real, cmap="PuOr", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
    figure.colorbar(image, label="real part (sample units)")
    return figure


def load(groups: Sequence[Json], key: str, x_label: str, y_label: str) -> Figure:
    """Sample bytes stacked as values, indices and the rest."""
    figure, axes = canvas(x_label, y_label, 3.2)
    count = max((group[key] for group in groups), default=0) + 1
    sizes = np.zeros((len(_PARTS), count))
    for group in groups:
        values, indices = group["value_bytes"], group["index_bytes"]
        sizes[:, group[key]] = values, indices, group["wire_bytes"] - values - indices
    for top, size, name, colour in zip(
        sizes.cumsum(axis=0), sizes, _PARTS.values(), COLOURS, strict=False
    ):
        if count <= 100:
            axes.bar(np.arange(count), size, 0.8, top - size, color=colour, label=name)
        else:
            axes.fill_between(
                np.arange(count), top - size, top, step="mid", color=colour, lw=0, label=name
            )
    axes.set_xlim(-1, count)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, prune="both"))
    axes.yaxis.set_major_formatter(FuncFormatter(_short))
    legend(figure, axes)
    return figure


def trade_off(series: Mapping[str, Sequence[Json]], best: Sequence[Json], quantity: str) -> Figure:
    """Bytes against the RMSE of "position" or "velocity", with the bound; `best` is ringed."""
    unit, suffix = ("m", "m") if quantity == "position" else ("m/s", "mps")
    figure, axes = canvas("uplink bytes per CPI, all nodes", f"{quantity} RMSE ({unit})")

    def column(rows: Sequence[Json], key: str) -> Real:
        return np.array(
            [row[key if "bytes" in key else f"{quantity}_{key}_{suffix}"] for row in rows], float
        )

    for (name, rows), style in zip(series.items(), styles(), strict=False):
        sent, error = column(rows, "uplink_bytes_per_cpi"), column(rows, "rmse")
        spread = np.abs([column(rows, "rmse_low"), column(rows, "rmse_high")] - error)
        axes.plot(sent, error, label=name, **style)
        axes.errorbar(sent, error, spread, fmt="none", color=style["color"], lw=1)
        axes.plot(sent, column(rows, "bound"), "--", color=style["color"], lw=1)
    every = [row for rows in series.values() for row in rows]
    axes.plot([], [], "--", color="grey", lw=1, label="Cramér-Rao bound")
    marked = (
        (best, "o", "best trade-offs"),
        ([row for row in every if (row["detection_rate"] or 1) < 1], "x", "misses targets"),
    )
    for rows, marker, name in marked:
        if rows:
            where = column(rows, "uplink_bytes_per_cpi"), column(rows, "rmse")
            axes.plot(*where, marker, ms=12, fillstyle="none", color="black", label=name)
    axes.axvline(
        every[0]["full_rate_ci16_bytes_per_cpi"], color="grey", ls=":", label="full-rate ci16"
    )
    logarithmic(axes, "x")
    logarithmic(axes, "y")
    axes.grid(alpha=0.25)
    legend(figure, axes)
    return figure
