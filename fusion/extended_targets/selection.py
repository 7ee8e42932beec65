"""Selection of the number of bodies, by stepwise search on a penalised likelihood.

Shapes use B for bodies, P for pairs and K for the scatterers in a pair. D counts the coordinates of
a position.
"""

from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.extended_targets.mixture import (
    GATE,
    RIGID_SPREAD,
    TURNING_RADIUS_M,
    Bodies,
    Footprints,
    Mixture,
)
from wsmimo.fusion.extended_targets.scatterers import find_intersections
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.model.echoes import wrap_doppler

_SEEDS, _STEPS, _MAX_PROPOSALS = 16, 5, 2  # These limit only the time taken.
# Each seed is fitted from two lengths: a person's, and this share of the longest body's.
PERSON_M, _LARGE_START = 0.7, 0.7
_SHOWS = 0.3  # The share of a scatterer that a pair must give a body to support it.
# The next four are tuned on benchmarks/bodies.py. Larger values of the first two give fewer ghosts,
# and miss more weak or hidden bodies.
_PRICE = 2.5  # The penalty for a body, in log-likelihood per reporting pair.
_SHARE_OF_PAIRS = 0.3  # The share of the pairs that must support a body.
_DENSE = 0.1  # Scatterers per cell, above which a body explains them too well to seed another.
_BRIGHT_SPOT = 2.0  # Scatterers per pair, below which a small body may be a spot on a large one.
_PRICED_PAIRS = 8  # The penalty stops growing at this many pairs, since many may not see a body.
_SIGNIFICANT = 1  # The least difference in log-likelihood that counts as a gain.
_PROPOSAL_DIVISOR = 3  # A proposal must gain the penalty over this. More tries weaker proposals.
# These divide the longest body's length, to give the blur of the seeds' votes, the distance within
# which two proposals are the same, and the largest gap between two parts of one body.
_BLUR_DIVISOR, _SAME_DIVISOR, _GAP_DIVISOR = 6, 4, 3
_PART_SLACK = 1.2  # On a body's length and a limb's speed. More merges neighbours, and less splits.
BOUNCE_M = 15.0  # The most by which a bounce off a near wall or the ground lengthens a path.
_BOUNCE_SPEED = 2.5  # The most Doppler of a bounce, over that of the body's centre: limbs swing.


@dataclass(frozen=True, eq=False)
class BodyFit:
    """A set of fitted bodies, and how well they explain the scatterers."""

    bodies: Bodies
    footprints: Footprints
    shares: Real  # (B, P, K): the share of each scatterer that belongs to each body
    merit: float  # The log-likelihood ratio, less the penalty for the bodies.
    losses: Real  # (B, P): how much the log-likelihood would fall without each body

    @property
    def inside(self) -> Flags:
        """Whether each scatterer lies within each body's gate, (B, P, K)."""
        return self.footprints.squares < GATE

    @property
    def counts(self) -> Real:
        """The number of each body's scatterers in each pair, (B, P)."""
        counts: Real = self.shares.sum(axis=2)
        return counts


def _evaluate_bodies(mixture: Mixture, bodies: Bodies) -> BodyFit:
    """Assign the scatterers to the bodies, and compute the penalised likelihood."""
    footprints, rate = mixture.compute_footprints(bodies), bodies.rates.sum()
    ratios = footprints.ratios.sum(axis=0)
    by_pair = mixture.log_likelihood(ratios, rate)
    other_ratios = (ratios - footprints.ratios).clip(0)
    without = mixture.log_likelihood(other_ratios, rate - bodies.rates[:, None])
    merit = float(by_pair.sum()) - len(bodies) * _body_penalty(mixture)
    return BodyFit(
        bodies, footprints, mixture.assign_scatterers(footprints), merit, by_pair - without
    )


def _body_penalty(mixture: Mixture) -> float:
    """Return the log-likelihood that a body must add to be kept."""
    return _PRICE * min(int(mixture.detector.used.sum()), _PRICED_PAIRS)


def pairs_needed(mixture: Mixture) -> int:
    """Return how many pairs must support a body: over D, as any D pairs' echoes meet somewhere."""
    detector = mixture.detector
    return max(detector.system.dimensions + 1, round(_SHARE_OF_PAIRS * detector.used.sum()))


