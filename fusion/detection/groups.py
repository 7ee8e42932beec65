"""Targets whose echoes overlap: how many there are, where one imperfect echo could do as well."""

from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from wsmimo.fusion.detection.detector import Detector
from wsmimo.fusion.detection.floors import IMPERFECTION, NEAR_CELLS, cells_apart
from wsmimo.fusion.detection.imperfect import are_more_targets
from wsmimo.fusion.refinement.fit import Fit, Hypothesis
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.model.system import System

# Targets that are added in a row without a better explanation. Tuned on benchmarks/scorecard.py:
# fewer lose large formations, and more cost time wherever echoes are imperfect.
_LOOK_AHEAD = 3
_SAME_PLACE = 0.1  # Cells. Derived: two targets lie so close by chance once in 600 neighbours.
# Cells within which an imperfect echo's changes of shape fit as well as a second target. Tuned on
# benchmarks/impairments.py: less lets a filter's droop split a target, and more merges formations.
_INSEPARABLE = 0.3
# Tuned on benchmarks/walk.py: less splits a person, and more merges people who walk side by side.
_SPREAD_CELLS = 8
# Times the threshold, from which overlapping targets can be counted. Tuned on
# benchmarks/scorecard.py: below it, one that was missed often drags its neighbours.
COUNTABLE = 8
BETTER = 1  # A fall in the cost, which is -log likelihood, that is more than a refinement's slack.


def echoes_in(detector: Detector, fit: Fit) -> Real:
    """Each target's delay, Doppler and energy in each pair: (K, P, 3)."""
    return np.dstack([detector.places(fit), detector.energies(fit)])


def closeness(system: System, known: Real, echo: Real) -> Real:
    """For each `known` target, the share of an echo's evidence that it overlaps or could give."""
    overlapping = np.maximum(*cells_apart(system, echo, known)) < NEAR_CELLS
    evidence = np.log1p(echo[:, 2])
    close = overlapping | _could_give(system, known, echo)
    shares: Real = close @ evidence / (evidence.sum() + 1e-300)
    return shares


def _could_give(system: System, known: Real, echo: Real) -> Flags:
    """The pairs in which an echo could be an imperfection of each `known` target: (K, P).

    Those are weak, and reach all Dopplers at its delay and a few delays at its Doppler.
    """
    delays, dopplers = cells_apart(system, echo, known)
    along = (delays < NEAR_CELLS) | ((dopplers < NEAR_CELLS) & (delays < 2 * NEAR_CELLS))
    return along & (echo[:, 2] < IMPERFECTION * known[..., 2])


def may_be_leftovers(detector: Detector, fit: Fit) -> Flags:
    """For each target, the echoes that it or removed clutter could have left: (K, K, P)."""
    known = echoes_in(detector, fit)
    leftovers = np.stack([_could_give(detector.system, known, own) for own in known], axis=1)
    # A fit shares the noise out between echoes that overlap, so a faint one there shows nothing.
    leftovers |= detector.overlaps(fit) & (known[..., 2] < detector.floors(fit).noise_peak)
    removed = detector.coherent and detector.observations.clutter.basis.shape[1]
    if removed and detector.floors(fit).holds_echoes.any():
        leftovers |= ~detector.moving(fit)
    return leftovers


def may_be_parts(detector: Detector, fit: Fit) -> Flags:
    """The targets that few pairs, with no Doppler, cannot tell from a stronger one's spread: (K,).

    A body and its reflections fill a run of delays in each pair, and any place near it fits those.
    Only strong echoes that fit points exactly are more than that.
    """
    if detector.coherent or detector.jury.can_overrule:
        return np.zeros(len(fit.targets), bool)
    places, strengths = detector.places(fit), np.log1p(detector.energies(fit)).sum(axis=1)
    apart = cells_apart(detector.system, places[:, None], places)[0][..., detector.used]
    within = (np.median(apart, axis=2) < _SPREAD_CELLS) & (strengths[:, None] < strengths)
    strong = detector.standing(fit, against_floors=True).ratio >= COUNTABLE
    parts: Flags = within.any(axis=1) & ~(strong & (not fit.pairs.disagree))
    return parts


