"""The tracker's shortcut: refit the tracked targets in place of searching the whole area.

A search takes most of the time of fusion. While every track is reliable, it is needed only once
in each `tracking.search_interval_s`, to find new targets.
"""

from wsmimo.fusion.detection.relax import reacquire_targets
from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.steps.records import Detections, History
from wsmimo.fusion.tracking.states import TrackerState


def predict_targets(predicted: TrackerState, search_is_due: bool) -> History:
    """Return the targets that the tracks predict, and decide whether a search can be skipped.

    It can if none is due, and every track is confirmed, was just detected and is unambiguous.
    """
    reliable = [
        track.id is not None
        and not track.misses
        and track.presence is None
        and len(track.hypotheses) == 1
        and not track.is_unconstrained
        for track in predicted.tracks
    ]
    skip_search = bool(reliable) and all(reliable) and not search_is_due
    states, bodies = [], []
    for track in predicted.tracks:
        mixture = track.hypotheses[0].mixture
        if track.size_m is None:
            states.append(mixture.mean)
        elif track.id is not None:
            position, velocity = mixture.mean.reshape(2, -1)
            bodies.append(Estimate(position, velocity, mixture.covariance, size_m=track.size_m))
    return History(states if skip_search else (), bodies, skip_search)


def refit_tracked_points(unfitted: Residual, history: History) -> Detections | None:
    """Fit the point targets from their predicted states, or return None if a search is needed."""
    if found := reacquire_targets(unfitted, history.point_states):
        return Detections(found, [[] for _ in found.targets], known_faulty=history.faulty)
    return None
