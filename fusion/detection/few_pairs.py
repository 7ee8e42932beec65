"""Targets that only a few pairs see, because they are stealthy, shadowed or outside most beams.

The trimmed sums of glrt.py reject such a target, since they ignore how precisely its echoes meet.
Here each pair sees a target only with some probability q. If n pairs hold stray echoes, the odds
that k of those echoes come from one target, rather than from unrelated sources, are

    odds = B(k + 1, n - k + 1) N(z - h(x); 0, R + H S H^T) / product over the echoes of rho

The beta function B integrates q out. The echoes' delays and Dopplers z have the covariance R, and a
state x predicts h(x) with the Jacobian H. S is the prior covariance of a state in the area, and rho
is the density of stray echoes in a pair's map. A state can match any D echoes, where D counts the
coordinates of a position, so k must exceed D.
"""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import betaln, logsumexp

from wsmimo.fusion.detection.candidates import Candidate
from wsmimo.fusion.detection.overlap import NEIGHBOUR_OVERLAP, find_neighbours, overlap
from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.detection.stray_echoes import StrayEchoes, find_stray_echoes
from wsmimo.fusion.estimation.association import are_feasible
from wsmimo.fusion.estimation.fit import Hypothesis
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.model.echoes import wrap_doppler
from wsmimo.radar.model.measurement import cells_apart, predict_measurements

# The odds from which a target is reported. Lower odds admit ghosts in crowds, and higher ones lose
# weak targets in small areas.
_REPORTED_ODDS = 20
# The RMS errors of delay and Doppler beyond noise and the survey, in cells. All are equally likely.
_MODEL_ERRORS = np.array([1e-3, 0.01, 0.1])
_STEPS = 4  # Gauss-Newton iterations, from a candidate within a cell of each echo.
_STATIC_CELLS = 0.25  # Clutter gathers within this many cells of zero Doppler.


class _Meeting(NamedTuple):
    """A state at which some stray echoes meet, and the log of the odds that it is a target."""

    log_odds: float
    candidate: Candidate


def add_few_pair_targets(found: Residual, max_targets: int) -> tuple[Residual, StrayEchoes | None]:
    """Add the targets at which stray echoes meet. Return the fit, and the echoes that remain.

    A doubtful target first gives up its echoes, and stays only if it is still detected afterwards.
    With at most 2 D pairs nothing is added, since the fusion rule then asks for little support.
    """
    strays = find_stray_echoes(found)
    if not strays or not found.detector.rule.can_overrule:
        return found, strays
    if not (is_suspect := _may_hold_stray_echoes(found)).any():
        return _add_meetings(found, strays, max_targets)
    firm = found.refit(list(compress(found.targets, ~is_suspect)))
    grown, left = _add_meetings(firm, find_stray_echoes(firm), max_targets)
    if grown is firm:
        return found, strays
    if kept := [
        suspect for suspect in compress(found.targets, is_suspect) if _is_distinct(suspect, grown)
    ]:
        grown = grown.refit([*grown.targets, *kept][:max_targets])
        left = find_stray_echoes(grown)
    return grown, left


def _may_hold_stray_echoes(found: Residual) -> Flags:
    """Flag the targets (K,) that may be ghosts, made of noise and another target's strong echo."""
    if not found.targets:
        return np.zeros(0, bool)
    rule = found.detector.rule
    has_echo = found.energies.max(axis=1) > rule.echo_level
    return np.asarray(has_echo & ~rule.corroborates(found.over_floors))


def _is_distinct(target: Hypothesis, others: Residual) -> bool:
    """Return whether `target` is detected in the residual of `others`, and apart from them."""
    rest = others.subtract_targets(range(len(others.targets)))
    alone = rest.refit([target], others.fit.clocks)
    is_apart = overlap(others.system, others.echoes, alone.echoes[0]).max() <= NEIGHBOUR_OVERLAP
    return bool(is_apart and rest.detector.rule.detects(alone.over_noise, is_sole=False)[0])


def _add_meetings(
    found: Residual, strays: StrayEchoes | None, max_targets: int
) -> tuple[Residual, StrayEchoes | None]:
    """Add the likeliest meetings of `strays` one by one, while each explains some of them."""
    while strays and len(found.targets) < max_targets:
        candidate = _find_likeliest_meeting(found, strays)
        if candidate is None:
            break
        grown = found.refit([*found.targets, found.starting_hypothesis(candidate)])
        # Whether a target has a neighbour is for mismatch.py, which allows for imperfect echoes.
        if find_neighbours(grown)[-1, :-1].any() or (grown.over_floors.score < 1).any():
            break
        left = find_stray_echoes(grown)
        if left and len(left.pairs) >= len(strays.pairs):
            break
        found, strays = grown, left
    return found, strays


