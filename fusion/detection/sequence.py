"""How many targets there are: add the likeliest, refine all together, and drop needless ones.

`Detector` says what each step computes for one likelihood; docs/method.md has the whole picture.
"""

from collections.abc import Sequence

import numpy as np

from wsmimo.fusion.detection.detector import BETTER, Detector
from wsmimo.fusion.refinement.fit import Fit, loose_hypothesis
from wsmimo.radar.arrays import Real

_ROUNDS_PER_TARGET = 3  # A limit on time: a round may drop a target instead of adding one.


def detect(detector: Detector, max_targets: int) -> Fit:
    """Successive cancellation, with a generalised likelihood ratio test for each new target.

    Targets that are not yet found raise the floors of others at their Doppler. So a candidate that
    may be hidden in that way stays on trial, and must pass once there are no more to find.
    """
    fit = detector.empty
    for _ in range(_ROUNDS_PER_TARGET * max_targets):
        if len(fit.targets) == max_targets:
            return fit
        larger = _with_one_more(detector, fit)
        if larger is None:
            break
        larger = _without_needless(detector, detector.reassociated(larger), on_trial=True)
        stuck = (
            len(larger.targets) <= len(fit.targets) and larger.pairs.cost > fit.pairs.cost - BETTER
        )
        fit = larger
        if stuck:
            break  # The newcomer went again, perhaps with others, and nothing fits better.
    return _without_needless(detector, fit, on_trial=False)


def found_again(detector: Detector, states: Sequence[Real]) -> Fit | None:
    """The fit from those states, if each passes its test and the pairs agree on them.

    A start that is too far off can settle on a sidelobe, but the pairs then disagree.
    """
    if not states or detector.system.signature.rounding_variance:
        return None
    starts = (loose_hypothesis(detector.system, *state.reshape(2, -1)) for state in states)
    fit = detector.refine(tuple(starts), detector.empty.clocks)
    passed = (detector.test_ratio(fit, target) >= 1 for target in range(len(states)))
    return fit if not fit.pairs.disagree and all(passed) else None


def _with_one_more(detector: Detector, fit: Fit) -> Fit | None:
    """The fit with the first candidate that passes its test."""
    for candidate in detector.candidates(fit):
        trial = detector.with_candidate(fit, candidate)
        if _standing(detector, trial, len(fit.targets), on_trial=True) >= 1:
            return trial
    return None


def _without_needless(detector: Detector, fit: Fit, on_trial: bool) -> Fit:
    """A new target can explain what an earlier one stood for, so each is tested again."""
    while len(fit.targets) > 1:
        ratios = [_standing(detector, fit, target, on_trial) for target in range(len(fit.targets))]
        if min(ratios) >= 1:
            break
        weakest = int(np.argmin(ratios))
        fit = detector.refine(fit.targets[:weakest] + fit.targets[weakest + 1 :], fit.clocks)
    return fit


def _standing(detector: Detector, fit: Fit, target: int, on_trial: bool) -> float:
    ratio = detector.test_ratio(fit, target)
    return 1.0 if ratio < 1 and on_trial and detector.may_be_hidden(fit, target) else ratio
