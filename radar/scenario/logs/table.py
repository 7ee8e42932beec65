"""A log in CSV, from a spreadsheet, an autopilot, or a receiver of ADS-B."""

import math
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.coordinates import (
    FEET,
    METRES,
    SEA_LEVEL,
    check_geodetic,
    coordinate_columns,
    datum_of,
    has_a_position,
)
from wsmimo.radar.scenario.csv_table import CsvTable, find_table, looks_like_a_comment, words_of
from wsmimo.radar.scenario.logs.fixes import Fix, Log
from wsmimo.radar.scenario.logs.times import (
    parse_date,
    rank_as_time,
    seconds_in,
    unit_by_size,
    unit_of,
)
from wsmimo.radar.scenario.site_numbers import decimal_mark, parse_coordinate, parse_number

# Columns that tell targets apart, the surest first.
_IDS = "target", "icao", "hex", "mmsi", "id", "callsign", "flight", "registration", "track"
_NOT_IDS = {
    "deg",
    "degrees",
    "true",
    "angle",
    "mode",
    "time",
    "state",
    "lat",
    "lon",
    "alt",
    "speed",
}
_BLANKS = {"", "nan", "null", "none", "na", "n/a", "-", "ground"}
_FOOT_M = 0.3048
_ODD_STEP_S = 50  # From row to row. Without a unit, that is likelier to be milliseconds.


def read_table(path: Path, text: str, wants_dates: bool) -> Log:
    if not (table := find_table(path, text, _is_header)):
        raise InputError(
            f"{path}: no header row; it needs time, latitude, longitude, altitude "
            "or time, x_m, y_m and perhaps z_m"
        )
    table = _with_position_split(_without_comments(table))
    header, axes = table.header, coordinate_columns(path, table.header, feet=True)
    for line, row in table.rows:
        if any(row[len(header) :]):
            raise InputError(f"{path}, line {line}: {len(row)} cells under {len(header)} headings")
        row += [""] * (len(header) - len(row))
    log = Log(path, geodetic="latitude" in axes)
    numeric = [*axes.values(), *_time_columns(header)]
    cells = [row[place] for _, row in table.rows for place in numeric]
    decimal = decimal_mark([cell for cell in cells if ":" not in cell], table.delimiter)
    points = _points(log, table, axes, decimal)
    table = replace(table, rows=[(line, row) for line, row in table.rows if line in points])
    if not table.rows:
        raise InputError(f"{path} lists no positions")
    of_time, times = _times(log, table, decimal, wants_dates)
    of_id = _id_column(log, table, times)
    for (line, row), time_s in zip(table.rows, times, strict=True):
        log.fixes.append(Fix(line, "0" if of_id is None else row[of_id], time_s, points[line]))
    used = [*of_time, *([] if of_id is None else [of_id]), *axes.values()]
    unused = [repr(cell) for place, cell in enumerate(header) if cell and place not in used]
    named = ", ".join(repr(header[place]) for place in used)
    left = ", ".join(unused[:12]) + (" and more" if unused[12:] else "")
    log.facts.insert(0, f"the columns {named} are used; not used: {left or 'none'}")
    return log


def _is_header(cells: list[str]) -> bool:
    placed = has_a_position(cells) or "position" in map(str.lower, cells)
    return placed and bool(_time_columns(cells))


