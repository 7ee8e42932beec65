"""Detection in position and velocity together, with each echo coherent over the CPI."""

import numpy as np

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.detector import MODEL_ERROR, ON_GRID, Detector
from wsmimo.fusion.detection.search import best_positions, best_state
from wsmimo.fusion.detection.thresholds import threshold, widely_seen
from wsmimo.fusion.refinement.association import association_is_open, associations
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, delays_and_dopplers, loose_hypothesis
from wsmimo.fusion.refinement.likelihood import fit_coherent
from wsmimo.fusion.refinement.optimiser import fit_unconstrained
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.echoes import wrapped


class CoherentDetector(Detector):
    likelihood = staticmethod(fit_coherent)
    coherent = True

    def maps(self, fit: Fit) -> Real:
        """The residual's range-Doppler maps over the noise, (P, rows, bins)."""
        bank, noise = self.matched.bank, fit.pairs.noise
        power = self.matched.range_doppler(self.residual(fit), noise)
        if fit.targets:
            leak = self._leak(fit, fit.pairs.reductions, bank.bins[None, :] / bank.size)
            power /= (1 + leak / noise[:, None]).astype(np.float32)[:, None, :]
        return power

    def profiles(self, fit: Fit) -> Real:
        by_delay: Real = self.maps(fit).max(axis=2)
        return by_delay

    def propose(self, fit: Fit) -> Hypothesis | None:
        system, dof = self.system, fit.pairs.dof
        reporting = int((dof > 1).sum())
        if not reporting:
            return None
        power = self.maps(fit)
        positions = best_positions(system, self.matched, power.max(axis=2))
        position, velocity, values = best_state(system, self.matched, power, positions)
        statistic = -dof @ np.log1p(-np.minimum(values / np.maximum(dof, 1), 0.999))
        needed = threshold(system, reporting, self.false_alarm_rate, coherent=True)
        if statistic < reporting + ON_GRID * (needed - reporting):
            return None
        start = loose_hypothesis(system, position, velocity)
        if not system.whole_cells:
            return start
        columns = self.matched.bank.column_of(system.doppler(position, velocity))
        return in_polygon(system, self.matched, power[np.arange(len(power)), :, columns], start)

    def test_ratio(self, fit: Fit, target: int, reduction: Real, others: Fit) -> float:
        """T = sum over pairs p of dof_p * log(1 + reduction_p / (dof_p * noise_p)).

        Under noise alone each term is a unit exponential, so T is gamma distributed.
        """
        system, pairs = self.system, fit.pairs
        used = pairs.dof > 0
        if not used.any():
            return 0.0
        doppler = delays_and_dopplers(system, fit.targets, fit.clocks)[1][:, [target]]
        slow = np.exp(-2j * np.pi * doppler * np.arange(system.pulses)).astype(np.complex64)
        at_its_doppler = (slow[:, None, :] @ self.residual(fit))[:, 0]
        noise = self._local_noise(fit, target, np.abs(at_its_doppler) ** 2)
        if others.targets:
            stronger = self._stronger(others, reduction, pairs.noise)
            noise += self._leak(others, stronger, doppler)[:, 0]
        dof = pairs.dof[used]
        terms = dof * np.log1p(np.maximum(reduction[used], 0) / (dof * noise[used]))
        if not widely_seen(terms, system.dimensions):
            return 0.0
        return float(terms.sum()) / threshold(system, len(dof), self.false_alarm_rate, True)

    def reassociated(self, fit: Fit) -> Fit:
        system = self.system
        if not association_is_open(system, fit):
            return fit
        found = associations(
            system, fit, *fit_unconstrained(system, self.observations, self.likelihood, fit)
        )
        if not found:
            return fit
        starts = (loose_hypothesis(system, *np.split(state, 2)) for state in found[0].states)
        other = self.refine(tuple(starts), fit.clocks)
        return other if other.pairs.cost < fit.pairs.cost - 1 else fit

    def _leak(self, fit: Fit, energy: Real, dopplers: Real) -> Real:
        """The model error of a fit's targets at each of (P, n) Dopplers, range walk included."""
        system = self.system
        own = delays_and_dopplers(system, fit.targets, fit.clocks)[1]
        walk = own / system.cycles_per_mps[:, None] * system.cpi_s / system.cell_m
        # A uniform walk of w samples, at a bandwidth of pi / sqrt(3), leaves (pi w / 6)^2.
        error = energy * (MODEL_ERROR + np.minimum((np.pi * walk / 6) ** 2, 10 * MODEL_ERROR))
        cells = system.pulses * wrapped(dopplers[:, :, None] - own[:, None, :])
        leak: Real = (error[:, None, :] / (1 + cells**2)).sum(axis=2)
        return leak
