"""The coarse search: from the pairs' maps to one position and velocity.

A box of hypotheses scores the sum over pairs of the highest map value that it could reach. The
best boxes are halved until they match the resolution, so cost and memory stay bounded however
large the area or the speeds.
"""

import itertools
import math
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wsmimo.fusion.detection.grid import STEPS_PER_CELL, delays_of, grid_of
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.fitting.atoms import measurements
from wsmimo.radar.fitting.maps import Bank, MatchedFilter
from wsmimo.radar.kernels.search import (
    distinct_points,
    score_boxes,
    score_positions,
    score_velocities,
)
from wsmimo.radar.model.system import System

_VELOCITY_POINTS = 2**21  # A limit on memory.
# The boxes kept at each halving. Tuned on benchmarks/accuracy.py: fewer can
# lose a weak target, and more cost time.
_POSITION_BEAM = 256
_POSITIONS = 6
_VELOCITY_BEAM = 24
_IN_3D = 4  # Times as many of each. Tuned on benchmarks/coverage_map.py.
_RESOLVED = 0.75  # In samples or Doppler bins: boxes closer than this see the same peak.


def best_positions(system: System, matched: MatchedFilter, profiles: Real) -> Real:
    """A few distinct points whose delays collect the most from `profiles` (P, rows), best first."""
    grid = grid_of(system)
    points, delays, step = grid.points, grid.delays, grid.step_m
    per_sample, wider = matched.bank.per_sample, _wider(system)
    for level in range(grid.halvings, -1, -1):
        # A box's corner is 0.6 steps from its middle in a typical direction, and R has two legs.
        reach = int(per_sample * 1.2 * step / system.cell_m) if level else 0
        table = np.ascontiguousarray(_running_maximum(profiles, reach), np.float32)
        scores = score_positions(table, delays, per_sample, matched.row_shifts)
        best = _top(scores, _POSITION_BEAM * wider)
        if level:
            step /= 2
            points = _halved(points[best], step)
            delays = delays_of(system, points)
    return points[distinct_points(delays, best, _RESOLVED, _POSITIONS * wider)]


def best_state(
    system: System, matched: MatchedFilter, power: Real, positions: Real, votes: Real
) -> tuple[Real, Real, Real]:
    """The best position near one of `positions`, its velocity, and its voted value in each map.

    It maximises the sum over pairs p of votes[p] power[p, delay_p(position), doppler_p(position,
    velocity)]. Where Doppler resolves position more finely than delay, the position is halved too.
    """
    boxes = _Boxes(system, matched, power, positions, votes)
    boxes.try_all_velocities()
    while boxes.reach_bins >= _RESOLVED:
        boxes.halve()
    return boxes.best()


