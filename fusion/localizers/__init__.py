"""The localizers. Each name in `radar.choices.LOCALIZERS` is a module here with a `LOCALIZER`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from importlib import import_module

import numpy as np

from wsmimo.fusion.detection.cleaning import detect_cleanly
from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.sequence import found_again
from wsmimo.fusion.doubts import Doubt, Rival, doubts_of, marked, with_rivals
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.health.agreement import reconcile
from wsmimo.fusion.health.heights import with_climbs
from wsmimo.fusion.health.leftovers import leftover_notes
from wsmimo.fusion.localizers.interface import Localizer, Undetermined
from wsmimo.fusion.refinement.fit import Clocks, Fit
from wsmimo.radar.arrays import Real
from wsmimo.radar.fitting.likelihood import EchoFit
from wsmimo.radar.fitting.observations import Observations
from wsmimo.radar.model.system import System, table_of
from wsmimo.radar.scenario.schema import Fusion

_MISMATCH = (
    "the pairs disagree by more than noise allows, so the covariance is widened: look for errors "
    "in clocks or sites, coarse samples, or a target that is large, too fast, or several"
)
_WRONG_HEIGHT = (
    "the pairs disagree, and would agree if a target were at another height than the known one: "
    "check area.z_m or area.altitude_m, or give area.z_m a range"
)


@dataclass(frozen=True, eq=False)
class Located:
    """The targets of one CPI: an estimate for each of the fit's, or none with a note."""

    estimates: list[Estimate]
    fit: Fit
    detector: Detector
    notes: list[str]
    doubts: list[Doubt]
    at_odds: frozenset[int]  # The receivers that lost their vote.
    disagree: bool  # Whether the rest differ by far more than noise.
    on_entries: EchoFit | None = None  # The fit before completion, where there was one.
    completion_note: str | None = None  # Why `auto` kept to the observed entries.


def localizer_named(name: str) -> Localizer:
    localizer: Localizer = import_module(f"{__name__}.{name.replace('-', '_')}").LOCALIZER
    return localizer


@dataclass(frozen=True)
class Expected:
    """What the CPIs before this one have shown."""

    states: Sequence[Real] = ()  # If all are found again, there is no search.
    at_odds: Collection[int] = ()  # These receivers then stay so.


def localize(
    system: System,
    observations: Observations,
    options: Fusion,
    clocks: Clocks,
    expected: Expected,
) -> Located:
    """Detect the targets, weigh the receivers, estimate, and mark what is in doubt."""
    localizer = localizer_named(options.localizer)
    if not localizer.detector.coherent:
        system = _uncoupled(system)
    detector = localizer.detector(system, observations, clocks, options.false_alarm_rate)
    notes: list[str] = []
    if fit := found_again(detector, expected.states):
        named, rivals = expected.at_odds, [list[Rival]() for _ in fit.targets]
    else:
        detector, fit, notes = _searched(detector, options, localizer.max_targets)
        (fit, rivals), named = with_rivals(detector, fit), ()
        detector.floors(fit)
        notes = notes or leftover_notes(detector, fit)
    agreement = reconcile(detector, fit, named)
    agreement = replace(agreement, fit=with_climbs(system, agreement.fit))
    try:
        estimates = localizer.estimate(detector, agreement.fit) if fit.targets else []
    except Undetermined as reason:
        estimates, notes = [], [*notes, str(reason)]
    if agreement.wrong_height:
        notes = [*notes, _WRONG_HEIGHT]
    doubts = doubts_of(detector, fit, rivals) if estimates else []
    # Only a target that is itself beyond doubt is evidence against a receiver.
    at_odds = agreement.at_odds if any(not one.reason for one in doubts) else frozenset(named)
    return Located(estimates, agreement.fit, detector, notes, doubts, at_odds, agreement.disagree)


def _searched(detector: Detector, options: Fusion, limit: int) -> tuple[Detector, Fit, list[str]]:
    most = min(options.max_targets, limit)
    detector, fit, notes = detect_cleanly(detector, most)
    if len(fit.targets) > most:
        strongest = np.argsort(-detector.standing(fit, against_floors=True).ratio)[:most]
        detector = detector.without(fit, np.delete(np.arange(len(fit.targets)), strongest).tolist())
        fit = detector.refine([fit.targets[k] for k in sorted(strongest)], fit.clocks)
        remedy = "raise fusion.max_targets" if most < limit else "that is all this localizer gives"
        notes.append(
            f"there are more targets than the {most} strongest that are reported: {remedy}"
        )
    return detector, fit, notes


def refined_on(observations: Observations, options: Fusion, located: Located) -> Located:
    """The same targets, on other observations of the same CPI."""
    localizer, detector = localizer_named(options.localizer), located.detector.of(observations)
    fit = detector.refine(located.fit.targets, located.fit.clocks)
    try:
        estimates = localizer.estimate(detector, fit)
    except Undetermined:
        estimates = []
    return replace(
        located, estimates=estimates, fit=fit, detector=detector, on_entries=located.fit.pairs
    )


def in_doubt(located: Located, reason: str) -> Located:
    """Every estimate, for a fault of the whole CPI. No receiver is then to blame."""
    doubts = [replace(one, reason=reason) for one in located.doubts]
    return replace(located, doubts=doubts, at_odds=frozenset())


def reported(system: System, located: Located) -> Located:
    """Without the targets beyond the area, which were only modelled, and with doubts marked."""
    lead_s = system.lead_s - located.detector.system.lead_s
    estimates = [
        marked(system, _earlier(estimate, lead_s, system.max_speed_mps), doubt)
        for estimate, doubt, target in zip(
            located.estimates, located.doubts, located.fit.targets, strict=False
        )
        if system.contains(target.position, system.cell_m)
    ]
    notes = [f"a target is ambiguous: {one.ambiguity}" for one in estimates if one.ambiguity]
    if estimates and located.disagree:
        estimates = [replace(one, model_error=True) for one in estimates]
        if not located.notes:
            notes.append(_MISMATCH)
    return replace(located, estimates=estimates, notes=located.notes + notes)


@table_of
def _uncoupled(system: System) -> System:
    """Delays alone cannot undo FMCW's coupling. They show where a target is `lead_s` later."""
    return replace(system, coupling=0.0) if system.coupling else system


def _earlier(estimate: Estimate, lead_s: float, max_speed_mps: float) -> Estimate:
    """Back along its velocity. Without one, its covariance covers any that is allowed."""
    if not lead_s:
        return estimate
    size = len(estimate.position_m)
    if estimate.velocity_mps is None:
        variance = (lead_s * max_speed_mps) ** 2 / (2 * size)
        return replace(estimate, covariance=estimate.covariance + variance * np.eye(size))
    back = np.eye(2 * size) - lead_s * np.eye(2 * size, k=size)
    position = estimate.position_m - lead_s * estimate.velocity_mps
    return replace(estimate, position_m=position, covariance=back @ estimate.covariance @ back.T)
