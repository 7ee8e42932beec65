"""The two likelihoods as detectors: each proposes a target in the residual, and weighs it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property

import numpy as np

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.maps import Filter
from wsmimo.fusion.detection.search import best_motion, best_positions
from wsmimo.fusion.detection.thresholds import threshold, widely_seen
from wsmimo.fusion.observations import Evidence
from wsmimo.fusion.refinement.association import explanations, is_open
from wsmimo.fusion.refinement.likelihood import match_coherent, match_incoherent, no_targets
from wsmimo.fusion.refinement.optimiser import (
    Clocks,
    Fit,
    Hypothesis,
    Matcher,
    loosely_at,
    measurements,
    refine,
    relax,
)
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.model.system import System

# No real echo matches the model exactly. This share of a target's energy is taken to be left
# near its Doppler, where it must not pass for another target.
_MODEL_ERROR = 1e-3
# Off the grid a peak is higher. A proposal with less of the needed evidence is not refined.
_ON_GRID = 0.7
_NEAR_CELLS = 3


class Detector(ABC):
    matcher: Matcher

    def __init__(
        self, system: System, evidence: Evidence, clocks: Clocks, false_alarm_rate: float
    ) -> None:
        self.system, self.evidence, self.false_alarm_rate = system, evidence, false_alarm_rate
        self.empty = Fit((), clocks, no_targets(evidence), np.diag(clocks.precision))
        self._last: tuple[Fit, Complex] | None = None

    @cached_property
    def filter(self) -> Filter:
        return Filter(self.system, self.evidence, self.empty.clocks.of_pairs(self.system))

    def residual(self, fit: Fit) -> Complex:
        """The gate less the fit's echoes. Weighing a fit and searching on from it both need it."""
        if self._last is None or self._last[0] is not fit:
            self._last = fit, self.filter.gate.minus(fit.match.echoes)
        return self._last[1]

    def refine(self, targets: tuple[Hypothesis, ...], clocks: Clocks) -> Fit:
        return refine(self.system, self.evidence, self.matcher, targets, clocks)

    def relax(self, fit: Fit) -> Fit:
        return replace(fit, match=relax(self.system, self.evidence, self.matcher, fit)[1])

    def rejoined(self, fit: Fit) -> Fit:
        """The fit, or a better one with its echoes joined into other targets."""
        return fit

    def crowded(self, fit: Fit) -> bool:
        """Whether the newest target is within a few cells of another in most pairs."""
        delays, dopplers = measurements(self.system, fit.targets, fit.clocks)
        beat = (dopplers[:, :-1] - dopplers[:, -1:] + 0.5) % 1 - 0.5
        cells = np.hypot(delays[:, :-1] - delays[:, -1:], 2 * self.system.pulses * beat)
        return bool(((cells < _NEAR_CELLS).mean(axis=0) > 0.5).any())

    @abstractmethod
    def propose(self, fit: Fit) -> Hypothesis | None:
        """The likeliest further target, unless it stands no chance."""

    @abstractmethod
    def margin(self, fit: Fit, target: int, gain: Real, others: Fit) -> float:
        """A target's evidence over the threshold; `gain` is the misfit that it removes.

        Noise is taken as the higher of the pair's own level and that in the target's own columns,
        plus the model error of those of `others` that are stronger.
        """

    def _stronger(self, others: Fit, gain: Real, noise: Real) -> Real:
        """The energy (P, K) of each of `others` whose evidence is clearly more than `gain`'s."""
        energy = others.match.gains
        return np.asarray(energy * ((1 / noise) @ energy > 2 * (gain / noise).sum()))

    def _local_noise(self, fit: Fit, target: int, column_energy: Real) -> Real:
        weights = np.abs(self.filter.gate.cut(fit.match.echoes.right[..., [target]])[..., 0]) ** 2
        counts = (weights * self.filter.gate.counts).sum(axis=1)
        local = (weights * column_energy).sum(axis=1) / np.maximum(counts, 1e-9)
        return np.asarray(np.maximum(fit.match.noise, local))


