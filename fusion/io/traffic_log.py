"""bandwidth.csv: its columns, and reading it back."""

import csv
from collections.abc import Iterator
from dataclasses import fields
from pathlib import Path

from wsmimo.fusion.io.json_files import whole_lines
from wsmimo.protocol.traffic import Traffic
from wsmimo.radar.errors import InputError

SAMPLE_KINDS = ("samples", "duplicate", "late")

TRAFFIC_COLUMNS = [field.name for field in fields(Traffic)]


def read_traffic(folder: Path) -> Iterator[Traffic]:
    path = folder / "bandwidth.csv"
    rows = csv.DictReader(whole_lines(path))
    if not set(TRAFFIC_COLUMNS) <= set(rows.fieldnames or ()):
        raise InputError(f"{path} does not start with the header {','.join(TRAFFIC_COLUMNS)}")
    for row in rows:
        try:
            cpi, node = (int(row[key]) if row[key] else None for key in ("cpi", "node"))
            counts = [int(row[key]) for key in TRAFFIC_COLUMNS[5:]]
            yield Traffic(float(row["time_s"]), cpi, node, row["direction"], row["kind"], *counts)
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}, row {rows.line_num}: {error}") from None
