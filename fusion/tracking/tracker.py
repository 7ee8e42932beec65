"""Track management: association of each CPI's estimates with tracks that keep their ids.

An estimate that is associated with no track starts a tentative one. A tentative track is confirmed
at its `confirm_hits`-th estimate, and dropped at its third miss. A confirmed track ends when it has
missed more than `coast_cpis` CPIs in a row, or has left the area.

A target that stops is removed with the clutter. A confirmed track that vanishes while it may be
inside that blind speed therefore waits where it is, for up to `wait_s`.

An ambiguous estimate has several possible states. A track keeps a hypothesis for each, and filters
them separately until the estimates rule out all but one.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from wsmimo.fusion.assignment import solve_assignment
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.estimation.fit import make_hypothesis
from wsmimo.fusion.tracking.kalman import Mixture
from wsmimo.fusion.tracking.states import Track, TrackerState, TrackHypothesis, TrackState
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.sections.fusion import Tracking

# Each model's RMS acceleration over a CPI, as a share of the greatest. Tuned on
# benchmarks/tracking.py: fewer levels leave the covariance too wide between them.
_LEVELS = np.array([0.005, 0.05, 0.3, 1.2])
_GATE_CHANCE = 1e-4  # The chance that a track's true estimate falls outside its gate.
# A second gate, as a multiple of the first one's chi-squared. Beside a track that has no other
# estimate, one with three times its stated error is more likely a poor estimate than a new target.
_WIDE_GATE = 9
_TENTATIVE_MISSES = 2  # Misses that a tentative track survives. More confirm more false tracks.
_RIVAL_MISSES = 2  # Consecutive misses that a hypothesis survives while another one is updated.
# The gain of the running mean of systematic error. A higher one adapts sooner, and forgets sooner.
_SYSTEMATIC_GAIN = 0.2
# The share of an estimate's covariance that is taken as systematic. For a point it is what the
# quantiser leaves in benchmarks/tracking.py. For a body, whose strong scatterers persist, it is
# tuned on benchmarks/bodies.py. Too small a share makes tracks overconfident.
_POINT_SYSTEMATIC_SHARE, _BODY_SYSTEMATIC_SHARE = 0.012, 0.3
_SIZE_GAIN = 0.05  # The least gain of a body's mean size. A lower one is smoother, but slower.
# Inflates the prior's part of a covariance, so that this many CPIs halve an unmeasured variance.
_UNMEASURED = 1e4
# A vanished target may have stopped if its predicted speed is within this many standard deviations
# of the blind speed. More makes tracks wait that should coast on, and fewer loses sudden stops.
_STOP_SIGMAS = 3
_FORBIDDEN_COST = 1e9  # The cost of a pairing that is not allowed.

# Updates a track from its gate, and says whether the evidence there shows its target.
Gate = Callable[[TrackState], tuple[TrackState, bool]]


class Tracker:
    """A multi-target tracker. It keeps no state itself: each step returns a new one.

    `blind_speed_mps` is that of the clutter removal, or 0 if there is none.
    """

    def __init__(self, system: System, options: Tracking, blind_speed_mps: float = 0.0) -> None:
        self._system, self._options, self._blind_mps = system, options, blind_speed_mps
        self._step_mps = options.max_acceleration_mps2 * system.cpi_s  # The most in one CPI.
        self._densities = (_LEVELS * options.max_acceleration_mps2) ** 2 * system.cpi_s

    def predict(self, tracks: TrackerState, cpi: int) -> TrackerState:
        """Predict every track forward to the given CPI."""
        elapsed_s = (cpi - tracks.cpi) * self._system.cpi_s

        def advance(track: TrackState) -> TrackState:
            densities = self._densities * (not track.is_waiting)
            return _map_mixtures(track, lambda mixture: mixture.predict(densities, elapsed_s))

        return replace(tracks, cpi=cpi, tracks=tuple(map(advance, tracks.tracks)))

    def update(
        self, predicted: TrackerState, estimates: Sequence[Estimate], gate: Gate | None = None
    ) -> TrackerState:
        """Update the predicted tracks with a CPI's estimates, and start, confirm and end tracks.

        `gate` updates the confirmed tracks of points that get no estimate.
        """
        measured = list(map(self._discount_prior, estimates))
        candidates = list(map(self._allow_restart, predicted.tracks))
        pairing = _associate(candidates, measured)
        followed = [
            _update_track(candidates[index], measured[pairing[index]])
            if index in pairing
            else self._follow_undetected(track, gate)
            for index, track in enumerate(predicted.tracks)
        ]
        unpaired = (estimate for n, estimate in enumerate(estimates) if n not in pairing.values())
        followed += map(self._start_track, unpaired)
        kept, next_id = [], predicted.next_id
        for track in map(self._drop_outside, followed):
            if not track.hypotheses:
                continue
            if track.id is None and track.hits >= self._options.confirm_hits:
                track, next_id = replace(track, id=next_id, misses=0), next_id + 1
            allowed_misses = _TENTATIVE_MISSES if track.id is None else self._options.coast_cpis
            may_wait = track.misses * self._system.cpi_s <= self._options.wait_s
            if track.misses <= allowed_misses or (track.is_waiting and may_wait):
                kept.append(track)
        return TrackerState(predicted.cpi, tuple(kept), next_id)

    def confirm(self, tracks: TrackerState, estimates: Sequence[Estimate]) -> TrackerState:
        """Start a confirmed track from each estimate, which integration has already tested.

        An estimate in the gate of a confirmed track starts none. If that track had lost its
        target, it starts again from the estimate, and keeps its id.
        """
        known = [track for track in tracks.tracks if track.id is not None]
        pairing = _associate(list(map(self._allow_restart, known)), estimates)
        owners = {number: known[index] for index, number in pairing.items()}
        kept, next_id = list(tracks.tracks), tracks.next_id
        for number, estimate in enumerate(estimates):
            started = replace(self._start_track(estimate), presence=1.0)
            if number not in owners:
                kept.append(replace(started, id=next_id))
                next_id += 1
            elif owners[number].misses:
                kept[kept.index(owners[number])] = replace(started, id=owners[number].id)
        return TrackerState(tracks.cpi, tuple(kept), next_id)

    def restore(self, tracks: TrackerState, logged: Sequence[Track]) -> TrackerState:
        """Replace the confirmed tracks with those that a run logged in the same CPI."""
        restored = [track for track in tracks.tracks if track.id is None]
        for track in logged:
            state = track.position_m, track.velocity_mps, track.covariance
            started = self._start_track(Estimate(*state, size_m=track.size_m))
            started = replace(started, is_unconstrained=track.ambiguous, is_waiting=track.waiting)
            restored.append(replace(started, id=track.id, misses=track.misses, presence=1.0))
        next_id = max([tracks.next_id, *(track.id + 1 for track in logged)])
        return TrackerState(tracks.cpi, tuple(restored), next_id)

    def coast(self, predicted: TrackerState) -> TrackerState:
        """Advance the tracks through a CPI without data, counting a miss only for confirmed ones.

        A lack of data is no evidence against a tentative track.
        """
        tentative = tuple(track for track in predicted.tracks if track.id is None)
        confirmed = tuple(track for track in predicted.tracks if track.id is not None)
        coasting = self.update(replace(predicted, tracks=confirmed), [])
        return replace(coasting, tracks=coasting.tracks + tentative)

    def drift_m(self, cpis: int) -> float:
        """Return how far a target can stray from its prediction in `cpis` CPIs: a t^2 / 2."""
        return self._options.max_acceleration_mps2 * (cpis * self._system.cpi_s) ** 2 / 2

    def _follow_undetected(self, track: TrackState, gate: Gate | None) -> TrackState:
        """Update an undetected track from its gate, and count a miss unless its target shows."""
        system, is_seen = self._system, False
        if gate and track.id is not None and track.size_m is None and not track.is_waiting:
            track, is_seen = gate(track)
            position = track.hypotheses[0].mixture.mean[: system.dimensions]
            is_seen &= bool(system.contains(position, system.cell_m))
        return replace(track, misses=0) if is_seen else self._count_miss(track)

    def _count_miss(self, track: TrackState) -> TrackState:
        """Count a CPI without an estimate, and make the track wait if its target may have stopped.

        A waiting track has no velocity, but its covariance allows for one inside the blind speed.
        """
        track = replace(track, misses=track.misses + 1)
        can_wait = self._blind_mps and self._options.wait_s and track.id is not None
        if can_wait and track.misses == 1 and self._may_have_stopped(track.hypotheses[0].mixture):
            stopped = _map_mixtures(track, lambda mixture: mixture.stop(self._blind_mps / 2))
            return replace(stopped, is_waiting=True)
        return track

    def _may_have_stopped(self, mixture: Mixture) -> bool:
        """Return whether a predicted state could be inside the blind speed."""
        size = self._system.dimensions
        sigma_mps = np.sqrt(np.trace(mixture.covariance[size:, size:]) / size)
        margin_mps = min(_STOP_SIGMAS * sigma_mps, self._step_mps)
        return bool(np.linalg.norm(mixture.mean[size:]) <= self._blind_mps + margin_mps)

    def _allow_restart(self, track: TrackState) -> TrackState:
        """Widen a waiting track to cover a target that has just left the blind speed."""
        if not track.is_waiting:
            return track
        speed_mps = self._blind_mps + self._step_mps
        sigmas = np.repeat([speed_mps * self._system.cpi_s, speed_mps], self._system.dimensions)
        return _map_mixtures(track, lambda mixture: mixture.widen(np.diag(sigmas**2)))

    def _discount_prior(self, estimate: Estimate) -> Estimate:
        """Inflate an estimate's covariance along any direction that the data do not constrain.

        There the covariance only reflects the area's size, and must not count as a measurement.
        """
        if not _is_unconstrained(estimate):
            return estimate
        covariance, size = estimate.covariance, len(estimate.covariance)
        precision = make_hypothesis(self._system, *[estimate.position_m] * 2).prior_precision
        of_prior = covariance @ precision[:size, :size] @ covariance
        return replace(estimate, covariance=covariance + _UNMEASURED * of_prior)

    def _start_track(self, estimate: Estimate) -> TrackState:
        """Start a tentative track. An unmeasured velocity is 0, to within the area's speeds."""
        size, count = 2 * self._system.dimensions, len(_LEVELS)
        hypotheses = []
        for state in estimate.readings or [estimate]:
            mean, covariance = np.zeros(size), np.eye(size) * (self._system.max_speed_mps / 2) ** 2
            known = slice(len(state.state))
            mean[known], covariance[known, known] = state.state, state.covariance
            models = np.tile(mean, (count, 1)), np.tile(covariance, (count, 1, 1))
            parts = _get_stated_error(state)
            if parts is not None:
                parts = np.tile(np.pad(parts, (0, size - len(parts))), (count, 1, 1))
            hypotheses.append(TrackHypothesis(Mixture(np.full(count, 1 / count), *models, parts)))
        systematic, free = _systematic_covariance(estimate, size), _is_unconstrained(estimate)
        return TrackState(
            tuple(hypotheses), systematic, is_unconstrained=free, size_m=estimate.size_m
        )

    def _drop_outside(self, track: TrackState) -> TrackState:
        """Drop the track's hypotheses that lie outside the area and got no estimate in this CPI."""
        system = self._system
        inside = (
            hypothesis
            for hypothesis in track.hypotheses
            if not (track.misses or hypothesis.misses)
            or system.contains(hypothesis.mixture.mean[: system.dimensions], system.cell_m)
        )
        return replace(track, hypotheses=tuple(inside))


