"""Detection in position alone, with no assumption about the phase from pulse to pulse."""

import numpy as np

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.detector import MODEL_ERROR, ON_GRID, Detector
from wsmimo.fusion.detection.search import best_positions
from wsmimo.fusion.detection.thresholds import threshold
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, loose_hypothesis
from wsmimo.fusion.refinement.likelihood import fit_incoherent
from wsmimo.radar.arrays import Real


class IncoherentDetector(Detector):
    likelihood = staticmethod(fit_incoherent)
    coherent = False

    def profiles(self, fit: Fit) -> Real:
        return self.matched.profiles(self.residual(fit)) / fit.pairs.noise[:, None]

    def propose(self, fit: Fit) -> Hypothesis | None:
        system, seen = self.system, self.observations.pulses_seen
        used = fit.pairs.dof > seen
        if not used.any():
            return None
        profiles = self.profiles(fit)
        position = best_positions(system, self.matched, profiles)[0]
        rows = self.matched.row_of(system.delay_at(position))
        dof, pulses = fit.pairs.dof[used], int(seen[used].sum())
        explained = np.minimum(profiles[used, rows[used]] / dof, 0.999)
        statistic = -(dof - (seen[used] + 1) / 2) @ np.log1p(-explained)
        needed = threshold(system, pulses, self.false_alarm_rate, coherent=False)
        if statistic < pulses + ON_GRID * (needed - pulses):
            return None
        start = loose_hypothesis(system, position, np.zeros_like(position))
        return in_polygon(system, self.matched, profiles, start) if system.whole_cells else start

    def test_ratio(self, fit: Fit, target: int, reduction: Real, others: Fit) -> float:
        """T = sum over pairs p of (dof_p + (Q_p - 1) / 2) log(1 + reduction_p / (dof_p noise_p)).

        Q_p counts the pulses with known entries. With Bartlett's factor in front, each term under
        noise alone is gamma distributed with shape Q_p.
        """
        pairs, seen = fit.pairs, self.observations.pulses_seen
        used = pairs.dof > 0
        if not used.any():
            return 0.0
        noise = pairs.noise
        if others.targets:
            noise = self._local_noise(fit, target, (np.abs(self.residual(fit)) ** 2).sum(axis=1))
            error = 10 * MODEL_ERROR * self._stronger(others, reduction, pairs.noise).sum(axis=1)
            noise += error / np.maximum(seen, 1)
        dof, pulses = pairs.dof[used], seen[used]
        logarithms = np.log1p(np.maximum(reduction[used], 0) / (dof * noise[used]))
        statistic = float((dof + (pulses - 1) / 2) @ logarithms)
        return statistic / threshold(self.system, int(pulses.sum()), self.false_alarm_rate, False)