class _Boxes:
    """Boxes of position and velocity. Box i lies at `positions[places[i]]` and `velocities[i]`."""

    def __init__(
        self, system: System, matched: MatchedFilter, power: Real, positions: Real, votes: Real
    ) -> None:
        self._system, self._matched, self._power = system, matched, power
        self._votes, self._beam = votes.astype(float), _VELOCITY_BEAM * _wider(system)
        self._size = system.dimensions
        self._move_to(positions)
        self._velocities: Real = np.zeros(positions.shape)
        self._bins_per_mps = max(math.sqrt(np.vecdot(self._slopes, self._slopes).max()), 1e-9)
        self._bins_per_m = _bins_per_m(system, matched.bank, positions)
        self._step_m = 2 * system.cell_m / STEPS_PER_CELL
        self._step_mps = _first_speed_step(system, self._bins_per_mps, matched.bank.size)

    @property
    def reach_bins(self) -> float:
        """How many Doppler bins a box reaches beyond its middle."""
        return (self._bins_per_mps * self._step_mps + self._bins_per_m * self._step_m) / 2

    def try_all_velocities(self) -> None:
        """Score every velocity of the first grid at every position, and keep the best boxes."""
        radius = math.ceil(self._system.max_speed_mps / self._step_mps - 0.25)
        grid = _unit_ball(radius, self._size) * self._step_mps
        scores = score_velocities(*self._maps, grid.T.astype(np.float32, order="C"), *self._axis)
        self._places, own = np.divmod(_top(scores.ravel(), self._beam), len(grid))
        self._velocities = grid[own]

    def halve(self) -> None:
        """Split each box in velocity or in position, whichever blurs its Doppler more."""
        size = self._size
        if self._bins_per_mps * self._step_mps >= self._bins_per_m * self._step_m:
            self._step_mps /= 2
            places = self._places.repeat(2**size)
            velocities = _halved(self._velocities, self._step_mps)
        else:
            self._step_m /= 2
            self._move_to(_halved(self._positions[self._places], self._step_m))
            places, velocities = self._places, self._velocities.repeat(2**size, axis=0)
        best = _top(score_boxes(*self._maps, places, velocities, *self._axis), self._beam)
        self._places, self._velocities = places[best], velocities[best]

    def best(self) -> tuple[Real, Real, Real]:
        bank, place = self._matched.bank, self._places[0]
        columns = bank.column_of(self._slopes[:, place] @ self._velocities[0] / bank.size)
        values = self._power[np.arange(len(columns)), self._rows[:, place], columns]
        return self._positions[place], self._velocities[0], values * self._votes

    def _move_to(self, positions: Real) -> None:
        """One box at each, with its row (P, n) in each map and its bins for 1 m/s (P, n, D)."""
        self._positions, self._places = positions, np.arange(len(positions))
        still = np.concatenate([positions, np.zeros(positions.shape)], axis=1)
        places, slopes = measurements(self._system, still)
        self._rows = np.ascontiguousarray(self._matched.row_of(places[:, 0].T).T)
        self._slopes: Real = slopes[:, 1, :, positions.shape[1] :] * self._matched.bank.size

    @property
    def _maps(self) -> tuple[Real, Real, Index, Real]:
        return self._power, self._votes, self._rows, self._slopes

    @property
    def _axis(self) -> tuple[int, int, bool]:
        """The boxes' reach, the maps' first bin, and whether they hold a whole cycle."""
        bank = self._matched.bank
        bins = len(bank.bins)
        return min(int(self.reach_bins), bins), int(bank.bins[0]), bins == bank.size


def _wider(system: System) -> int:
    return _IN_3D if system.dimensions == 3 else 1


def _bins_per_m(system: System, bank: Bank, positions: Real) -> float:
    """How many bins the median pair's Doppler moves for 1 m, at the top speed.

    A step across a leg of length r turns its direction by 1 / r, and the range rate by speed / r.
    """
    geometry = system.geometry
    inverse = 1 / geometry.legs(positions)[1]
    turning = inverse.take(geometry.tx_site, axis=1) + inverse.take(geometry.rx_site, axis=1)
    turning *= np.abs(system.cycles_per_mps)
    turning.sort()
    return system.max_speed_mps * bank.size * float(turning[:, len(system.pairs) // 2].max())


def _first_speed_step(system: System, bins_per_mps: float, size: int) -> float:
    """As coarse as still tells velocities apart: a box may cover a fifth of the Doppler axis."""
    step, span = 1 / bins_per_mps, 2 * system.max_speed_mps
    while span / step > 16 and 2 * step * bins_per_mps <= size / 5:
        step *= 2
    while (span / step) ** system.dimensions > _VELOCITY_POINTS:
        step *= 2
    return step


@lru_cache(maxsize=8)
def _unit_ball(radius: int, dimensions: int) -> Real:
    axes = np.meshgrid(*[np.arange(-radius, radius + 1.0)] * dimensions, indexing="ij")
    points = np.stack(axes, axis=-1).reshape(-1, dimensions)
    ball: Real = points[np.linalg.norm(points, axis=1) <= radius + np.sqrt(dimensions) / 2]
    return ball


def _halved(points: Real, step: float) -> Real:
    """The middles of each box's children, which are `step` apart."""
    middles: Real = points[:, None, :] + step * _corners(points.shape[1])
    return middles.reshape(-1, points.shape[1])


@lru_cache(maxsize=2)
def _corners(dimensions: int) -> Real:
    return np.array(list(itertools.product((-0.5, 0.5), repeat=dimensions)))


def _top(scores: Real, count: int) -> Index:
    """The places of the highest scores, highest first."""
    if len(scores) <= 4 * count:
        return (-scores).argsort()[:count]
    best = (-scores).argpartition(count)[:count]
    return best[(-scores[best]).argsort()]


def _running_maximum(table: Real, reach: int) -> Real:
    """The highest value within `reach` places along the last axis."""
    if not reach:
        return table
    padded = np.pad(table, ((0, 0), (reach, reach)))
    highest: Real = sliding_window_view(padded, 2 * reach + 1, axis=1).max(axis=2)
    return highest
