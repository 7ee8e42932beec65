"""A CSV file with a position in each row, as spreadsheets write it: sites, or a true path."""

import csv
import io
import itertools
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.site_numbers import decimal_mark, parse_angle, parse_number
from wsmimo.radar.scenario.text import read_text

_HEADINGS = {
    "latitude": ("latitude", "lat"),
    "longitude": ("longitude", "lon", "long", "lng"),
    "altitude": ("altitude", "alt", "height", "elevation", "elev"),
    "x": ("x", "east", "easting"),
    "y": ("y", "north", "northing"),
    "z": ("z", "up"),
}
_COLUMN = {spelling: name for name, spellings in _HEADINGS.items() for spelling in spellings}
_UNITS = {"m", "deg", "degrees", "metres", "meters", "in", "dd", "decimal"}
_OTHER_UNITS = {"ft", "feet", "foot", "km", "cm", "mm", "mi", "miles", "nm", "yd", "rad", "radians"}
# Words that a coordinate's heading may have beside its name. With any other, it is something else.
_QUALIFIERS = {"antenna", "site", "mast", "station", "position", "gps", "utm", "wgs", "ellipsoidal"}
_DATUMS = {"agl", "amsl", "msl", "asl", "above", "ground", "sea", "level", "mean"}
ROLES = {
    "tx": ("transmitters",),
    "transmitter": ("transmitters",),
    "rx": ("receivers",),
    "receiver": ("receivers",),
    "both": ("transmitters", "receivers"),
}

_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")
_MOST_TITLE_LINES = 200

Row = tuple[int, list[str]]


# The columns beside the coordinates, with their spellings. The first must be there.
Labels = Mapping[str, tuple[str, ...]]


@dataclass(frozen=True)
class PositionRow:
    where: str  # The file and the line, for messages.
    labels: dict[str, str]
    point: list[float]


@dataclass(frozen=True)
class PositionTable:
    rows: list[PositionRow]
    geodetic: bool
    decimal: str | None  # Its decimal mark.
    used: dict[str, str]  # The heading of each column that was used.
    unused: list[str]


def read_position_table(path: Path, labels: Labels) -> PositionTable:
    delimiter, header, rows = _find_table(path, labels)
    columns = _columns(path, header, rows, labels)
    geodetic = "latitude" in columns and "longitude" in columns
    axes = ["latitude", "longitude"] if geodetic else ["x", "y"]
    if "height" in columns:
        axes.append("height")
    named = [name for name in labels if name in columns]
    places = {name: columns[name] for name in (*named, *axes)}
    numeric = [place for name, place in places.items() if name in (*axes, "time")]
    cells = [row[place] for _, row in rows for place in numeric if place < len(row)]
    decimal = decimal_mark(cells, delimiter)

    read = []
    for line, row in rows:
        where = f"{path}, line {line}"
        if len(row) <= max(places.values()) or any(row[len(header) :]):
            raise InputError(f"{where}: {len(row)} cells under a header of {len(header)}")
        point = [
            parse_angle(row[columns[axis]], axis, decimal, f"{where}, {axis}")
            if axis in ("latitude", "longitude")
            else parse_number(row[columns[axis]], decimal, f"{where}, {axis}")
            for axis in axes
        ]
        if geodetic:
            check_geodetic(point, where)
        read.append(PositionRow(where, {name: row[columns[name]] for name in named}, point))
    used = {name: header[place] for name, place in places.items()}
    unused = [cell for place, cell in enumerate(header) if cell and place not in places.values()]
    return PositionTable(read, geodetic, decimal, used, unused)


def looks_like_a_height(heading: str) -> bool:
    words = _words(heading)
    height = any(_COLUMN.get(word) in ("altitude", "z") or word in ("h", "agl") for word in words)
    return height and not words & {
        "source",
        "accuracy",
        "error",
        "datum",
        "type",
        "reference",
        "deg",
    }


def check_geodetic(point: list[float], where: str) -> None:
    """Refuse a [latitude, longitude, ...] that is not on the globe."""
    if abs(point[0]) > 90:
        raise InputError(f"{where}: latitude {point[0]:g} is beyond 90 degrees")
    if not -180 <= point[1] <= 360:
        raise InputError(f"{where}: longitude {point[1]:g} is outside -180 to 360 degrees")


def _words(heading: str) -> set[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading)
    return set(re.findall(r"[a-z]+", spaced.lower()))