def _time_columns(header: list[str]) -> list[int]:
    ranks = {n: rank for n, cell in enumerate(header) if (rank := rank_as_time(cell)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def _without_comments(table: CsvTable) -> CsvTable:
    """Where the first cell names a target, such as "#1", a row with a number is no comment."""
    named = bool(words_of(table.header[0]) & set(_IDS))

    def counts(row: list[str]) -> bool:
        has_number = any(re.match(r"[-+]?[.,]?\d", cell) for cell in row[1:])
        return not looks_like_a_comment(row) or (named and has_number)

    return replace(table, rows=[(line, row) for line, row in table.rows if counts(row)])


def _with_position_split(table: CsvTable) -> CsvTable:
    """Flightradar24 has "latitude,longitude" in one cell, and its altitudes in feet."""
    if has_a_position(table.header):
        return table
    place = [cell.lower() for cell in table.header].index("position")

    def split(row: list[str], halves: list[str]) -> list[str]:
        return [*row[:place], *halves, *row[place + 1 :]]

    header = split(table.header, ["Position latitude", "Position longitude"])
    header = ["Altitude (ft, baro)" if cell.lower() == "altitude" else cell for cell in header]
    rows = []
    for line, row in table.rows:
        latitude, _, longitude = "".join(row[place : place + 1]).partition(",")
        rows.append((line, split(row, [latitude.strip(), longitude.strip()])))
    return CsvTable(table.delimiter, header, rows)


def _points(
    log: Log, table: CsvTable, axes: dict[str, int], decimal: str | None
) -> dict[int, list[float]]:
    """By line, in metres and degrees, for the rows that have a fix."""
    points, has_fix = {}, _fix_test(table.header)
    for line, row in table.rows:
        where = f"{log.path}, line {line}"
        point = [
            math.nan
            if row[place].lower() in _BLANKS
            else parse_coordinate(row[place], axis, decimal, where)
            for axis, place in axes.items()
        ]
        if math.isnan(sum(point[:2])) or (log.geodetic and point[:2] == [0, 0]) or not has_fix(row):
            log.dropped["without a fix"].append(line)
        else:
            points[line] = point
    scales = np.array([_FOOT_M if _is_in_feet(table.header[n]) else 1 for n in axes.values()])
    if "height" in axes:
        log.datum = datum_of(table.header[axes["height"]])
    angles = np.array([point[:2] for point in points.values()])
    if log.geodetic and len(angles) and np.abs(angles).max() > 1e5 and not (angles % 1).any():
        log.facts.append("its angles are taken as in 1e-7 degrees, and any heights in millimetres")
        scales, log.datum = np.array([1e-7, 1e-7, 1e-3])[: len(axes)], log.datum or SEA_LEVEL
    points = {line: np.multiply(point, scales).tolist() for line, point in points.items()}
    for line, point in points.items() if log.geodetic else ():
        check_geodetic(point, f"{log.path}, line {line}")
    return points


def _is_in_feet(heading: str) -> bool:
    """Decoders of ADS-B keep its feet, under these two names."""
    words = words_of(heading)
    return bool(words & FEET) or (heading in ("alt_baro", "alt_geom") and not words & METRES)


def _fix_test(header: list[str]) -> Callable[[list[str]], bool]:
    """MAVLink's type of fix, which ArduPilot calls its status, is 0 or 1 without one."""
    lower = [cell.lower() for cell in header]
    kinds = {"fix_type": ("0", "1"), "fix": ("0", "none", "false"), "fix_quality": ("0",)}
    if "timeus" in lower:
        kinds["status"] = "0", "1"
    columns = {lower.index(name): values for name, values in kinds.items() if name in lower}
    return lambda row: not any(row[place].lower() in none for place, none in columns.items())


def _times(
    log: Log, table: CsvTable, decimal: str | None, wants_dates: bool
) -> tuple[list[int], list[float]]:
    """The columns used, and each row's time. Dates beside finer numbers give those their start."""
    header, columns = table.header, _time_columns(table.header)
    dated = [[n] for n in columns] + [[a, b] for a in columns for b in columns if a != b]

    def date_in(row: list[str], places: list[int]) -> float | None:
        return parse_date(" ".join(row[place] for place in places))

    first = table.rows[0][1]
    of_dates = next((own for own in dated if date_in(first, own) is not None), [])
    dates = []
    for line, row in table.rows if of_dates else ():
        if (date := date_in(row, of_dates)) is None:
            raise InputError(f"{log.path}, line {line}: {row[of_dates[0]]!r} is no ISO 8601 time")
        dates.append(date)
    numeric = [n for n in columns if re.fullmatch(r"[-+.,\deE]+", first[n]) and n not in of_dates]
    if of_dates and not (numeric and (rank_as_time(header[numeric[0]]) or 0) < 2):
        log.dated = True
        return of_dates, dates
    place = (numeric or columns)[0]
    numbers = np.array(
        [
            parse_number(row[place], decimal, f"{log.path}, line {line}, time in seconds")
            for line, row in table.rows
        ]
    )
    numbers *= seconds_in(_unit(log, header, place, numbers))
    if of_dates and wants_dates:
        log.dated = True
        return [place, *of_dates], (numbers + (dates - numbers).max()).tolist()
    return [place], numbers.tolist()


def _unit(log: Log, header: list[str], place: int, numbers: Real) -> str:
    stated, steps = unit_of(header[place]), np.diff(np.unique(numbers))
    if header[place] == "timestamp" and {"fix_type", "timestamp_sample"} & set(header):
        stated = "microseconds"  # As PX4 logs it.
    unit = stated or unit_by_size(float(np.median(numbers)))
    log.facts.append(f"its times are in {unit}")
    if not stated and len(steps) > 1 and np.median(steps) * seconds_in(unit) >= _ODD_STEP_S:
        log.warnings.append(
            f"its rows are {np.median(steps):g} s apart. If {header[place]!r} is not in seconds, "
            "name its unit, as in time_ms or time_us"
        )
    return unit


def _id_column(log: Log, table: CsvTable, times: list[float]) -> int | None:
    together = len(set(times)) < len(times)  # Some rows share a time.
    for name in _IDS:
        for place, heading in enumerate(table.header):
            words, labels = words_of(heading), {row[place] for _, row in table.rows}
            if name not in words or words & _NOT_IDS:
                continue
            if name == "track" and _is_a_course(labels - {""}, together):
                log.facts.append(f"{heading!r} is taken as a course, not as a target's name")
            elif name == "id" and not together and len(labels) == len(times) > 2:
                log.facts.append(f"{heading!r} is taken as the row's number")
            else:
                return place
    return None


def _is_a_course(labels: set[str], together: bool) -> bool:
    """Tracks that are numbered count from about 1, or are logged at the same times."""
    try:
        values = [float(label.replace(",", ".")) for label in labels]
    except ValueError:
        return False
    if any(value % 1 for value in values):
        return True
    return not together and 2 * len(values) < max(values, default=0) <= 360
