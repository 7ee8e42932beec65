"""The final estimates: select, merge and mark the targets that a CPI reports."""

from dataclasses import replace

import numpy as np

from wsmimo.fusion.diagnostics.ambiguity import apply_ambiguity
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.extended_targets.estimates import combine_targets, look_like_bodies, merge_nearby
from wsmimo.fusion.localizers import LOCALIZERS
from wsmimo.fusion.steps.records import Located
from wsmimo.radar.diagnostics import fusion as codes
from wsmimo.radar.diagnostics.bodies import TOO_CROWDED
from wsmimo.radar.diagnostics.diagnostic import Diagnostic
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.sections.fusion import Fusion

_SPLIT_LOBES = 2  # A distorted echo splits into parts that lie within this many main lobes.


def mark_all_ambiguous(located: Located, reason: Diagnostic | None) -> Located:
    """Mark every target as ambiguous if `reason` gives a fault of the whole CPI.

    No receiver is then reported as faulty.
    """
    if not reason:
        return located
    if bodies := located.bodies:
        marked = [body.mark_ambiguous(reason, (body,)) for body in bodies.estimates]
        bodies = replace(bodies, estimates=marked)
    ambiguities = [replace(ambiguity, reason=reason) for ambiguity in located.ambiguities]
    return replace(located, ambiguities=ambiguities, bodies=bodies, faulty=frozenset())


def finalize_estimates(located: Located, system: System, options: Fusion) -> Located:
    """Return the points and bodies to report, with their scores, ambiguities and diagnostics.

    Targets outside the area, or in an excluded part of it, are dropped. They were fitted only to
    account for their echoes.
    """
    lead_s, points = system.lead_s - located.found.system.lead_s, []
    for number, estimate in enumerate(located.estimates):
        if system.reports(located.found.targets[number].position, system.cell_m):
            estimate = _move_back(estimate, lead_s, system.max_speed_mps)
            estimate = apply_ambiguity(system, estimate, located.ambiguities[number])
            score = located.scores[number]
            points.append(replace(estimate, score=score, model_error=located.has_model_error))
    diagnostics = list(located.diagnostics)
    if located.bodies:
        estimates, diagnostics = _add_bodies(located, points, system, options)
    else:
        if look_like_bodies(system, points, codes.UNEXPLAINED_ECHOES.is_among(diagnostics)):
            diagnostics.append(codes.BODIES_SUSPECTED())
        estimates = _merge_split_echoes(system, points)
    leftovers = {codes.UNEXPLAINED_ECHOES.code, codes.STRAY_ECHOES.code}  # Any misfit leaves these.
    cause_is_known = located.has_bodies or {note.code for note in diagnostics} - leftovers
    if estimates and located.has_model_error and not cause_is_known:
        diagnostics.append(codes.MODEL_MISMATCH())
    diagnostics += filter(None, (estimate.ambiguity_diagnostic for estimate in estimates))
    return replace(located, estimates=estimates, diagnostics=diagnostics)


def _merge_split_echoes(system: System, points: list[Estimate]) -> list[Estimate]:
    """Merge nearby targets with one velocity, if their echoes have the wrong shape in fast time.

    Such targets differ only in fast time, so a wrong model of it cannot tell them apart.
    """
    if all(point.ambiguity_code != codes.FAST_TIME_MISMATCH.code for point in points):
        return points
    lobe_m = system.cell_m * system.signature.resolution
    return [replace(point, size_m=None) for point in merge_nearby(points, _SPLIT_LOBES * lobe_m)]


def _add_bodies(
    located: Located, points: list[Estimate], system: System, options: Fusion
) -> tuple[list[Estimate], list[Diagnostic]]:
    """Combine the points with the bodies, and keep the strongest of those inside the area."""
    found, diagnostics, limit = located.bodies, list(located.diagnostics), options.max_targets
    assert found is not None
    lead_s = 0.0 if LOCALIZERS[options.localizer].gives_velocity else system.lead_s
    bodies = [_move_back(body, lead_s, system.max_speed_mps) for body in found.estimates]
    points = [_allow_for_glint(system, point, options.max_target_size_m) for point in points]
    targets = combine_targets(system, points, bodies, found.points, options.max_target_size_m)
    targets = [target for target in targets if system.reports(target.position_m, system.cell_m)]
    strays = [stray for stray in (*bodies, *found.points) if not system.excludes(stray.position_m)]
    if strays and not targets:
        diagnostics.append(codes.BODIES_OUTSIDE_AREA())
    if found.is_crowded:
        diagnostics.append(TOO_CROWDED())
    if bodies:  # No fit explains all of a body's echo.
        diagnostics = [d for d in diagnostics if d != codes.UNEXPLAINED_ECHOES()]
    if len(targets) > limit:
        targets.sort(key=lambda target: -(target.score or 0))
        if not codes.TOO_MANY_TARGETS.is_among(diagnostics):
            diagnostics.append(codes.TOO_MANY_TARGETS(limit=limit))
    return targets[:limit], diagnostics


def _allow_for_glint(system: System, point: Estimate, size_m: float) -> Estimate:
    """Widen the covariance of a point that may be a body too small to resolve.

    The apparent centre of such a body wanders over its length, which is up to `size_m`.
    """
    if size_m >= system.cell_m * system.signature.resolution:
        return point
    horizontal = np.diag(np.arange(len(point.covariance)) < 2)
    return replace(point, covariance=point.covariance + size_m**2 / 12 * horizontal)


def _move_back(estimate: Estimate, lead_s: float, max_speed_mps: float) -> Estimate:
    """Move an estimate `lead_s` back in time, to undo FMCW's range-Doppler coupling.

    Without a velocity it stays in place, and its covariance grows to cover any allowed speed.
    """
    if not lead_s:
        return estimate
    size = len(estimate.position_m)
    if estimate.velocity_mps is None:
        variance = (lead_s * max_speed_mps) ** 2 / (2 * size)
        return replace(estimate, covariance=estimate.covariance + variance * np.eye(size))
    back = np.eye(2 * size) - lead_s * np.eye(2 * size, k=size)
    position = estimate.position_m - lead_s * estimate.velocity_mps
    return replace(estimate, position_m=position, covariance=back @ estimate.covariance @ back.T)
