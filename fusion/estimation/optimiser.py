"""Joint refinement of all targets' states and the clock offsets, by Levenberg-Marquardt.

For parameters x with a normal prior of mean m and precision W, the method minimises

    cost(x) + (x - m)^T W (x - m) / 2

by steps (J + damping diag(J))^-1 g. The score g and the information J are those of each pair's
delays and Dopplers, divided by that pair's noise variance and carried to x by the chain rule. P
counts the pairs and K the targets.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.special import chdtri, gammainccinv

from wsmimo.fusion.estimation.fit import (
    Clocks,
    Fit,
    Hypothesis,
    predict_echoes,
    predict_fitted_echoes,
)
from wsmimo.radar.arrays import Flags, Real
from wsmimo.radar.fitting.likelihood import EchoFit, Likelihood, fit_noise_only, refine_per_pair
from wsmimo.radar.fitting.observations import Observations
from wsmimo.radar.kernels.least_squares import solve_positive
from wsmimo.radar.model.system import System

COST_SLACK = 1  # A smaller difference in cost may be due only to incomplete convergence.
_MAX_STEPS = 20  # Limits only the time taken.
_UNCONSTRAINED_STEPS = 6  # At a third of a cell each, these reach about two cells.
# The next four say when a step is the last, and is taken without evaluating the cost again. Tuned
# on benchmarks/accuracy.py: larger values stop short of the optimum, and smaller ones cost time.
_SETTLED = 2.0  # The predicted decrease in chi-squared below which a short step is the last.
_SETTLED_AT_LOW_SNR = 0.2  # The limit for a long step, as weak echoes overstate the curvature.
_LINEAR_CELLS = 0.01  # A step shorter than this is also the last, provided that its error,
_CURVED = 0.02  # which goes as the predicted decrease times the length squared, is below this.
# A pair is dominant above this multiple of the median pair's SNR. A Swerling 1 echo exceeds it once
# in a million.
_DOMINANT_SNR = 20
# The probability that the weaker pairs contradict a dominant pair that is correct.
_OBJECTION_CHANCE = 1e-3
# The probability that noise at one state passes for echoes in the weaker pairs. A refinement visits
# many states, so higher values let noise pull a target that only a few pairs see.
_NOISE_AS_ECHOES = 1e-6
VISIBLE_SNR = 12  # An echo with less energy, in noise variances, may be lost among noise peaks.
_SETTLED_CELLS = 0.02  # After so short a step, one linear step leaves under 1e-5 of a cell.


def refine_targets(
    system: System,
    observations: Observations,
    likelihood: Likelihood,
    targets: tuple[Hypothesis, ...],
    clocks: Clocks,
) -> Fit:
    """Return the maximum a posteriori fit of the targets and clocks, starting from those given.

    A receiver that is far stronger than the rest would decide the fit alone, even if it is faulty.
    If the other pairs have echoes that contradict it, its pairs are down-weighted with extra noise.
    The consensus step later restores the weight of those that agree.
    """
    fit = _levenberg_marquardt(
        system, observations, likelihood, targets, clocks, np.zeros(len(system.pairs))
    )
    pairs = fit.pairs
    reporting = pairs.dof > 0
    if len(set(system.pairs[reporting, 1].tolist())) < system.dimensions + 2:
        return fit
    energy = pairs.reductions.sum(axis=1)
    snrs = energy / pairs.noise
    typical = max(float(np.median(snrs[reporting])), 1.0)
    if not np.count_nonzero(strong := snrs > _DOMINANT_SNR * typical):
        return fit
    extra_noise = strong * energy / typical
    tempered = _levenberg_marquardt(system, observations, likelihood, targets, clocks, extra_noise)
    objection = (pairs.dof * np.log(pairs.rss / tempered.pairs.rss))[~strong].sum()
    is_contradicted = 2 * objection >= chdtri(len(fit.information), _OBJECTION_CHANCE)
    if is_contradicted and _have_echoes(observations, tempered.pairs, reporting & ~strong):
        return replace(tempered, tempered=True)
    return fit


def _have_echoes(observations: Observations, pairs: EchoFit, chosen: Flags) -> bool:
    """Return whether the fitted echoes in the `chosen` pairs hold more energy than noise would.

    A pair that sent only its strongest peaks may have echoes that it left out.
    """
    if np.any(observations.unseen_noise):
        return True
    amplitudes = fit_noise_only(observations).dof - pairs.dof
    snrs = pairs.reductions.sum(axis=1) / pairs.noise
    return bool(snrs[chosen].sum() > gammainccinv(amplitudes[chosen].sum(), _NOISE_AS_ECHOES))


def _levenberg_marquardt(
    system: System,
    observations: Observations,
    likelihood: Likelihood,
    targets: tuple[Hypothesis, ...],
    clocks: Clocks,
    extra_noise: Real,
) -> Fit:
    """Minimise the posterior cost, with `extra_noise` (P,) added to each pair's noise variance."""
    size = 2 * system.dimensions
    mean = np.concatenate([*(target.prior_mean for target in targets), clocks.prior_mean])
    prior = np.diag(np.concatenate([np.zeros(size * len(targets)), clocks.prior_precision]))
    for start, target in zip(range(0, len(prior), size), targets, strict=False):
        prior[start : start + size, start : start + size] = target.prior_precision

    def evaluate(point: Real) -> tuple[EchoFit, Real, float]:
        places, jacobian = predict_echoes(system, targets, point)
        delays, dopplers = places[:, : len(targets)], places[:, len(targets) :]
        pairs, apart = likelihood(system, observations, delays, dopplers), point - mean
        cost = pairs.dof @ np.log(pairs.rss + pairs.dof * extra_noise)
        return pairs, jacobian, float(cost + apart @ prior @ apart / 2)

    point = np.concatenate([*(target.state for target in targets), clocks.offsets])
    pairs, jacobian, cost = evaluate(point)
    damping = 0.0
    for _ in range(_MAX_STEPS):
        weighted = jacobian / (pairs.noise + extra_noise)[:, None, None]
        chain = weighted.reshape(-1, len(point)).T
        score = chain @ pairs.gradient.ravel() - prior @ (point - mean)
        information = chain @ (pairs.information @ jacobian).reshape(-1, len(point)) + prior
        step = solve_positive(information[None], score[:, None], damping + 1e-13)[0, :, 0]
        change = jacobian @ step
        # In a clutter notch, rounding can make the information, and so this product, negative.
        predicted, cells = abs(float(score @ step)), _cells_moved(system, change, pairs)
        settled = predicted < (_SETTLED if cells < _SETTLED_CELLS else _SETTLED_AT_LOW_SNR)
        # The information of a shared channel lacks the terms between paths.
        linear = cells < _LINEAR_CELLS and not observations.channel.is_shared
        if settled or (linear and predicted * cells**2 < _CURVED):
            point, pairs = point + step, pairs.extrapolate(change)
            break
        step = step / max(1.0, 2 * cells)  # The gradient is unreliable beyond half a cell.
        trial = evaluate(point + step)
        if trial[2] < cost:
            pairs, jacobian, cost = trial
            point, damping = point + step, damping / 10
        else:
            damping = max(10 * damping, 0.1)
    states = point[: size * len(targets)].reshape(-1, size)
    moved = tuple(replace(old, state=new) for old, new in zip(targets, states, strict=True))
    return Fit(moved, replace(clocks, offsets=point[states.size :]), pairs, information)


