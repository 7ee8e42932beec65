"""Whether another place explains an estimate's echoes nearly as well."""

from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.groups import BETTER, COUNTABLE, neighbours
from wsmimo.fusion.detection.sequence import WIDE
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.refinement.association import SPEED_SLACK, association_is_open, associations
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, echoes_of, loose_hypothesis
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.model.system import System

# The log-likelihood within which a rival counts. Tuned on benchmarks/scorecard.py: less lets
# ghosts of weak targets pass as sure, and more marks right estimates.
_NEARLY = 7.0
_ELSEWHERE = 25.0  # Chi-squared beyond which a rival is not the estimate itself: five sigmas.
_RAISED = 3  # Times the noise. Derived: the measured floor of noise alone stays below it.
_TRIED = 6  # Rivals that are refined for each target: a limit on time.
_FREE = 0.1  # Of the prior's variance, above which the pairs have added next to nothing.

Rival = tuple[Real, Real]  # A state and its covariance.


@dataclass(frozen=True, eq=False)
class Doubt:
    reason: str | None  # None where there is none.
    rivals: list[Rival]


def with_rivals(detector: Detector, fit: Fit) -> tuple[Fit, list[list[Rival]]]:
    """The fit with each target at its likeliest place, and each one's other likely places."""
    targets, rivals = list(fit.targets), []
    for number, target in enumerate(fit.targets):
        rest = detector.without(fit, [k for k in range(len(targets)) if k != number])
        own = fit if rest is detector else rest.refine([target], fit.clocks)
        best, *others = _places(rest, own)
        if best is not own:
            targets[number] = best.targets[0]
        rivals.append([(one.targets[0].state, one.covariances()[0]) for one in others])
    moved = any(new is not old for new, old in zip(targets, fit.targets, strict=True))
    return detector.refine(targets, fit.clocks) if moved else fit, rivals


def _places(detector: Detector, own: Fit) -> list[Fit]:
    """The peaks of one target's likelihood that are nearly the highest, best first."""
    system, (energies,) = detector.system, detector.energies(own)
    rest = np.sort(energies[detector.used] * detector.shapes[detector.used])[: -system.dimensions]
    weak = rest.sum() < 2 * detector.jury.threshold
    candidates = detector.candidates(detector.empty, WIDE if weak else 1)
    # The maps' noise holds the target too, and a peak between their cells shows less than half.
    wanted = own.pairs.reductions[:, 0] / detector.empty.pairs.noise
    places, tried = [own], 0

    def attempt(start: Hypothesis) -> None:
        rival = detector.refine([start], own.clocks)
        state = rival.targets[0].state
        if not _is_allowed(detector, rival) or not all(_is_elsewhere(state, one) for one in places):
            return
        # Leftovers can hold more energy than a target, so what would oust it must pass as one.
        ousts = rival.pairs.cost < own.pairs.cost - _NEARLY
        if not ousts or detector.jury.reports(detector.standing(rival, True), alone=True)[0]:
            places.append(rival)

    if mirror := _mirrored(detector, own.targets[0]):
        attempt(mirror)
    for candidate in candidates:
        shown = candidate.energies * detector.shapes
        hoped = np.minimum(3 * shown, np.maximum(shown, wanted))
        known = (np.abs(candidate.places - detector.places(one)) for one in places)
        if any((apart * [1, system.pulses]).max() < 1 for apart in known):
            continue
        if hoped.sum() >= 0.97 * wanted.sum() - 2 * _NEARLY and (tried := tried + 1) <= _TRIED:
            attempt(detector.start(detector.empty, candidate))
    # The target stays where it is unless another place is better, or it is not in the area.
    slack = BETTER if _is_allowed(detector, own) else -_NEARLY
    places.sort(key=lambda one: one.pairs.cost - (slack if one is own else 0))
    close = (one for one in places[1:] if one.pairs.cost < places[0].pairs.cost + _NEARLY)
    return [places[0], *(one for one in close if _is_allowed(detector, one))]


def _mirrored(detector: Detector, target: Hypothesis) -> Hypothesis | None:
    """Its image in the line or plane of the sites, if the maps cannot tell the two apart."""
    system, geometry = detector.system, detector.system.geometry
    reporting = np.union1d(geometry.tx_site[detector.used], geometry.rx_site[detector.used])
    sites = geometry.sites_m[reporting]
    normal = np.linalg.svd(sites - sites.mean(axis=0))[2][-1]
    position = target.position - 2 * normal * (normal @ (target.position - sites.mean(axis=0)))
    apart = np.abs(system.delay_at(position) - system.delay_at(target.position))[detector.used]
    if apart.max() > system.signature.resolution or not system.contains(position, system.cell_m):
        return None
    return loose_hypothesis(
        system, position, target.velocity - 2 * normal * (normal @ target.velocity)
    )


def _is_allowed(detector: Detector, fit: Fit) -> bool:
    system, (target,) = detector.system, fit.targets
    return bool(system.contains(target.position, system.cell_m)) and not _is_too_fast(
        system, fit, 0
    )