def _map_mixtures(track: TrackState, change: Callable[[Mixture], Mixture]) -> TrackState:
    """Return the track with `change` applied to the filter of each of its hypotheses."""
    changed = (replace(before, mixture=change(before.mixture)) for before in track.hypotheses)
    return replace(track, hypotheses=tuple(changed))


def _is_unconstrained(estimate: Estimate) -> bool:
    """Return whether an estimate is ambiguous along a direction, not among a few states."""
    return estimate.ambiguity is not None and not estimate.readings


def _systematic_covariance(estimate: Estimate, size: int) -> Real:
    """Return the part of an estimate's covariance that later ones will share: (size, size)."""
    covariance, stated = np.zeros((size, size)), (estimate.readings or [estimate])[0].covariance
    share = _POINT_SYSTEMATIC_SHARE if estimate.size_m is None else _BODY_SYSTEMATIC_SHARE
    known = slice(len(stated))
    if not _is_unconstrained(estimate):
        covariance[known, known] = stated if estimate.model_error else share * stated
    if (of_survey := _get_stated_error(estimate)) is not None:
        covariance[known, known] += of_survey
    return covariance


def _get_stated_error(estimate: Estimate) -> Real | None:
    """Return the covariance due to stated errors of sites and clocks, if it can be relied on."""
    is_reliable = not (estimate.model_error or _is_unconstrained(estimate))
    return estimate.systematic_covariance if is_reliable else None


