"""Whether the receivers agree on the targets, and the estimates that follow if they do not."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.health.heights import height_explains
from wsmimo.fusion.health.regression import Measured, consensus
from wsmimo.fusion.refinement.fit import Fit, echoes_of
from wsmimo.fusion.refinement.optimiser import fit_unconstrained
from wsmimo.radar.arrays import Real


@dataclass(frozen=True, eq=False)
class Agreement:
    fit: Fit
    at_odds: frozenset[int] = frozenset()  # The receivers that lost their vote.
    disagree: bool = False  # Whether the others still differ by far more than noise.
    wrong_height: bool = False  # Whether another known height would make them agree.


def reconcile(detector: Detector, fit: Fit, named: Collection[int] = ()) -> Agreement:
    """The fit without the receivers that are at odds, and with covariances that cover model error.

    A receiver's fault shows in every target, so it is at odds only if it is so for most of them.
    Those that are already `named` stay so.
    """
    if not fit.targets:
        return Agreement(fit)
    floors: Real = np.ones((len(fit.targets), len(detector.used)))
    at_odds, may_blame = set(named), True
    if detector.has_floors(fit):
        floors = detector.floors_at(fit)
        # What is left for many pairs is the scene's, and may mislead any of them.
        may_blame = 3 * detector.floors(fit).holds_echoes.sum() <= detector.used.sum()
        at_odds |= _hearing_otherwise(detector, fit) if may_blame else set()
    measurements = _measurements(detector, fit, floors)
    results = [consensus(measured, at_odds) for measured in measurements]
    votes = Counter(receiver for result in results for receiver in result.at_odds)
    if outvoted := {receiver for receiver in votes if 2 * votes[receiver] > len(results)}:
        at_odds |= outvoted
        results = [consensus(measured, at_odds) for measured in measurements]
    changed = bool(votes or at_odds or fit.tempered or floors.mean() > 2)
    if not changed and not any(result.has_errors for result in results):
        return Agreement(fit)

    targets, covariances, disagree = [], [], False
    for target, nominal, result in zip(fit.targets, fit.covariances(), results, strict=True):
        covariance = result.covariance + nominal if len(fit.clocks.offsets) else result.covariance
        if changed or fit.pairs.disagree:
            target = replace(target, state=target.state + result.step)
        elif not result.has_errors:
            covariance = nominal
        elif not len(fit.clocks.offsets):
            # Errors this faint may be chance, so the state stays, and the covariance covers both.
            covariance = covariance + np.outer(result.step, result.step) / 2
        disagree |= result.has_errors and fit.pairs.disagree
        targets.append(target)
        covariances.append((covariance + covariance.T) / 2)
    reconciled = replace(fit, targets=tuple(targets), widened=tuple(covariances))
    wrong_height = height_explains(detector.system, fit, measurements)
    return Agreement(reconciled, frozenset(at_odds if may_blame else named), disagree, wrong_height)


def _measurements(detector: Detector, fit: Fit, floors: Real) -> list[Measured]:
    """Each pair's own delays and Dopplers, as offsets from the fit's. `floors` are (K, P)."""
    system, count = detector.system, len(fit.targets)
    predicted, jacobian = echoes_of(system, fit)
    point, pairs = predicted, fit.pairs
    if fit.pairs.disagree:
        point, pairs = fit_unconstrained(system, detector.observations, detector.likelihood, fit)
    measured = (pairs.own_information > 0) & (pairs.dof > 0)[:, None]
    inverse = pairs.inverse_information.diagonal(0, 1, 2)
    by_echo = [
        np.where(measured, point - predicted + pairs.own_steps, 0),
        np.where(measured, inverse * pairs.noise[:, None], np.inf),
        np.maximum(inverse * fit.pairs.own_information, 1),
    ]
    # As (delay or Doppler, target, pair).
    offsets, variances, coupling = np.array(by_echo).mT.reshape(3, 2, count, -1)
    size = 2 * system.dimensions
    return [
        Measured(
            offsets=offsets[:, k],
            variances=variances[:, k] * floors[k],
            jacobian=jacobian[:, k::count, k * size : (k + 1) * size].swapaxes(0, 1),
            receivers=system.pairs[:, 1].copy(),
            prior_mean=target.prior_mean - target.state,
            prior_precision=target.prior_precision,
            coupling=coupling[:, k],
        )
        for k, target in enumerate(fit.targets)
    ]


def _hearing_otherwise(detector: Detector, fit: Fit) -> set[int]:
    """The receivers that hear an echo of their own in the place of the targets, if they are few.

    Hearing nothing is no evidence, since a sound receiver can be shadowed. Nor is a further echo.
    """
    floors, receivers, used = detector.floors(fit), detector.system.pairs[:, 1], detector.used
    seen = (detector.energies(fit) / detector.floors_at(fit)).max(axis=0)
    stray = floors.holds_echoes
    agreeing = used & ~(stray & (3 * seen < floors.strays))
    odd = set(receivers[used].tolist()) - set(receivers[agreeing].tolist())
    others = len(set(receivers[used].tolist())) - len(odd)
    return odd if others > max(2 * len(odd), detector.system.dimensions) else set()
