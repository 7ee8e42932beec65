"""bandwidth.csv: its columns, its totals, and reading it back."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path

from wsmimo.fusion.io.json_files import whole_lines
from wsmimo.protocol.traffic import Traffic
from wsmimo.radar.errors import InputError

SAMPLE_KINDS = ("samples", "duplicate", "late")
REQUEST_KINDS = ("request", "next")

TRAFFIC_COLUMNS = list(Traffic._fields)


class TrafficTotals:
    def __init__(self, rows: Iterable[Traffic] = ()) -> None:
        self.bytes: Counter[str] = Counter()  # "up", "down", "samples" and "requests".
        self.node_bytes: Counter[int | None] = Counter()  # Of samples.
        self.last_s = 0.0
        self._cpis, self._newest = 0, -1
        for row in rows:
            self.add(row)

    def add(self, row: Traffic) -> None:
        self.last_s = row.time_s
        self.bytes[row.direction] += row.wire_bytes
        if row.kind in SAMPLE_KINDS:
            self.bytes["samples"] += row.wire_bytes
            self.node_bytes[row.node] += row.wire_bytes
        if row.kind in REQUEST_KINDS:
            self.bytes["requests"] += row.wire_bytes
        if row.kind == "samples" and row.cpi is not None and row.cpi > self._newest:
            self._cpis, self._newest = self._cpis + 1, row.cpi

    def cpis_sent(self, fused: int) -> int:
        """While a run goes on, or if it was interrupted, it is one more than were `fused`."""
        return max(self._cpis, fused)

    def sample_bytes_per_cpi(self, fused: int) -> float | None:
        cpis = self.cpis_sent(fused)
        return self.bytes["samples"] / cpis if cpis else None


def traffic_cells(row: Traffic) -> list[object]:
    return [f"{row.time_s:.6f}", *row[1:]]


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
