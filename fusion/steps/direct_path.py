"""The direct-path step: name the receivers whose timing or gain is wrong, and the cause.

The direct path should arrive at the surveyed baseline's delay, at a steady level. It is measured in
radar/screening/direct_path.py, and is compared here with the survey and with the previous CPIs.

| The direct path                                   | Fault          |
|---------------------------------------------------|----------------|
| keeps moving                                      | `drifting`     |
| jumped once                                       | `slipped`      |
| has the delay of another receiver's baseline      | `swapped`      |
| was always at another delay                       | `mistimed`     |
| is absent, and so are the targets' echoes         | `deaf`         |
| changed in level, and so did the noise            | `gain-changed` |
"""

from collections.abc import Collection, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from statistics import fmean
from typing import Any

import numpy as np
from scipy.special import gammainccinv

from wsmimo.fusion.steps.records import DirectPath, Located
from wsmimo.fusion.steps.screening import ScreenedInputs
from wsmimo.radar.diagnostics import receivers as codes
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.sections.fusion import Fusion

# How far the path may lie from the baseline, in cells. Clutter just behind it can pull it nearly so
# far. Smaller errors are left to the agreement step and to `wsmimo calibrate`.
_TOLERANCE_CELLS = 0.5
_STATED_SIGMAS = 4  # The tolerance grows by this many times the stated errors of sites and clocks.
_GAIN_STEP_DB = 3  # A smaller change is not reported, since thin sampling could give it by chance.
_NOISE_AS_ECHO = 1e-4  # The chance that a receiver with nothing but noise is credited with an echo.
_NOTES = {
    "drifting": codes.CLOCK_DRIFT,
    "slipped": codes.SAMPLES_SLIPPED,
    "mistimed": codes.START_MISTIMED,
}
_TIMING_FAULTS = (*_NOTES, "swapped", "deaf")


@dataclass(frozen=True)
class DirectPathCheck:
    """What the direct paths say of the receivers in one CPI."""

    paths: Mapping[int, DirectPath] = field(default_factory=dict)  # By receiver.
    diagnostics: tuple[Diagnostic, ...] = ()
    is_widespread: bool = False  # Whether most receivers have a fault of timing.
    is_misleading: bool = False  # Whether most are so far out that no estimate can be trusted.


@dataclass(frozen=True)
class _Reading:
    """The strongest static path of one receiver, over those of its pairs that have one."""

    lags_m: Mapping[int, float]  # By transmitter: the path's length less the baseline.
    path: DirectPath
    tolerance_m: float
    is_walking: bool  # Whether its delay changes during the CPI, and its phase turns too.

    @property
    def lag_m(self) -> float:
        return self.path.direct_lag_m or 0.0

    @property
    def is_on_time(self) -> bool:
        return abs(self.lag_m) <= self.tolerance_m

    @property
    def may_be_reflection(self) -> bool:
        """Whether the path is late, and not by the same amount for several transmitters."""
        lags_m = self.lags_m.values()
        is_common = len(lags_m) > 1 and max(lags_m) - min(lags_m) < self.tolerance_m / 2
        return self.lag_m > 0 and not is_common


def check_direct_paths(
    system: System,
    options: Fusion,
    screening: ScreenedInputs,
    located: Located,
    earlier: Mapping[int, DirectPath],
) -> DirectPathCheck:
    """Judge each receiver by its direct path, given the `earlier` one that it last showed."""
    if screening.fault or not any(screening.findings):
        return DirectPathCheck()
    readings, absent = _read_receivers(system, options, screening, located)
    if not (readings or absent):
        return DirectPathCheck()
    with_echo = _find_receivers_with_echo(system, located)
    active = set(system.pairs[screening.scales > 0, 1].tolist()) | absent

    def are_most(receivers: Collection[int]) -> bool:
        return 2 * len(receivers) > len(active)

    # Clutter can pass for the direct path at a few receivers, but not at most of them at once.
    paths, owners = {}, _find_owners(system, readings)
    if are_most({*readings, *earlier}):
        misfits = active if located.has_model_error else set(located.faulty)
        misfits = misfits | (active - with_echo if with_echo else set())
        for node, reading in readings.items():
            fault = _find_fault(reading, earlier.get(node), node in owners, node in misfits)
            if fault or reading.is_on_time:  # Otherwise the path may be a reflection.
                paths[node] = replace(reading.path, fault=fault)

    empty, with_both = absent - with_echo, with_echo & set(paths)
    for node in empty:
        if node in earlier or 2 * len(with_both) > len(active - empty):
            is_drifting = node in earlier and earlier[node].fault == "drifting"
            paths[node] = DirectPath(fault="drifting" if is_drifting else "deaf")
    is_expected = system.is_aligned or any(reading.is_on_time for reading in readings.values())
    diagnostics = _describe_faults(paths, owners, earlier)
    if is_expected and (never_found := sorted(empty - set(earlier))):
        diagnostics.append(codes.DIRECT_PATH_NEVER_FOUND(receivers=never_found))

    named = {node for node, path in paths.items() if path.fault in _TIMING_FAULTS}
    displaced = [node for node in named & set(readings) if not readings[node].is_on_time]
    return DirectPathCheck(paths, tuple(diagnostics), are_most(named), are_most(displaced))


