"""What detection needs of a likelihood: to propose a target in the residual, and to test it."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from wsmimo.fusion.detection.maps import MatchedFilter
from wsmimo.fusion.observations import Observations
from wsmimo.fusion.refinement.fit import Clocks, Fit, Hypothesis, delays_and_dopplers
from wsmimo.fusion.refinement.likelihood import Likelihood, fit_nothing
from wsmimo.fusion.refinement.optimiser import fit_unconstrained, refine
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.model.echoes import wrapped
from wsmimo.radar.model.system import System

# No real echo matches the model exactly. This share of a target's energy is taken to be left near
# its Doppler. Tuned on `moving` echoes: less gives false targets, and more hides weak ones.
MODEL_ERROR = 1e-3
# Derived: the grid loses up to this much of a peak, so a candidate below it is not worth refining.
ON_GRID = 0.7
_NEAR_CELLS = 3  # Derived: the reach of `fit_unconstrained`, and one cell more.


class Detector(ABC):
    """One CPI under one likelihood."""

    likelihood: Likelihood
    coherent: ClassVar[bool]  # Whether it fits Dopplers, and so velocities.

    def __init__(
        self, system: System, observations: Observations, clocks: Clocks, false_alarm_rate: float
    ) -> None:
        self.system, self.observations = system, observations
        self.false_alarm_rate = false_alarm_rate
        self.empty = Fit((), clocks, fit_nothing(observations), np.diag(clocks.prior_precision))
        self._last: tuple[Fit, Complex] | None = None

    @abstractmethod
    def profiles(self, fit: Fit) -> Real:
        """The most that one more target could explain at each delay, over the noise: (P, rows)."""

    @abstractmethod
    def propose(self, fit: Fit) -> Hypothesis | None:
        """The likeliest further target on the grid, unless it stands no chance."""

    @abstractmethod
    def test_ratio(self, fit: Fit, target: int, reduction: Real, others: Fit) -> float:
        """One target's test statistic over its threshold; 1 or more detects.

        `reduction` (P,) is the RSS that it removes. The noise is the higher of the pair's own level
        and that in the target's columns, plus the model error of the stronger of `others`.
        """

    @cached_property
    def matched(self) -> MatchedFilter:
        return MatchedFilter(
            self.system, self.observations, self.empty.clocks.of_pairs(self.system)
        )

    def residual(self, fit: Fit) -> Complex:
        """The gate less the fit's echoes, (P, Q, W). A test and the next search share it."""
        if self._last is None or self._last[0] is not fit:
            self._last = fit, self.matched.gate.minus(fit.pairs.echoes)
        return self._last[1]

    def refine(self, targets: tuple[Hypothesis, ...], clocks: Clocks) -> Fit:
        return refine(self.system, self.observations, self.likelihood, targets, clocks)

    def unconstrained(self, fit: Fit) -> Fit:
        """The same targets, with their echoes where each pair alone would put them."""
        _, pairs = fit_unconstrained(self.system, self.observations, self.likelihood, fit)
        return replace(fit, pairs=pairs)

    def reassociated(self, fit: Fit) -> Fit:
        """The fit, or a better one in which its echoes make up other targets."""
        return fit

    def newest_is_crowded(self, fit: Fit) -> bool:
        """Whether the last target is within a few cells of another in most pairs."""
        delays, dopplers = delays_and_dopplers(self.system, fit.targets, fit.clocks)
        beat = wrapped(dopplers[:, :-1] - dopplers[:, -1:])
        cells = np.hypot(delays[:, :-1] - delays[:, -1:], 2 * self.system.pulses * beat)
        return bool(((cells < _NEAR_CELLS).mean(axis=0) > 0.5).any())

    def _stronger(self, others: Fit, reduction: Real, noise: Real) -> Real:
        """The energy (P, K) of each of `others` that has over twice the SNR of `reduction`."""
        energy = others.pairs.reductions
        stronger: Real = energy * ((1 / noise) @ energy > 2 * (reduction / noise).sum())
        return stronger

    def _local_noise(self, fit: Fit, target: int, column_energy: Real) -> Real:
        """The residual's power where the target's echo lies, but no less than the pair's: (P,)."""
        gate = self.matched.gate
        weights = np.abs(gate.cut(fit.pairs.echoes.right[..., [target]])[..., 0]) ** 2
        counts = (weights * gate.counts).sum(axis=1)
        local = (weights * column_energy).sum(axis=1) / np.maximum(counts, 1e-9)
        higher: Real = np.maximum(fit.pairs.noise, local)
        return higher