def _meaning(heading: str, labels: Labels) -> tuple[str, int] | None:
    """What a column gives, and how many words it has beyond its name and unit."""
    words = _words(heading)
    # "Latitude (deg north)" is a latitude, so the table's order decides.
    headings = {**labels, **_HEADINGS}
    name = next((name for name, spellings in headings.items() if words & set(spellings)), None)
    rest = words.difference(*headings.values(), _UNITS, _OTHER_UNITS)
    if name is None or (name not in labels and not rest <= _QUALIFIERS | _DATUMS):
        return None
    if name in ("altitude", "z") and (words & {"deg", "degrees", "rad"} or "°" in heading):
        return None  # An antenna's elevation angle.
    return name, len(rest)


def _find_table(path: Path, labels: Labels) -> tuple[str, list[str], list[Row]]:
    """The delimiter, the header, and the numbered rows below it that hold anything."""
    key = next(iter(labels))
    lines = io.StringIO(unicodedata.normalize("NFKC", read_text(path))).readlines()
    for start in range(min(len(lines), _MOST_TITLE_LINES)):
        for delimiter in ",;\t|":
            rows = _rows(lines, start, delimiter)
            try:
                header = next(rows)[1]
                names = {meaning[0] for cell in header if (meaning := _meaning(cell, labels))}
                if not (names >= {key, "latitude", "longitude"} or names >= {key, "x", "y"}):
                    continue
            except (csv.Error, StopIteration):
                continue
            first = _meaning(header[0], labels)
            named = bool(first and first[0] == "target")
            try:
                below = [(n, row) for n, row in rows if any(row) and not _is_comment(row, named)]
            except csv.Error as error:
                raise InputError(f"{path}: {error}; is a quotation mark left open?") from None
            return delimiter, header, [(n, row) for n, row in below if row != header]
    raise InputError(
        f"{path}: no header row; it needs {key}, latitude, longitude, altitude "
        f"or {key}, x_m, y_m and perhaps z_m"
    )


def _is_comment(row: list[str], named: bool) -> bool:
    """A site may be named "#1 mast", so a row with a role after its first cell is no comment.

    Nor is a row that starts with a spreadsheet's error, such as #N/A. Where the first cell has
    `named` a target, such as "#1", nor is a row with a number after it.
    """
    has_number = any(re.match(r"[-+]?[.,]?\d", cell) for cell in row[1:])
    if _SPREADSHEET_ERROR.fullmatch(row[0]) or (named and has_number):
        return False
    return row[0].startswith("#") and not any(cell.lower() in ROLES for cell in row[1:])


def _rows(lines: list[str], start: int, delimiter: str) -> Iterator[Row]:
    """Each with the number of its first line. A quoted cell may run over several."""
    reader = csv.reader(
        itertools.islice(lines, start, None), delimiter=delimiter, skipinitialspace=True
    )
    before = 0
    for row in reader:
        # A quotation mark that is never closed would swallow the sites below it.
        if (
            sum(line.count('"') for line in lines[start + before : start + reader.line_num]) % 2
            and reader.line_num > before + 1
        ):
            raise csv.Error(f"the cell that starts in line {start + before + 1} does not end")
        yield start + before + 1, [" ".join(cell.replace("\u200b", "").split()) for cell in row]
        before = reader.line_num


def _columns(path: Path, header: list[str], rows: list[Row], labels: Labels) -> dict[str, int]:
    """The place of each column. Of two for one thing, the plainer heading wins."""
    ranked: dict[str, list[tuple[int, int]]] = defaultdict(list)
    for place, cell in enumerate(header):
        if meaning := _meaning(cell, labels):
            name, rank = meaning
            if name == "role":
                # A column named "type" may as well hold antennas, so its cells decide.
                cells = (row[place].lower() for _, row in rows if place < len(row))
                rank = 2 * sum(one not in ROLES for one in cells) + ("role" not in _words(cell))
            elif name in ("altitude", "z"):
                name, rank = "height", 2 * rank + (name == "z")
            ranked[name].append((rank, place))
    columns = {}
    for name, candidates in ranked.items():
        (rank, place), *others = sorted(candidates)
        if others and others[0][0] == rank:
            both = f"{header[place]!r} and {header[others[0][1]]!r}"
            raise InputError(f"{path}: two columns give the {name}, {both}; keep one")
        words = _words(header[place])
        if name not in labels and (words & _OTHER_UNITS or words & _UNITS == {"in"}):
            raise InputError(f"{path}: the column {header[place]!r} must be in metres or degrees")
        columns[name] = place
    return columns