def _is_too_fast(system: System, fit: Fit, number: int) -> bool:
    excess = np.linalg.norm(fit.targets[number].velocity) - SPEED_SLACK * system.max_speed_mps
    size = system.dimensions
    return bool(excess > 0 and excess**2 > 9 * np.trace(fit.covariances()[number][size:, size:]))


def _is_elsewhere(state: Real, fit: Fit) -> bool:
    apart = state - fit.targets[0].state
    return bool(apart @ np.linalg.solve(fit.covariances()[0], apart) > _ELSEWHERE)


def doubts_of(detector: Detector, fit: Fit, rivals: list[list[Rival]]) -> list[Doubt]:
    standing, doubts = detector.standing(fit, detector.has_floors(fit)), []
    overlapping, weak = neighbours(detector, fit).sum(axis=1) > 1, standing.ratio < COUNTABLE
    faint = detector.standing(fit, against_floors=False).ratio < COUNTABLE
    outshone, sure = _outshone(detector, fit), standing.sure
    if detector.has_floors(fit) and detector.floors(fit).holds_echoes.any():
        sure = sure & standing.widely_seen  # Targets too weak to find can meet in many pairs.
    for number, swapped in enumerate(_other_associations(detector, fit)):
        reason, own = None, swapped or rivals[number]
        if swapped:
            reason = "the echoes fit another wrap of Doppler, or other targets, as well"
        elif own:
            where = np.round(own[0][0][: detector.system.dimensions], 2).tolist()
            reason = f"a mirror position or another state at {where} fits nearly as well"
        elif outshone[number]:
            reason = "most pairs hold a stronger echo beside it, which no target explains"
            if detector.system.height_m is not None:
                reason += ", as with a wrong area.z_m"
        elif not sure[number]:
            reason = "too few pairs carry it to be sure of its place"
        elif _is_too_fast(detector.system, fit, number):
            reason = "it is faster than area.max_speed_mps, beyond which nothing was searched"
        elif overlapping[number] and (weak[number] or fit.pairs.disagree):
            cause = "it is weak" if weak[number] else "the pairs disagree"
            reason = f"it overlaps another and {cause}, so it may stand for several targets"
        elif faint[number] and fit.pairs.disagree:
            reason = "it is weak and the pairs disagree, so it may be made of other echoes"
        elif standing.marginal[number]:
            reason = "it barely passes the threshold, so noise or weaker targets may have moved it"
        doubts.append(Doubt(reason, own))
    return doubts


def _outshone(detector: Detector, fit: Fit) -> Flags:
    """Whether most pairs are left with more than a target's own echo, along its lines: (K,)."""
    if not detector.has_floors(fit):
        return np.zeros(len(fit.targets), bool)
    floors, system = detector.floors_at(fit), detector.system
    cells = min(system.pulses, system.signature.echo_columns)
    beside = (floors > _RAISED) & (floors * cells > detector.energies(fit))
    most: Flags = beside[:, detector.used].mean(axis=1) > 0.5
    return most


def marked(system: System, estimate: Estimate, doubt: Doubt) -> Estimate:
    """With the reason for any doubt, and with a covariance that covers its rivals."""
    size, extent = system.dimensions, system.high_m - system.low_m
    # The prior alone gives a variance of extent^2; without it the variance would be unbounded.
    if np.linalg.eigvalsh(estimate.covariance[:size, :size] / np.outer(extent, extent))[-1] > _FREE:
        return replace(
            estimate, ambiguity="the reporting pairs leave its position free along a curve"
        )
    if doubt.reason is None:
        return estimate
    known = slice(len(estimate.state))
    apart = np.reshape(
        [state[known] - estimate.state for state, _ in doubt.rivals], (-1, known.stop)
    )
    others = map(estimate.shifted, apart, (spread[known, known] for _, spread in doubt.rivals))
    covariance = estimate.covariance + apart.T @ apart / (len(apart) + 1)
    return replace(
        estimate, covariance=covariance, ambiguity=doubt.reason, readings=(estimate, *others)
    )


def _other_associations(detector: Detector, fit: Fit) -> list[list[Rival]]:
    """Each target's state in the other ways to share out the echoes that fit as well."""
    system, rivals = detector.system, [list[Rival]() for _ in fit.targets]
    if detector.coherent and association_is_open(system, fit):
        found = associations(system, fit, echoes_of(system, fit)[0], fit.pairs)
        close = (one for one in found if one.chi_squared < found[0].chi_squared + 2 * _NEARLY)
        for states in (one.states for one in close):
            for own, target, covariance in zip(rivals, fit.targets, fit.covariances(), strict=True):
                apart = states - target.state
                distances = np.vecdot(apart @ np.linalg.inv(covariance), apart)
                if distances.min() > 4 * _ELSEWHERE and len(own) < _TRIED:
                    own.append((states[distances.argmin()], covariance))
    return rivals