class JointDetector(Detector):
    """Position and velocity together."""

    matcher = staticmethod(match_coherent)

    def power(self, fit: Fit) -> Real:
        """The residual's range-Doppler maps."""
        bank, noise = self.filter.bank, fit.match.noise
        power = self.filter.range_doppler(self.residual(fit), noise)
        if fit.targets:
            leak = self._leak(fit, fit.match.gains, bank.bins[None, :] / bank.size)
            power /= (1 + leak / noise[:, None]).astype(np.float32)[:, None, :]
        return power

    def propose(self, fit: Fit) -> Hypothesis | None:
        system, spare = self.system, fit.match.spare
        if not (pairs := int((spare > 1).sum())):
            return None
        power = self.power(fit)
        positions = best_positions(system, self.filter, power.max(axis=2))
        position, velocity, values = best_motion(system, self.filter, power, positions)
        share = np.minimum(values / np.maximum(spare, 1), 0.999)
        needed = threshold(system, pairs, self.false_alarm_rate, velocity=True)
        if -spare @ np.log1p(-share) < pairs + _ON_GRID * (needed - pairs):
            return None
        start = loosely_at(system, position, velocity)
        if not system.whole_cells:
            return start
        columns = self.filter.bank.column_of(system.doppler(position, velocity))
        return in_polygon(system, self.filter, power[np.arange(len(power)), :, columns], start)

    def margin(self, fit: Fit, target: int, gain: Real, others: Fit) -> float:
        system, match = self.system, fit.match
        used = match.spare > 0
        if not used.any():
            return 0.0
        doppler = measurements(system, fit.targets, fit.clocks)[1][:, [target]]
        slow = np.exp(-2j * np.pi * doppler * np.arange(system.pulses)).astype(np.complex64)
        along_doppler = (slow[:, None, :] @ self.residual(fit))[:, 0]
        noise = self._local_noise(fit, target, np.abs(along_doppler) ** 2)
        if others.targets:
            noise += self._leak(others, self._stronger(others, gain, match.noise), doppler)[:, 0]
        spare = match.spare[used]
        evidence = spare * np.log1p(np.maximum(gain[used], 0) / (spare * noise[used]))
        if not widely_seen(evidence, system.dimensions):
            return 0.0
        return float(evidence.sum()) / threshold(system, len(spare), self.false_alarm_rate, True)

    def rejoined(self, fit: Fit) -> Fit:
        system = self.system
        if not is_open(system, fit):
            return fit
        for best in explanations(system, fit, *relax(system, self.evidence, self.matcher, fit))[:1]:
            starts = (loosely_at(system, *np.split(motion, 2)) for motion in best.motions)
            other = self.refine(tuple(starts), fit.clocks)
            if other.match.cost < fit.match.cost - 1:
                return other
        return fit

    def _leak(self, fit: Fit, energy: Real, dopplers: Real) -> Real:
        """The model error of a fit's targets at each of (P, n) Dopplers, range walk included."""
        system = self.system
        own = measurements(system, fit.targets, fit.clocks)[1]
        walk = own / system.cycles_per_mps[:, None] * system.cpi_s / system.cell_m
        # A uniform walk of w samples, at a bandwidth of pi / sqrt(3), leaves (pi w / 6)^2.
        error = energy * (_MODEL_ERROR + np.minimum((np.pi * walk / 6) ** 2, 10 * _MODEL_ERROR))
        cells = system.pulses * ((dopplers[:, :, None] - own[:, None, :] + 0.5) % 1 - 0.5)
        return np.asarray((error[:, None, :] / (1 + cells**2)).sum(axis=2))


class PositionDetector(Detector):
    """Position alone, with no assumption about the phase from pulse to pulse."""

    matcher = staticmethod(match_incoherent)

    def profiles(self, fit: Fit) -> Real:
        """The residual's energy at each delay over the noise, (P, rows)."""
        return np.asarray(self.filter.profiles(self.residual(fit)) / fit.match.noise[:, None])

    def propose(self, fit: Fit) -> Hypothesis | None:
        system, seen = self.system, self.evidence.pulses_seen
        if not (used := fit.match.spare > seen).any():
            return None
        profiles = self.profiles(fit)
        position = best_positions(system, self.filter, profiles)[0]
        rows = self.filter.row_of(system.delay(system.geometry.bistatic_range_m(position)))
        spare, pulses = fit.match.spare[used], int(seen[used].sum())
        share = np.minimum(profiles[used, rows[used]] / spare, 0.999)
        needed = threshold(system, pulses, self.false_alarm_rate, velocity=False)
        evidence = -(spare - (seen[used] + 1) / 2) @ np.log1p(-share)
        if evidence < pulses + _ON_GRID * (needed - pulses):
            return None
        start = loosely_at(system, position, np.zeros_like(position))
        return in_polygon(system, self.filter, profiles, start) if system.whole_cells else start

    def margin(self, fit: Fit, target: int, gain: Real, others: Fit) -> float:
        match = fit.match
        used = match.spare > 0
        if not used.any():
            return 0.0
        noise = match.noise
        if others.targets:
            noise = self._local_noise(fit, target, (np.abs(self.residual(fit)) ** 2).sum(axis=1))
            error = 10 * _MODEL_ERROR * self._stronger(others, gain, match.noise).sum(axis=1)
            noise += error / np.maximum(self.evidence.pulses_seen, 1)
        spare, pulses = match.spare[used], self.evidence.pulses_seen[used]
        # Bartlett's factor makes the log of a beta variable gamma distributed.
        ratio = np.log1p(np.maximum(gain[used], 0) / (spare * noise[used]))
        evidence = float((spare + (pulses - 1) / 2) @ ratio)
        return evidence / threshold(self.system, int(pulses.sum()), self.false_alarm_rate, False)