def fit_and_prune_bodies(mixture: Mixture, bodies: Bodies) -> BodyFit:
    """Fit the given bodies by EM, and drop one by one those that the scatterers do not support."""
    bodies = mixture.fit_bodies(bodies, 2 * _STEPS)
    while True:
        found = _evaluate_bodies(mixture, bodies)
        losses = found.losses.sum(axis=1)
        needless = (losses < _body_penalty(mixture)) | ~_are_feasible(mixture, bodies)
        needless |= (found.counts > _SHOWS).sum(axis=1) < pairs_needed(mixture)
        needless |= _are_parts(mixture, bodies)
        if not needless.any():
            return found
        least = np.flatnonzero(needless)[losses[needless].argmin()]
        bodies = mixture.fit_bodies(bodies.select(np.arange(len(bodies)) != least), _STEPS)


def search_for_bodies(mixture: Mixture, found: BodyFit, max_bodies: int) -> BodyFit:
    """Add bodies to `found` while the penalised likelihood rises, up to one more than `max_bodies`.

    Each body that may be a ghost is then left out in turn, and the search is repeated without it.
    The better result is kept.
    """
    found = _add_bodies(mixture, found, max_bodies)
    for state in found.bodies.states[_are_suspect(mixture, found)]:
        others = found.bodies.select((found.bodies.states != state).any(axis=1))
        if 0 < len(others) < len(found.bodies):
            again = _add_bodies(
                mixture, fit_and_prune_bodies(mixture, others), max_bodies, barred=state
            )
            found = again if again.merit > found.merit + _SIGNIFICANT else found
    return found


def _are_suspect(mixture: Mixture, found: BodyFit) -> Flags:
    """Return which bodies may be ghosts: those that few pairs need, and those that are too long."""
    # A pair's loss is its evidence for the body. Take the best pair beyond those that are needed.
    best = np.sort(found.losses[:, mixture.detector.used])[:, -pairs_needed(mixture) - 1 :]
    is_too_long = found.bodies.sizes_m[:, 0] > mixture.most_m
    return np.asarray((best[:, :1] < _SIGNIFICANT).any(axis=1) | is_too_long)


def _add_bodies(
    mixture: Mixture, found: BodyFit, max_bodies: int, barred: Real | None = None
) -> BodyFit:
    """Add bodies to the fit one by one, while each clearly raises the penalised likelihood.

    The search stops once there are more than `max_bodies`. No body is proposed near the state
    `barred`.
    """
    while len(found.bodies) <= max_bodies:
        proposals = _propose_bodies(mixture, found, barred)
        for number in range(len(proposals)):
            trial = fit_and_prune_bodies(
                mixture, found.bodies.concatenate(proposals.select([number]))
            )
            if trial.merit > found.merit + _SIGNIFICANT:
                found = trial
                break
        else:
            break
    return found


def _propose_bodies(mixture: Mixture, found: BodyFit, barred: Real | None) -> Bodies:
    """Return a few distinct new bodies that would each add most to the likelihood, best first."""
    background, needed = found.footprints.ratios.sum(axis=0), pairs_needed(mixture)
    free = mixture.scatterers.weights / (1 + (background * mixture.clutter / _DENSE) ** 2)
    if (free.sum(axis=1) > _SHOWS).sum() < needed:
        return found.bodies.select([])
    most_m = mixture.most_m
    seeds = find_intersections(mixture.detector, mixture.scatterers, free, most_m / _BLUR_DIVISOR)
    seeds = seeds[:_SEEDS]
    lengths_m = np.repeat([min(PERSON_M, most_m), _LARGE_START * most_m], len(seeds))
    trials = mixture.fit_bodies(
        mixture.initialise_bodies(np.tile(seeds, (2, 1)), lengths_m), _STEPS, background
    )
    footprints = mixture.compute_footprints(trials)
    gains = mixture.log_likelihood(footprints.ratios + background, trials.rates[:, None])
    gains -= mixture.log_likelihood(background, 0.0)
    counts = mixture.assign_scatterers(footprints, background).sum(axis=2)
    is_worth = ((counts > _SHOWS).sum(axis=1) >= needed) & _are_feasible(mixture, trials)
    is_worth &= gains.sum(axis=1) > _body_penalty(mixture) / _PROPOSAL_DIVISOR
    is_worth &= ~_would_be_part(mixture, found.bodies, trials).any(axis=0)
    if barred is not None:
        is_worth &= ~_are_near(mixture, trials.states, barred)
    # The square root keeps a few strong pairs from deciding the order.
    scores, chosen = np.sqrt(gains.clip(0)).sum(axis=1) * is_worth, list[int]()
    while scores.max() > 0 and len(chosen) < _MAX_PROPOSALS:
        chosen.append(int(scores.argmax()))
        scores[_are_near(mixture, trials.states, trials.states[chosen[-1]])] = 0
    return trials.select(chosen)


