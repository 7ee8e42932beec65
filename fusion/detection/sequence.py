"""How many targets: add the likeliest, refine all together, and drop needless ones."""

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.refinement.optimiser import Fit


def detect(detector: Detector, max_targets: int) -> Fit:
    fit = searched = detector.empty
    for _ in range(3 * max_targets):
        if len(fit.targets) == max_targets or (proposal := detector.propose(searched)) is None:
            break
        trial = detector.refine((*fit.targets, proposal), fit.clocks)
        rival = fit
        # Beside a known target, a new one must beat that target seen through imperfect clocks.
        if fit.discord is not None and detector.crowded(trial):
            rival = detector.relax(fit) if searched is fit else searched
        gain = rival.match.misfit - trial.match.misfit
        if detector.margin(trial, len(fit.targets), gain, fit) >= 1:
            fit = searched = _pruned(detector, detector.rejoined(trial))
        elif fit.discord is not None and searched is fit:
            searched = detector.relax(fit) if rival is fit else rival
        else:
            break
    return fit


def _pruned(detector: Detector, fit: Fit) -> Fit:
    while len(fit.targets) > 1:
        gains = fit.match.gains.T
        margins = [detector.margin(fit, k, gain, fit) for k, gain in enumerate(gains)]
        if min(margins) >= 1:
            break
        weakest = int(np.argmin(margins))
        fit = detector.refine(fit.targets[:weakest] + fit.targets[weakest + 1 :], fit.clocks)
    return fit
