"""Reading a log, and turning its fixes into a clean path for each target in the scenario's frame.

In shapes, n counts a target's fixes, and D the coordinates that are estimated: 2, or 3 with height.
"""

import math
import re
from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.diagnostics import logs as codes
from wsmimo.radar.earth import MapFrame
from wsmimo.radar.errors import InputError
from wsmimo.radar.scenario.coordinates import ELLIPSOID, GROUND, SEA_LEVEL
from wsmimo.radar.scenario.logs.csv_log import read_csv_log
from wsmimo.radar.scenario.logs.fixes import Fix, Log
from wsmimo.radar.scenario.sections.recording import LogDescription
from wsmimo.radar.scenario.text import read_text

_MAX_BYTES = 2**27  # The largest log, which is read into memory whole.
_DATUMS = {"ellipsoid": ELLIPSOID, "sea": SEA_LEVEL, "ground": GROUND}
# A step this many times longer than a target can move is a jump. A lower factor would catch smaller
# glitches, but would also drop noisy fixes.
_JUMP_FACTOR = 10
_MIN_FIXES_FOR_GLITCHES = 5  # With fewer, the median step is too unreliable to judge by.
# Similar labels are one target unless that needs this many times the greatest speed otherwise seen
# or allowed. The margin absorbs noise where one label takes over from another.
_MERGE_SPEED_FACTOR = 2
# If fewer than one row in this many steps back in time, a clock was reset. More suggest that the
# rows are simply unsorted, which needs no warning.
_ROWS_PER_CLOCK_RESET = 10


@dataclass(frozen=True, eq=False)
class TimedPath:
    """One target's positions over time, in the scenario's frame."""

    name: str
    times_s: Real  # (n,), ascending
    positions_m: Real  # (n, D)


@dataclass(frozen=True)
class LogContext:
    """What must be known of a scenario to convert a log's fixes to its frame and to clean them."""

    frame: MapFrame | None  # None without `sites.origin`.
    geoid_m: float | None  # The height of sea level above the ellipsoid.
    height_m: float | None  # The targets' known height above the origin, or None if estimated.
    max_speed_mps: float


def read_log(path: Path, stated: LogDescription, wants_dates: bool = False) -> Log:
    """Read a GPX or CSV log of timed positions, as the user's `stated` keys describe it.

    If `wants_dates` is true, the times become Unix times wherever the log has dates or GPS weeks.
    """
    text, section = read_text(path, _MAX_BYTES), stated.section
    if not text.strip():
        raise InputError(f"{path} is empty")
    if "<gpx" not in text[:2000]:
        log = read_csv_log(path, text, stated, wants_dates)
    elif stated.columns or stated.axes == "ned":
        raise InputError(f"{path} is GPX, so remove {section}.columns and {section}.axes")
    else:
        from wsmimo.radar.scenario.logs.gpx import read_gpx

        log = replace(read_gpx(path, text), section=section)
    if stated.heights:
        if not log.geodetic:
            raise InputError(f"{path} is in metres from the origin, so remove {section}.heights")
        log.datum = _DATUMS[stated.heights]
    return log


def extract_paths(log: Log, space: LogContext) -> list[TimedPath]:
    """Return each target's path in a log, in the scenario's frame but on the log's own clock.

    Fixes that are glitches, are stale or repeat a time are dropped, and labels that differ only in
    spelling are merged. Each such change is added to the log's remarks.
    """
    by_label: dict[str, list[Fix]] = defaultdict(list)
    for fix in _convert_to_local(log, space):
        by_label[fix.label].append(fix)
    paths = []
    for name, fixes in _merge_similar_labels(log, by_label, space.max_speed_mps).items():
        _check_order(log, fixes)
        fixes = _drop_glitches(log, _drop_repeated_times(log, fixes), space.max_speed_mps)
        times, points = _to_arrays(fixes)
        stale = _find_stale_fixes(times, points, space.max_speed_mps)
        for index in np.flatnonzero(stale):
            log.dropped["which repeat an earlier fix"].append(fixes[index].line)
        paths.append(TimedPath(name, times[~stale], points[~stale]))
    return paths


