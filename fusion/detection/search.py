"""The coarse search: from the pairs' maps to one position and velocity.

A box of hypotheses scores the sum over pairs of the highest map value that it could reach. The
best boxes are halved until they match the resolution, so cost and memory stay bounded however
large the area or the speeds.
"""

import itertools
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from wsmimo.fusion.detection.maps import Filter
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.model.system import System

# R changes by up to twice the distance moved, and the maps step by half a cell.
_STEPS_PER_CELL = 4
_GRID_LOOKUPS = 2**22
_VELOCITY_POINTS = 2**21
_CHUNK_LOOKUPS = 2**15
_POSITION_BEAM = 256
_POSITIONS = 6
_VELOCITY_BEAM = 24


@dataclass(frozen=True, eq=False)
class Grid:
    points: Real  # (n, D)
    delays: Real  # (n, P), single precision
    step_m: float
    halvings: int  # From this step down to the resolution.


@lru_cache(maxsize=4)
def grid_of(system: System) -> Grid:
    extent = system.high_m - system.low_m
    step, halvings = system.cell_m / _STEPS_PER_CELL, 0
    while np.prod(np.ceil(extent / step)) * len(system.pairs) > _GRID_LOOKUPS:
        step, halvings = 2 * step, halvings + 1
    counts = np.ceil(extent / step).astype(int)
    shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts), indexing="ij")
    points = system.low_m + extent * np.stack(shares, axis=-1).reshape(-1, len(counts))
    return Grid(points, _delays(system, points).astype(np.float32), step, halvings)


def best_positions(system: System, filter_: Filter, profiles: Real) -> Real:
    """A few distinct points whose delays collect the most from `profiles` (P, rows), best first."""
    grid = grid_of(system)
    points, delays, step = grid.points, grid.delays, grid.step_m
    starts = np.arange(len(profiles)) * profiles.shape[1]
    for level in range(grid.halvings, -1, -1):
        reach = int(filter_.bank.per_sample * 1.2 * step / system.cell_m) if level else 0
        table = _spread(profiles, reach, wrap=False)
        best = _top(table.ravel()[filter_.row_of(delays) + starts].sum(axis=1), _POSITION_BEAM)
        points, delays = points[best], delays[best]
        if level:
            step /= 2
            points = _halved(points, step)
            delays = _delays(system, points)
    chosen: list[int] = []
    free = np.ones(len(points), bool)
    while free.any() and len(chosen) < _POSITIONS:
        chosen.append(int(free.argmax()))
        free &= np.abs(delays - delays[chosen[-1]]).max(axis=1) > 0.75
    return np.asarray(points[chosen])