def _are_near(mixture: Mixture, states: Real, state: Real) -> Flags:
    """Flag the `states` whose positions are so close to that of `state` as to be the same body."""
    apart_m = np.linalg.norm((states - state)[:, : len(state) // 2], axis=1)
    near: Flags = apart_m < mixture.most_m / _SAME_DIVISOR
    return near


def _are_feasible(mixture: Mixture, bodies: Bodies) -> Flags:
    """Flag the bodies that lie in the area and within its top speed."""
    system = mixture.detector.system
    positions, velocities = np.hsplit(bodies.states, 2)
    is_slow = np.linalg.norm(velocities, axis=1) <= system.max_speed_mps
    allowed: Flags = system.contains(positions) & is_slow
    return allowed


def _are_parts(mixture: Mixture, bodies: Bodies) -> Flags:
    """Return which bodies are part of another that has more scatterers."""
    is_smaller = bodies.rates[:, None] > bodies.rates
    return np.asarray((_would_be_part(mixture, bodies, bodies) & is_smaller).any(axis=0))


def _would_be_part(mixture: Mixture, wholes: Bodies, parts: Bodies) -> Flags:
    """Return whether each of B `parts` touches and moves with each of W `wholes`: (W, B).

    The likelihood alone would split a car, whose bright spots fit points better than they fit a
    cloud. A small cloud of several scatterers is taken as a person rather than a bright spot.
    """
    (positions, velocities), (others, theirs) = (np.hsplit(b.states, 2) for b in (wholes, parts))
    offsets, slips = positions[:, None] - others, velocities[:, None] - theirs
    apart_m, speeds = np.linalg.norm(offsets, axis=2), np.linalg.norm(velocities, axis=1)[:, None]
    whole_m, part_m = wholes.sizes_m[:, :1], parts.sizes_m[:, 0]
    is_apart = (part_m < 2 * PERSON_M) & (parts.rates > _BRIGHT_SPOT) & (apart_m > PERSON_M)
    span_m = apart_m + (whole_m + part_m) / 2
    fits = span_m < _PART_SLACK * np.maximum(mixture.most_m, whole_m)
    touches = apart_m < (whole_m + part_m) / 2 + mixture.most_m / _GAP_DIVISOR
    # A rigid body's parts keep their distance, though in a turn they differ in velocity.
    is_rigid = np.abs(np.vecdot(offsets, slips)) <= RIGID_SPREAD * speeds * apart_m
    slips_mps = np.linalg.norm(slips, axis=2)
    is_rigid &= slips_mps <= (RIGID_SPREAD + apart_m / TURNING_RADIUS_M) * speeds
    is_limb = (apart_m < PERSON_M) & (slips_mps <= _PART_SLACK * speeds)
    return np.asarray((is_rigid | is_limb) & fits & touches & ~is_apart)


def are_bounces(mixture: Mixture, found: BodyFit) -> Flags:
    """Return which bodies (B,) are multipath images of a stronger body.

    In every pair that shows such a body, most of its scatterers lie within the stronger one's gate,
    or arrive later with a Doppler that the speeds of the stronger one and the sites can explain. A
    far wall gives any lag, so only `pairs_needed` pairs with more than a near wall's lag show that
    the body is real.
    """
    system, scatterers = mixture.detector.system, mixture.scatterers
    later_m = found.footprints.offsets[..., 0] * system.signature.resolution * system.cell_m
    speeds = np.linalg.norm(found.bodies.states[:, system.dimensions :], axis=1)
    limit = _BOUNCE_SPEED * system.max_doppler(1.0) * speeds[:, None, None] + 1 / system.pulses
    of_sites_mps = system.geometry.pair_speeds_mps + np.abs(system.geometry.baseline_rates_mps)
    limit = limit + system.max_doppler(0.5) * of_sites_mps[:, None]
    is_slow = np.abs(wrap_doppler(scatterers.places[..., 1])) < limit  # Always, without Doppler.

    def count_other_pairs(max_lag_m: float) -> Index:
        """Count the pairs in which the second body is no bounce of the first: (B, B)."""
        explained = found.inside | ((later_m > 0) & (later_m < max_lag_m) & is_slow)
        as_bounces = (explained[:, None] * found.shares).sum(axis=3)
        return np.asarray(((as_bounces <= found.counts / 2) & (found.counts >= _SHOWS)).sum(axis=2))

    trails = (count_other_pairs(np.inf) == 0) & (
        count_other_pairs(BOUNCE_M) < pairs_needed(mixture)
    )
    strengths = np.log1p((found.shares * scatterers.energies).sum(axis=2)).sum(axis=1)
    return np.asarray((trails & (strengths[:, None] > strengths)).any(axis=0))
