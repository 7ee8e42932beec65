"""The targets that estimates are scored against: a scene's, or those of `truth.path`."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.errors import InputError
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.position_table import PositionTable, read_position_table
from wsmimo.radar.scenario.schema import Scenario
from wsmimo.radar.scenario.site_numbers import parse_number
from wsmimo.radar.scene.truth import States, states_at

_LABELS = {"time": ("time", "t", "timestamp", "seconds"), "target": ("target", "id", "track")}
_NOT_SECONDS = re.compile(
    r"(?<![a-z])([mun\u03bc]s|(milli|micro|nano)\w*|msec|min\w*|h|hours?)(?![a-z])"
)


@dataclass(frozen=True, eq=False)
class TimedPath:
    name: str
    times_s: Real  # (n,), ascending
    positions_m: Real  # (n, D)


def has_truth(scenario: Scenario) -> bool:
    return bool(scenario.scene or scenario.truth)


def gate_m(scenario: Scenario, system: System) -> float:
    """An estimate that is further from a target is not that target's."""
    return (scenario.truth and scenario.truth.gate_m) or system.cell_m


def target_names(scenario: Scenario, system: System) -> list[str]:
    if scenario.scene:
        return [str(number) for number in range(len(scenario.scene.targets))]
    return [path.name for path in timed_paths(scenario, system)]


def true_targets(scenario: Scenario, system: System, cpi: int) -> States:
    """A path is interpolated linearly, and holds for half a CPI beyond its first and last time."""
    if scenario.scene:
        return states_at(system, scenario.scene, cpi)
    time_s, numbers, states = system.middle_s(cpi), [], []
    for number, path in enumerate(timed_paths(scenario, system)):
        if path.times_s[0] - system.cpi_s / 2 < time_s < path.times_s[-1] + system.cpi_s / 2:
            numbers.append(number)
            states.append(_interpolated(path, time_s))
    both = np.reshape(states, (len(numbers), 2, system.dimensions))
    return States(np.array(numbers, int), both[:, 0], both[:, 1], np.nan * both[:, 1])


def _interpolated(path: TimedPath, time_s: float) -> tuple[Real, Real]:
    if len(path.times_s) == 1:
        return path.positions_m[0], np.nan * path.positions_m[0]
    after = int(np.clip(path.times_s.searchsorted(time_s), 1, len(path.times_s) - 1))
    velocity = (path.positions_m[after] - path.positions_m[after - 1]) / (
        path.times_s[after] - path.times_s[after - 1]
    )
    return path.positions_m[after] + velocity * (time_s - path.times_s[after]), velocity


def timed_paths(scenario: Scenario, system: System) -> list[TimedPath]:
    if scenario.truth is None:
        return []
    path = Path(scenario.truth.path)
    changed_ns = path.stat().st_mtime_ns if path.exists() else 0
    return _read(path, changed_ns, scenario.truth.time_offset_s, system)


@lru_cache(maxsize=2)
def _read(path: Path, changed_ns: int, offset_s: float, system: System) -> list[TimedPath]:
    table = read_position_table(path, _LABELS)
    if _NOT_SECONDS.search(table.used["time"].lower()):
        raise InputError(f"{path}: the column {table.used['time']!r} must be in seconds")
    if not table.rows:
        raise InputError(f"{path} lists no positions")
    by_target: dict[str, dict[float, Real]] = defaultdict(dict)
    for row, point in zip(table.rows, _in_the_area(path, table, system), strict=True):
        time_s = parse_number(row.labels["time"], table.decimal, f"{row.where}, time in seconds")
        own = by_target[row.labels.get("target", "0")]
        if not np.array_equal(own.setdefault(time_s + offset_s, point), point):
            raise InputError(
                f"{row.where}: a second position at {time_s:g} s; "
                "tell several targets apart by a column named target"
            )
    return [
        TimedPath(name, np.array(sorted(own)), np.array([own[time_s] for time_s in sorted(own)]))
        for name, own in by_target.items()
    ]


def _in_the_area(path: Path, table: PositionTable, system: System) -> Real:
    """The rows' points in the coordinates that are estimated, (n, D)."""
    points = np.array([row.point for row in table.rows])
    if points.shape[1] < system.dimensions:
        raise InputError(f"{path} needs a column of heights, since area.z_m is a range")
    if table.geodetic:
        if system.frame is None:
            raise InputError(f"{path} is in latitude and longitude, which needs sites.origin")
        if points.shape[1] == 2:
            altitude_m = system.frame.altitude_m + (system.height_m or 0)
            points = np.column_stack([points, np.full(len(points), altitude_m)])
        points = system.frame.to_local(points)
    return points[:, : system.dimensions]
