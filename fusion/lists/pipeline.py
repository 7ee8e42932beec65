"""The pipeline that fuses one CPI's lists of detections."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.special import chdtrc

from wsmimo.fusion.lists.estimates import estimate_target
from wsmimo.fusion.lists.hypotheses import Hypotheses, grow
from wsmimo.fusion.lists.measurements import Measurements, collect_measurements
from wsmimo.fusion.lists.seeds import seed_from_detections, seed_from_tracks
from wsmimo.fusion.lists.selection import LEAST_SCORE, select_targets
from wsmimo.fusion.result import CpiResult
from wsmimo.fusion.settings import Settings
from wsmimo.fusion.steps.receiver_health import Health
from wsmimo.fusion.tracking.states import TrackerState
from wsmimo.protocol.payloads.answers import Received
from wsmimo.protocol.payloads.detection_lists import DetectionList
from wsmimo.radar.diagnostics import lists as codes
from wsmimo.radar.diagnostics.fusion import TOO_MANY_TARGETS
from wsmimo.radar.model.system import System

# The chance in a CPI that correctly stated errors are reported as understated. A higher one
# reports smaller slips, but also some sound runs.
_UNDERSTATED_CHANCE = 1e-6


def fuse_lists(
    system: System,
    settings: Settings,
    received: Received,
    absent: Mapping[int, str],
    predicted: TrackerState,
) -> CpiResult:
    """Associate one CPI's detections with targets, and estimate their positions and velocities.

    The `predicted` tracks claim their detections first, and new targets are sought in the rest.
    `absent` maps each node that sent no answer to "late" or "skipped".
    """
    assert settings.detections and settings.tracking
    options, acceleration_mps2 = settings.fusion, settings.tracking.max_acceleration_mps2
    parts = enumerate(received.get((tx, rx)) for tx, rx in system.pairs.tolist())
    lists = {pair: part for pair, part in parts if isinstance(part, DetectionList)}
    measured = collect_measurements(system, settings.detections, lists)
    everything = np.ones(len(measured), bool)

    followed = grow(measured, seed_from_tracks(system, acceleration_mps2, predicted), everything)
    followed, explained = select_targets(measured, followed)
    seeds, is_limited = seed_from_detections(measured, acceleration_mps2, ~explained, predicted.cpi)
    found = grow(measured, seeds, ~explained)
    targets, _ = select_targets(measured, followed.join(found[found.counts > system.dimensions]))

    threshold = max(-math.log(options.false_alarm_rate), LEAST_SCORE)
    fits = [estimate_target(measured, targets[[n]], threshold) for n in range(len(targets))]
    estimates = [estimate for estimate, _ in fits if not system.excludes(estimate.position_m)]
    diagnostics = [codes.LIST_SEARCH_LIMITED()] if is_limited else []
    squares, freedom = sum((misfit for _, misfit in fits), np.zeros(2))
    if freedom >= 1 and chdtrc(freedom, squares) < _UNDERSTATED_CHANCE:
        diagnostics.append(codes.LIST_ERRORS_UNDERSTATED())
    if len(estimates) > options.max_targets:
        diagnostics.append(TOO_MANY_TARGETS(limit=options.max_targets))
    estimates = estimates[: options.max_targets]
    reasons = (estimate.ambiguity_diagnostic for estimate in estimates)
    return CpiResult(
        targets=estimates,
        diagnostics=[*diagnostics, *dict.fromkeys(filter(None, reasons))],
        receivers=[_assess(measured, targets, node, absent) for node in settings.uplinks],
        reporting=measured.reporting,
    )


def _assess(
    measured: Measurements, targets: Hypotheses, node: int, absent: Mapping[int, str]
) -> Health:
    """Return a receiver's health. Its SNR is the highest that it lists for any target."""
    pairs = measured.system.find_pairs(node)
    picks = targets.picks[:, pairs]
    snr_db = np.fmax.reduce(measured.snrs_db[picks[picks >= 0]], initial=np.nan)
    faults = () if measured.reporting[pairs].any() else (absent.get(node, "silent"),)
    known_db = None if np.isnan(snr_db) else float(snr_db)
    return Health(node, (*faults, "ok")[0], faults, known_db, len(faults), 0.0, 0.0, None, 0.0)