def _to_arrays(fixes: list[Fix]) -> tuple[Real, Real]:
    """Return the fixes' times (n,) and positions (n, D) as arrays."""
    return np.array([fix.time_s for fix in fixes]), np.array([fix.point for fix in fixes])


def _convert_to_local(log: Log, space: LogContext) -> list[Fix]:
    """Return the log's fixes in the scenario's frame, with a height only if it is estimated."""
    points = np.array([[*fix.point, np.nan][:3] for fix in log.fixes])
    has_heights = ~np.isnan(points[:, 2])
    if space.height_m is None and not has_heights.any():
        raise InputError(f"{log.path} needs a column of heights, since area.z_m is a range")
    if log.geodetic:
        if space.frame is None:
            raise InputError(f"{log.path} is in latitude and longitude, which needs sites.origin")
        points[:, 2] += _find_datum_height_m(log, space, space.frame) if has_heights.any() else 0
        points[~has_heights, 2] = space.frame.altitude_m + (space.height_m or 0)
        points = space.frame.to_local(points)
    placed = []
    for fix, point, has_height in zip(log.fixes, points.tolist(), has_heights, strict=True):
        if space.height_m is not None:
            placed.append(fix._replace(point=point[:2]))
        elif has_height:
            placed.append(fix._replace(point=point))
        else:
            log.dropped["without a height"].append(fix.line)
    return placed


def _find_datum_height_m(log: Log, space: LogContext, frame: MapFrame) -> float:
    """Return how far the log's datum lies above the ellipsoid, and remark on any assumption."""
    assumed = None
    if log.datum == GROUND:
        assumed = codes.LOG_HEIGHTS_ABOVE_GROUND()
    elif log.datum == SEA_LEVEL and space.geoid_m is None:
        assumed = codes.LOG_HEIGHTS_ABOVE_SEA_LEVEL()
    elif log.datum is None:
        assumed = codes.LOG_HEIGHTS_ASSUMED(section=log.section)
    if assumed and space.height_m is None:
        log.warnings.append(assumed)
    elif assumed:
        log.facts.append(assumed.message)
    if log.datum == GROUND:
        return frame.altitude_m
    return (space.geoid_m or 0) if log.datum == SEA_LEVEL else 0


def _merge_similar_labels(
    log: Log, by_label: dict[str, list[Fix]], speed_mps: float
) -> dict[str, list[Fix]]:
    """Merge labels that differ only in case or punctuation, if one target could make that path."""
    # A blank label joins the only named target, if there is just one.
    alike: dict[str, list[str]] = defaultdict(list)
    keys = {label: re.sub(r"[\W_]", "", label).casefold() for label in by_label}
    named = set(keys.values()) - {""}
    for label, key in keys.items():
        alike[key or (min(named) if len(named) == 1 else "")].append(label)
    merged: dict[str, list[Fix]] = {}
    for labels in alike.values():
        together = [fix for label in labels for fix in by_label[label]]
        if len(labels) > 1:
            listed = " and ".join(map(repr, labels))
            separate_mps = max(
                speed_mps, *(_measure_top_speed(by_label[label]) for label in labels)
            )
            if _measure_top_speed(together) > _MERGE_SPEED_FACTOR * separate_mps:
                log.warnings.append(codes.LOG_LABELS_KEPT_APART(labels=listed))
                merged |= {label: by_label[label] for label in labels}
                continue
            log.warnings.append(codes.LOG_LABELS_MERGED(labels=listed))
        merged[next(filter(None, labels), "")] = together
    return merged


def _measure_top_speed(fixes: list[Fix]) -> float:
    """Return the highest speed between fixes that are consecutive in time, or 0 if none are."""
    steps = pairwise(sorted(fixes, key=lambda fix: fix.time_s))
    speeds = (math.dist(a.point, b.point) / (b.time_s - a.time_s + 1e-9) for a, b in steps)
    return max(speeds, default=0)


