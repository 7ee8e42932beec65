"""The second step of the paper's Algorithm 1: velocity at a position that is already fixed."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.detector import JointDetector
from wsmimo.fusion.detection.search import best_motion
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.refinement.optimiser import loosely_at
from wsmimo.radar.arrays import Real

_PINNED = 1e12  # The precision, in 1 / m^2, that holds a position still.


def add_velocities(
    detector: JointDetector, estimates: list[Estimate], cells: list[Real | None]
) -> list[Estimate]:
    """Unlike the paper, this keeps beta free for each pair."""
    system, fit = detector.system, detector.empty
    size = system.dimensions
    for estimate, own_cells in zip(estimates, cells, strict=True):
        position = estimate.position_m
        _, velocity, _ = best_motion(system, detector.filter, detector.power(fit), position[None])
        start = loosely_at(system, position, velocity)
        start.precision[range(size), range(size)] = _PINNED
        fit = detector.refine((*fit.targets, replace(start, cells=own_cells)), fit.clocks)

    results = []
    for number, (estimate, target) in enumerate(zip(estimates, fit.targets, strict=True)):
        own = slice(2 * size * number, 2 * size * (number + 1))
        by_position, by_velocity = np.hsplit(fit.information[own, own][size:], 2)
        # An error in the position carries over into the velocity that was fitted at it.
        carried = np.vstack([np.eye(size), -np.linalg.solve(by_velocity, by_position)])
        covariance = carried @ estimate.covariance @ carried.T
        covariance[size:, size:] += np.linalg.inv(by_velocity)
        results.append(Estimate(estimate.position_m, target.motion[size:], covariance))
    return results
