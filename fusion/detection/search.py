"""The coarse search: from the pairs' maps to likely positions and velocities.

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
# Tuned on benchmarks/scorecard.py: fewer of each can lose a weak target, and more cost time.
_POSITIONS = 6  # At which velocities are tried, in 2-D. In 3-D they are four times as many.
_BEAM = 40  # Boxes of position that are kept at each halving, for each of those.
_VELOCITY_BEAM = 4  # And boxes of velocity.
_RESOLVED = 0.75  # In samples or Doppler bins: boxes closer than this see the same peak.


def best_positions(system: System, matched: MatchedFilter, profiles: Real, breadth: int) -> Real:
    """A few distinct points whose delays collect the most from `profiles` (P, rows), best first."""
    grid = grid_of(system)
    points, delays, step = grid.points, grid.delays, grid.step_m
    per_sample, count = matched.bank.per_sample, _POSITIONS * breadth * 4 ** (system.dimensions - 2)
    for level in range(grid.halvings, -1, -1):
        # A box's corner is 0.6 steps from its middle in a typical direction, and R has two legs.
        reach = int(per_sample * 1.2 * step / system.cell_m) if level else 0
        table = np.ascontiguousarray(_running_maximum(profiles, reach), np.float32)
        scores = score_positions(table, delays, per_sample, matched.row_shifts)
        best = _top(scores, _BEAM * count)
        if level:
            step /= 2
            points = _halved(points[best], step)
            delays = delays_of(system, points)
    return points[distinct_points(delays, best, _RESOLVED, count)]


def best_states(system: System, matched: MatchedFilter, votes: Real, positions: Real) -> Real:
    """Distinct states (n, 2D) near the `positions`, with the highest sums over pairs p of

        votes[p, delay_p(position), doppler_p(position, velocity)]

    The best is first. Where Doppler resolves position more finely than delay, that is halved too.
    """
    boxes = _Boxes(system, matched, votes, positions)
    while boxes.reach_bins >= _RESOLVED:
        boxes.halve()
    return boxes.distinct()


class _Boxes:
    """Boxes of position and velocity. Box i lies at `positions[places[i]]` and `velocities[i]`.

    They start as the best of every velocity on a coarse grid, at every position.
    """

    def __init__(
        self, system: System, matched: MatchedFilter, votes: Real, positions: Real
    ) -> None:
        self._system, self._matched, self._votes = system, matched, votes
        self._size, self._starts = system.dimensions, len(positions)
        self._move_to(positions)
        self._bins_per_mps = max(math.sqrt(np.vecdot(self._slopes, self._slopes).max()), 1e-9)
        self._bins_per_m = _bins_per_m(system, matched.bank, positions)
        self._step_m = 2 * system.cell_m / STEPS_PER_CELL
        self._step_mps = _first_speed_step(system, self._bins_per_mps, matched.bank.size)
        radius = math.ceil(system.max_speed_mps / self._step_mps - 0.25)
        grid = _unit_ball(radius, self._size) * self._step_mps
        scores = score_velocities(*self._maps, grid.T.astype(np.float32, order="C"), *self._axis)
        self._counts = np.full(self._starts, len(grid))  # Of the boxes that stem from each start.
        self._places, own = np.divmod(self._keep(scores.ravel()), len(grid))
        self._velocities: Real = grid[own]

    @property
    def reach_bins(self) -> float:
        """How many Doppler bins a box reaches beyond its middle."""
        return (self._bins_per_mps * self._step_mps + self._bins_per_m * self._step_m) / 2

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
        self._counts *= 2**size
        kept = self._keep(score_boxes(*self._maps, places, velocities, *self._axis))
        self._places, self._velocities = places[kept], velocities[kept]

    def distinct(self) -> Real:
        """The best boxes that differ by over a cell in some pair. Doppler counts with its wraps."""
        bank, places = self._matched.bank, self._places
        dopplers = np.vecdot(self._slopes[:, places], self._velocities) / bank.size
        cells = np.vstack([self._rows[:, places] / bank.per_sample, dopplers * self._system.pulses])
        ranked = np.argsort(-self._scores, kind="stable")
        chosen = distinct_points(cells.astype(np.float32, order="C"), ranked, 1.0, self._starts)
        return np.hstack([self._positions[places[chosen]], self._velocities[chosen]])

    def _keep(self, scores: Real) -> Index:
        """The best of all, and each start's best, so that one strong target does not take all."""
        ends = self._counts.cumsum()
        own = [
            end - count + scores[end - count : end].argmax()
            for end, count in zip(ends.tolist(), self._counts.tolist(), strict=True)
        ]
        kept = np.union1d(_top(scores, _VELOCITY_BEAM * self._starts), own)
        self._scores, self._counts = scores[kept], np.bincount(ends.searchsorted(kept, "right"))
        return kept

    def _move_to(self, positions: Real) -> None:
        """One box at each, with its row (P, n) in each map and its bins for 1 m/s (P, n, D)."""
        self._positions, self._places = positions, np.arange(len(positions))
        still = np.concatenate([positions, np.zeros(positions.shape)], axis=1)
        places, slopes = measurements(self._system, still)
        self._rows = np.ascontiguousarray(self._matched.row_of(places[:, 0].T).T)
        self._slopes: Real = slopes[:, 1, :, positions.shape[1] :] * self._matched.bank.size

    @property
    def _maps(self) -> tuple[Real, Index, Real]:
        return self._votes, self._rows, self._slopes

    @property
    def _axis(self) -> tuple[int, int, bool]:
        """The boxes' reach, the maps' first bin, and whether they hold a whole cycle."""
        bank = self._matched.bank
        bins = len(bank.bins)
        return min(int(self.reach_bins), bins), int(bank.bins[0]), bins == bank.size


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
