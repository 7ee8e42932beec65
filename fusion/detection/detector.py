"""What detection needs of a likelihood: to propose a target in the residual, and to test it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.refinement.fit import Clocks, Fit, Hypothesis
from wsmimo.fusion.refinement.optimiser import fit_unconstrained, refine
from wsmimo.radar.arrays import Real
from wsmimo.radar.fitting.likelihood import Likelihood, fit_nothing
from wsmimo.radar.fitting.maps import MatchedFilter
from wsmimo.radar.fitting.observations import Observations, Observed
from wsmimo.radar.matrices.sampled import Sampled
from wsmimo.radar.model.system import System

BETTER = 1  # A fall in the cost, which is -log likelihood, that is more than a refinement's slack.
# Derived: the grid keeps this share of a peak. A candidate with less of the threshold is not
# refined.
ON_GRID = 0.7
# Times the median pair's peak: the most that one pair's peak counts in the search. Tuned by trial:
# with more a loud receiver outvotes the rest, and with less weak pairs count too much.
_LOUDEST = 3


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
        self._residual: Residual | None = None

    @abstractmethod
    def profiles(self, fit: Fit) -> Real:
        """The most that one more target could explain at each delay, over the noise: (P, rows)."""

    @abstractmethod
    def candidates(self, fit: Fit) -> Iterator[Hypothesis]:
        """Further targets on the grid that stand a chance, the likeliest first."""

    @abstractmethod
    def test_ratio(self, fit: Fit, target: int) -> float:
        """One target's test statistic over its threshold; 1 or more detects."""

    @cached_property
    def matched(self) -> MatchedFilter:
        return MatchedFilter(
            self.system, self.observations, self.empty.clocks.of_pairs(self.system)
        )

    def residual(self, fit: Fit) -> Residual:
        """The last one is kept, since a test and the next search share it."""
        if self._residual is None or self._residual.fit.pairs is not fit.pairs:
            self._residual = Residual(self.system, self.observations, self.matched, fit)
        return self._residual

    def refine(self, targets: tuple[Hypothesis, ...], clocks: Clocks) -> Fit:
        return refine(self.system, self.observations, self.likelihood, targets, clocks)

    def with_candidate(self, fit: Fit, candidate: Hypothesis) -> Fit:
        """Beside other targets a candidate can take many steps, which are quicker in the gate."""
        near = self._in_gate if fit.targets else None
        targets = *fit.targets, candidate
        return refine(self.system, self.observations, self.likelihood, targets, fit.clocks, near)

    @cached_property
    def _in_gate(self) -> Observed | None:
        data = self.matched.in_gate
        if not isinstance(data, Sampled) or data is self.observations.data:
            return None
        return Observed(self.system, data, self.observations.clutter.on(data.mask))

    def unconstrained(self, fit: Fit) -> Fit:
        """The same targets, with their echoes where each pair alone would put them."""
        _, pairs = fit_unconstrained(self.system, self.observations, self.likelihood, fit)
        return replace(fit, pairs=pairs)

    def may_be_hidden(self, fit: Fit, target: int) -> bool:
        """Whether a target that fails its test might pass once others are found."""
        return False

    def reassociated(self, fit: Fit) -> Fit:
        """The fit, or a better one in which its echoes make up other targets."""
        return fit


def rivals_of(fit: Fit, target: int) -> list[int]:
    """The targets whose model error could pass for this one: those with half its SNR or more."""
    if len(fit.targets) == 1:
        return []
    strengths = np.log1p(fit.pairs.reductions / fit.pairs.noise[:, None]).sum(axis=0)
    slack = np.log(2) * np.count_nonzero(fit.pairs.dof)
    return [
        k for k in np.flatnonzero(strengths > strengths[target] - slack).tolist() if k != target
    ]


def votes(peaks: Real) -> Real:
    """The factor (P,) that keeps each pair's highest map value near the median pair's."""
    typical = np.median(seen) if len(seen := peaks[peaks > 0]) else 1.0
    return np.minimum(_LOUDEST * typical / np.maximum(peaks, 1e-30), 1)
