"""bandwidth.csv: its columns, its totals, and reading it back."""

import csv
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path

from wsmimo.fusion.io.json_files import Json, whole_lines
from wsmimo.protocol.network import Carried, estimated
from wsmimo.protocol.traffic import Traffic, kbps
from wsmimo.radar.errors import InputError

SAMPLE_KINDS = ("samples", "duplicate", "late")
REQUEST_KINDS = ("request", "next")

TRAFFIC_COLUMNS = list(Traffic._fields)


class TrafficTotals:
    def __init__(self, rows: Iterable[Traffic] = ()) -> None:
        self.bytes: Counter[str] = Counter()  # "up", "down", "samples" and "requests".
        self.node_bytes: Counter[int | None] = Counter()  # Of samples.
        self._request_bytes: Counter[int | None] = Counter()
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
            self._request_bytes[row.node] += row.wire_bytes
        if row.kind == "samples" and row.cpi is not None and row.cpi > self._newest:
            self._cpis, self._newest = self._cpis + 1, row.cpi

    def cpis_sent(self, fused: int) -> int:
        """While a run goes on, or if it was interrupted, it is one more than were `fused`."""
        return max(self._cpis, fused)

    def links(self, fused: int, cpi_s: float, counted: Mapping[int, Carried]) -> list[Json]:
        """Each node's load as the network carries it: as `counted`, or else by the estimate."""
        cpis, links = max(self.cpis_sent(fused), 1), []
        for node in sorted(node for node in dict(self.node_bytes) if node is not None):
            sizes = self.node_bytes[node] / cpis, self._request_bytes[node] / cpis
            up, down = counted.get(node) or estimated(*sizes, cpi_s)
            links.append(
                {
                    "node": node,
                    "source": "kernel" if node in counted else "estimate",
                    "up_bytes_per_cpi": up,
                    "down_bytes_per_cpi": down,
                    "up_kbps": kbps(up, cpi_s),
                    "down_kbps": kbps(down, cpi_s),
                }
            )
        return links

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