def neighbours(detector: Detector, fit: Fit) -> Flags:
    """Which targets lie so close to which, either way round: (K, K)."""
    known = echoes_in(detector, fit)
    close = np.array([closeness(detector.system, known, own) > 0.5 for own in known])
    return close | close.T | np.eye(len(close), dtype=bool)


def groups_of(detector: Detector, fit: Fit) -> Index:
    """Each target's group, which holds its neighbours and theirs, by its first member: (K,)."""
    reach = np.linalg.matrix_power(neighbours(detector, fit), len(fit.targets))
    firsts: Index = reach.argmax(axis=1)
    return firsts


def resolved(detector: Detector, fit: Fit, newcomer: Hypothesis, most: int, at_once: bool) -> Fit:
    """The best explanation of one group, given a `newcomer` beside it. It may be the `fit` itself.

    A formation that lacks one of its targets looks like an imperfect echo, so the search goes on
    for a few targets beyond the best explanation. Unless `at_once`, it ends at the first gain.
    """
    best = latest = fit
    proposals, failures = [(*fit.targets, newcomer)], 0
    while failures < _LOOK_AHEAD and len(latest.targets) < most:
        proposals = proposals or _with_next(detector, latest)
        trials = [
            detector.refine(one, latest.clocks) for one in (*proposals, *_split(detector, latest))
        ]
        trial = min(trials, key=lambda one: one.pairs.cost, default=latest)
        if len(best.targets) > 1:
            trial = _untangled(detector, trial)
        trial = without_faint(detector, trial)
        added = len(trial.targets) - len(latest.targets)
        if trial.pairs.cost > latest.pairs.cost - BETTER or not trial.targets:
            break
        latest, proposals, failures = trial, [], failures + 1
        if len(trial.targets) <= len(best.targets) or _is_better(detector, best, trial):
            best, failures = trial, 0 if added > 0 else failures
            if not at_once and len(best.targets) > len(fit.targets):
                break
    return best


def _untangled(detector: Detector, fit: Fit) -> Fit:
    """Two targets within a cell can settle across the line on which they lie. So they are turned.

    Alone, two have nothing to hold them there.
    """
    system, positions = detector.system, np.array([one.position for one in fit.targets])
    if len(positions) < 3:
        return fit
    apart_m = {
        (k, j): np.linalg.norm(positions[k] - positions[j])
        for k, j in combinations(range(len(positions)), 2)
    }
    for k, j in sorted(apart_m, key=lambda two: apart_m[two])[:_LOOK_AHEAD]:
        if apart_m[k, j] > system.cell_m * system.signature.resolution:
            break
        targets = list(fit.targets)
        middle, across = (targets[k].state + targets[j].state) / 2, 0 * targets[k].state
        east, north = (targets[k].position - targets[j].position)[:2] / 2
        across[:2] = north, -east
        targets[k] = replace(targets[k], state=middle + across)
        targets[j] = replace(targets[j], state=middle - across)
        turned = detector.refine(targets, fit.clocks)
        if turned.pairs.cost < fit.pairs.cost - BETTER:
            fit = turned
    return fit


def without_faint(detector: Detector, fit: Fit) -> Fit:
    """A new target can explain what another stood for. The faintest goes first."""
    while fit.targets and (ratios := detector.standing(fit, against_floors=False).ratio).min() < 1:
        fit = _less(detector, fit, int(ratios.argmin()))
    return fit


def _less(detector: Detector, fit: Fit, target: int) -> Fit:
    return detector.refine(fit.targets[:target] + fit.targets[target + 1 :], fit.clocks)


def _with_next(detector: Detector, fit: Fit) -> list[tuple[Hypothesis, ...]]:
    """The group with the likeliest candidate beside it, if there is one."""
    for candidate in detector.candidates(fit, 1):
        if closeness(detector.system, echoes_in(detector, fit), candidate.echo).max() > 0.5:
            return [(*fit.targets, detector.start(fit, candidate))]
    return []