def best_motion(
    system: System, filter_: Filter, power: Real, positions: Real
) -> tuple[Real, Real, Real]:
    """The best position near one of `positions`, its velocity, and its map value in each pair.

    Where Doppler resolves position more finely than delay does, the position is halved too.
    """
    bank, geometry = filter_.bank, system.geometry
    bins_per_mps = np.abs(system.cycles_per_mps) * bank.size
    gradients = geometry.range_gradient(positions)
    speed_gain = max(float((np.linalg.norm(gradients, axis=-1) * bins_per_mps).max()), 1e-9)
    inverse = 1 / geometry.legs(positions)[1]
    turning = (inverse[:, geometry.tx_site] + inverse[:, geometry.rx_site]) * bins_per_mps
    place_gain = system.max_speed_mps * float(np.sort(turning)[:, len(bins_per_mps) // 2].max())
    place_step = 2 * system.cell_m / _STEPS_PER_CELL
    speed_step = _first_speed_step(system, speed_gain, bank.size)
    wrap = len(bank.bins) == bank.size

    def blur() -> float:
        """How many bins a box reaches beyond its middle."""
        return (speed_gain * speed_step + place_gain * place_step) / 2

    def spectra(points: Real) -> tuple[Real, Index]:
        """The rows of the maps that the points need, and where each point's rows start, (n, P)."""
        rows = filter_.row_of(_delays(system, points)) + np.arange(len(power)) * bank.rows
        needed = np.zeros(len(power) * bank.rows, bool)
        needed[rows] = True
        return power.reshape(len(needed), -1)[needed], (needed.cumsum() - 1)[rows] * len(bank.bins)

    lines, starts = spectra(positions)
    table = _spread(lines, int(blur()), wrap).ravel()
    speeds = _speed_grid(system.max_speed_mps, speed_step, system.dimensions)
    slopes = gradients.mT * system.cycles_per_mps
    chunks = np.array_split(speeds, 1 + len(speeds) * starts.size // _CHUNK_LOOKUPS)
    scores = np.concatenate(
        [table[starts[:, None] + bank.column_of(chunk @ slopes)].sum(axis=2) for chunk in chunks],
        axis=1,
    )
    which, best = np.divmod(_top(scores.ravel(), _VELOCITY_BEAM), len(speeds))
    speeds, children = speeds[best], 2**system.dimensions
    while blur() >= 0.75:
        if speed_gain * speed_step >= place_gain * place_step:
            speed_step /= 2
            speeds, which = _halved(speeds, speed_step), np.repeat(which, children)
        else:
            place_step /= 2
            positions = _halved(positions[which], place_step)
            speeds, which = np.repeat(speeds, children, axis=0), np.arange(len(positions))
            lines, starts = spectra(positions)
            slopes = geometry.range_gradient(positions).mT * system.cycles_per_mps
        cells = starts[which] + bank.column_of((speeds[:, None] @ slopes[which])[:, 0])
        table = _spread(lines, int(blur()), wrap).ravel()
        best = _top(table[cells].sum(axis=1), _VELOCITY_BEAM)
        speeds, which = speeds[best], which[best]
    values = lines.ravel()[starts[which[0]] + bank.column_of(speeds[0] @ slopes[which[0]])]
    return positions[which[0]], speeds[0], values


def _first_speed_step(system: System, gain: float, size: int) -> float:
    """As coarse as still tells velocities apart: a box may cover a fifth of the Doppler axis."""
    step, span = 1 / gain, 2 * system.max_speed_mps
    while (span / step > 16 and 2 * step * gain <= size / 5) or (
        span / step
    ) ** system.dimensions > _VELOCITY_POINTS:
        step *= 2
    return step


@lru_cache(maxsize=8)
def _unit_ball(radius: int, dimensions: int) -> Real:
    axes = np.meshgrid(*[np.arange(-radius, radius + 1.0)] * dimensions, indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, dimensions)
    return np.asarray(points[np.linalg.norm(points, axis=1) <= radius + np.sqrt(dimensions) / 2])


def _speed_grid(max_speed: float, step: float, dimensions: int) -> Real:
    return _unit_ball(int(np.ceil(max_speed / step - 0.25)), dimensions) * step


def _delays(system: System, points: Real) -> Real:
    return system.delay(system.geometry.bistatic_range_m(points))


def _halved(points: Real, step: float) -> Real:
    """The middles of each box's children, which are `step` apart."""
    corners = np.array(list(itertools.product((-step / 2, step / 2), repeat=points.shape[1])))
    return np.asarray((points[:, None, :] + corners).reshape(-1, points.shape[1]))


def _top(scores: Real, count: int) -> Index:
    best = np.arange(len(scores))
    if len(scores) > count:
        best = np.argpartition(-scores, count)[:count]
    return np.asarray(best[np.argsort(-scores[best], kind="stable")])


def _spread(table: Real, reach: int, wrap: bool) -> Real:
    """The highest value within `reach` places along the last axis."""
    reach = min(reach, table.shape[-1])
    if not reach:
        return table
    ends = (table[..., -reach:], table[..., :reach]) if wrap else [0 * table[..., :reach]] * 2
    padded = np.concatenate([ends[0], table, ends[1]], axis=-1)
    # Rows lie end to end, and the padding keeps each from reaching into the next.
    flat, covered = padded.ravel(), 1
    while covered <= 2 * reach:
        shift = min(covered, 2 * reach + 1 - covered)
        np.maximum(flat[:-shift], flat[shift:], out=flat[:-shift])
        covered += shift
    return np.ascontiguousarray(padded[..., : table.shape[-1]])