def _find_likeliest_meeting(found: Residual, strays: StrayEchoes) -> Candidate | None:
    """Return the state that is likeliest to be a target, or None if none reaches the odds."""
    size = found.system.dimensions
    if len(set(strays.pairs[~strays.is_displaced].tolist())) <= size:
        return None
    meetings = []
    for candidate in (*found.candidates, *found.wide_candidates):
        chosen = _gate_echoes(found, strays, candidate)
        while len(chosen) > size:  # The echo that fits worst may be in the gate by chance.
            state, log_odds, misfits = _fit_meeting(found, strays, chosen, candidate.state.ravel())
            if are_feasible(found.system, state[None])[0]:
                meetings.append(_Meeting(log_odds, replace(candidate, state=state.reshape(2, -1))))
            chosen = np.delete(chosen, misfits.argmax())
    best = max(meetings, key=lambda meeting: meeting.log_odds, default=None)
    return best.candidate if best and best.log_odds > np.log(_REPORTED_ODDS) else None


def _gate_echoes(found: Residual, strays: StrayEchoes, candidate: Candidate) -> Index:
    """Return the numbers of the echoes within a cell of the candidate: each pair's nearest."""
    apart = np.maximum(*cells_apart(found.system, candidate.places[strays.pairs], strays.places))
    near = np.flatnonzero((apart <= 1) & ~strays.is_displaced)
    near = near[apart[near].argsort()]
    chosen: Index = near[np.unique(strays.pairs[near], return_index=True)[1]]
    return chosen


def _fit_meeting(
    found: Residual, strays: StrayEchoes, chosen: Index, state: Real
) -> tuple[Real, float, Real]:
    """Fit a state to the `chosen` echoes. Return it, its log odds, and each echo's misfit in cells.

    The odds are averaged over `_MODEL_ERRORS`.
    """
    system, detector, pairs = found.system, found.detector, strays.pairs[chosen]
    kinds = slice(detector.measurements_per_echo)
    cell = np.array([system.signature.resolution, 1 / system.pulses])
    # A whole-sample delay is rounded down.
    places = strays.places[chosen] + [0 if system.has_position_bound else 0.5, 0]
    # A normal prior with this variance peaks at the density of a uniform one over the extent.
    speeds = np.full(system.dimensions, 2 * system.max_speed_mps * detector.coherent)
    prior = np.concatenate([system.high_m - system.low_m, speeds]) ** 2 / (2 * np.pi)
    # From here on, delays and Dopplers are in cells.
    variances = np.minimum(strays.variances[chosen] / cell**2, 1)[:, kinds].ravel()
    noise = np.diag(variances) + _MODEL_ERRORS[:, None, None] ** 2 * np.eye(len(variances))
    if not system.survey.is_exact:
        errors = (system.survey_errors(state)[:, pairs].swapaxes(0, 1) / cell[:, None])[:, kinds]
        noise += np.concatenate(errors) @ np.concatenate(errors).T

    offsets = detector.clocks.pair_offsets(system)
    for _ in range(_STEPS):
        predicted, slopes = predict_measurements(system, state[None], offsets)
        apart = places - predicted[pairs, :, 0]
        apart[:, 1] = wrap_doppler(apart[:, 1])
        residuals = (apart / cell)[:, kinds].ravel()
        jacobian = np.concatenate((slopes[pairs, :, 0] / cell[:, None])[:, kinds])
        covariances = noise + jacobian * prior @ jacobian.T
        weighted = np.linalg.solve(covariances, residuals)
        deviances = weighted @ residuals + np.linalg.slogdet(2 * np.pi * covariances)[1]
        state = state + prior * (weighted[deviances.argmin()] @ jacobian)

    with_echoes = len(set(strays.pairs.tolist()))
    log_odds = (
        betaln(len(chosen) + 1, with_echoes - len(chosen) + 1)
        + logsumexp(-deviances / 2, b=1 / len(deviances))
        - np.log(_stray_densities(found, strays)[chosen]).sum()
    )
    return state, float(log_odds), np.linalg.norm(residuals.reshape(len(chosen), -1), axis=1)


def _stray_densities(found: Residual, strays: StrayEchoes) -> Real:
    """Return the density (n,) of unrelated echoes around each stray echo, per resolution cell.

    A pair's echoes are spread evenly over its map, except that static ones gather at zero Doppler.
    """
    floors = found.floors
    delay_cells, doppler_cells = np.divide(floors.power.shape[1:], floors.cell)
    is_static = np.abs(strays.places[:, 1]) * found.system.pulses < _STATIC_CELLS
    cells = delay_cells * np.where(is_static, 1, doppler_cells)
    densities: Real = np.bincount(strays.pairs)[strays.pairs] / cells
    return densities
