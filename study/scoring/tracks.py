"""Scoring of tracks against the truth: RMSE, GOSPA, changes of id, and the time to confirm."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.tracking.states import Track
from wsmimo.radar.model.system import System
from wsmimo.radar.truth.scene import States
from wsmimo.study.scoring.assignment import GOSPA_FIGURES, assign, gospa, in_ellipse


@dataclass(frozen=True)
class TrackHit:
    """A true target and the track that follows it, with the squared position error."""

    target: int
    id: int
    position_m2: float
    in_ellipse: bool


@dataclass(frozen=True)
class TrackScore:
    """The comparison of one CPI's tracks with the truth."""

    time_s: float
    hits: list[TrackHit]
    untracked: list[int]  # The targets in the area that have no track.
    false_tracks: int
    gospa_m: float
    # GOSPA's terms, which older logs may lack.
    gospa_localisation_m2: float | None = None
    gospa_missed_m2: float | None = None
    gospa_false_m2: float | None = None


def score_tracks(
    system: System,
    true_in: Callable[[int], States],
    cpi: int,
    tracks: Sequence[Track],
    gate_m: float,
) -> TrackScore:
    """Score one CPI's tracks against the true targets, which `true_in` gives for any CPI.

    A coasting track can match only a target that was near it when the track was last updated.
    """
    true, time_s = true_in(cpi), system.middle_s(cpi)
    inside = system.reports(true.positions_m)
    allowed = np.ones((len(true.numbers), len(tracks)), bool)
    for number, track in enumerate(tracks):
        if track.misses:
            then = true_in(cpi - track.misses)
            seen_at = track.position_m - track.velocity_mps * track.misses * system.cpi_s
            near = np.linalg.norm(then.positions_m - seen_at, axis=1) < gate_m
            allowed[:, number] = np.isin(true.numbers, then.numbers[near])
    positions = np.reshape([track.position_m for track in tracks], (-1, true.positions_m.shape[1]))
    matches = assign(true.positions_m, positions, gate_m, allowed)
    hits = []
    for index, number in matches:
        if inside[index]:
            track, error = tracks[number], positions[number] - true.positions_m[index]
            covered = in_ellipse(error, track.covariance)
            hits.append(TrackHit(int(true.numbers[index]), track.id, float(error @ error), covered))
    untracked = sorted(set(true.numbers[inside].tolist()) - {hit.target for hit in hits})
    false_tracks = len(tracks) - len(matches)
    terms = gospa([hit.position_m2 for hit in hits], len(untracked), false_tracks, gate_m)
    return TrackScore(time_s, hits, untracked, false_tracks, **terms)


class TrackTally:
    """Running totals of the track scores of one run. The `totals` of several runs can be added."""

    def __init__(self) -> None:
        self.totals: dict[str, float] = {}
        self._ids: dict[int, int] = {}
        self._since_s: dict[int, float] = {}

    def add(self, score: TrackScore) -> None:
        """Add one CPI's score. The CPIs must be added in order."""
        self._count(cpis=1, false=score.false_tracks, untracked=len(score.untracked))
        terms = {name: getattr(score, name) for name in GOSPA_FIGURES}
        self._count(**{name: value for name, value in terms.items() if value is not None})
        for target in (*score.untracked, *(hit.target for hit in score.hits)):
            self._since_s.setdefault(target, score.time_s)
        for hit in score.hits:
            self._count(hits=1, position_m2=hit.position_m2, in_ellipse=hit.in_ellipse)
            if hit.target not in self._ids:
                self._count(confirmed=1, waited_s=score.time_s - self._since_s[hit.target])
            self._count(id_changes=self._ids.get(hit.target, hit.id) != hit.id)
            self._ids[hit.target] = hit.id

    def _count(self, **amounts: float) -> None:
        """Add each amount to the running total of that name."""
        for name, amount in amounts.items():
            self.totals[name] = self.totals.get(name, 0) + amount


def list_track_histories(scores: Sequence[TrackScore]) -> list[dict[str, int]]:
    """Count each target's CPIs in the area: before its first track, with one, and since lost."""
    counts = "waited_cpis", "tracked_cpis", "lost_cpis"
    histories: dict[int, dict[str, int]] = defaultdict(lambda: dict.fromkeys(counts, 0))
    for score in scores:
        for hit in score.hits:
            histories[hit.target]["tracked_cpis"] += 1
        for history in (histories[target] for target in score.untracked):
            history["lost_cpis" if history["tracked_cpis"] else "waited_cpis"] += 1
    return list(histories.values())


def track_figures(runs: Sequence[Mapping[str, float]]) -> dict[str, float | None]:
    """Compute the tracking figures from each run's totals, with None where they are unknown."""
    totals: Counter[str] = Counter()
    for run in runs:
        totals.update(run)

    def mean(name: str, count: float) -> float | None:
        return totals[name] / count if count else None

    square = mean("position_m2", totals["hits"])
    return {
        "track_rmse_m": square and math.sqrt(square),
        "tracked_share": mean("hits", totals["hits"] + totals["untracked"]),
        "track_ellipse_coverage": mean("in_ellipse", totals["hits"]),
        **{name: mean(name, totals["cpis"]) if name in totals else None for name in GOSPA_FIGURES},
        "id_changes": totals["id_changes"] if totals["cpis"] else None,
        "false_track_cpis": totals["false"] if totals["cpis"] else None,
        "time_to_confirm_s": mean("waited_s", totals["confirmed"]),
    }
