"""Detection in position and velocity together, with each echo coherent over the CPI."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.detector import BETTER, ON_GRID, Detector, rivals_of, votes
from wsmimo.fusion.detection.floor import (
    REFERENCES,
    Beside,
    beside,
    noise_at_doppler,
    terms_by_other_pairs,
)
from wsmimo.fusion.detection.search import best_positions, best_state
from wsmimo.fusion.detection.thresholds import threshold, weaker_half, widely_peaked, widely_seen
from wsmimo.fusion.refinement.association import association_is_open, associations, well_seen_states
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, loose_hypothesis
from wsmimo.fusion.refinement.optimiser import fit_unconstrained
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.fitting.likelihood import fit_coherent
from wsmimo.radar.fitting.maps import Maps
from wsmimo.radar.kernels.floors import raise_to_mirrors

# These are tuned on benchmarks/impairments.py. On one side of each, model error makes ghosts; on
# the other, a weak target beside a strong one is lost.
LEFT_OUT = 0.25  # The share of the pairs without which a target must still be seen.
_LEFT_OUT_BESIDE = 0.5  # The same beside a stronger target.
_TELLING = 0.2  # Of the upper quartile of sensitivity. A pair with less cannot speak against it.
_LEAST_VOTES = 3  # Beside a stronger target, it takes so many pairs to reach the threshold.
_SIDEBAND = 0.8  # The share of evidence that one effect could give, above which it is suspect.
_EVEN = 0.01  # Of a suspect's energy, the share that the weaker half of the pairs must hold.
_EVEN_ON_TRIAL = 0.04  # The same for a candidate on trial. A Swerling 1 target has 0.15.
_PARTLY_SIDEBAND = 0.4  # From this share of the evidence, the other pairs' floors are asked too.


class CoherentDetector(Detector):
    likelihood = staticmethod(fit_coherent)
    coherent = True
    _maps: tuple[Fit, Maps] | None = None

    @cached_property
    def _ratios(self) -> dict[tuple[Fit, int], float]:
        return {}

    def maps(self, fit: Fit) -> Maps:
        """The residual's range-Doppler maps over the noise."""
        if self._maps is None or self._maps[0] is not fit:
            self._maps = (
                fit,
                self.matched.range_doppler(self.residual(fit).matrices, fit.pairs.noise),
            )
        return self._maps[1]

    def profiles(self, fit: Fit) -> Real:
        return self.maps(fit).profiles

    def candidates(self, fit: Fit) -> Iterator[Hypothesis]:
        """The peak of the maps' sum. If that one fails, the peak of the maps over their floors."""
        first = self._peak(fit, self.maps(fit))
        if first is None:
            return
        yield first
        cancelled = self.unconstrained(fit) if fit.targets and fit.pairs.disagree else fit
        second = self._peak(cancelled, self._over_floors(cancelled))
        if second is not None:
            yield second

    def test_ratio(self, fit: Fit, target: int) -> float:
        """T = sum over pairs p of dof_p * log(1 + reduction_p / (dof_p * noise_p)).

        Under noise alone each term is a unit exponential, so T is gamma distributed. The ratio is 0
        for a ghost, which only a few pairs support. Each fit's ratios are kept, since detection
        asks for them again.
        """
        if (fit, target) not in self._ratios:
            rivals = rivals_of(fit, target)
            ratio = (
                self._ratio_beside(fit, target, rivals)
                if rivals
                else self._ratio_alone(fit, target)
            )
            self._ratios[fit, target] = ratio
        return self._ratios[fit, target]

    def may_be_hidden(self, fit: Fit, target: int) -> bool:
        """So it may if it lies at another range than the rest, and is evenly seen by the pairs."""
        used, delays = fit.pairs.dof > 0, self.residual(fit).places[0]
        apart = (
            np.abs(np.delete(delays, target, axis=1) - delays[:, [target]])
            / self.system.signature.resolution
        )
        if not used.any() or (np.median(apart[used], axis=0) < 1).any():
            return False
        energies = (fit.pairs.reductions[:, target] / fit.pairs.noise)[used]
        return weaker_half(energies) > _EVEN_ON_TRIAL and self._ratio_alone(fit, target) >= 1

    def _terms(self, fit: Fit, target: int) -> tuple[Real, Real]:
        """Each pair's term of T, and the noise behind it."""
        noise, dof = noise_at_doppler(self.residual(fit), target)
        return dof * np.log1p(fit.pairs.reductions[:, target] / (dof * noise)), noise

    def _ratio_alone(self, fit: Fit, target: int) -> float:
        terms = self._terms(fit, target)[0][fit.pairs.dof > 0]
        widely = widely_peaked if self.observations.unseen_noise else widely_seen
        if not len(terms) or not widely(terms, self.system.dimensions, LEFT_OUT):
            return 0.0
        return self._total(terms) / threshold(self.system, len(terms), self.false_alarm_rate, True)

    def _total(self, terms: Real) -> float:
        """T. A pair that sent no peak there counts as the mean of noise, which is 1."""
        return float(np.maximum(terms, 1 if self.observations.unseen_noise else 0).sum())

    def _ratio_beside(self, fit: Fit, target: int, rivals: list[int]) -> float:
        """With each term cut to what the floors beside every rival allow."""
        residual, used = self.residual(fit), fit.pairs.dof > 0
        terms, noise = self._terms(fit, target)
        besides = [beside(residual, target, rival, noise) for rival in rivals]
        for one, rival in zip(besides, rivals, strict=True):
            terms = np.minimum(terms, one.terms)
            if one.sideband_share > _PARTLY_SIDEBAND:
                borrowed = terms_by_other_pairs(
                    residual, self.matched, self.maps(fit).power, target, rival
                )
                terms = np.minimum(terms, borrowed)
        near = [one for one, k in zip(besides, rivals, strict=True) if residual.are_near(target, k)]
        if self._is_sideband(terms, fit.pairs.reductions[:, target] / noise, used, besides, near):
            return 0.0
        pairs = int(used.sum())
        needed = threshold(self.system, pairs, self.false_alarm_rate, True, bool(near))
        most = needed / min(_LEAST_VOTES, pairs / _LEAST_VOTES)
        return float(np.minimum(terms[used], most).sum()) / needed

    def _is_sideband(
        self, terms: Real, energies: Real, used: Flags, besides: list[Beside], near: list[Beside]
    ) -> bool:
        """Whether a candidate is part of another echo, whatever its terms add up to."""
        # So close to an echo that is smeared in just this way, it is part of that echo.
        if any(one.impaired_share > _SIDEBAND for one in near):
            return True
        # A sideband lines up with a false target in some pairs, and leaves nothing in the rest.
        # Only pairs that could have told the candidate from its rivals have a say.
        sensitivity = np.min([one.sensitivity for one in besides], axis=0)
        telling = used & (sensitivity >= _TELLING * np.quantile(sensitivity[used], 0.75))
        if not widely_seen(terms[telling], self.system.dimensions, _LEFT_OUT_BESIDE):
            return True
        suspect = max(one.sideband_share for one in besides) > _SIDEBAND
        enough = telling.sum() > 2 * self.system.dimensions  # Any state can meet so many pairs.
        return bool(suspect and enough and weaker_half(energies[telling]) < _EVEN)

    def reassociated(self, fit: Fit) -> Fit:
        """With few pairs: the best other way to share out the echoes, or one with fewer targets."""
        system = self.system
        if not association_is_open(system, fit):
            return fit
        echoes = fit_unconstrained(system, self.observations, self.likelihood, fit)
        options = [one.states for one in associations(system, fit, *echoes)[:1]]
        if 0 < len(fewer := well_seen_states(system, fit, *echoes)) < len(fit.targets):
            options.append(fewer)
        # A target is worth as much of the cost as it takes to detect one.
        worth = threshold(system, int(np.count_nonzero(fit.pairs.dof)), self.false_alarm_rate, True)
        for states in options:
            starts = (loose_hypothesis(system, *np.split(state, 2)) for state in states)
            other = self.refine(tuple(starts), fit.clocks)
            if other.pairs.cost < fit.pairs.cost - BETTER + worth * (
                len(fit.targets) - len(states)
            ):
                fit = other
        return fit

    def _peak(self, fit: Fit, maps: Maps) -> Hypothesis | None:
        """The best state on the grid, unless its T is far below the threshold.

        The maps' noise still holds the candidate's own energy, so a term is -dof log(1 - value /
        dof).
        """
        system, dof = self.system, fit.pairs.dof
        reporting = int((dof > 1).sum())
        if not reporting:
            return None
        power, factors = maps.power, votes(maps.profiles.max(axis=1))
        positions = best_positions(system, self.matched, maps.profiles * factors[:, None])
        position, velocity, values = best_state(system, self.matched, power, positions, factors)
        terms = -dof * np.log1p(-np.minimum(values / np.maximum(dof, 1), 0.999))
        needed = threshold(system, reporting, self.false_alarm_rate, True)
        if self._total(terms[dof > 0]) < reporting + ON_GRID * (needed - reporting):
            return None
        start = loose_hypothesis(system, position, velocity)
        if not system.signature.rounding_variance:
            return start
        columns = self.matched.bank.column_of(system.doppler(position, velocity))
        return in_polygon(system, self.matched, power[np.arange(len(power)), :, columns], start)

    def _over_floors(self, fit: Fit) -> Maps:
        """Each cell over the highest of its row's mean, its column's, and its mirror images.

        This is the search's rough form of floor.py, with the same limit on one pair's vote.
        """
        bank = self.matched.bank
        power = np.ascontiguousarray(self.maps(fit).power.mT)  # As the kernels make it.
        floors = np.maximum(
            power.mean(axis=1, keepdims=True), np.maximum(power.mean(axis=2, keepdims=True), 1)
        )
        for target in fit.targets:
            rows = self.matched.row_of(self.system.delay_at(target.position))
            doppler = self.system.doppler(target.position, target.velocity)
            columns = bank.column_of(2 * doppler[:, None] - bank.bins / bank.size)
            raise_to_mirrors(floors, power, rows, columns)
        over = (REFERENCES * np.log1p(power / (REFERENCES * floors))).mT
        return Maps(over, over.max(axis=2))
