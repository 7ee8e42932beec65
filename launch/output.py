"""Where a command's results go, and at what pace."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Output:
    folder: Path | None
    as_json: bool
    report: bool
    record: bool = False
    resume: bool = False
    realtime: bool = False


def output_of(given: Mapping[str, Any]) -> Output:
    return Output(
        given["out"],
        given["as_json"],
        not given["no_report"],
        given.get("record", False),
        given.get("resume", False),
        given.get("realtime", False),
    )
