"""The coarse search: from the pairs' maps to one position and velocity.

A box of hypotheses scores the sum over pairs of the highest map value that it could reach. The
best boxes are halved until they match the resolution, so cost and memory stay bounded however
large the area or the speeds.
"""

import itertools
from functools import lru_cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from wsmimo.fusion.detection.grid import STEPS_PER_CELL, grid_of
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.kernels.maps import score_boxes, score_positions
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.maps import Bank, MatchedFilter

_VELOCITY_POINTS = 2**21  # A limit on memory.
# The boxes kept at each halving. Tuned by hand, and checked on benchmarks/accuracy.py: fewer can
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
        points, delays = points[best], delays[best]
        if level:
            step /= 2
            points = _halved(points, step)
            delays = system.delay_at(points).astype(np.float32, order="C")
    chosen: list[int] = []
    free = np.ones(len(points), bool)
    while free.any() and len(chosen) < _POSITIONS * wider:
        chosen.append(int(free.argmax()))
        free &= np.abs(delays - delays[chosen[-1]]).max(axis=1) > _RESOLVED
    return points[chosen]


def best_state(
    system: System, matched: MatchedFilter, power: Real, positions: Real
) -> tuple[Real, Real, Real]:
    """The best position near one of `positions`, its velocity, and its map value in each pair.

    It maximises the sum over pairs p of power[p, delay_p(position), doppler_p(position, velocity)].
    Where Doppler resolves position more finely than delay does, the position is halved too.
    """
    boxes = _Boxes(system, matched, power, positions)
    boxes.try_all_velocities()
    while boxes.reach_bins >= _RESOLVED:
        boxes.halve()
    return boxes.best()


class _Boxes:
    """Boxes of position and velocity. Box i lies at `positions[i]` and `velocities[i]`."""

    def __init__(
        self, system: System, matched: MatchedFilter, power: Real, positions: Real
    ) -> None:
        self._system, self._matched, self._power = (
            system,
            matched,
            np.ascontiguousarray(power, np.float32),
        )
        self._bins_per_mps, self._bins_per_m = _doppler_slopes(system, matched.bank, positions)
        self._step_m = 2 * system.cell_m / STEPS_PER_CELL
        self._step_mps = _first_speed_step(system, self._bins_per_mps, matched.bank.size)
        self._velocities = _speed_grid(system.max_speed_mps, self._step_mps, system.dimensions)
        self._move_to(positions)

    @property
    def reach_bins(self) -> float:
        """How many Doppler bins a box reaches beyond its middle."""
        return (self._bins_per_mps * self._step_mps + self._bins_per_m * self._step_m) / 2

    def try_all_velocities(self) -> None:
        """Score every velocity of the first grid at every position, and keep the best boxes."""
        self._keep_the_best(self._velocities[None].repeat(len(self._positions), axis=0))

    def halve(self) -> None:
        """Split each box in velocity or in position, whichever blurs its Doppler more."""
        if self._bins_per_mps * self._step_mps >= self._bins_per_m * self._step_m:
            self._step_mps /= 2
            children = _halved(self._velocities, self._step_mps)
            self._keep_the_best(children.reshape(len(self._positions), -1, children.shape[1]))
        else:
            self._step_m /= 2
            self._move_to(_halved(self._positions, self._step_m))
            self._keep_the_best(
                self._velocities.repeat(2**self._system.dimensions, axis=0)[:, None]
            )

    def best(self) -> tuple[Real, Real, Real]:
        bank = self._matched.bank
        columns = bank.column_of(self._slopes[0] @ self._velocities[0] / bank.size)
        values = self._power[np.arange(len(columns)), self._rows[0], columns]
        return self._positions[0], self._velocities[0], values

    def _move_to(self, positions: Real) -> None:
        system, self._positions = self._system, positions
        self._rows = np.ascontiguousarray(
            self._matched.row_of(system.delay_at(positions))
        )  # (n, P)
        bins_per_mps = system.cycles_per_mps[:, None] * self._matched.bank.size
        self._slopes = np.ascontiguousarray(
            system.geometry.range_gradient(positions) * bins_per_mps
        )

    def _keep_the_best(self, velocities: Real) -> None:
        """Of the boxes that each position makes with its own velocities, (n, m, D)."""
        bins = self._matched.bank.bins
        scores = score_boxes(
            self._power,
            self._rows,
            self._slopes,
            np.ascontiguousarray(velocities.mT, np.float32),
            min(int(self.reach_bins), len(bins)),
            int(bins[0]),
            len(bins) == self._matched.bank.size,
        )
        best = _top(scores.ravel(), _VELOCITY_BEAM * _wider(self._system))
        places, own = np.divmod(best, velocities.shape[1])
        self._positions, self._velocities = self._positions[places], velocities[places, own]
        self._rows, self._slopes = self._rows[places], self._slopes[places]


def _wider(system: System) -> int:
    return _IN_3D if system.dimensions == 3 else 1


def _doppler_slopes(system: System, bank: Bank, positions: Real) -> tuple[float, float]:
    """How many bins a Doppler moves for 1 m/s in the worst pair, and for 1 m in the median one.

    A step across a leg of length r turns its direction by 1 / r, and the range rate by speed / r.
    """
    geometry = system.geometry
    bins_per_mps = np.abs(system.cycles_per_mps) * bank.size
    by_speed = np.linalg.norm(geometry.range_gradient(positions), axis=-1) * bins_per_mps
    inverse = 1 / geometry.legs(positions)[1]
    by_place = (inverse[:, geometry.tx_site] + inverse[:, geometry.rx_site]) * bins_per_mps
    median = float(np.sort(by_place)[:, len(bins_per_mps) // 2].max())
    return max(float(by_speed.max()), 1e-9), system.max_speed_mps * median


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


def _speed_grid(max_speed: float, step: float, dimensions: int) -> Real:
    return _unit_ball(int(np.ceil(max_speed / step - 0.25)), dimensions) * step


def _halved(points: Real, step: float) -> Real:
    """The middles of each box's children, which are `step` apart."""
    middles: Real = points[:, None, :] + step * _corners(points.shape[1])
    return middles.reshape(-1, points.shape[1])


@lru_cache(maxsize=2)
def _corners(dimensions: int) -> Real:
    return np.array(list(itertools.product((-0.5, 0.5), repeat=dimensions)))


def _top(scores: Real, count: int) -> Index:
    best = np.arange(len(scores))
    if len(scores) > count:
        best = np.argpartition(-scores, count)[:count]
    return best[np.argsort(-scores[best], kind="stable")]


def _running_maximum(table: Real, reach: int) -> Real:
    """The highest value within `reach` places along the last axis."""
    if not reach:
        return table
    padded = np.pad(table, ((0, 0), (reach, reach)))
    highest: Real = sliding_window_view(padded, 2 * reach + 1, axis=1).max(axis=2)
    return highest