def _check_order(log: Log, fixes: list[Fix]) -> None:
    """Warn if a few times step back among many that ascend, as when a clock is reset."""
    back = [after.line for before, after in pairwise(fixes) if after.time_s < before.time_s]
    if 0 < _ROWS_PER_CLOCK_RESET * len(back) < len(fixes):
        log.warnings.append(codes.LOG_TIMES_STEP_BACK(row_name=log.row_name, row=back[0]))


def _drop_repeated_times(log: Log, fixes: list[Fix]) -> list[Fix]:
    """Sort fixes by time, and keep the first at each time.

    If the conflicting fixes outnumber a third of the times, the log probably mixes targets, and is
    refused.
    """
    by_time: dict[float, Fix] = {}
    repeats = [fix for fix in fixes if by_time.setdefault(fix.time_s, fix).point != fix.point]
    if repeats and 3 * len(repeats) > len(by_time):
        raise InputError(
            f"{log.path}, {log.row_name} {repeats[0].line}: a second position at "
            f"{repeats[0].time_s:.12g} s; tell several targets apart by a column named target or "
            f"by {log.section}.columns.target, or give finer times"
        )
    for fix in repeats:
        log.dropped["with the time of an earlier fix"].append(fix.line)
    return [by_time[time_s] for time_s in sorted(by_time)]


def _drop_glitches(log: Log, fixes: list[Fix], speed_mps: float) -> list[Fix]:
    """Drop each fix that is far from both its neighbours while they are near each other."""
    if len(fixes) < _MIN_FIXES_FOR_GLITCHES:
        return fixes
    times, points = _to_arrays(fixes)
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    skips = np.linalg.norm(points[2:] - points[:-2], axis=1)
    reach = speed_mps * np.diff(times)
    if np.median(steps) > max(np.median(reach), 2 * np.median(skips)):
        log.warnings.append(codes.LOG_POSITION_ALTERNATES(section=log.section))
    jumps = steps > _JUMP_FACTOR * np.maximum(reach, np.median(steps))
    inner = jumps[:-1] & jumps[1:] & (2 * skips < steps[1:])
    glitches = np.concatenate([[jumps[0] and not jumps[1]], inner, [jumps[-1] and not jumps[-2]]])
    for index in np.flatnonzero(glitches):
        log.dropped["which no target could reach"].append(fixes[index].line)
    return [fix for fix, is_glitch in zip(fixes, glitches, strict=True) if not is_glitch]


def _find_stale_fixes(times: Real, points: Real, speed_mps: float) -> Flags:
    """Mark the rows that repeat an old fix while the target moves on, as an (n,) mask.

    After a real stop, the step to the next fix takes the time of one row. After stale rows, it
    takes the time of them all. The explanation whose speed is nearer to that of the neighbouring
    steps is chosen.
    """
    # The first row of each run of equal horizontal positions.
    starts = np.flatnonzero(np.append(True, np.diff(points[:, :2], axis=0).any(axis=1)))
    lengths = np.linalg.norm(np.diff(points[starts], axis=0), axis=1)
    if_stale = np.log(lengths / np.diff(times[starts]))
    if_stopped = np.log(lengths / (times[starts[1:]] - times[starts[1:] - 1]))
    stale, longest_s = np.zeros(len(times), bool), 0.0
    for step in np.flatnonzero(np.diff(starts) > 1):
        around = np.concatenate([if_stale[max(step - 1, 0) : step], if_stale[step + 1 : step + 2]])
        moved_on = if_stopped[step] > math.log(speed_mps + 1e-9)
        if len(around):
            moved_on = 2 * around.mean() < if_stale[step] + if_stopped[step]
        if moved_on:
            stale[starts[step] + 1 : starts[step + 1]] = True
            longest_s = max(longest_s, times[starts[step + 1]] - times[starts[step]])
    stale[starts[-1] + 1 :] = times[-1] - times[starts[-1]] < longest_s
    return stale
