"""A run's folder: written line by line as the run goes, and read back. See docs/outputs.md."""

import csv
import json
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from wsmimo.fusion import recording
from wsmimo.fusion.localization.estimate import Estimate
from wsmimo.protocol.center_rules import Event
from wsmimo.protocol.traffic import Traffic
from wsmimo.radar.errors import InputError
from wsmimo.radar.system import System

FORMAT = 1
SAMPLE_KINDS = ("samples", "duplicate", "late")
_COLUMNS = [field.name for field in fields(Traffic)]

Json = dict[str, Any]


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
        self._bandwidth.writerow(_COLUMNS)
        self._messages = None
        if record:
            self._messages = self._files.enter_context((folder / recording.FILE_NAME).open("xb"))
            self._messages.write(recording.HEADER)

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
            recording.write_cpi(self._messages, cpi, frames)

    def estimates(self, line: Json) -> None:
        self._estimates.write(to_json(line) + "\n")
        self.totals["lines"] += 1

    def close(self) -> None:
        self._files.close()


def describe_target(system: System, estimate: Estimate) -> Json:
    target: Json = {
        "position_m": estimate.position_m,
        "velocity_mps": estimate.velocity_mps,
        "covariance": estimate.covariance,
        "ambiguous": estimate.ambiguity is not None,
    }
    if system.frame:
        geodetic = system.frame.to_geodetic(system.in_3d(estimate.position_m))
        target |= zip(("latitude_deg", "longitude_deg", "altitude_m"), geodetic, strict=True)
    return target


def to_json(value: object, indent: int | None = None) -> str:
    """With arrays as lists, and null for anything that is not finite."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic):
            return plain(item.tolist())
        if isinstance(item, dict):
            return {key: plain(part) for key, part in item.items()}
        if isinstance(item, list | tuple):
            return [plain(part) for part in item]
        return None if isinstance(item, float) and not math.isfinite(item) else item

    return json.dumps(plain(value), indent=indent)


def whole_lines(path: Path) -> Iterator[str]:
    """Without a last line that was cut off in the writing."""
    try:
        with path.open(encoding="utf-8-sig") as file:
            yield from (line for line in file if line.endswith("\n") and line.strip())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"{path} is not UTF-8, as wsmimo wrote it") from None


def read_json_lines(path: Path) -> Iterator[Json]:
    for number, line in enumerate(whole_lines(path), 1):
        try:
            yield json.loads(line)
        except ValueError as error:
            raise InputError(f"{path}, line {number} is not JSON: {error}") from None


def read_json(path: Path) -> Json:
    """A document that states its format."""
    try:
        document = json.loads(path.read_bytes())
        version = document["format"]
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if version != FORMAT:
        raise InputError(f"{path} has format {version}; this release reads {FORMAT}")
    return dict(document)


def read_traffic(folder: Path) -> Iterator[Traffic]:
    path = folder / "bandwidth.csv"
    rows = csv.DictReader(whole_lines(path))
    if not set(_COLUMNS) <= set(rows.fieldnames or ()):
        raise InputError(f"{path} does not start with the header {','.join(_COLUMNS)}")
    for row in rows:
        try:
            cpi, node = (int(row[key]) if row[key] else None for key in ("cpi", "node"))
            counts = [int(row[key]) for key in _COLUMNS[5:]]
            yield Traffic(float(row["time_s"]), cpi, node, row["direction"], row["kind"], *counts)
        except (TypeError, ValueError) as error:
            raise InputError(f"{path}, row {rows.line_num}: {error}") from None
