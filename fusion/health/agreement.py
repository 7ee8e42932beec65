"""Whether the receivers agree on the targets, and the estimates that follow if they do not."""

from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.floor import is_raised
from wsmimo.fusion.health.regression import Measured, consensus
from wsmimo.fusion.refinement.fit import Fit, echoes_of, halves
from wsmimo.fusion.refinement.optimiser import fit_unconstrained
from wsmimo.radar.arrays import Real
from wsmimo.radar.fitting.atoms import fast_shapes
from wsmimo.radar.fitting.likelihood import EchoFit
from wsmimo.radar.kernels.entries import fit_rows
from wsmimo.radar.kernels.floors import free_slopes, score_scatter
from wsmimo.radar.matrices.mask import packed
from wsmimo.radar.matrices.sampled import Sampled

# These three are in noise variances, or ratios of energy. Derived: noise or a Swerling 1 fade
# passes each in under 1 % of pairs, and a receiver is named only if all its pairs do.
_STRAY = 30  # An echo that no target explains, if it outdoes the targets' and other pairs' too.
_CLEAR = 2000  # The median pair's energy, above which a sound pair must see something.
_NOTHING = 8
_NUDGE = 0.05  # Samples. Derived: within it, the peak is a parabola to 1 %.


@dataclass(frozen=True, eq=False)
class Agreement:
    fit: Fit
    at_odds: frozenset[int] = frozenset()  # The receivers that lost their vote.
    disagree: bool = False  # Whether the others still differ by far more than noise.


def reconcile(detector: Detector, fit: Fit, searched: bool = False) -> Agreement:
    """The fit without the receivers that are at odds, and with covariances that cover model error.

    `searched` says that detection found nothing more, so no echo should be left unexplained.
    """
    if not fit.targets:
        return Agreement(fit)
    measurements = _measurements(detector, fit)
    at_odds = _seeing_otherwise(detector, fit) if searched else set()
    results = [consensus(measured, at_odds) for measured in measurements.targets]
    if named := {receiver for result in results for receiver in result.at_odds}:
        at_odds |= named
        results = [consensus(measured, at_odds) for measured in measurements.targets]
    changed = bool(at_odds or fit.tempered or measurements.noisier)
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
    return Agreement(reconciled, frozenset(at_odds), disagree)


@dataclass(frozen=True, eq=False)
class _Measurements:
    targets: list[Measured]
    noisier: bool  # Than the pairs' own noise, where the echoes lie.


def _measurements(detector: Detector, fit: Fit) -> _Measurements:
    """Each pair's own delays and Dopplers, as offsets from the fit's."""
    system, count = detector.system, len(fit.targets)
    predicted, jacobian = echoes_of(system, fit)
    point, pairs, free = predicted, fit.pairs, fit
    if fit.pairs.disagree:
        point, pairs = fit_unconstrained(system, detector.observations, detector.likelihood, fit)
        free = replace(fit, pairs=pairs)
    noises = [_noise_in_echo(detector, free, number) for number in range(count)]
    noisier = any((noise > pairs.noise).any() for noise in noises)
    sharpness = _sharpness(detector, point, pairs) if noisier else np.ones(2 * count)
    offsets = point - predicted + pairs.own_steps / sharpness
    measured = (pairs.own_information > 0) & (pairs.dof > 0)[:, None]
    inverse = pairs.inverse_information.diagonal(0, 1, 2)
    coupling = np.maximum(inverse * fit.pairs.own_information, 1)
    # As (delay or Doppler, target, pair).
    offsets, unit_variances, coupling = np.array(
        [
            np.where(measured, offsets, 0).T,
            np.where(measured, inverse / sharpness**2, np.inf).T,
            coupling.T,
        ]
    ).reshape(3, 2, count, -1)
    size = 2 * system.dimensions
    targets = []
    for number, (target, noise) in enumerate(zip(fit.targets, noises, strict=True)):
        targets.append(
            Measured(
                offsets=offsets[:, number],
                variances=unit_variances[:, number] * noise,
                jacobian=jacobian[:, number::count, number * size : (number + 1) * size].swapaxes(
                    0, 1
                ),
                receivers=system.pairs[:, 1].copy(),
                prior_mean=target.prior_mean - target.state,
                prior_precision=target.prior_precision,
                coupling=coupling[:, number],
            )
        )
    return _Measurements(targets, noisier)


def _sharpness(detector: Detector, point: Real, pairs: EchoFit) -> Real:
    """The likelihood's curvature in each delay over the model's, and 1 for each Doppler: (2K,).

    An echo that has passed a narrower filter than is stated has a blunter peak. Its delay is then
    further from the fit, and less certain, than the model's curvature says.
    """
    count = point.shape[1] // 2
    nudge = np.repeat([_NUDGE, 0], count)
    nudged = detector.likelihood(detector.system, detector.observations, *halves(point + nudge))
    observed = (1 / pairs.noise) @ (pairs.gradient - nudged.gradient)[:, :count]
    expected = (1 / pairs.noise) @ (pairs.information @ nudge)[:, :count]
    ratio = np.divide(observed, expected, out=np.ones(count), where=expected > 0)
    return np.concatenate([np.clip(ratio, 0.05, 1), np.ones(count)])


def _noise_in_echo(detector: Detector, fit: Fit, target: int) -> Real:
    """The noise that a target's delay really meets, where that is clearly above the pair's own.

    Jitter, and whatever else the model misses of an echo, lie in the echo's columns. They show in
    the scatter of the pulses' own scores, Re(conj(amplitude_q) slope^H residual_q).
    """
    noise, echoes = fit.pairs.noise, fit.pairs.echoes
    residual = detector.residual(fit)
    if not isinstance(residual.matrices, Sampled) or detector.system.signature.rounding_variance:
        return noise
    shapes = (
        fit.pairs.atoms.fasts
        if fit.pairs.atoms
        else fast_shapes(detector.system, residual.places[0])
    )
    shape, slope = packed(shapes[:, :, target])
    slopes = free_slopes(shape, slope, detector.matched.gate_spans)
    by_pulse = fit_rows(*residual.matrices.parts, slopes)
    level, cells = score_scatter(packed(echoes.left[..., target]), *by_pulse)
    raised = is_raised(level / noise, cells, fit.pairs.dof > 0)
    return np.where(raised, np.maximum(level, noise), noise)


def _seeing_otherwise(detector: Detector, fit: Fit) -> set[int]:
    """The receivers that are too far off to measure the targets at all, if they are few.

    Such a receiver has a strong echo that no target explains, or nothing where the rest see
    clearly.
    """
    pairs, receivers = fit.pairs, detector.system.pairs[:, 1]
    used = pairs.dof > 0
    scale = 1 if detector.coherent else np.maximum(detector.observations.pulses_seen, 1)
    seen = pairs.reductions.sum(axis=1) / pairs.noise / scale
    peaks = detector.profiles(fit).max(axis=1) / scale
    stray = peaks > np.maximum(3 * seen, np.maximum(_STRAY, 5 * np.median(peaks[used])))
    deaf = (seen < _NOTHING) & (np.median(seen[used]) > _CLEAR)
    reporting = set(receivers[used].tolist())
    odd = reporting - set(receivers[used & ~stray & ~deaf].tolist())
    few = 3 * len(odd) < len(reporting) and len(reporting) - len(odd) > detector.system.dimensions
    return odd if few else set()
