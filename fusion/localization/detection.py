"""How many targets there are: add the likeliest, refine all together, and drop what is not needed."""

import numpy as np

from wsmimo.fusion.localization.detectors import Detector
from wsmimo.fusion.localization.refine import Fit


def detect(detector: Detector, max_targets: int) -> Fit:
    fit = detector.empty
    for _ in range(2 * max_targets):
        if len(fit.targets) == max_targets or (proposal := detector.propose(fit)) is None:
            break
        trial = detector.refine((*fit.targets, proposal), fit.clocks)
        gain = fit.match.misfit - trial.match.misfit
        if detector.margin(trial, len(fit.targets), gain, fit) < 1:
            break
        fit = _pruned(detector, trial)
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
