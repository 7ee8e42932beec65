"""How many targets there are: add the likeliest, refine all together, and drop needless ones.

`Detector` says what each step computes for one likelihood; docs/method.md has the whole picture.
"""

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.refinement.fit import Fit

_ROUNDS_PER_TARGET = 3  # A limit on time: a round may drop a target, or add none.


def detect(detector: Detector, max_targets: int) -> Fit:
    """Successive cancellation, with a generalised likelihood ratio test for each new target."""
    fit = detector.empty
    cancelled = (
        fit  # What is taken from the data before a search: `fit`, or its unconstrained form.
    )
    for _ in range(_ROUNDS_PER_TARGET * max_targets):
        if len(fit.targets) == max_targets:
            break
        candidate = detector.propose(cancelled)
        if candidate is None:
            break
        trial = detector.refine((*fit.targets, candidate), fit.clocks)
        null = _null_hypothesis(detector, fit, cancelled, trial)
        reduction = null.pairs.rss - trial.pairs.rss
        if detector.test_ratio(trial, len(fit.targets), reduction, fit) >= 1:
            fit = cancelled = _without_needless(detector, detector.reassociated(trial))
        elif fit.mismatch is not None and cancelled is fit:
            # The candidate was only what a known target left behind. Cancel that, and look again.
            cancelled = detector.unconstrained(fit) if null is fit else null
        else:
            break
    return fit


def _null_hypothesis(detector: Detector, fit: Fit, cancelled: Fit, trial: Fit) -> Fit:
    """What the newest target must beat.

    Where the pairs disagree, a known target leaves a residue beside it. A candidate there must
    beat that target as each pair would place it by itself.
    """
    if fit.mismatch is None or not detector.newest_is_crowded(trial):
        return fit
    return detector.unconstrained(fit) if cancelled is fit else cancelled


def _without_needless(detector: Detector, fit: Fit) -> Fit:
    """A new target can explain what an earlier one stood for, so each is tested again."""
    while len(fit.targets) > 1:
        ratios = [
            detector.test_ratio(fit, target, reduction, fit)
            for target, reduction in enumerate(fit.pairs.reductions.T)
        ]
        if min(ratios) >= 1:
            break
        weakest = int(np.argmin(ratios))
        fit = detector.refine(fit.targets[:weakest] + fit.targets[weakest + 1 :], fit.clocks)
    return fit
