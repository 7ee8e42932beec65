"""Track-before-detect: the steps that `tracking.integration_s` adds to the tracking of a CPI.

1. The maps of what the CPI's detections leave become its evidence (evidence.py).
2. A confirmed track without an estimate is updated from the evidence in its gate (gate_update.py).
3. The tracks' cells are blanked, and the rest joins the window (window.py).
4. After each segment, the window is searched (paths.py). A path that passes its test
   (thresholds.py) starts a confirmed track.
"""

from collections.abc import Sequence

from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.tracking.evidence import Evidence, extract_evidence
from wsmimo.fusion.tracking.gate_update import GateUpdate
from wsmimo.fusion.tracking.paths import TRACK_REACH_CELLS, find_new_targets
from wsmimo.fusion.tracking.states import TrackerState
from wsmimo.fusion.tracking.thresholds import WindowRule
from wsmimo.fusion.tracking.tracker import Tracker
from wsmimo.fusion.tracking.window import Window
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.sections.fusion import Tracking


class Integrator:
    """The evidence of the last CPIs, with which a tracker follows targets too weak to detect."""

    def __init__(self, system: System, options: Tracking) -> None:
        self._window = Window(WindowRule(system, options))
        self._threshold_snr = self._window.rule.threshold_snr
        self._searched_segments = 0

    def update(
        self,
        tracker: Tracker,
        predicted: TrackerState,
        estimates: Sequence[Estimate],
        residual: Residual,
    ) -> TrackerState:
        """Update the tracks with a CPI's estimates and residual, and start weak targets' tracks."""
        window, evidence = self._window, extract_evidence(residual)
        gate = GateUpdate(evidence, window.floors, self._threshold_snr, window.rule.cpis)
        tracks = tracker.update(predicted, estimates, gate)
        _blank_tracks(evidence, tracks)
        window.add(tracks.cpi, evidence)
        finished_segments = (tracks.cpi + 1) // window.rule.segment_cpis
        if finished_segments == self._searched_segments:
            return tracks
        self._searched_segments = finished_segments
        window.update_floors(residual.detector.observations.clutter.basis)
        return tracker.confirm(tracks, find_new_targets(window, residual.detector))


def _blank_tracks(evidence: Evidence, tracks: TrackerState) -> None:
    """Erase the cells of the confirmed tracks that have their target, and those of all bodies."""
    system, in_delay = evidence.system, TRACK_REACH_CELLS[0]
    for track in tracks.tracks:
        state = track.hypotheses[0].mixture.mean
        if track.size_m is not None:  # A body's limbs and wheels spread over every Doppler.
            length = track.size_m.max() / (system.cell_m * system.signature.resolution)
            evidence.blank(state, (in_delay + length, system.pulses))
        elif track.id is not None and not track.misses:
            evidence.blank(state, TRACK_REACH_CELLS)
