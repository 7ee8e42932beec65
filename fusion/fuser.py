"""Fusion of successive CPIs: run the pipeline, update the tracks, and cue later requests."""

from collections import deque
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from wsmimo.fusion.completion import Completer
from wsmimo.fusion.detection.residual import Residual
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.lists.pipeline import fuse_lists
from wsmimo.fusion.localizers.plugin import LocalizerPlugin
from wsmimo.fusion.pipeline import Fused, fuse
from wsmimo.fusion.plugin_fallback import fuse_with_fallback
from wsmimo.fusion.result import CpiResult
from wsmimo.fusion.settings import Settings
from wsmimo.fusion.steps.direct_path import remember_direct_paths
from wsmimo.fusion.steps.navigation import place_sites
from wsmimo.fusion.steps.records import DirectPath, History
from wsmimo.fusion.steps.tracker_shortcut import predict_targets
from wsmimo.fusion.tracking.cues import build_cues
from wsmimo.fusion.tracking.integration import Integrator
from wsmimo.fusion.tracking.states import Track, TrackerState
from wsmimo.fusion.tracking.tracker import Tracker
from wsmimo.protocol.payloads.answers import Received
from wsmimo.protocol.wire.messages import Cues
from wsmimo.radar.arrays import retain_freed_memory
from wsmimo.radar.matrices.clutter import blind_speed_mps
from wsmimo.radar.model.settings_checks import check_localizer_integrates
from wsmimo.radar.model.system import System

# CPI n is requested while n - 1 is being fused, so its cues use the tracks of n - 2, however the
# processes are timed. In a real-time run, the latest tracks may be older still.
_CUE_LAG = 2


class Fuser:
    """The state that the centre carries from CPI to CPI: tracks, and the receivers' condition."""

    def __init__(
        self, system: System, settings: Settings, localizer: LocalizerPlugin | None = None
    ) -> None:
        self._system, self._settings = system, settings
        self._fuse = partial(fuse, localizer=localizer)
        retain_freed_memory()
        spread_mps = settings.fusion.clutter_spread_mps
        removes_clutter = settings.removed_at_nodes or settings.fusion.clutter == "static"
        blind_mps = blind_speed_mps(system, spread_mps) if removes_clutter else 0.0
        self._tracker = Tracker(system, settings.tracking, blind_mps) if settings.tracking else None
        self._integrator = None
        if settings.tracking and settings.tracking.integration_s:
            check_localizer_integrates("custom" if localizer else settings.fusion.localizer)
            self._integrator = Integrator(system, settings.tracking)
        self._recent = deque([TrackerState(-_CUE_LAG)], maxlen=_CUE_LAG)
        self._had_tones = self._has_new_fault = False
        self._faulty = frozenset[int]()
        self._direct_paths: Mapping[int, DirectPath] = {}

    @property
    def direct_paths(self) -> Mapping[int, DirectPath]:
        """By receiver, the direct path that it last showed. Without tracks, no more is carried."""
        return self._direct_paths

    def tolerate_plugin_failures(self) -> None:
        """From now on, report an installed plugin's failure as a diagnostic instead of raising."""
        self._fuse = partial(fuse_with_fallback)

    def build_cues(self, cpi: int) -> Cues:
        """Return the columns that each cued node should sample in a CPI, from the tracks."""
        uplinks = self._settings.uplinks.items()
        rates = {node: uplink.rate for node, uplink in uplinks if uplink.scheme.follows_tracks}
        if self._tracker is None or not rates:
            return {}
        # The link's thread may call this during a fusion, so it iterates over a copy.
        known = [tracks for tracks in tuple(self._recent) if tracks.cpi <= cpi - _CUE_LAG][-1]
        predicted = self._tracker.predict(known, cpi)
        drift_m = self._tracker.drift_m(cpi - known.cpi) - self._tracker.drift_m(_CUE_LAG)
        share = self._settings.sampling.search_share
        return build_cues(self._system.at(cpi), rates, share, predicted, drift_m)

    def fuse(
        self,
        cpi: int,
        received: Received,
        completer: Completer | None = None,
        absent: Mapping[int, str] | None = None,
    ) -> CpiResult:
        """Fuse the next CPI and, if tracking is on, update the tracks with its estimates."""
        predicted = self._tracker.predict(self._recent[-1], cpi) if self._tracker else None
        history = self._build_history(predicted) if predicted else History()
        history = replace(history, direct_paths=self._direct_paths)
        fused: CpiResult
        if predicted and self._settings.detections:
            fused = fuse_lists(self._system, self._settings, received, absent or {}, predicted)
        else:
            system = place_sites(self._system, cpi, received)
            fused = self._fuse(system, self._settings, received, completer, absent, history)
        receivers = [vars(health) for health in fused.receivers]
        residual = fused.residual if isinstance(fused, Fused) else None
        self._update(predicted, fused.targets, receivers, bool(fused.reporting.any()), residual)
        if predicted is None:
            return fused
        # A track may coast through an excluded polygon, but is not reported there.
        tracks = [t for t in self._recent[-1].confirmed if not self._system.excludes(t.position_m)]
        return replace(fused, tracks=tracks)

    def restore_cpi(
        self,
        cpi: int,
        estimates: Sequence[Estimate],
        receivers: Sequence[Mapping[str, Any]],
        had_data: bool,
    ) -> None:
        """Update the state from a CPI's estimates and health, as a log or a worker gives them."""
        predicted = self._tracker.predict(self._recent[-1], cpi) if self._tracker else None
        self._update(predicted, estimates, receivers, had_data)

    def restore_tracks(self, logged: Sequence[Track]) -> None:
        """Take over a CPI's logged tracks, which its estimates cannot rebuild under integration."""
        assert self._tracker is not None
        self._recent[-1] = self._tracker.restore(self._recent[-1], logged)

    def _update(
        self,
        predicted: TrackerState | None,
        estimates: Sequence[Estimate],
        receivers: Sequence[Mapping[str, Any]],
        had_data: bool,
        residual: Residual | None = None,
    ) -> None:
        """Record a CPI's result. If it had no data, the tracks coast without counting a miss."""
        self._direct_paths = remember_direct_paths(self._direct_paths, receivers)
        if self._tracker is None or predicted is None:
            return
        had_tones = any(health["tone_db"] is not None for health in receivers)
        faulty = [health["node"] for health in receivers if "at-odds" in health["faults"]]
        self._had_tones, self._has_new_fault = had_tones, not self._faulty.issuperset(faulty)
        self._faulty = frozenset(faulty)
        if not had_data:
            tracks = self._tracker.coast(predicted)
        elif self._integrator and residual:
            tracks = self._integrator.update(self._tracker, predicted, estimates, residual)
        else:
            tracks = self._tracker.update(predicted, estimates)
        self._recent.append(tracks)

    def _build_history(self, predicted: TrackerState) -> History:
        """Summarise the earlier CPIs for the pipeline.

        A receiver stays excluded until the next search, so a new fault is checked by one at once.
        """
        assert self._settings.tracking is not None
        interval = max(int(self._settings.tracking.search_interval_s / self._system.cpi_s), 1)
        is_due = predicted.cpi // interval > self._recent[-1].cpi // interval
        history = predict_targets(predicted, search_is_due=is_due or self._has_new_fault)
        return replace(history, faulty=self._faulty, had_tones=self._had_tones)