def report_causes(located: Located, check: DirectPathCheck) -> Located:
    """Add the check's notes, which replace their symptoms if most receivers are at fault."""
    if not check.diagnostics:
        return located
    if not check.is_widespread:
        return replace(located, diagnostics=[*check.diagnostics, *located.diagnostics])
    estimates = located.estimates
    if check.is_misleading:
        estimates = [found.mark_ambiguous(check.diagnostics[0], (found,)) for found in estimates]
    return replace(located, estimates=estimates, diagnostics=check.diagnostics, faulty=frozenset())


def remember_direct_paths(
    earlier: Mapping[int, DirectPath], receivers: Iterable[Mapping[str, Any]]
) -> dict[int, DirectPath]:
    """Return each receiver's latest direct path and fault of timing, after one more CPI.

    `receivers` holds the CPI's health as it is logged, so a resumed run remembers the same.
    """
    latest = dict(earlier)
    for health in receivers:
        node = health["node"]
        fault = next((fault for fault in health["faults"] if fault in _TIMING_FAULTS), None)
        if (lag_m := health.get("direct_lag_m")) is not None:
            latest[node] = DirectPath(lag_m, health["direct_db"], health["noise_db"], fault)
        elif fault and node in latest:
            latest[node] = replace(latest[node], fault=fault)
    return latest


