"""Completed matrices as observations."""

import numpy as np

from wsmimo.fusion.completion.solution import Solution
from wsmimo.radar.arrays import Complex
from wsmimo.radar.fitting.observations import Factored, Observed
from wsmimo.radar.matrices.lowrank import LowRank, degrees_of_freedom
from wsmimo.radar.matrices.mask import FullMask, Mask


def as_observations(solution: Solution, observed: Observed, weighed_by: Mask | None) -> Factored:
    """Their noise has as many dimensions as a matrix of that rank.

    Each row and column counts by how well the entries that were sent fix it, if those are given:
    `weighed_by` need hold only the ones near the echoes.
    """
    shape, left, right = observed.mask.shape, solution.matrices.left, solution.matrices.right
    mask = _weights(observed.mask, weighed_by, right) if weighed_by else FullMask(shape)
    clutter = observed.clutter.on(mask)
    if clutter.column_shapes:
        weighted_basis = (mask.rows * clutter.basis).mT
        left = left - clutter.basis @ np.linalg.solve(
            weighted_basis @ clutter.basis, weighted_basis @ left
        )
    dof = np.array(degrees_of_freedom(shape, solution.ranks), float)
    return Factored(LowRank(left, right), mask, clutter, dof, channel=observed.channel)


def _weights(mask: Mask, near: Mask, right: Complex) -> FullMask:
    """A row's information is the echo's energy in its known entries; a column's, their number."""
    rows = near.along_rows(np.vecdot(right, right).real[..., None]) + 1e-100
    columns = mask.column_counts[..., None] + 1e-100
    return FullMask(mask.shape, *(own / own.mean(axis=1, keepdims=True) for own in (rows, columns)))
