"""How many targets there are. docs/method.md has the whole picture.

Each round takes the peaks of one set of maps. A candidate that stands apart is refined alone, on
what the others leave. One that lies beside a known target goes to that target's group. Then all
are fitted together, and those that have become needless go.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.floors import cells_apart
from wsmimo.fusion.detection.groups import (
    BETTER,
    closeness,
    echoes_in,
    groups_of,
    may_be_leftovers,
    may_be_parts,
    neighbours,
    resolved,
    without_needless,
)
from wsmimo.fusion.refinement.association import other_explanations
from wsmimo.fusion.refinement.fit import Fit, Hypothesis, loose_hypothesis
from wsmimo.radar.arrays import Flags, Real

WIDE = 4  # The breadth of a search among many echoes, or for a weak one: a limit on time.
_PATIENCE = 2  # Rounds in a row that may add no lasting target: a limit on time.
# Of the best candidate's evidence in the weaker half of the pairs, what another needs to join it in
# one round. Tuned on benchmarks/scorecard.py: less lets ghosts into a crowd, and more costs rounds.
_SHARE_OF_BEST = 0.5


def detect(detector: Detector, most: int) -> Fit:
    """It goes on until it has more than `most` targets, so that the caller can tell.

    Targets that are not yet found raise the floors of the others. So until the end, a target need
    only stand out from the noise.
    """
    fit, passing, lasting, idle = detector.empty, 0, 0, 0
    settled: list[Real] = []  # The places of targets that were tried as several, and stayed.
    while passing <= most and idle < _PATIENCE:
        grown = _grown(detector, fit, most, settled, breadth=1)
        if grown is fit and _holds_echoes(detector, fit):
            grown = _grown(detector, fit, most, settled, WIDE)
        if grown is fit:
            break
        fit = _pruned(detector, _reassociated(detector, grown), against_floors=False)
        passing = int(_passing(detector, fit, against_floors=True).sum())
        gains = passing + _sure_in_noise(detector, fit)
        idle, lasting = (0, gains) if gains > lasting else (idle + 1, lasting)
    return _pruned(detector, fit, against_floors=True)


def found_again(detector: Detector, states: Sequence[Real]) -> Fit | None:
    """The fit from those states, if each is sure and the pairs agree on them.

    A start that is too far off can settle on a sidelobe, but the pairs then disagree.
    """
    if not states or not detector.system.has_position_bound or not detector.used.any():
        return None
    fit = detector.refine(
        [loose_hypothesis(detector.system, *one.reshape(2, -1)) for one in states]
    )
    standing = detector.standing(fit, against_floors=False)
    return fit if not fit.pairs.disagree and (standing.sure & (standing.ratio >= 1)).all() else None


def _holds_echoes(detector: Detector, fit: Fit) -> bool:
    if not detector.used.any():
        return False
    return int(detector.floors(fit).holds_echoes.sum()) > detector.system.dimensions


def _sure_in_noise(detector: Detector, fit: Fit) -> int:
    """How many targets will pass once the rest of a crowd is found, and the floors have fallen."""
    if not fit.targets:
        return 0
    standing = detector.standing(fit, against_floors=False)
    return int((standing.sure & standing.widely_seen).sum())


def _grown(detector: Detector, fit: Fit, most: int, settled: list[Real], breadth: int) -> Fit:
    """With the candidates of one set of maps that pass, or else `fit` itself.

    The likeliest of all may have raised its own floors, so it alone is not held to them. A ghost
    is made of other targets' echoes in a few pairs. So a candidate gets only what the likelier ones
    leave, and one that shows far less widely waits for the next round.
    """
    candidates = detector.candidates(fit, breadth)
    if not candidates:
        return fit
    over_floors = detector.is_promising(fit, np.array([one.ratios for one in candidates]))
    added: list[Fit] = []
    widest = 0.0
    beside: dict[int, Hypothesis] = {}  # By the known target that it lies beside.
    rest, known = detector.without(fit, range(len(fit.targets))), echoes_in(detector, fit)
    for candidate in (candidates[0], *compress(candidates[1:], over_floors[1:])):
        if len(fit.targets) + len(added) > 2 * most:
            break
        if (added or beside) and not rest.shows(candidate):
            continue
        if beside and closeness(detector.system, known[list(beside)], candidate.echo).max() > 0.5:
            continue
        alone = rest.refine([detector.start(fit, candidate)], fit.clocks)
        standing = rest.standing(alone, against_floors=False)
        if standing.ratio[0] < 1:
            continue
        (echo,) = echoes_in(rest, alone)
        close = closeness(detector.system, known, echo)
        if close.max(initial=0) > 0.5:
            if close.argmax() < len(fit.targets):
                beside.setdefault(int(close.argmax()), alone.targets[0])
                rest = rest.without(alone, [0])
        elif detector.jury.reports(standing, alone=not (fit.targets or added))[0]:
            widest = max(widest, standing.weaker_half[0])
            if widest > 1 and standing.weaker_half[0] < _SHARE_OF_BEST * widest:
                continue
            known = np.concatenate([known, [echo]])
            added, rest = [*added, alone], rest.without(alone, [0])
    if len(added) == 1 and not fit.targets:
        return added[0]
    if added:  # The groups wait, since what is still missing would pass for their imperfections.
        return detector.refine([*fit.targets, *(one.targets[0] for one in added)], fit.clocks)
    return _with_groups(detector, fit, beside, most, settled)


def _with_groups(
    detector: Detector, fit: Fit, beside: dict[int, Hypothesis], most: int, settled: list[Real]
) -> Fit:
    """With each group that has a candidate beside it resolved, while the others are held still."""
    if not beside:
        return fit
    places, groups = detector.places(fit), groups_of(detector, fit)
    targets = {
        group: [fit.targets[k] for k in np.flatnonzero(groups == group)] for group in set(groups)
    }
    changed = False
    for group, host in {groups[host]: host for host in reversed(beside)}.items():
        if any(
            np.median(np.maximum(*cells_apart(detector.system, places[host], one))) < 0.1
            for one in settled
        ):
            continue
        own = detector.without(fit, np.flatnonzero(groups != group).tolist())
        before = fit if own is detector else own.refine(targets[group], fit.clocks)
        # Those that are held still are off until all are fitted again, and would call for more.
        after = resolved(own, before, beside[host], most + 2, at_once=own is detector)
        if own is detector or len(after.targets) <= len(before.targets):
            settled += list(own.places(after))
        targets[group], changed = list(after.targets), changed or after is not before
    if not changed:
        return fit
    grown = detector.refine([one for own in targets.values() for one in own], fit.clocks)
    return without_needless(detector, grown)


def _passing(detector: Detector, fit: Fit, against_floors: bool) -> Flags:
    if not fit.targets:
        return np.zeros(0, bool)
    standing = detector.standing(fit, against_floors)
    passing = detector.jury.reports(standing, alone=len(fit.targets) == 1)
    if against_floors:
        # Leftovers meet by chance in some pairs, but not in most.
        by_itself = detector.shows_without(fit, may_be_leftovers(detector, fit)).all(axis=0)
        passing &= standing.widely_seen | by_itself
        passing &= ~may_be_parts(detector, fit)
    return passing


def _pruned(detector: Detector, fit: Fit, against_floors: bool) -> Fit:
    """Without the targets that fail. Of several that overlap, only the faintest goes at a time."""
    while not (passing := _passing(detector, fit, against_floors)).all():
        ratios, close = detector.standing(fit, against_floors).ratio, neighbours(detector, fit)
        dropped: list[int] = []
        for target in np.argsort(ratios).tolist():
            if not passing[target] and not close[target, dropped].any():
                dropped.append(target)
        if len(dropped) == len(fit.targets) > 1:  # The strongest may yet pass alone.
            dropped.pop()
        kept = [one for target, one in enumerate(fit.targets) if target not in dropped]
        fit = detector.refine(kept, fit.clocks)
    return fit


def _reassociated(detector: Detector, fit: Fit) -> Fit:
    """With few pairs: the best other way to share out the echoes, or one with fewer targets."""
    if not detector.coherent:
        return fit
    for states in other_explanations(detector.system, detector.observations, fit):
        starts = [loose_hypothesis(detector.system, *np.split(state, 2)) for state in states]
        other = detector.refine(starts, fit.clocks)
        # A target is worth as much of the cost as it takes to detect one.
        worth = detector.jury.threshold * (len(fit.targets) - len(states))
        if other.pairs.cost < fit.pairs.cost - BETTER + worth:
            fit = other
    return fit