def _list_measurements(track: TrackState, estimate: Estimate) -> list[Estimate]:
    """Return an estimate's possible states, widened by the track's recent systematic error.

    That error may be present unnoticed. It is not added if the estimate already includes its own.
    """
    size = len(estimate.covariance)
    is_included = estimate.model_error or estimate.systematic_covariance is not None
    hidden = 0 if is_included else track.systematic_covariance[:size, :size]
    states = estimate.readings or [estimate]
    return [replace(state, covariance=state.covariance + hidden) for state in states]


def _score(mixture: Mixture, estimate: Estimate) -> tuple[float, float]:
    """Return the best model's chi-squared relative to the gate, and the negative log-likelihood."""
    state = estimate.state
    squares, logs = mixture.score_innovation(state, estimate.covariance)
    cost = -np.logaddexp.reduce(logs + np.log(mixture.weights + 1e-300))
    return float(squares.min() / chdtri(len(state), _GATE_CHANCE)), float(cost)


def _associate(followed: Sequence[TrackState], estimates: Sequence[Estimate]) -> dict[int, int]:
    """Map track indices to estimate indices by global nearest neighbour, confirmed tracks first."""
    fits = np.zeros((len(followed), len(estimates), 2))
    for row, track in zip(fits, followed, strict=True):
        for index, estimate in enumerate(estimates):
            states = _list_measurements(track, estimate)
            row[index] = min(
                _score(hypothesis.mixture, state)
                for hypothesis in track.hypotheses
                for state in states
            )
    confirmed = np.array([track.id is not None for track in followed], bool)
    moving = np.array([not track.is_waiting for track in followed], bool)
    pairing: dict[int, int] = {}
    for chosen, gate in ((confirmed, 1), (confirmed & moving, _WIDE_GATE), (~confirmed, 1)):
        if len(pairing) == min(len(followed), len(estimates)):
            break
        allowed = chosen[:, None] & (fits[..., 0] <= gate)
        allowed[list(pairing)] = allowed[:, list(pairing.values())] = False
        if allowed.any():
            pairs = solve_assignment(np.where(allowed, fits[..., 1], _FORBIDDEN_COST))
            pairing |= {row: column for row, column in pairs if allowed[row, column]}
    return pairing


