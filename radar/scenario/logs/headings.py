"""Finding the table in a CSV log, and deciding what each of its headings means.

`stated` is what the user says about the log, as in [truth]. A role is a key of `columns`, such as
"time" or "x".
"""

import re
from dataclasses import replace
from pathlib import Path

from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.coordinates import SEA_LEVEL, classify_heading, find_datum, has_position
from wsmimo.radar.scenario.csv_table import CsvTable, find_table, looks_like_a_comment, split_words
from wsmimo.radar.scenario.logs.autopilots import find_gps_week_columns
from wsmimo.radar.scenario.logs.times import rank_as_time
from wsmimo.radar.scenario.sections.recording import LogDescription

# The words that mark a column of target names, the most reliable first.
ID_WORDS = "target", "icao", "hex", "mmsi", "id", "callsign", "flight", "registration", "track"
_HEADINGS_SHOWN = 20  # How many of a file's headings an error lists.


def find_log_table(path: Path, text: str, stated: LogDescription) -> CsvTable:
    """Find the table of times and positions in a CSV log, and drop its comment rows.

    If there is none, raise an `InputError` that says which column is missing.
    """

    def has_positions(cells: list[str]) -> bool:
        has_combined_column = "position" in map(str.lower, cells)
        return has_combined_column or has_position(apply_stated_headings(cells, stated))

    def is_header(cells: list[str]) -> bool:
        is_timed = bool(find_time_columns(cells, stated) or find_gps_week_columns(cells))
        return is_timed and has_positions(cells) and not _find_absent_roles(cells, stated)

    if table := find_table(path, text, is_header):
        table = _drop_comments(table)
        has_coordinates = has_position(apply_stated_headings(table.header, stated))
        return table if has_coordinates else _split_position_column(table)
    needs = "time, latitude, longitude, altitude or time, x_m, y_m and perhaps z_m"
    untimed = find_table(path, text, has_positions)
    if not (seen := untimed or find_table(path, text, lambda cells: len(cells) > 2)):
        raise InputError(f"{path}: no header row was found; it needs {needs}")
    listed = ", ".join(map(repr, seen.header[:_HEADINGS_SHOWN]))
    key = f"{stated.section}.columns"
    if absent := _find_absent_roles(seen.header, stated):
        raise InputError(f"{path}: {key}.{absent[0]} is none of the headings: {listed}")
    if untimed:
        raise InputError(f"{path}: no time was found among {listed}: name it in {key}.time")
    raise InputError(
        f"{path}: no header row was found; it needs {needs}. It starts with {listed}: name the "
        f"columns in {key}"
    )


def find_stated_column(header: list[str], stated: LogDescription, role: str) -> int | None:
    """Return the index of the column that the user names for a role, or None if there is none."""
    heading = _list_stated_headings(stated).get(role)
    return None if heading is None else find_heading(header, heading)


def find_heading(header: list[str], heading: str) -> int | None:
    """Return a heading's index, or None. An exact match is preferred to another letter case."""
    if heading in header:
        return header.index(heading)
    folded = [cell.casefold() for cell in header]
    return folded.index(heading.casefold()) if heading.casefold() in folded else None


def apply_stated_headings(header: list[str], stated: LogDescription) -> list[str]:
    """Return the header with each column that the user names renamed to its role.

    Other columns that would give the same coordinate are blanked, and "down" becomes "z".
    """
    roles = {
        column: role
        for role in _list_stated_headings(stated)
        if (column := find_stated_column(header, stated, role)) is not None
    }
    taken = {meaning[0] for role in roles.values() if (meaning := classify_heading(role))}
    if "x" in taken:
        taken |= {"latitude", "longitude"}

    def rename(cell: str) -> str:
        """Blank a heading whose coordinate the user assigned elsewhere, and turn "down" to "z"."""
        if (meaning := classify_heading(cell)) and meaning[0] in taken:
            return ""
        is_down = "down" in split_words(cell) <= {"down", "m"}
        return "z" if is_down and "height" not in taken else cell

    return [roles.get(column) or rename(cell) for column, cell in enumerate(header)]


def hide_unlabelled_heights(header: list[str]) -> list[str]:
    """Blank the headings of heights without a datum, if a geodetic log has one above sea level.

    A barometric height does not count, since it can be further off than any datum.
    """
    meanings = {cell: meaning[0] for cell in header if (meaning := classify_heading(cell))}
    datums = {cell: find_datum(cell) for cell, name in meanings.items() if name == "height"}
    has_labelled = any(
        datum == SEA_LEVEL and "baro" not in cell.lower() for cell, datum in datums.items()
    )
    if not (has_labelled and {"latitude", "longitude"} <= set(meanings.values())):
        return header
    return ["" if cell in datums and datums[cell] is None else cell for cell in header]


def find_time_columns(header: list[str], stated: LogDescription) -> list[int]:
    """Return the indices of the columns that may hold a fix's time, the most likely first."""
    if (column := find_stated_column(header, stated, "time")) is not None:
        return [column]
    ranks = {n: rank for n, cell in enumerate(header) if (rank := rank_as_time(cell)) is not None}
    return sorted(ranks, key=ranks.__getitem__)


def _list_stated_headings(stated: LogDescription) -> dict[str, str]:
    """Return the column headings that the user names, by role, such as "time"."""
    return {role: heading.strip() for role, heading in stated.columns or () if heading}


def _find_absent_roles(header: list[str], stated: LogDescription) -> list[str]:
    """Return the roles for which the user names a heading that the header lacks."""
    roles = _list_stated_headings(stated)
    return [role for role in roles if find_stated_column(header, stated, role) is None]


def _drop_comments(table: CsvTable) -> CsvTable:
    """Drop the comment rows, but keep rows with numbers whose first cell is a name such as "#1"."""
    named = bool(split_words(table.header[0]) & set(ID_WORDS))

    def is_data(row: list[str]) -> bool:
        has_number = any(re.match(r"[-+]?[.,]?\d", cell) for cell in row[1:])
        return not looks_like_a_comment(row) or (named and has_number)

    return replace(table, rows=[(line, row) for line, row in table.rows if is_data(row)])


def _split_position_column(table: CsvTable) -> CsvTable:
    """Split Flightradar24's "latitude,longitude" column, and mark its altitudes as feet."""
    column = [cell.lower() for cell in table.header].index("position")

    def split(row: list[str], halves: list[str]) -> list[str]:
        """Replace a row's combined position cell with its two `halves`."""
        return [*row[:column], *halves, *row[column + 1 :]]

    header = split(table.header, ["Position latitude", "Position longitude"])
    header = ["Altitude (ft, baro)" if cell.lower() == "altitude" else cell for cell in header]
    rows = []
    for line, row in table.rows:
        latitude, _, longitude = "".join(row[column : column + 1]).partition(",")
        rows.append((line, split(row, [latitude.strip(), longitude.strip()])))
    return CsvTable(table.delimiter, header, rows)
