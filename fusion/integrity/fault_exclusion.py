"""Fault detection and exclusion, as in a satellite receiver's integrity monitoring (RAIM).

Each pair measures each target's delay and Doppler by itself. consensus.py tests those measurements
against each other. A receiver that is inconsistent for most targets is excluded, and the
covariances are widened by the error that remains.

P is the number of pairs, and K of targets.
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np

from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.estimation.fit import Fit, predict_fitted_echoes
from wsmimo.fusion.estimation.optimiser import fit_unconstrained
from wsmimo.fusion.integrity.consensus import (
    FAULTY_ONE_IN,
    Agreement,
    Consensus,
    PairMeasurements,
    find_consensus,
    find_outvoted,
)
from wsmimo.fusion.integrity.survey_errors import allow_for_survey_errors
from wsmimo.radar.arrays import Flags, Real, abs_squared
from wsmimo.radar.model.echoes import slow_time
from wsmimo.radar.model.system import System
from wsmimo.radar.screening.alignment import predict_alignment_bias

# How far the remains of clutter can move an echo, in cells, if they are 20 dB weaker than it.
_CLUTTER_PULL = 0.1
# The same without Doppler, where nothing shows that a pair's echo lay in the clutter notch. Timing
# errors leave the slope of such an echo, which peaks about half a cell away.
_NOTCH_PULL = 0.5
# If the mean floor is over this many times the noise, the states are refitted with the floors as
# weights. Below it, the fit's own weights are nearly right.
_RAISED_FLOOR = 2
# An unexplained peak needs this many times the power of every target's echo to count against its
# receiver. Less would take a further echo for a displaced one.
_DOMINANT_POWER = 3
# An echo at the direct path's delay turns that path's phase, if it is within this many cells of
# zero Doppler. Part of it is then removed as a frequency offset. Beyond, under 5 % of it would be.
_BESIDE_DIRECT_CELLS = 2
# Below this share of its power, what is fitted of an echo may be noise, with a false precision.
# A higher share discards useful measurements.
_NOTCHED_GAIN = 0.01


def exclude_faults(
    found: Residual, searched: bool, known_faulty: Collection[int] = (), size_m: float = 0.0
) -> Agreement:
    """Refit the targets without inconsistent receivers, with covariances that cover model error.

    The `known_faulty` receivers stay excluded. The CFAR floors are used only if the CPI was
    `searched`. If targets may be `size_m` long, each pair may see a different part of one.
    """
    detector, fit, system = found.detector, found.fit, found.system
    if not fit.targets:
        return Agreement(fit)
    # Echoes that remain in many pairs belong to the scene, and could mislead any receiver.
    may_report = not searched or FAULTY_ONE_IN * found.pairs_with_echoes <= detector.used.sum()
    certain = set(known_faulty)
    if searched and may_report:
        certain |= _find_receivers_with_stray_peak(found)
    measurements, floors = _measure_pairs(found, searched)
    # Removal and alignment leave some of the direct path, and so does any fit if it walks in range.
    removes_clutter = detector.observations.clutter.basis.shape[1]
    has_residue = removes_clutter or system.is_aligned or system.flights
    beyond_doubt = set(known_faulty) if size_m else certain  # A body's parts are stray peaks too.
    if not system.survey.is_exact:
        agreement = allow_for_survey_errors(found, measurements, certain)
        if agreement.faulty and (size_m or has_residue):
            moved = zip(agreement.fit.targets, fit.targets, strict=True)
            steps: list[Real] = [new.state - old.state for new, old in moved]
            far = _find_far_off(found, measurements, steps, size_m)
            agreement = replace(agreement, faulty=agreement.faulty & (beyond_doubt | far))
        return agreement if may_report else replace(agreement, faulty=frozenset())

    excluded = set(certain)
    results = [find_consensus(measured, excluded) for measured in measurements]
    has_outliers = any(result.outliers for result in results)
    if has_outliers:
        # Before excluding a receiver, allow it the floors of the joint fit where those are higher.
        factors = np.maximum(found.target_floors / floors, 1) if searched else floors
        inflated = [
            replace(measured, variances=measured.variances * factor)
            for measured, factor in zip(measurements, factors, strict=True)
        ]
        if outvoted := find_outvoted(inflated, excluded):
            excluded |= outvoted
            results = [find_consensus(measured, excluded) for measured in measurements]
    is_reweighted = fit.tempered or floors.mean() > _RAISED_FLOOR or system.is_aligned
    weights_changed = bool(has_outliers or excluded or is_reweighted)
    has_errors = any(result.has_errors for result in results)
    if not (weights_changed or has_errors):
        return Agreement(fit)

    steps = [result.step for result in results]
    if size_m or has_residue:
        excluded &= beyond_doubt | _find_far_off(found, measurements, steps, size_m)
    return Agreement(
        _apply_consensus(fit, results, move_states=weights_changed or fit.pairs.is_inconsistent),
        frozenset(excluded if may_report else known_faulty),
        has_model_error=has_errors and fit.pairs.is_inconsistent_beyond(_known_biases(system, fit)),
    )


def _apply_consensus(fit: Fit, results: list[Consensus], move_states: bool) -> Fit:
    """Give each target the covariance of its consensus and, with `move_states`, its state too."""
    targets, covariances = [], []
    for target, nominal, result in zip(fit.targets, fit.covariances(), results, strict=True):
        covariance = result.covariance + nominal if fit.clocks.are_fitted else result.covariance
        if move_states:
            target = replace(target, state=target.state + result.step)
        elif not result.has_errors:
            covariance = nominal
        elif not fit.clocks.are_fitted:
            # Errors this small may be chance, so the state stays, and the covariance covers both.
            covariance = covariance + np.outer(result.step, result.step) / 2
        targets.append(target)
        covariances.append((covariance + covariance.T) / 2)
    return replace(fit, targets=tuple(targets), widened=tuple(covariances))


def _find_far_off(
    found: Residual,
    measurements: list[PairMeasurements],
    steps: list[Real],
    size_m: float = 0.0,
) -> set[int]:
    """Return the receivers whose errors exceed what a body's size or leftover clutter can cause.

    An echo that merges with the direct path is no evidence against its receiver.
    """
    detector, is_merged = found.detector, _flag_echoes_on_baseline(found)
    system, pull = detector.system, _CLUTTER_PULL if detector.doppler_cells else _NOTCH_PULL
    allowed = pull * np.array([[system.signature.resolution], [1 / system.pulses]])
    if size_m:  # Limbs may have any Doppler.
        allowed += [[size_m / system.cell_m], [np.inf]]
    far = set[int]()
    for measured, step, merged in zip(measurements, steps, is_merged.T, strict=True):
        errors = np.abs(measured.offsets - measured.jacobian @ step)
        is_far = (errors > allowed) & np.isfinite(measured.variances) & ~merged
        far.update(measured.receivers[is_far.any(axis=0)].tolist())
    return far


def _flag_echoes_on_baseline(found: Residual) -> Flags:
    """Flag the echoes (P, K) that lie beside the direct path in both delay and Doppler."""
    system = found.system
    delays, dopplers = np.split(predict_fitted_echoes(system, found.fit)[0], 2, axis=1)
    lags = delays - system.delay(system.geometry.baseline_m())[:, None]
    is_slow = np.abs(dopplers) * system.pulses < _BESIDE_DIRECT_CELLS
    is_merged: Flags = is_slow & (np.abs(lags) < system.signature.resolution)
    return is_merged


def _flag_notched(found: Residual) -> Flags:
    """Flag the echoes (P, K) that the wider notch of moving sites has all but removed."""
    system, clutter = found.system, found.detector.observations.clutter
    if system.flights is None:
        return np.zeros(found.energies.T.shape, bool)
    kept = clutter.project(slow_time(system.pulses, found.places[..., 1].T))
    is_notched: Flags = abs_squared(kept).mean(axis=1) < _NOTCHED_GAIN
    return is_notched


def _measure_pairs(found: Residual, searched: bool) -> tuple[list[PairMeasurements], Real]:
    """Return each pair's independent measurements of each target, and the floors (K, P).

    A displaced echo is no noisier than any other, so the floors come from fits in which each pair
    places the echoes freely.
    """
    system, detector, fit, count = found.system, found.detector, found.fit, len(found.targets)
    predicted, jacobian = predict_fitted_echoes(system, fit)
    point, pairs = predicted, fit.pairs
    if fit.pairs.is_inconsistent:
        point, pairs = fit_unconstrained(system, detector.observations, detector.likelihood, fit)
    floors: Real = np.ones((count, len(detector.used)))
    if searched:
        displaced = found if pairs is fit.pairs else found.replace_fit(replace(fit, pairs=pairs))
        floors = displaced.target_floors
    measured = (pairs.information_diagonal > 0) & (pairs.dof > 0)[:, None]
    measured &= ~np.tile(_flag_notched(found), 2)
    inverse = pairs.inverse_information.diagonal(0, 1, 2)
    by_echo = [
        np.where(measured, point - predicted + pairs.pair_steps, 0),
        np.where(measured, inverse * pairs.noise[:, None], np.inf),
        np.maximum(inverse * fit.pairs.information_diagonal, 1),
    ]
    # Each has the axes (delay or Doppler, target, pair).
    offsets, variances, coupling = np.array(by_echo).mT.reshape(3, 2, count, -1)
    variances = (
        variances * floors + _known_biases(detector.system, fit).T.reshape(2, count, -1) ** 2
    )
    size = 2 * system.dimensions
    measurements = [
        PairMeasurements(
            offsets=offsets[:, k],
            variances=variances[:, k],
            jacobian=jacobian[:, k::count, k * size : (k + 1) * size].swapaxes(0, 1),
            receivers=system.pairs[:, 1].copy(),
            prior_mean=target.prior_mean - target.state,
            prior_precision=target.prior_precision,
            coupling=coupling[:, k],
        )
        for k, target in enumerate(fit.targets)
    ]
    return measurements, floors


def _known_biases(system: System, fit: Fit) -> Real:
    """Return the biases (P, 2K) that pulse alignment causes in the K delays and K Dopplers."""
    count = len(fit.targets)
    biases = np.zeros((len(system.pairs), 2 * count))
    if system.is_aligned:
        biases[:, :count] = predict_alignment_bias(
            system, predict_fitted_echoes(system, fit)[0][:, :count]
        )
        if system.channel.is_shared:  # Each echo's bias then modulates the other echoes too.
            biases[:, count:] = biases[:, :count] / system.signature.resolution / system.pulses
    return biases


def _find_receivers_with_stray_peak(found: Residual) -> set[int]:
    """Return the receivers with an unexplained echo in place of the targets', if they are few.

    Most of a receiver's pairs must have one. Receiving no echo is no evidence, since a healthy
    receiver can be shadowed. Nor is a further echo beside those of the targets.
    """
    if not found.pairs_with_echoes:
        return set()
    floors, receivers, used = found.floors, found.system.pairs[:, 1], found.detector.used
    # A strong echo's sidelobes raise the floors, so both its ratio to them and its power count.
    stands_out = floors.highest_ratios > (found.energies / found.target_floors).max(axis=0)
    is_stronger = floors.highest_power > _DOMINANT_POWER * found.energies.max(axis=0)
    is_stray = (floors.holds_echoes & stands_out & is_stronger)[used]
    votes = np.bincount(receivers[used], np.where(is_stray, 1, -1))
    suspects = set(np.flatnonzero(votes > 0).tolist())
    others = len(set(receivers[used].tolist())) - len(suspects)
    return suspects if others > max(2 * len(suspects), found.system.dimensions) else set()