def _update_track(track: TrackState, estimate: Estimate) -> TrackState:
    """Update a track with its associated estimate.

    Each of the track's hypotheses takes the nearest of the estimate's possible states, unless a
    better match has taken it. An unambiguous track therefore resolves an ambiguous estimate. A
    hypothesis that is left without a match is dropped after a few misses.
    """
    states = _list_measurements(track, estimate)
    fits = [
        [_score(hypothesis.mixture, state)[0] for state in states]
        for hypothesis in track.hypotheses
    ]
    gate = max(min(map(min, fits)), 1)
    updated, taken = {}, set()
    for index in sorted(range(len(fits)), key=lambda index: min(fits[index])):
        hypothesis, nearest = track.hypotheses[index], fits[index].index(min(fits[index]))
        if nearest not in taken and (ratio := fits[index][nearest]) <= gate:
            taken.add(nearest)
            # An estimate beyond the gate understated its error, so its covariance is inflated.
            noise = states[nearest].covariance * max(ratio, 1) ** 2
            measurement = states[nearest].state, noise, _get_stated_error(states[nearest])
            updated[index] = TrackHypothesis(hypothesis.mixture.update(*measurement))
        elif hypothesis.misses < _RIVAL_MISSES:
            updated[index] = replace(hypothesis, misses=hypothesis.misses + 1)
    order = sorted(updated, key=lambda index: (updated[index].misses, index))
    systematic = track.systematic_covariance
    latest = _systematic_covariance(estimate, len(systematic))
    return replace(
        track,
        hypotheses=tuple(updated[index] for index in order),
        systematic_covariance=systematic + _SYSTEMATIC_GAIN * (latest - systematic),
        hits=track.hits + 1,
        presence=None,
        size_m=_update_size(track, estimate),
        is_unconstrained=track.is_unconstrained and _is_unconstrained(estimate),
        misses=track.misses if track.id is None else 0,
        is_waiting=False,
    )


def _update_size(track: TrackState, estimate: Estimate) -> Real | None:
    """Update the running mean of a body's size. A body that shows as a point keeps its size."""
    if estimate.size_m is None or track.size_m is None:
        return track.size_m if estimate.size_m is None else estimate.size_m
    return track.size_m + max(1 / (track.hits + 1), _SIZE_GAIN) * (estimate.size_m - track.size_m)
