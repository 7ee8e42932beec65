"""The CFAR floors of the integration window, which show interference too weak for one CPI's.

Besides the floors of rows and columns, they hold a clutter map. What clutter removal leaves of a
swaying scatterer lies at its delay on both sides of the notch, and falls as 1 / f^2 from there. A
target lies on one side only. So the weaker side measures the residue. P counts the pairs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter1d

from wsmimo.fusion.detection.cfar import Floors
from wsmimo.fusion.tracking.evidence import find_passband, get_axes, measure_cell
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.model.system import System

_SHOULDER_CELLS = 0.25  # How far beyond the notch the spectrum of a linear drift begins to fall.
# Multiplies the measured residue, since the weaker of two noisy sides is biased low. Less lets
# residue start tracks, which benchmarks/integration.py checks, and more hides slow targets.
_RESIDUE_MARGIN = 2.0


@dataclass(frozen=True, eq=False)
class WindowFloors:
    """The mean power that each cell would hold without a target. It is 1 in noise."""

    levels: Real  # (P, bins, rows)

    def look_up(self, system: System, rows: Index, bins: Index) -> Real:
        """Return the floors at whole cell coordinates that broadcast to (P, ...)."""
        bank = get_axes(system, self.levels)
        pairs = np.arange(len(self.levels)).reshape(-1, *[1] * (rows.ndim - 1))
        rows = np.minimum(np.maximum(rows, 0), bank.rows - 1)
        floors: Real = self.levels[pairs, bank.column_index(bins / bank.size), rows]
        return floors


def estimate_floors(system: System, excess: Real, cpis: int, clutter_basis: Real) -> WindowFloors:
    """Return the floors under `excess` (P, bins, rows), which is a mean over so many `cpis`."""
    rows, bins = (max(round(size), 1) for size in measure_cell(system))
    lines = Floors(1 + excess.mT, (rows, bins), cpis)
    levels = np.maximum(lines.by_doppler[:, :, None], lines.by_delay[:, None])
    if clutter_basis.shape[1]:
        levels = levels + _estimate_residue(system, excess, clutter_basis)
    return WindowFloors(levels.astype(np.float32))


def _estimate_residue(system: System, excess: Real, clutter_basis: Real) -> Real:
    """Return the power (P, bins, rows) that clutter removal has left, by least squares."""
    bank = get_axes(system, excess)
    passband = find_passband(bank, clutter_basis)
    cells = ((bank.bins / bank.size + 0.5) % 1 - 0.5) * system.pulses
    shoulder = np.abs(cells[passband]).min(initial=system.pulses) + _SHOULDER_CELLS
    spectrum = passband * (shoulder / np.maximum(np.abs(cells), shoulder)) ** 2
    sides = spectrum * np.array([cells < 0, cells > 0])
    fitted = (sides / (np.vecdot(sides, sides)[:, None] + 1e-30)) @ excess
    heights = maximum_filter1d(np.maximum(fitted.min(axis=1), 0), 3)
    residue: Real = _RESIDUE_MARGIN * spectrum[:, None] * heights[:, None]
    return residue
