"""The grid of positions from which every search starts."""

from dataclasses import dataclass

import numpy as np

from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System, table_of

# Derived: R changes by up to twice the distance moved, and the maps step by half a cell.
STEPS_PER_CELL = 4

_GRID_LOOKUPS = 2**22  # Points times pairs: a limit on memory.


@dataclass(frozen=True, eq=False)
class Grid:
    points: Real  # (n, D)
    delays: Real  # (P, n), in single precision
    step_m: float
    halvings: int  # From this step down to the resolution.


@table_of
def grid_of(system: System) -> Grid:
    extent = system.high_m - system.low_m
    step, halvings = system.cell_m / STEPS_PER_CELL, 0
    while np.prod(np.ceil(extent / step)) * len(system.pairs) > _GRID_LOOKUPS:
        step, halvings = 2 * step, halvings + 1
    counts = np.ceil(extent / step).astype(int)
    shares = np.meshgrid(*((np.arange(count) + 0.5) / count for count in counts), indexing="ij")
    points = system.low_m + extent * np.stack(shares, axis=-1).reshape(-1, len(counts))
    return Grid(points, delays_of(system, points), step, halvings)


def delays_of(system: System, points: Real) -> Real:
    """(n, D) to (P, n), as the search's kernels take them."""
    return system.delay_at(points).T.astype(np.float32, order="C")
