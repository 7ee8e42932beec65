"""The paper's Algorithm 1: position without Doppler, then velocity at that position."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.detector import Detector, IncoherentDetector
from wsmimo.fusion.detection.search import best_states
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.health.agreement import reconcile
from wsmimo.fusion.localizers.interface import Localizer, fitted_estimates
from wsmimo.fusion.refinement.fit import Fit, loose_hypothesis

_PINNED = 1e12  # The prior precision, in 1 / m^2, that holds a position still.


def estimate(detector: Detector, fit: Fit) -> list[Estimate]:
    return with_velocities(detector, fit, fitted_estimates(detector, fit))


def with_velocities(detector: Detector, fit: Fit, estimates: list[Estimate]) -> list[Estimate]:
    """Minimise the coherent cost over velocity alone. Unlike the paper, beta is free in each pair.

    An error in the position carries over into the velocity that was fitted at it. With the
    information's blocks J_vv and J_vp, and the position's covariance C:

        G = [I; -J_vv^-1 J_vp]        covariance = G C G^T, plus J_vv^-1 on the velocity
    """
    system, size = detector.system, detector.system.dimensions
    coherent = Detector(
        system, detector.observations, detector.empty.clocks, detector.false_alarm_rate
    )
    moving = coherent.empty
    for one, target in zip(estimates, fit.targets, strict=True):
        maps = coherent.floors(moving).power
        velocity = best_states(system, coherent.matched, maps, one.position_m[None])[0, size:]
        start = loose_hypothesis(system, one.position_m, velocity)
        start.prior_precision[range(size), range(size)] = _PINNED
        targets = *moving.targets, replace(start, cells=target.cells)
        moving = coherent.refine(targets, moving.clocks)
    moving = reconcile(coherent, moving).fit
    at_fixed_position = [own[size:, size:] for own in moving.covariances()]

    results = []
    for number, (one, target) in enumerate(zip(estimates, moving.targets, strict=True)):
        own = slice(2 * size * number, 2 * size * (number + 1))
        by_position, by_velocity = np.hsplit(moving.information[own, own][size:], 2)
        carried = np.vstack([np.eye(size), -np.linalg.solve(by_velocity, by_position)])
        covariance = carried @ one.covariance @ carried.T
        covariance[size:, size:] += at_fixed_position[number]
        results.append(Estimate(one.position_m, target.velocity, covariance))
    return results


LOCALIZER = Localizer(IncoherentDetector, estimate)
