"""A run's logs, written line by line as it goes. See docs/outputs.md."""

import csv
from collections import Counter
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

from wsmimo.fusion.io import recorded_messages
from wsmimo.fusion.io.json_files import Json, to_json
from wsmimo.fusion.io.traffic_log import SAMPLE_KINDS, TRAFFIC_COLUMNS
from wsmimo.protocol.center_rules import Event
from wsmimo.protocol.traffic import Traffic


class RunLog:
    """Each line reaches the file at once, so a run that is killed keeps all that it finished."""

    def __init__(self, folder: Path, record: bool) -> None:
        self.totals: Counter[str] = Counter()
        self._files = ExitStack()
        self._estimates, self._events, bandwidth = (
            self._files.enter_context((folder / name).open("x", 1, "utf-8", newline=""))
            for name in ("estimates.jsonl", "events.jsonl", "bandwidth.csv")
        )
        self._bandwidth = csv.writer(bandwidth, lineterminator="\n")
        self._bandwidth.writerow(TRAFFIC_COLUMNS)
        self._messages = None
        if record:
            self._messages = self._files.enter_context(
                (folder / recorded_messages.FILE_NAME).open("xb")
            )
            self._messages.write(recorded_messages.HEADER)

    def traffic(self, row: Traffic) -> None:
        time_s, *rest = vars(row).values()
        self._bandwidth.writerow([f"{time_s:.6f}", *rest])
        self.totals[row.direction] += row.wire_bytes
        if row.kind in SAMPLE_KINDS:
            self.totals["samples"] += row.wire_bytes
        if row.kind == "samples" and row.cpi is not None:
            self.totals["cpis"] = max(self.totals["cpis"], row.cpi + 1)

    def sample_bytes_per_cpi(self) -> float | None:
        """Over the CPIs that were sent: in an interrupted run, one more than were fused."""
        cpis = max(self.totals["cpis"], self.totals["lines"])
        return self.totals["samples"] / cpis if cpis else None

    def event(self, event: Event) -> None:
        self._events.write(to_json(asdict(event)) + "\n")

    def frames(self, cpi: int, frames: list[bytes]) -> None:
        if self._messages:
            recorded_messages.write_cpi(self._messages, cpi, frames)

    def estimates(self, line: Json) -> None:
        self._estimates.write(to_json(line) + "\n")
        self.totals["lines"] += 1

    def close(self) -> None:
        self._files.close()
