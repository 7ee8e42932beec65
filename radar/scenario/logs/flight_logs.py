"""Turning flight logs into the waypoints of moving sites, as the scenario loads."""

from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import ValidationError

from wsmimo.radar.arrays import Real
from wsmimo.radar.diagnostics import logs as codes
from wsmimo.radar.earth import MapFrame
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.error_messages import explain_invalid
from wsmimo.radar.scenario.logs.fixes import Log
from wsmimo.radar.scenario.logs.paths import LogContext, extract_paths, read_log
from wsmimo.radar.scenario.logs.times import MIN_UNIX_S, parse_date
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scenario.sections.recording import LogDescription
from wsmimo.radar.scenario.text import Remarks

_MAX_FIXES = 24_000  # Of all logs together. More would not fit in a stored scenario.
_MAX_SPEED_MPS = 100.0  # A fix that needs a far higher speed is a glitch.
# A longer interval than this many of the usual ones is a gap. More bridges a longer loss of fixes,
# with errors that no stated uncertainty covers.
_GAP_INTERVALS = 5
_DECIMALS = 6  # Of seconds and metres.
# A log that never comes this near to the origin is taken to be misread. It is over twice the radio
# horizon of an airliner, so no such site could share a target with the others.
_FARTHEST_M = 1e6


class _FlightLogDescription(LogDescription):
    section: ClassVar[str] = "sites.moving"


def inline_flight_logs(tables: list[dict[str, Any]], scenario: Scenario) -> Remarks:
    """Replace the `path` of each table of [[sites.moving]] by waypoints, and return the remarks.

    Logs with dates share one clock. It starts at the recording's or stream's `start_time`, or for a
    scene when the last of them begins.
    """
    paths = [
        _read_path(Path(table.pop("path")), _pop_description(table), scenario) for table in tables
    ]
    dated = [rows[0, 0] for _, rows in paths if rows[0, 0] >= MIN_UNIX_S]
    remarks = Remarks()
    for table, (log, rows) in zip(tables, paths, strict=True):
        offset_s = table.pop("time_offset_s", 0)
        if type(offset_s) not in (int, float):
            raise InputError("a moving site's time_offset_s must be a number")
        if rows[0, 0] >= MIN_UNIX_S:
            rows[:, 0] -= _find_start_s(log, scenario, max(dated))
        rows[:, 0] += offset_s
        if (step := -(-len(rows) * len(tables) // _MAX_FIXES)) > 1:
            log.warnings.append(codes.LOG_THINNED(kept=len(rows[::step]), fixes=len(rows)))
            rows = rows[::step]
        if table.setdefault("waypoints", listed := rows.round(_DECIMALS).tolist()) is not listed:
            raise InputError("a moving site has both waypoints and a path: keep one")
        table.setdefault("curve", "spline")
        table.setdefault("max_gap_s", _GAP_INTERVALS * float(np.median(np.diff(rows[:, 0]))))
        remarks = remarks.merge(log.remarks)
    return remarks


def _pop_description(table: dict[str, Any]) -> LogDescription:
    """Remove and return the keys of a platform's table that describe its log."""
    keys = {key: table.pop(key) for key in LogDescription.model_fields if key in table}
    try:
        return _FlightLogDescription.model_validate(keys)
    except ValidationError as error:
        first = error.errors()[0]
        first["loc"] = ("sites", "moving", *first["loc"])
        raise InputError(explain_invalid(first)) from None


def _read_path(path: Path, stated: LogDescription, scenario: Scenario) -> tuple[Log, Real]:
    """Read one platform's log, and return it with its rows of time and position."""
    log, sites = read_log(path, stated, wants_dates=True), scenario.sites
    has_heights = any(np.isfinite(fix.point[2:]).any() for fix in log.fixes)
    frame = MapFrame(*sites.origin) if sites.origin else None
    context = LogContext(frame, sites.geoid_m, None if has_heights else 0.0, _MAX_SPEED_MPS)
    found = extract_paths(log, context)
    if len(found) != 1 or len(found[0].times_s) < 2:
        raise InputError(f"{path} must hold at least two positions of exactly one platform")
    distance_m = np.linalg.norm(found[0].positions_m, axis=1).min()
    if log.geodetic and distance_m > _FARTHEST_M:
        raise InputError(
            f"{path} stays {distance_m / 1000:,.0f} km or more from sites.origin: check the "
            "origin, and that latitude and longitude are not swapped"
        )
    return log, np.column_stack([found[0].times_s, found[0].positions_m])


def _find_start_s(log: Log, scenario: Scenario, latest_s: float) -> float:
    """Return the Unix time of the first pulse."""
    if (source := scenario.sample_layout) is None:
        return latest_s
    if (start_s := parse_date(source.start_time or "")) is None:
        raise InputError(
            f"{log.path} has dates, so give the time of the first pulse, as in "
            f'{"stream" if scenario.stream else "recording"}.start_time = "2025-06-15T12:00:10Z"'
        )
    return start_s
