"""Rows as a CSV file, in which users' text stays text."""

import csv
import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from wsmimo.fusion.io.json_files import Json


def write_rows(path: Path, columns: Sequence[str], rows: Iterable[Json]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns)
        writer.writerows([_cell(row.get(column)) for column in columns] for row in rows)


def _cell(value: object) -> object:
    if isinstance(value, list | dict):
        return json.dumps(value)
    # A spreadsheet would run such text as a formula.
    risky = isinstance(value, str) and value.startswith(("=", "+", "-", "@", "\t", "\r"))
    return f"'{value}" if risky else value
