"""From one CPI's evidence to targets: the four localizers behind one call."""

from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.detection.detector import JointDetector, PositionDetector
from wsmimo.fusion.detection.sequence import detect
from wsmimo.fusion.estimate import Estimate
from wsmimo.fusion.identifiability import with_alternatives, with_ambiguity
from wsmimo.fusion.localizers.geometric import intersect, measure_ranges
from wsmimo.fusion.localizers.two_step import add_velocities
from wsmimo.fusion.observations import Evidence
from wsmimo.fusion.refinement.optimiser import Clocks, Fit
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System
from wsmimo.radar.scenario.schema import Fusion

_DISCORD = (
    "the pairs disagree by more than noise allows, so the covariance is widened: look for errors "
    "in clocks or sites, coarse samples, or a target that is large, too fast or outside the area"
)


@dataclass(frozen=True, eq=False)
class Located:
    estimates: list[Estimate]
    fit: Fit
    notes: list[str]


def localize(
    system: System, evidence: Evidence, options: Fusion, clocks: Clocks, known: Fit | None = None
) -> Located:
    """Find the targets, or refine the `known` ones on other evidence."""
    arguments = system, evidence, clocks, options.false_alarm_rate
    joint, by_position = JointDetector(*arguments), PositionDetector(*arguments)
    detector = joint if options.localizer == "joint" else by_position
    if known is not None:
        fit = detector.refine(known.targets, known.clocks)
    else:
        fit = detect(detector, 1 if options.localizer == "geometric" else options.max_targets)

    size = system.dimensions
    estimates = [
        Estimate(target.motion[:size], target.motion[size:], covariance)
        if detector is joint
        else Estimate(target.motion[:size], None, covariance[:size, :size])
        for target, covariance in zip(fit.targets, fit.covariances(), strict=True)
    ]
    if options.localizer == "geometric" and estimates:
        solved = intersect(system.geometry, *measure_ranges(by_position))
        if solved is None:
            return Located([], fit, ["these pairs are too few or too alike for `geometric`"])
        estimates = [Estimate(solved[0], None, solved[1])]
    if options.localizer in ("two-step", "geometric") and estimates:
        estimates = add_velocities(joint, estimates, [target.cells for target in fit.targets])
    return Located(estimates, fit, [])


def reported(system: System, located: Located) -> Located:
    """Without targets beyond the area, which were only modelled; with any doubt about the rest."""
    fit, weights = located.fit, _delay_weights(system, located.fit)
    estimates = [
        with_ambiguity(system, estimate, own)
        for estimate, own in zip(located.estimates, weights, strict=False)
    ]
    if fit.match.gradient[:, len(fit.targets) :].any():  # Only `joint` fits Dopplers.
        estimates = with_alternatives(system, fit, estimates)
    estimates = [
        estimate
        for estimate, target in zip(estimates, fit.targets, strict=False)
        if system.contains(target.motion[: system.dimensions], system.cell_m)
    ]
    notes = [f"a target is not fixed: {one.ambiguity}" for one in estimates if one.ambiguity]
    notes += [_DISCORD] * bool(estimates and fit.discord is not None)
    return Located(estimates, fit, located.notes + notes)


def _delay_weights(system: System, fit: Fit) -> Real:
    """1 / the variance of each target's delay in each pair, (K, P)."""
    count = len(fit.targets)
    if system.whole_cells:
        return np.tile(12.0 * (fit.match.spare > 0), (count, 1))
    information = np.einsum("pkk->kp", fit.match.information)[:count]
    return np.asarray(np.maximum(information, 0) / fit.match.noise)
