"""Sites from a CSV file, as spreadsheets write it."""

import csv
import re
import unicodedata
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.text import read_text

_HEADINGS = {
    "role": ("role", "type", "kind"),
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "altitude": ("altitude", "alt", "height", "elevation"),
    "x": ("x", "east"),
    "y": ("y", "north"),
    "z": ("z", "up"),
}
_COLUMN = {spelling: name for name, spellings in _HEADINGS.items() for spelling in spellings}
_UNITS = {"", "m", "deg", "degrees", "metres", "meters"}
_ROLES = {
    "tx": ("transmitters",),
    "transmitter": ("transmitters",),
    "rx": ("receivers",),
    "receiver": ("receivers",),
    "both": ("transmitters", "receivers"),
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")

Row = tuple[int, list[str]]


def read_site_table(path: Path) -> dict[str, object]:
    """The keys of `[sites]` that the file gives: transmitters, receivers and coordinates."""
    delimiter, header, rows = _find_table(path)
    columns = _columns(path, header)
    geodetic = "latitude" in columns
    axes = ["latitude", "longitude"] if geodetic else ["x", "y"]
    axes += [name for name in ("altitude", "z") if name in columns][:1]
    cells = [row[columns[axis]] for _, row in rows for axis in axes if columns[axis] < len(row)]
    decimal = _decimal_mark(cells, delimiter)

    sites: dict[str, list[list[float]]] = {"transmitters": [], "receivers": []}
    for line, row in rows:
        where = f"{path}, line {line}"
        if len(row) <= max(columns.values()) or any(row[len(header) :]):
            raise InputError(f"{where}: {len(row)} cells under a header of {len(header)}")
        role = row[columns["role"]]
        if role.lower() not in _ROLES:
            raise InputError(f"{where}: the role {role!r} is none of tx, rx and both")
        point = [_number(row[columns[axis]], decimal, f"{where}, {axis}") for axis in axes]
        if geodetic:
            check_geodetic(point, where)
        for key in _ROLES[role.lower()]:
            sites[key].append(point)
    for key, points in sites.items():
        if not points:
            raise InputError(f"{path} lists no {key}")
    return {**sites, "coordinates": "geodetic" if geodetic else "local"}


def check_geodetic(point: list[float], where: str) -> None:
    """Refuse a [latitude, longitude, ...] that is not on the globe."""
    if abs(point[0]) > 90:
        raise InputError(f"{where}: latitude {point[0]:g} is beyond 90 degrees")
    if not -180 <= point[1] <= 360:
        raise InputError(f"{where}: longitude {point[1]:g} is outside -180 to 360 degrees")


def _heading(cell: str) -> tuple[str | None, str]:
    word, *unit = re.findall(r"[a-z]+", cell.lower()) or [""]
    return _COLUMN.get(word), " ".join(unit)


def _find_table(path: Path) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header, and the numbered rows below it that hold anything."""
    lines = unicodedata.normalize("NFKC", read_text(path)).split("\n")
    for start, line in enumerate(lines):
        for delimiter in ",;\t|":
            header = _cells(line, delimiter)
            names = {_heading(cell)[0] for cell in header}
            if names >= {"role", "latitude", "longitude"} or names >= {"role", "x", "y"}:
                below = enumerate(lines[start + 1 :], start + 2)
                rows = [(number, _cells(text, delimiter)) for number, text in below]
                kept = [(n, row) for n, row in rows if any(row) and not row[0].startswith("#")]
                return delimiter, header, [(n, row) for n, row in kept if row != header]
    raise InputError(
        f"{path}: no header row; it needs role, latitude, longitude, altitude "
        "or role, x_m, y_m and perhaps z_m"
    )


def _cells(line: str, delimiter: str) -> list[str]:
    try:
        row = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return [line]
    return [cell.strip(" \t\u200b") for cell in row]


def _columns(path: Path, header: list[str]) -> dict[str, int]:
    columns: dict[str, int] = {}
    for place, cell in enumerate(header):
        name, unit = _heading(cell)
        if name is None:
            continue
        if name in columns:
            raise InputError(f"{path}: two columns give the {name}")
        if name != "role" and unit not in _UNITS:
            raise InputError(f"{path}: the column {cell!r} must be in metres or degrees")
        columns[name] = place
    return columns


def _decimal_mark(cells: list[str], delimiter: str) -> str | None:
    """The file's decimal mark, or None where a number such as 1.234 could be read two ways."""
    plain = [cell for cell in cells if not _MAYBE_THOUSANDS.fullmatch(cell)]
    for mark in ",.":
        if any(mark in cell for cell in plain):
            return mark
    return "." if delimiter == "," else None


def _number(cell: str, decimal: str | None, where: str) -> float:
    text = cell.replace("\u2212", "-").removesuffix("°")
    if _MAYBE_THOUSANDS.fullmatch(text) and (decimal is None or decimal not in text):
        raise InputError(
            f"{where}: {cell!r} may hold a decimal mark or a thousands mark; "
            "write it without a thousands mark, or with another number of decimals"
        )
    if decimal == "," and "." not in text:
        text = text.replace(",", ".")
    if not _NUMBER.fullmatch(text):
        raise InputError(f"{where}: {cell!r} is not a plain number")
    return float(text)
