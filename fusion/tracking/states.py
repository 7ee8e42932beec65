"""The tracker's state between CPIs, and the confirmed tracks that are reported from it."""

from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.tracking.kalman import Mixture
from wsmimo.radar.arrays import Real


@dataclass(frozen=True, eq=False)
class Track:
    """A confirmed track at the middle of one CPI."""

    id: int
    position_m: Real
    velocity_mps: Real
    covariance: Real  # Of the position and then the velocity, (2D, 2D).
    misses: int  # The CPIs since its last estimate, or since integration last showed its target.
    ambiguous: bool  # Whether another state fits as well. The covariance then covers it.
    size_m: Real | None = None  # A body's length and width.
    waiting: bool = False  # Whether its target seems to have stopped, and is hidden by the clutter.


@dataclass(frozen=True, eq=False)
class TrackHypothesis:
    """One state that a target may have. A track has several while it is ambiguous."""

    mixture: Mixture
    misses: int = 0  # Consecutive estimates of the track that did not match this hypothesis.
    log_weight: float = 0.0  # Its likelihood in the gates since the last estimate, over the best's.


@dataclass(frozen=True, eq=False)
class TrackState:
    """The tracker's internal state of one track, which is tentative until it has an id."""

    hypotheses: tuple[TrackHypothesis, ...]
    systematic_covariance: Real  # The error that recurs in every CPI, and so does not average out.
    id: int | None = None
    hits: int = 1  # The number of estimates that it has received.
    misses: int = 0  # Consecutive CPIs without an estimate, or their total while it is tentative.
    is_unconstrained: bool = False  # No estimate has yet fixed its position in every direction.
    size_m: Real | None = None
    is_waiting: bool = False  # Its target vanished inside the blind speed of clutter removal.
    # The probability that its target is present. None if its last update was by an estimate.
    presence: float | None = None
    echo_snrs: Real | None = None  # (P,): the mean excess power that its gates have held


@dataclass(frozen=True, eq=False)
class TrackerState:
    """The tracker's whole state after one CPI: all tentative and confirmed tracks."""

    cpi: int = -1
    tracks: tuple[TrackState, ...] = ()
    next_id: int = 0

    @property
    def confirmed(self) -> list[Track]:
        """The confirmed tracks in order of id, as they are reported.

        An ambiguous track reports its first hypothesis, with a covariance that covers the others.
        """
        tracks = []
        for state in self.tracks:
            if state.id is not None:
                first, *rivals = (hypothesis.mixture for hypothesis in state.hypotheses)
                covariance = first.random_covariance + state.systematic_covariance
                for rival in rivals:
                    apart = rival.mean - first.mean
                    covariance = covariance + np.outer(apart, apart) / len(state.hypotheses)
                position, velocity = first.mean.reshape(2, -1)
                is_ambiguous = bool(rivals) or state.is_unconstrained
                details = state.misses, is_ambiguous, state.size_m, state.is_waiting
                tracks.append(Track(state.id, position, velocity, covariance, *details))
        return sorted(tracks, key=lambda track: track.id)
