"""Reading timed positions from the CSV of a spreadsheet, an autopilot or an ADS-B receiver."""

import math
from collections.abc import Container
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.coordinates import (
    FEET,
    METRES,
    SEA_LEVEL,
    check_geodetic,
    find_coordinate_columns,
    find_datum,
)
from wsmimo.radar.scenario.csv_numbers import infer_decimal_mark, parse_coordinate
from wsmimo.radar.scenario.csv_table import CsvTable, split_words
from wsmimo.radar.scenario.logs.autopilots import (
    build_fix_test,
    infer_axes,
    is_ardupilot_altitude,
    select_active_gps,
)
from wsmimo.radar.scenario.logs.fixes import Fix, Log
from wsmimo.radar.scenario.logs.headings import (
    ID_WORDS,
    apply_stated_headings,
    find_log_table,
    find_stated_column,
    find_time_columns,
    hide_unlabelled_heights,
)
from wsmimo.radar.scenario.logs.time_columns import read_times
from wsmimo.radar.scenario.sections.recording import LogDescription

# A heading with one of these words is a measurement, even if it also has a word such as "track".
_NOT_IDS = {"deg", "degrees", "true", "angle", "mode", "time", "state"}
_NOT_IDS |= {"lat", "lon", "alt", "speed"}
BLANKS = {"", "nan", "null", "none", "na", "n/a", "-", "ground"}
_FOOT_M = 0.3048
_UNUSED_SHOWN = 12  # How many unused headings are listed.
# Autopilots log whole numbers of 1e-7 degrees. Whole angles that are typically above the threshold
# are read so: it is far beyond 360, yet only 0.01 degrees in that unit.
_RAW_ANGLE_DEG, _RAW_ANGLE_THRESHOLD = 1e-7, 1e5
# The unit of the heights beside such angles, by name and in metres.
_MAVLINK_HEIGHT, _ARDUPILOT_HEIGHT = ("millimetres", 1e-3), ("centimetres", 1e-2)


def read_csv_log(path: Path, text: str, stated: LogDescription, wants_dates: bool) -> Log:
    """Parse CSV text into a log, and record which columns were used and which rows were dropped.

    If `wants_dates` is true, the times become Unix times wherever the log has dates or GPS weeks.
    """
    table = find_log_table(path, text, stated)
    header = table.header
    candidates = apply_stated_headings(header, stated)
    if not stated.heights:  # That key labels the plain heading.
        candidates = hide_unlabelled_heights(candidates)
    axes = find_coordinate_columns(path, candidates, feet=True)
    log = Log(path, geodetic="latitude" in axes, section=stated.section)
    table = select_active_gps(log, pad_rows(log, table))
    time_columns = find_time_columns(header, stated)
    cells = [row[column] for _, row in table.rows for column in [*axes.values(), *time_columns]]
    decimal = infer_decimal_mark([cell for cell in cells if ":" not in cell], table.delimiter)
    points = _read_points(log, table, axes, decimal)
    if not points:
        raise InputError(f"{path} has no row with a valid position")
    headings = [header[column] for column in axes.values()]
    _convert_to_enu(log, points, headings, stated.axes or infer_axes(log, header))
    table = keep_lines(table, points)
    time_columns, times = read_times(log, table, time_columns, decimal, wants_dates)
    table = keep_lines(table, times)
    id_column = find_stated_column(header, stated, "target")
    if id_column is None:
        id_column = _find_id_column(log, table, list(times.values()))
    for line, row in table.rows:
        log.fixes.append(
            Fix(line, "0" if id_column is None else row[id_column], times[line], points[line])
        )
    used = [*time_columns, *([] if id_column is None else [id_column]), *axes.values()]
    log.facts.insert(0, describe_columns(header, used))
    return log


def describe_columns(header: list[str], used: list[int]) -> str:
    """Return a sentence on which of a table's columns are used, and which are not."""
    unused = [repr(cell) for column, cell in enumerate(header) if cell and column not in used]
    named = ", ".join(repr(header[column]) for column in used)
    left = ", ".join(unused[:_UNUSED_SHOWN]) + (" and more" if unused[_UNUSED_SHOWN:] else "")
    return f"the columns {named} are used; not used: {left or 'none'}"


def keep_lines(table: CsvTable, lines: Container[int]) -> CsvTable:
    """Return a copy of a table with only the rows at the given line numbers."""
    return replace(table, rows=[(line, row) for line, row in table.rows if line in lines])


def pad_rows(log: Log, table: CsvTable) -> CsvTable:
    """Pad short rows to the header's width, and drop rows that have cells beyond it."""
    width = len(table.header)

    def pad(row: list[str], where: str) -> list[str]:
        if any(row[width:]):
            raise InputError(f"{where}: {len(row)} cells under {width} headings")
        return row + [""] * (width - len(row))

    return replace(table, rows=list(log.read_rows(table.rows, pad).items()))