def _split(detector: Detector, fit: Fit) -> list[tuple[Hypothesis, ...]]:
    """The group with one target as two: the one whose pairs would move its echo most.

    Two echoes too close to resolve give no peak of their own. Each pair's delay is pulled along the
    line between them, by as much as that line shows in it.
    """
    system, count = detector.system, len(fit.targets)
    if not system.has_position_bound or not fit.pairs.disagree:
        return []
    pulls = fit.pairs.gradient[:, :count] ** 2 / np.maximum(
        fit.pairs.own_information[:, :count], 1e-30
    )
    pulls = np.log1p(pulls / fit.pairs.noise[:, None])
    number = int(pulls.sum(axis=0).argmax())
    target = fit.targets[number]
    slopes = system.geometry.range_gradient(target.position)
    line = np.linalg.eigh((slopes.T * pulls[:, number]) @ slopes)[1][:, -1]
    step = np.concatenate([line, 0 * line]) * system.cell_m * system.signature.resolution / 4
    halves = (replace(target, state=target.state + sign * step) for sign in (-1, 1))
    return [(*fit.targets[:number], *fit.targets[number + 1 :], *halves)]


def _is_better(detector: Detector, fewer: Fit, more: Fit) -> bool:
    """The test is made around the target whose echo overlaps most with what they differ by."""
    difference = more.pairs.echoes.minus(fewer.pairs.echoes)
    shapes = fewer.pairs.echoes
    along = difference.along_rows(shapes.right.conj())
    weights = np.log1p(np.vecdot(along.mT, along.mT).real / fewer.pairs.noise[:, None])
    host = (weights + np.log1p(detector.energies(fewer).T)).sum(axis=0).argmax()
    return are_more_targets(detector, fewer, more, int(host))


def without_needless(detector: Detector, fit: Fit) -> Fit:
    """Targets that came in together were not tested one by one, so each group's least missed is."""
    groups, kept = groups_of(detector, fit), list[Hypothesis]()
    for members in (groups == group for group in np.unique(groups)):
        targets = list(compress(fit.targets, members))
        if len(targets) > 1:
            own = detector.without(fit, np.flatnonzero(~members).tolist())
            targets = list(
                _fewest(own, without_faint(own, own.refine(targets, fit.clocks))).targets
            )
        kept += targets
    return fit if len(kept) == len(fit.targets) else detector.refine(kept, fit.clocks)


def _twin(detector: Detector, fit: Fit) -> int | None:
    """The fainter of two neighbours at one place, which are one echo that changes with time.

    Such a change lies as far from the echo's Doppler in every pair. Another velocity does not.
    Where the pairs disagree, two that are merely close are one echo whose shape is not the ideal.
    """
    places, close = detector.places(fit), neighbours(detector, fit)
    apart = cells_apart(detector.system, places[:, None], places)
    delays, dopplers = (one[..., detector.used] for one in apart)
    alike = (np.mean(delays**2, axis=2) < _SAME_PLACE**2) & (dopplers.std(axis=2) < 1)
    if fit.pairs.disagree:
        alike |= np.mean(delays**2 + dopplers**2, axis=2) < _INSEPARABLE**2
    strengths = np.log1p(detector.energies(fit)).sum(axis=1)
    twins = close & alike & (strengths[:, None] < strengths)
    return int(twins.any(axis=1).argmax()) if twins.any() else None


def _fewest(detector: Detector, fit: Fit) -> Fit:
    while len(fit.targets) > 1:
        if (twin := _twin(detector, fit)) is not None:
            fit = _less(detector, fit, twin)
            continue
        faintest = np.log1p(detector.energies(fit)).sum(axis=1).argsort()[:_LOOK_AHEAD].tolist()
        fewer = min((_less(detector, fit, k) for k in faintest), key=lambda one: one.pairs.cost)
        fewer = _untangled(detector, fewer)
        if fewer.pairs.cost > fit.pairs.cost and _is_better(detector, fewer, fit):
            break
        fit = fewer
    return fit
