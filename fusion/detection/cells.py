"""`cell` echoes: delay fixes a target only to the polygon in which every pair's cell is right."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.maps import Filter
from wsmimo.fusion.refinement.optimiser import Hypothesis
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System

_POINTS = 2500
_ZOOMS = 3
_NEGLIGIBLE = 1e-4


def in_polygon(system: System, filter_: Filter, scores: Real, start: Hypothesis) -> Hypothesis:
    """Fix the cells, and make the polygon's centre and spread the prior on position.

    `scores` (P, rows) are log-likelihoods, so at low SNR neighbouring polygons get their share.
    """
    size = system.dimensions
    side = round(_POINTS ** (1 / size))
    low, high = start.motion[:size] - system.cell_m / 2, start.motion[:size] + system.cell_m / 2
    shares = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * size), axis=-1).reshape(-1, size)
    for _ in range(_ZOOMS):
        points, step = low + shares * (high - low), (high - low) / (side - 1)
        rows = filter_.row_of(system.delay(system.geometry.bistatic_range_m(points)))
        total = scores[np.arange(len(scores)), rows].sum(axis=1, dtype=float)
        weights = np.exp(total - total.max())
        likely = points[weights > _NEGLIGIBLE]
        low, high = likely.min(axis=0) - 3 * step, likely.max(axis=0) + 3 * step
    anchor, precision = start.anchor.copy(), start.precision.copy()
    anchor[:size] = np.average(points, axis=0, weights=weights)
    spread = np.cov(points.T, aweights=weights, bias=True) + np.diag(step**2) / 12
    precision[:size, :size] = np.linalg.inv(spread)
    cells = (filter_.first + rows[total.argmax()]).astype(float)
    return replace(start, anchor=anchor, precision=precision, cells=cells)