def _read_receivers(
    system: System, options: Fusion, screening: ScreenedInputs, located: Located
) -> tuple[dict[int, _Reading], set[int]]:
    """Return the readings of the receivers with a static path, and the receivers with none."""
    findings, fit = screening.findings, located.entries_fit or located.echoes
    noises = np.where(screening.scales > 0, fit.noise, 0) * screening.scales**2
    noises_db = (10 * np.log10(noises + 1e-300)).tolist()
    tolerances_m, readings, absent = _compute_tolerances(system, options), {}, set()
    for node in system.nodes:
        pairs = system.channel.take_per_matrix(system.find_pairs(node)).tolist()
        found = [pair for pair in pairs if {"direct_m", "direct_db"} <= findings[pair].keys()]
        if not found:
            if all(_lacks_path(findings[pair]) for pair in pairs):
                absent.add(node)
            continue
        stated_m = float(system.survey.offsets_m[node])
        lags_m = {int(system.pairs[n, 0]): findings[n]["direct_m"] - stated_m for n in found}
        path = DirectPath(
            # A receiver's fault moves all its paths, and a reflection only one.
            direct_lag_m=sorted(lags_m.values(), key=abs)[(len(found) - 1) // 2],
            direct_db=fmean(findings[pair]["direct_db"] for pair in found),
            noise_db=fmean(noises_db[pair] for pair in found),
        )
        walking = [{"direct_walk_m", "frequency_offset_hz"} <= findings[n].keys() for n in found]
        reading = _Reading(lags_m, path, max(tolerances_m[n] for n in pairs), all(walking))
        if reading.is_on_time or not _is_target_echo(system, found, reading, located):
            readings[node] = reading
    return readings, absent


def _is_target_echo(system: System, pairs: list[int], reading: _Reading, located: Located) -> bool:
    """Return whether the static paths in `pairs` are the echoes of slow targets that were found."""
    if not (located.estimates and reading.may_be_reflection):
        return False
    geometry = system.geometry
    lengths_m = geometry.baseline_m()[pairs] + list(reading.lags_m.values())
    positions_m = np.array([estimate.position_m for estimate in located.estimates])
    ranges_m = geometry.bistatic_range_m(positions_m)
    misses_m = np.abs(ranges_m[:, pairs] - lengths_m).min(axis=0)
    return bool((misses_m < reading.tolerance_m).all())


def _lacks_path(findings: Mapping[str, float]) -> bool:
    """Return whether a matrix was searched for the direct path in vain."""
    return "no_direct" in findings or findings.get("unaligned_share") == 1


def _compute_tolerances(system: System, options: Fusion) -> list[float]:
    """Return how far each pair's direct path may be from the baseline, in metres."""
    survey, geometry = system.survey, system.geometry
    sites_m = survey.places_m[survey.places]
    stated_m = np.hypot(sites_m[geometry.tx_site], sites_m[geometry.rx_site])
    stated_m = np.hypot(stated_m, survey.clocks_m[system.pairs[:, 1]])
    allowed_m = _TOLERANCE_CELLS * system.signature.resolution * system.cell_m
    if options.calibrate_clocks:
        allowed_m += options.max_clock_offset_s * system.propagation_mps
    tolerances_m: list[float] = (allowed_m + _STATED_SIGMAS * stated_m).tolist()
    return tolerances_m


def _find_receivers_with_echo(system: System, located: Located) -> set[int]:
    """Return the receivers in whose pairs the fitted echoes explain more than noise would."""
    fit, receivers = located.entries_fit or located.echoes, system.pairs[:, 1]
    if not (targets := fit.reductions.shape[1]):
        return set()
    energies = np.bincount(receivers, fit.reductions.sum(axis=1) / fit.noise)
    limits = gammainccinv(np.maximum(targets * np.bincount(receivers), 1), _NOISE_AS_ECHO)
    return set(np.flatnonzero(energies > limits).tolist())


def _find_owners(system: System, readings: Mapping[int, _Reading]) -> dict[int, int]:
    """Map each receiver whose paths fit another's baselines to that other receiver.

    One delay can agree by chance, so with a single path the other must be displaced too.
    """
    displaced = {node: reading for node, reading in readings.items() if not reading.is_on_time}
    if not displaced:
        return {}
    lengths_m: list[float] = system.geometry.baseline_m().tolist()
    baselines_m = dict(zip(map(tuple, system.pairs.tolist()), lengths_m, strict=True))

    def compute_misfit_m(node: int, other: int) -> float:
        return max(
            abs(baselines_m[tx, node] + lag_m - baselines_m.get((tx, other), np.inf))
            for tx, lag_m in displaced[node].lags_m.items()
        )

    owners = {}
    for node, reading in displaced.items():
        others = system.nodes if len(reading.lags_m) > 1 else displaced
        misfit_m, owner = min((compute_misfit_m(node, other), other) for other in others)
        if misfit_m < reading.tolerance_m / 2:
            owners[node] = owner
    # Among many displaced receivers, single delays agree by chance too, but not in a ring.
    return {n: to for n, to in owners.items() if to in owners or len(displaced[n].lags_m) > 1}


def _find_fault(
    reading: _Reading, before: DirectPath | None, has_owner: bool, is_misfit: bool
) -> str | None:
    """Return the fault that a reading shows, given the receiver's path `before`.

    A path that may be a reflection counts only if the receiver `is_misfit`, which
    means that its echoes are missing or do not fit the others'.
    """
    if reading.is_walking:
        return "drifting"
    if reading.is_on_time:
        return "gain-changed" if before and _has_new_gain(reading.path, before) else None
    if before:
        has_jumped = abs(reading.lag_m - (before.direct_lag_m or 0)) > reading.tolerance_m
        if before.fault in (None, "deaf"):
            return "slipped" if has_jumped else "drifting"
        if has_jumped or before.fault == "drifting":
            return "drifting"
        if before.fault == "slipped":
            return "slipped"
    if has_owner:
        return "swapped"
    return "mistimed" if is_misfit or not reading.may_be_reflection else None


def _has_new_gain(now: DirectPath, before: DirectPath) -> bool:
    """Return whether the path and the noise changed alike. A fade changes the path alone."""
    change_db = (now.direct_db or 0) - (before.direct_db or 0)
    noise_change_db = (now.noise_db or 0) - (before.noise_db or 0)
    return abs(change_db) > _GAIN_STEP_DB and noise_change_db / change_db > 0.5


def _describe_faults(
    paths: Mapping[int, DirectPath], owners: Mapping[int, int], earlier: Container[int]
) -> list[Diagnostic]:
    """Return one note for each cause, with the receivers that have it."""

    def list_receivers(fault: str) -> list[int]:
        return sorted(node for node, path in paths.items() if path.fault == fault)

    notes = [note(receivers=n) for fault, note in _NOTES.items() if (n := list_receivers(fault))]
    if swapped := list_receivers("swapped"):
        notes.append(codes.FILES_SWAPPED(receivers=swapped, owners=[owners[n] for n in swapped]))
    if lost := [node for node in list_receivers("deaf") if node in earlier]:
        notes.append(codes.DIRECT_PATH_LOST(receivers=lost))
    return notes