def fit_unconstrained(
    system: System,
    observations: Observations,
    likelihood: Likelihood,
    fit: Fit,
    start: Real | None = None,
) -> tuple[Real, EchoFit]:
    """Refit the echoes in each pair independently, free of the geometry that links the pairs.

    Return their delays and Dopplers (P, 2K) and the fit there. This absorbs errors in the clocks
    and the surveyed sites. An echo that is too weak for its pair to locate does not move. The
    echoes start at `start` if it is given, and otherwise where `fit` predicts them.
    """
    cells = np.repeat([1, system.pulses], len(fit.targets))

    def allowed(pairs: EchoFit, _: Real, change: Real) -> Real:
        change = change * np.tile(pairs.reductions / pairs.noise[:, None] > VISIBLE_SNR, 2)
        return change if np.abs(change * cells).max() >= _SETTLED_CELLS else 0 * change

    known = fit.pairs if start is None else None
    start = predict_fitted_echoes(system, fit)[0] if start is None else start
    return refine_per_pair(
        system, observations, likelihood, start, _UNCONSTRAINED_STEPS, allowed, known
    )


def _cells_moved(system: System, change: Real, pairs: EchoFit) -> float:
    """Return the largest RMS change of any target's delays or Dopplers, in resolution cells."""
    squares = np.vecdot((change * (pairs.information_diagonal != 0)).T, change.T).tolist()
    count = len(squares) // 2
    largest = max(*squares[:count], system.pulses**2 * max(squares[count:]))
    return math.sqrt(largest / len(change))
