"""The coarse search: from the pairs' maps to one position and velocity.

A box of hypotheses scores the sum over pairs of the highest map value that it could reach. The
best boxes are halved until they match the resolution, so cost and memory stay bounded however
large the area or the speeds.
"""

import itertools
from functools import lru_cache

import numpy as np

from wsmimo.fusion.detection.grid import STEPS_PER_CELL, grid_of
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.maps import Bank, MatchedFilter

_VELOCITY_POINTS = 2**21  # A limit on memory.
_CHUNK_LOOKUPS = 2**15  # Tuned for speed: so many stay in the cache.
# The boxes kept at each halving. Tuned by hand, and checked on benchmarks/accuracy.py: fewer can
# lose a weak target, and more cost time.
_POSITION_BEAM = 256
_POSITIONS = 6
_VELOCITY_BEAM = 24
_RESOLVED = 0.75  # In samples or Doppler bins: boxes closer than this see the same peak.


def best_positions(system: System, matched: MatchedFilter, profiles: Real) -> Real:
    """A few distinct points whose delays collect the most from `profiles` (P, rows), best first."""
    grid = grid_of(system)
    points, delays, step = grid.points, grid.delays, grid.step_m
    starts = np.arange(len(profiles)) * profiles.shape[1]
    for level in range(grid.halvings, -1, -1):
        # A box's corner is 0.6 steps from its middle in a typical direction, and R has two legs.
        reach = int(matched.bank.per_sample * 1.2 * step / system.cell_m) if level else 0
        table = _running_maximum(profiles, reach, wrap=False)
        best = _top(table.ravel()[matched.row_of(delays) + starts].sum(axis=1), _POSITION_BEAM)
        points, delays = points[best], delays[best]
        if level:
            step /= 2
            points = _halved(points, step)
            delays = system.delay_at(points)
    chosen: list[int] = []
    free = np.ones(len(points), bool)
    while free.any() and len(chosen) < _POSITIONS:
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
        boxes.keep_the_best()
    return boxes.best()


class _Boxes:
    """Boxes of position and velocity. Box i lies at `positions[places[i]]` and `velocities[i]`."""

    def __init__(
        self, system: System, matched: MatchedFilter, power: Real, positions: Real
    ) -> None:
        self._system, self._matched, self._power = system, matched, power
        self._bins_per_mps, self._bins_per_m = _doppler_slopes(system, matched.bank, positions)
        self._step_m = 2 * system.cell_m / STEPS_PER_CELL
        self._step_mps = _first_speed_step(system, self._bins_per_mps, matched.bank.size)
        self._velocities = _speed_grid(system.max_speed_mps, self._step_mps, system.dimensions)
        self._places = np.zeros(0, int)
        self._move_to(positions)

    @property
    def reach_bins(self) -> float:
        """How many Doppler bins a box reaches beyond its middle."""
        return (self._bins_per_mps * self._step_mps + self._bins_per_m * self._step_m) / 2

    def try_all_velocities(self) -> None:
        """Score every velocity of the first grid at every position, and keep the best boxes."""
        table, bank, velocities = self._upper_bounds(), self._matched.bank, self._velocities
        chunks = np.array_split(
            velocities, 1 + len(velocities) * self._starts.size // _CHUNK_LOOKUPS
        )
        scores = [
            table[self._starts[:, None] + bank.column_of(chunk @ self._gradients)].sum(axis=2)
            for chunk in chunks
        ]
        best = _top(np.hstack(scores).ravel(), _VELOCITY_BEAM)
        self._places, self._velocities = best // len(velocities), velocities[best % len(velocities)]

    def halve(self) -> None:
        """Split each box in velocity or in position, whichever blurs its Doppler more."""
        children = 2**self._system.dimensions
        if self._bins_per_mps * self._step_mps >= self._bins_per_m * self._step_m:
            self._step_mps /= 2
            self._velocities = _halved(self._velocities, self._step_mps)
            self._places = np.repeat(self._places, children)
        else:
            self._step_m /= 2
            self._move_to(_halved(self._positions[self._places], self._step_m))
            self._velocities = np.repeat(self._velocities, children, axis=0)
            self._places = np.arange(len(self._positions))

    def keep_the_best(self) -> None:
        best = _top(self._upper_bounds()[self._cells()].sum(axis=1), _VELOCITY_BEAM)
        self._places, self._velocities = self._places[best], self._velocities[best]

    def best(self) -> tuple[Real, Real, Real]:
        values = self._spectra.ravel()[self._cells()[0]]
        return self._positions[self._places[0]], self._velocities[0], values

    def _move_to(self, positions: Real) -> None:
        """Copy out the Doppler spectra that these positions need, and note where each starts."""
        system, bank = self._system, self._matched.bank
        rows = self._matched.row_of(system.delay_at(positions))
        rows += np.arange(len(self._power)) * bank.rows
        needed = np.zeros(len(self._power) * bank.rows, bool)
        needed[rows] = True
        self._positions = positions
        self._spectra = self._power.reshape(len(needed), -1)[needed]
        self._starts = (needed.cumsum() - 1)[rows] * len(bank.bins)  # (n, P)
        # Doppler is velocity @ gradient: (n, D, P).
        self._gradients = system.geometry.range_gradient(positions).mT * system.cycles_per_mps

    def _cells(self) -> Index:
        """Where the middle of each box lies in the flattened spectra, (boxes, P)."""
        dopplers = (self._velocities[:, None] @ self._gradients[self._places])[:, 0]
        cells: Index = self._starts[self._places] + self._matched.bank.column_of(dopplers)
        return cells

    def _upper_bounds(self) -> Real:
        """The flattened spectra, each bin raised to the highest that a box there could reach."""
        bank = self._matched.bank
        return _running_maximum(
            self._spectra, int(self.reach_bins), len(bank.bins) == bank.size
        ).ravel()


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
    corners = np.array(list(itertools.product((-step / 2, step / 2), repeat=points.shape[1])))
    middles: Real = (points[:, None, :] + corners).reshape(-1, points.shape[1])
    return middles


def _top(scores: Real, count: int) -> Index:
    best = np.arange(len(scores))
    if len(scores) > count:
        best = np.argpartition(-scores, count)[:count]
    return best[np.argsort(-scores[best], kind="stable")]


def _running_maximum(table: Real, reach: int, wrap: bool) -> Real:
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
