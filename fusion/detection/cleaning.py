"""Detection where the data hold more than the area's targets and even noise.

Stray echoes and loud columns show only beside a fit, so there may be up to three searches.
"""

from itertools import compress

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.floors import column_gains
from wsmimo.fusion.detection.sequence import detect
from wsmimo.fusion.refinement.fit import Fit, Hypothesis
from wsmimo.radar.arrays import Flags
from wsmimo.radar.fitting.observations import Observations, Observed
from wsmimo.radar.fitting.strays import STRONG, echoes_near, highest_cells, strays_in
from wsmimo.radar.screening.tones import holds_tones

_TAKEN_OUT = (
    "the strongest echo in many pairs fits no target of the area, and was taken out: "
    "it may come from outside, or from too many targets for these pairs"
)


def detect_cleanly(detector: Detector, most: int) -> tuple[Detector, Fit, list[str]]:
    """The fit, the detector of the data that it rests on, and any note."""
    fit = detect(detector, most)
    if (cleaned := _without_strays(detector, fit)) is not detector.observations:
        other = detector.of(cleaned)
        found = detect(other, most)
        # If nothing is left of a sure target, its own echoes were taken for strays.
        if found.targets or not fit.targets or not _sure(detector, fit).any():
            detector, fit = other, found
    if (cleaned := _without_loudest(detector, fit)) is not detector.observations:
        other = detector.of(cleaned)
        found = detect(other, most)
        if len(_firm(other, found)) > len(_firm(detector, fit)):
            return other, found, [_TAKEN_OUT]
    return detector, fit, []


def _sure(detector: Detector, fit: Fit) -> Flags:
    return detector.standing(fit, against_floors=True).sure


def _firm(detector: Detector, fit: Fit) -> list[Hypothesis]:
    """The targets that cannot be made of strays: sure, seen by most pairs, and in the area."""
    if not fit.targets:
        return []
    standing = detector.standing(fit, against_floors=True)
    seen = compress(fit.targets, standing.sure & standing.widely_seen)
    return [one for one in seen if detector.system.contains(one.position)]


def _firm_fit(detector: Detector, fit: Fit) -> Fit:
    firm = _firm(detector, fit)
    return fit if len(firm) == len(fit.targets) else detector.refine(firm)


def _without_strays(detector: Detector, fit: Fit) -> Observations:
    """Less the echoes that the area cannot give, and with loud columns turned down."""
    system, observations, residual = detector.system, detector.observations, detector.residual(fit)
    if not isinstance(residual, Observed) or not isinstance(observations, Observed):
        return observations
    gains = column_gains(residual, fit.pairs.echoes)
    shows = detector.used.any() and detector.floors(fit).holds_echoes.sum() > 1
    if gains is not None or shows or holds_tones(system, residual.data):
        known, shifts = _firm_fit(detector, fit).pairs.echoes, detector.clocks.of_pairs(system)
        for echoes in strays_in(system, observations.without(known), shifts):
            observations = observations.without(echoes)
            gains = column_gains(observations.without(known), known)
    return observations if gains is None else observations.with_gains(gains)


def _without_loudest(detector: Detector, fit: Fit) -> Observations:
    """Less each pair's loudest echo, where many pairs have one above all their targets.

    Something outside the area can have the delay and Doppler of a place in it, but of another
    place in each pair. Where delays wrap, it mostly does.
    """
    system, observations = detector.system, detector.observations
    if not detector.coherent or not detector.used.any():
        return observations
    if detector.floors(fit).holds_echoes.sum() <= system.dimensions:
        return observations
    known = _firm_fit(detector, fit)
    places, levels = highest_cells(detector.matched, detector.floors(known).power)
    loud = levels > detector.energies(known).max(axis=0, initial=STRONG)
    if loud.sum() <= system.dimensions:
        return observations
    return observations.without(echoes_near(system, detector.residual(known), places, loud))