def _convert_to_enu(
    log: Log, points: dict[int, list[float]], headings: list[str], axes: str
) -> None:
    """Convert local points from `axes` ("enu" or "ned") to east, north and up, in place.

    A heading that names its own direction, such as "east" or "down", takes precedence over `axes`.
    """
    if log.geodetic:
        if axes == "ned":
            raise InputError(
                f'{log.path} is in latitude and longitude, but {log.section}.axes is "ned"; '
                "remove that key"
            )
        return
    x, _, z = map(split_words, [*headings, ""][:3])
    swaps = axes == "ned" and not x & {"east", "easting"}
    is_down = "down" in z or (axes == "ned" and not z & {"up", "alt", "altitude", "height"})
    for point in points.values():
        if swaps:
            point[0], point[1] = point[1], point[0]
        if is_down and len(point) > 2:
            point[2] *= -1


def _read_points(
    log: Log, table: CsvTable, axes: dict[str, int], decimal: str | None
) -> dict[int, list[float]]:
    """Return the position of each row that has a fix, by line number, in metres and degrees.

    This also sets the log's datum, where the headings or the units show it.
    """
    has_fix = build_fix_test(table.header)

    def read_point(row: list[str], where: str) -> list[float]:
        """Parse a row's coordinates, or return an empty list if it has no fix."""
        point = [
            math.nan
            if row[column].lower() in BLANKS
            else parse_coordinate(row[column], axis, decimal, where)
            for axis, column in axes.items()
        ]
        is_blank = math.isnan(sum(point[:2])) or (log.geodetic and point[:2] == [0, 0])
        return [] if is_blank or not has_fix(row) else point

    points = log.read_rows(table.rows, read_point)
    for line in [line for line, point in points.items() if not point]:
        log.dropped["without a fix"].append(line)
        del points[line]
    scales = np.array([_FOOT_M if _is_in_feet(table.header[n]) else 1 for n in axes.values()])
    if "height" in axes:
        log.datum = find_datum(table.header[axes["height"]])
        if log.datum is None and is_ardupilot_altitude(table.header):
            log.datum = SEA_LEVEL
    angles = np.array([point[:2] for point in points.values()])
    are_whole = log.geodetic and len(angles) > 0 and not (angles % 1).any()
    if are_whole and np.median(np.abs(angles).max(axis=1)) > _RAW_ANGLE_THRESHOLD:
        unit, unit_m = _ARDUPILOT_HEIGHT if is_ardupilot_altitude(table.header) else _MAVLINK_HEIGHT
        log.facts.append(f"angles are read in units of 1e-7 degrees, and any heights in {unit}")
        scales = np.array([_RAW_ANGLE_DEG, _RAW_ANGLE_DEG, unit_m][: len(axes)])
        log.datum = log.datum or SEA_LEVEL

    def rescale(point: list[float], where: str) -> list[float]:
        """Convert a point to metres and degrees, and check any latitude and longitude."""
        values: list[float] = np.multiply(point, scales).tolist()
        if log.geodetic:
            check_geodetic(values, where)
        return values

    return log.read_rows(list(points.items()), rescale)


def _is_in_feet(heading: str) -> bool:
    """Return whether a heading says feet, or is one under which ADS-B decoders log feet."""
    words = split_words(heading)
    return bool(words & FEET) or (heading in ("alt_baro", "alt_geom") and not words & METRES)


def _find_id_column(log: Log, table: CsvTable, times: list[float]) -> int | None:
    """Return the index of the column that tells targets apart, or None if there is none."""
    times_repeat = len(set(times)) < len(times)
    for name in ID_WORDS:
        for column, heading in enumerate(table.header):
            words, labels = split_words(heading), {row[column] for _, row in table.rows}
            if name not in words or words & _NOT_IDS:
                continue
            if name == "track" and _is_a_course(labels - {""}, times_repeat):
                log.facts.append(f"{heading!r} is taken as a course, not as a target's name")
            elif name == "id" and not times_repeat and len(labels) == len(times) > 2:
                log.facts.append(f"{heading!r} is taken as a row number, not as a target's name")
            else:
                return column
    return None


def _is_a_course(labels: set[str], times_repeat: bool) -> bool:
    """Return whether a column headed "track" holds courses in degrees rather than track numbers.

    Track numbers are whole, and either count from about 1 or are logged at the same times.
    """
    try:
        values = [float(label.replace(",", ".")) for label in labels]
    except ValueError:
        return False
    if any(value % 1 for value in values):
        return True
    return not times_repeat and 2 * len(values) < max(values, default=0) <= 360
