"""Detection in position alone, with no assumption about the phase from pulse to pulse."""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainccinv

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.detector import Detector, rivals_of, votes
from wsmimo.fusion.detection.floor import SHORT_CODE, is_raised
from wsmimo.fusion.detection.search import best_positions
from wsmimo.fusion.detection.thresholds import threshold
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, loose_hypothesis
from wsmimo.radar.arrays import Real
from wsmimo.radar.fitting.likelihood import fit_incoherent

# The reference cells on each side of a candidate, in resolution cells. Tuned on the measured walk:
# fewer take a limb for another target, and more hide a target near another.
_REFERENCE_CELLS = np.arange(1.0, 4.5, 0.5)
_GUARD_CELLS = 0.75  # Derived: nearer to a fitted echo than this, the fit has emptied the residual.


class IncoherentDetector(Detector):
    likelihood = staticmethod(fit_incoherent)
    coherent = False

    def profiles(self, fit: Fit) -> Real:
        energies, reached = self.matched.profiles(self.residual(fit).matrices)
        # A pulse with no entry near a delay counts as the mean of noise, which is 1.
        unreached = np.maximum(self.observations.pulses_seen[:, None] - reached, 0)
        profiles: Real = energies / fit.pairs.noise[:, None] + unreached
        return profiles + self._unseen(fit)[:, None]

    def _unseen(self, fit: Fit) -> Real:
        """What the noise would have added to an echo's energy, had it been sent: (P,)."""
        if not self.observations.unseen_noise:
            return np.zeros(len(fit.pairs.dof))
        return np.where(fit.pairs.dof > 0, self.observations.pulses_seen, 0.0)

    def candidates(self, fit: Fit) -> Iterator[Hypothesis]:
        """The peak of the profiles' sum; then, if the pairs disagree, that without their errors."""
        first = self._peak(fit)
        if first is None:
            return
        yield first
        if fit.targets and fit.pairs.disagree and (second := self._peak(self.unconstrained(fit))):
            yield second

    def test_ratio(self, fit: Fit, target: int) -> float:
        """T = sum over pairs p of (dof_p + (Q_p - 1) / 2) log(1 + reduction_p / (dof_p noise_p)).

        Q_p counts the pulses with known entries. With Bartlett's factor in front, each term under
        noise alone is gamma distributed with shape Q_p. Beside a stronger target, a term is no more
        than `_terms_beside` allows.
        """
        pairs, pulses = fit.pairs, self.observations.pulses_seen
        used = pairs.dof > 0
        if not used.any():
            return 0.0
        noise, rivals = pairs.noise, rivals_of(fit, target)
        if rivals:
            residual = self.residual(fit)
            local = residual.level(
                np.sqrt(residual.matrices.column_energy).astype(complex), target
            )[0]
            noise = np.maximum(noise, local)
        dof = np.maximum(pairs.dof, 1e-9)
        terms = (dof + (pulses - 1) / 2) * np.log1p(pairs.reductions[:, target] / (dof * noise))
        terms = terms + self._unseen(fit)
        needed = threshold(self.system, int(pulses[used].sum()), self.false_alarm_rate, False)
        if rivals:
            terms = np.minimum(terms, self._terms_beside(fit, target, rivals))
            # Any position meets D pairs' peaks, so one more pair than that must give its share.
            share = (needed - pulses[used].sum()) / min(self.system.dimensions + 1, used.sum())
            terms = np.minimum(terms, pulses + 1.01 * share)  # A little over, against rounding.
        return float(terms[used].sum()) / needed

    def _terms_beside(self, fit: Fit, target: int, rivals: list[int]) -> Real:
        """The most evidence that each pair can give for a target, against the residual around it.

        The floor is the mean of the residual's profile in the m reference cells, or its value at
        the candidate's mirror image about a stronger target. A body's echo is alike in all its
        pulses, so it has a chance of (1 + x / m)^-m to stand x times above that. The term is the
        one that noise reaches with the same chance. An echo that overlaps a stronger one by c may
        be that echo displaced, which multiplies the floor by 1 / (1 - c^2)^2.
        """
        system, pairs = self.system, fit.pairs
        pulses = np.maximum(self.observations.pulses_seen, 1)
        profiles, delays = self.profiles(fit), self.residual(fit).places[0]
        steps = np.concatenate([-_REFERENCE_CELLS, _REFERENCE_CELLS]) * system.signature.resolution
        around = delays[:, [target]] + steps
        mirrors = 2 * delays[:, rivals] - delays[:, [target]]
        free = (
            np.abs(around[..., None] - delays[:, None]).min(axis=2) / system.signature.resolution
            > _GUARD_CELLS
        )

        def profile_at(places: Real) -> Real:
            rows = self.matched.row_of(places.T - fit.clocks.of_pairs(system)).T
            return np.take_along_axis(profiles, rows, axis=1)

        level = (profile_at(around) * free).sum(axis=1) / np.maximum(free.sum(axis=1), 1)
        level = np.maximum(level, profile_at(mirrors).max(axis=1))
        echoes = pairs.echoes.right / np.maximum(
            np.linalg.norm(pairs.echoes.right, axis=1, keepdims=True), 1e-12
        )
        overlap = np.abs(echoes[..., [target]].conj().mT @ echoes[..., rivals]).max(axis=(1, 2))
        gain = 1 / np.maximum(1 - overlap**2, 1e-6) ** 2
        raised = is_raised(level / pulses, pulses.astype(float), pairs.dof > 0) | (gain > 2)
        # A short code does not average over range, so a lone strong entry passes for an echo.
        raised |= system.signature.echo_columns < SHORT_CODE
        ratio = pairs.reductions[:, target] / pairs.noise / (gain * np.maximum(level, pulses))
        cells = len(_REFERENCE_CELLS)
        chance = np.clip((1 + ratio / cells) ** -cells, 1e-300, 1)
        return np.where(raised, gammainccinv(pulses, chance), np.inf)

    def _peak(self, fit: Fit) -> Hypothesis | None:
        """The best position on the grid. Where entries are few, only refining it tells its T."""
        system, seen = self.system, self.observations.pulses_seen
        used = fit.pairs.dof > seen
        if not used.any():
            return None
        profiles = self.profiles(fit)
        voted = profiles * votes(profiles.max(axis=1))[:, None]
        position = best_positions(system, self.matched, voted)[0]
        start = loose_hypothesis(system, position, np.zeros_like(position))
        return (
            in_polygon(system, self.matched, profiles, start)
            if system.signature.rounding_variance
            else start
        )
