"""One CPI under one likelihood: what is left beside a fit, and how its targets stand in that."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, ClassVar, Concatenate, ParamSpec, Self, TypeVar
from weakref import WeakKeyDictionary

import numpy as np
from scipy.special import gammainccinv

from wsmimo.fusion.detection.cells import in_polygon
from wsmimo.fusion.detection.floors import NEAR_CELLS, Floors, cells_apart, floors_at_doppler
from wsmimo.fusion.detection.search import best_positions, best_states
from wsmimo.fusion.detection.standing import Jury, Standing
from wsmimo.fusion.refinement.fit import Clocks, Fit, Hypothesis, echoes_of, loose_hypothesis
from wsmimo.fusion.refinement.optimiser import refine
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.fitting.atoms import measurements
from wsmimo.radar.fitting.likelihood import Likelihood, fit_coherent, fit_incoherent, fit_nothing
from wsmimo.radar.fitting.maps import MatchedFilter
from wsmimo.radar.fitting.observations import Observations
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.model.echoes import slow_time, wrapped
from wsmimo.radar.model.system import System

# In the search, a cell's value z counts as m log(1 + z / m), so that no pair outvotes the rest.
# Tuned on benchmarks/scorecard.py: a lower m loses weak targets, and a higher one, crowds.
_SEARCH_KNEE = 12
# A target raises its own floors, so the search passes over a floor up to so many times the noise.
# Tuned on the same: less loses weak targets on thin links, and more loses crowds.
_OWN_FLOOR = 2
_LEFT_OF_A_LOBE = 1e-3  # Derived: as much as a range walk of a sixteenth of a cell leaves.
_ON_GRID = 0.7  # Derived: the grid keeps this share of a peak.


_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def _once_a_fit(
    method: Callable[Concatenate["Detector", Fit, _Arguments], _Result],
) -> Callable[Concatenate["Detector", Fit, _Arguments], _Result]:
    """The result is kept for as long as the fit lives."""

    @wraps(method)
    def kept(
        self: "Detector", fit: Fit, /, *arguments: _Arguments.args, **named: _Arguments.kwargs
    ) -> _Result:
        results = self._results.setdefault(fit, {})
        key = method, *arguments, *named.values()
        if key not in results:
            results[key] = method(self, fit, *arguments, **named)
        result: _Result = results[key]
        return result

    return kept


@dataclass(frozen=True, eq=False)
class Candidate:
    state: Real  # (2, D): its position and velocity
    places: Real  # (P, 2): its delay and Doppler
    energies: Real  # (P,): over the noise, in one pulse's worth of noise if it is not coherent
    ratios: Real  # (P,): the same over the floors

    @property
    def echo(self) -> Real:
        """Its delay, Doppler and energy, (P, 3)."""
        return np.column_stack([self.places, self.energies])


class Detector:
    """Position and velocity together, with each echo coherent over the CPI."""

    likelihood: Likelihood = staticmethod(fit_coherent)
    coherent: ClassVar[bool] = True

    def __init__(
        self, system: System, observations: Observations, clocks: Clocks, false_alarm_rate: float
    ) -> None:
        """It keeps only the columns that echoes from the area can reach."""
        self.system, self.false_alarm_rate, self.clocks = system, false_alarm_rate, clocks
        self.matched = MatchedFilter(system, observations, clocks.of_pairs(system))
        self._look_at(observations.within(self.matched.gate_spans))

    def _look_at(self, observations: Observations) -> None:
        self.observations = observations
        nothing = fit_nothing(observations)
        self.empty = Fit((), self.clocks, nothing, np.diag(self.clocks.prior_precision))
        self.used = nothing.dof > 0
        self._residuals: dict[Fit, Observations] = {self.empty: observations}
        self._floors: dict[Fit, Floors] = {}
        self._results = WeakKeyDictionary[Fit, dict[object, Any]]()

    def of(self, observations: Observations) -> Self:
        """The same kind of detector, of other observations of this CPI."""
        return type(self)(self.system, observations, self.clocks, self.false_alarm_rate)

    def without(self, fit: Fit, targets: Sequence[int]) -> Self:
        """A detector of what is left when those targets' echoes are taken as known."""
        if not len(targets):
            return self
        rest, echoes, chosen = copy.copy(self), fit.pairs.echoes, list(targets)
        known = LowRank(echoes.left[..., chosen], echoes.right[..., chosen])
        rest._look_at(self.observations.without(known))
        return rest

    @cached_property
    def shapes(self) -> Index:
        """The amplitudes that an echo has in each pair, (P,)."""
        return np.ones(len(self.used), int)

    @cached_property
    def jury(self) -> Jury:
        receivers, shapes = self.system.pairs[self.used, 1], self.shapes[self.used]
        shape = float(shapes.mean()) if len(shapes) else 1.0
        return Jury(self.system, receivers, shape, self.coherent, self.false_alarm_rate)

    def refine(self, targets: Sequence[Hypothesis], clocks: Clocks | None = None) -> Fit:
        if not targets:
            return self.empty
        start = tuple(targets), clocks or self.clocks
        return refine(self.system, self.observations, self.likelihood, *start)

    @_once_a_fit
    def places(self, fit: Fit) -> Real:
        """The targets' delays and Dopplers, (K, P, 2)."""
        if not fit.targets:
            return np.zeros((0, len(self.used), 2))
        return echoes_of(self.system, fit)[0].reshape(len(self.used), 2, -1).transpose(2, 0, 1)

    def moving(self, fit: Fit) -> Flags:
        """Whether each echo lies over a cell from zero Doppler, (K, P)."""
        return np.abs(wrapped(self.places(fit)[..., 1])) * self.system.pulses > 1

    def energies(self, fit: Fit) -> Real:
        """What each target alone explains, as in `Candidate`: (K, P)."""
        return fit.pairs.reductions.T / (fit.pairs.noise * self.shapes)

    def residual(self, fit: Fit) -> Observations:
        """Only the last is kept, since each is as large as the data."""
        if fit not in self._residuals:
            rest = self.observations.without(fit.pairs.echoes)
            self._residuals = {self.empty: self.observations, fit: rest}
        return self._residuals[fit]

    def floors(self, fit: Fit) -> Floors:
        if fit not in self._floors:
            bank, resolution = self.matched.bank, self.system.signature.resolution
            cell = round(bank.per_sample * resolution), bank.size // self.system.pulses
            power = self._power(fit)
            cell = cell[0], min(cell[1], power.shape[2])
            kept = {one: self._floors[one] for one in self._floors.keys() & {self.empty}}
            self._floors = kept | {fit: Floors(power, cell, self.jury.shape)}
        return self._floors[fit]

    def has_floors(self, fit: Fit) -> bool:
        """Only a search makes the maps. Without one, the floors are the noise."""
        return fit in self._floors

    def _power(self, fit: Fit) -> Real:
        return self.matched.range_doppler(self.residual(fit).data, fit.pairs.noise).power

    def cells(self, places: Real) -> tuple[Index, Index, Index]:
        """Where places (..., P, 2) lie in the maps: the pairs, their rows and their bins."""
        rows = self.matched.row_of(places[..., 0] - self.clocks.of_pairs(self.system))
        columns = self.matched.bank.column_of(places[..., 1]) * self.coherent
        return np.arange(len(self.used)), rows, columns

    @_once_a_fit
    def floors_at(self, fit: Fit) -> Real:
        """Those of the fit's targets, over the noise: (K, P)."""
        places = self.places(fit)
        pairs, rows, _ = self.cells(places)
        floors = self.floors(fit)
        levels = np.maximum(floors.by_delay[pairs, rows], self._floors_by_doppler(fit, places))
        if floors.holds_echoes.any():  # Echoes are not ideal, so no fit takes all of a main lobe.
            lobes = self.overlaps(fit) * self.energies(fit)
            levels = np.maximum(levels, _LEFT_OF_A_LOBE * lobes.max(axis=1))
        return levels

    def overlaps(self, fit: Fit) -> Flags:
        """Whose echo lies within the main lobe and first sidelobes of whose: (K, K, P)."""
        places = self.places(fit)
        near = np.maximum(*cells_apart(self.system, places[:, None], places)) < NEAR_CELLS
        return near & ~np.eye(len(places), dtype=bool)[..., None]

    def _floors_by_doppler(self, fit: Fit, places: Real) -> Real:
        slows = slow_time(self.system.pulses, places[..., 1].T)
        return floors_at_doppler(self.residual(fit), fit.pairs, slows, self.matched.gate_spans)

    @_once_a_fit
    def standing(self, fit: Fit, against_floors: bool) -> Standing:
        """Where the maps still hold echoes as strong, one might lie at the target by chance.

        A pair's term is then at most -log of that chance.
        """
        ratios = self.energies(fit) / (self.floors_at(fit) if against_floors else 1)
        bounded = terms = self._terms(fit, ratios)
        if against_floors and self.floors(fit).holds_echoes.any():
            bounded = np.minimum(terms, gammainccinv(self.shapes, self._stray_chance(fit, ratios)))
        return self.jury.standing(terms[:, self.used], bounded[:, self.used])

    def shows_without(self, fit: Fit, echoes: Flags) -> Flags:
        """Whether each target would be reported if those of its `echoes` (..., K, P) were noise."""
        terms = self._terms(fit, self.energies(fit) / self.floors_at(fit))
        terms = np.where(echoes, np.minimum(terms, self.shapes), terms)
        return self.jury.reports(self.jury.standing(terms[..., self.used]), len(fit.targets) == 1)

    def _terms(self, fit: Fit, ratios: Real) -> Real:
        """Each pair's log-likelihood ratio (K, P), with the noise level unknown:

            (dof + (shape - 1) / 2) log(1 + reduction / (dof noise floor))

        Bartlett's factor in front makes it gamma distributed.
        """
        dof = np.maximum(fit.pairs.dof, 1e-9)
        terms: Real = (dof + (self.shapes - 1) / 2) * np.log1p(ratios * self.shapes / dof)
        unseen = self.observations.unseen_noise  # What was not sent counts as the mean of noise.
        return np.maximum(terms, unseen) if self.coherent else terms + unseen * self.shapes

    def _stray_chance(self, fit: Fit, ratios: Real) -> Real:
        """That an echo in a pair is one of those that are left: (K, P).

        Anywhere in the maps they would meet a target by luck, but along its lines by their nature.
        """
        floors = self.floors(fit)
        as_strong = np.maximum(ratios / 4, floors.noise_peak)
        anywhere = (floors.strays[self.used] > as_strong[..., None]).mean(axis=2) / floors.cells
        beside = floors.echoes_beside(*self.cells(self.places(fit))) > self.energies(fit) / 2
        # Right beside another target, it has already beaten that one's imperfections.
        beside &= self.overlaps(fit).mean(axis=2).max(axis=1, keepdims=True) <= 0.5
        chance: Real = np.minimum(2 * anywhere + beside, np.exp(-1))  # That is what noise gives.
        return chance

    @_once_a_fit
    def candidates(self, fit: Fit, breadth: int) -> list[Candidate]:
        """Distinct, promising states on the grid of the residual's maps, the likeliest first."""
        if not self.used.any():
            return []
        floors = self.floors(fit)
        found = self._peaks_of(fit, np.minimum(floors.power, _OWN_FLOOR * floors.ratios), breadth)
        if self._may_be_under_own_floors(fit, found):
            found += self._peaks_of(fit, floors.power, 2 * breadth)
            found.sort(key=lambda one: -np.log1p(one.energies / _SEARCH_KNEE).sum())
        return found

    def _may_be_under_own_floors(self, fit: Fit, found: list[Candidate]) -> bool:
        """A few entries spread an echo over all Dopplers, so that it hardly stands out."""
        if found and np.median(found[0].ratios[self.used]) > self.floors(fit).noise_peak:
            return False
        if not fit.targets:
            return bool((self.floors(fit).by_delay > _OWN_FLOOR).any())
        return bool(found) and bool(found[0].energies.sum() > _OWN_FLOOR * found[0].ratios.sum())

    def _peaks_of(self, fit: Fit, maps: Real, breadth: int) -> list[Candidate]:
        floors, system = self.floors(fit), self.system
        votes = maps * np.float32(1 / _SEARCH_KNEE)
        np.log(np.add(votes, 1, out=votes), out=votes)  # Several times faster than log1p.
        positions = best_positions(system, self.matched, votes.max(axis=2), breadth)
        states = self._search(votes, positions)
        places = measurements(system, states)[0].transpose(2, 0, 1)
        places[..., 0] += self.clocks.of_pairs(system)
        cells = self.cells(places)
        energies, ratios = floors.power[cells], floors.ratios[cells]
        return [
            Candidate(states[k].reshape(2, -1), places[k], energies[k], ratios[k])
            for k in np.flatnonzero(self.is_promising(fit, energies))
        ]

    def _search(self, votes: Real, positions: Real) -> Real:
        states, size = best_states(self.system, self.matched, votes, positions), positions.shape[1]
        states[:, :size] -= self.system.lead_s * states[:, size:]
        return states

    def is_promising(self, fit: Fit, energies: Real) -> Flags:
        """Whether candidates (..., P) might pass off the grid. The maps' noise still holds them."""
        dof, unseen = fit.pairs.dof, self.observations.unseen_noise
        terms = -dof * np.log1p(-np.minimum(energies / np.maximum(dof, 1), 0.999))
        excess = (np.maximum(terms, unseen) - 1) @ self.used
        promising: Flags = excess > _ON_GRID * (self.jury.threshold - self.used.sum())
        return promising

    def shows(self, candidate: Candidate) -> bool:
        """Whether it is promising in these data, which may be less than those of its maps."""
        pairs = self.likelihood(self.system, self.observations, *candidate.places.T[..., None])
        energies = pairs.reductions[:, 0] / (self.empty.pairs.noise * self.shapes)
        return bool(self.is_promising(self.empty, energies))

    def start(self, fit: Fit, candidate: Candidate) -> Hypothesis:
        """The candidate as refinement takes it."""
        target = loose_hypothesis(self.system, *candidate.state)
        if self.system.has_position_bound:
            return target
        pairs, _, columns = self.cells(candidate.places)
        power = self.floors(fit).power
        around = [power[pairs, :, (columns + step) % power.shape[2]] for step in (-1, 0, 1)]
        return in_polygon(
            self.system, self.matched, np.max(around, axis=0) * self.shapes[:, None], target
        )


class IncoherentDetector(Detector):
    """Position alone, with no assumption about the phase from pulse to pulse."""

    likelihood = staticmethod(fit_incoherent)
    coherent = False

    @cached_property
    def shapes(self) -> Index:
        return np.maximum(self.observations.pulses_seen, 1)

    def _power(self, fit: Fit) -> Real:
        """A map has one bin. A pulse with no entry near a delay counts as the mean of noise."""
        energies, reached = self.matched.profiles(self.residual(fit).data)
        shapes = self.shapes[:, None]
        unseen = np.maximum(shapes - reached * ~self.observations.unseen_noise[:, None], 0)
        power = (energies / fit.pairs.noise[:, None] + unseen) / shapes * self.used[:, None]
        return np.asarray(power[..., None], np.float32)

    def _floors_by_doppler(self, fit: Fit, places: Real) -> Real:
        return self.floors(fit).by_doppler.T

    def _search(self, votes: Real, positions: Real) -> Real:
        return np.hstack([positions, 0 * positions])

    def is_promising(self, fit: Fit, energies: Real) -> Flags:
        """Where entries are few, only refining a candidate tells."""
        return np.asarray((energies > 1) @ self.used)
