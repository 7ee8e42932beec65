"""How many targets there are: add the likeliest, refine all together, and drop needless ones.

`Detector` says what each step computes for one likelihood; docs/method.md has the whole picture.
"""

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.refinement.fit import Fit

_ROUNDS_PER_TARGET = 3  # A limit on time: a round may drop a target instead of adding one.


def detect(detector: Detector, max_targets: int) -> Fit:
    """Successive cancellation, with a generalised likelihood ratio test for each new target."""
    fit = detector.empty
    for _ in range(_ROUNDS_PER_TARGET * max_targets):
        if len(fit.targets) == max_targets:
            break
        larger = _with_one_more(detector, fit)
        if larger is None:
            break
        larger = _without_needless(detector, detector.reassociated(larger))
        if len(larger.targets) <= len(fit.targets) and larger.pairs.cost > fit.pairs.cost - 1:
            return larger  # The newcomer went again, perhaps with others, and nothing fits better.
        fit = larger
    return fit


def _with_one_more(detector: Detector, fit: Fit) -> Fit | None:
    """The fit with the first candidate that passes its test."""
    for candidate in detector.candidates(fit):
        trial = detector.refine((*fit.targets, candidate), fit.clocks)
        if detector.test_ratio(trial, len(fit.targets)) >= 1:
            return trial
    return None


def _without_needless(detector: Detector, fit: Fit) -> Fit:
    """A new target can explain what an earlier one stood for, so each is tested again."""
    while len(fit.targets) > 1:
        ratios = [detector.test_ratio(fit, target) for target in range(len(fit.targets))]
        if min(ratios) >= 1:
            break
        weakest = int(np.argmin(ratios))
        fit = detector.refine(fit.targets[:weakest] + fit.targets[weakest + 1 :], fit.clocks)
    return fit
