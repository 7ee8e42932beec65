"""Off the grid: Levenberg-Marquardt on all targets, and on the clock offsets, together.

For parameters x with a normal prior (mean m, precision W), it minimises

    cost(x) + (x - m)^T W (x - m) / 2

by steps (J + damping diag(J))^-1 g. The score g and the information J are those of each pair's
delays and Dopplers, over that pair's noise variance, carried to x by the chain rule.
"""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from wsmimo.fusion.observations import Observations
from wsmimo.fusion.refinement.fit import (
    Clocks,
    Fit,
    Hypothesis,
    delays_and_dopplers,
    parameter_jacobian,
    solve_scaled,
)
from wsmimo.fusion.refinement.likelihood import EchoFit, Likelihood
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System

_MAX_STEPS = 20  # A limit on time only.
_UNCONSTRAINED_STEPS = 6  # Derived: at `_NEWTON_CELLS` each, they reach about two cells.
_NEWTON_CELLS = 0.3  # Derived: the main lobe is a parabola for about a third of a cell.
# These three save the last evaluation. Tuned by hand, and checked on benchmarks/accuracy.py:
# larger values stop short of the optimum, and smaller ones only cost time.
_SETTLED = 2.0  # A step whose predicted decrease, in chi-squared, is below this is not checked.
# Nor is a short one, whose own error goes as its predicted decrease times its length squared.
_LINEAR_CELLS = 0.01
_CURVED = 0.02
_MISMATCH_SIGMAS = 5  # Derived: noise alone rarely takes chi-squared this far above its mean.


def refine(
    system: System,
    observations: Observations,
    likelihood: Likelihood,
    targets: tuple[Hypothesis, ...],
    clocks: Clocks,
) -> Fit:
    """The maximum a posteriori fit near the given targets and clocks."""
    size = 2 * system.dimensions
    mean = np.concatenate([*(target.prior_mean for target in targets), clocks.prior_mean])
    prior = block_diag(*(one.prior_precision for one in targets), np.diag(clocks.prior_precision))

    def unpack(point: Real) -> tuple[tuple[Hypothesis, ...], Clocks]:
        states = point[: size * len(targets)].reshape(-1, size)
        moved = (replace(old, state=new) for old, new in zip(targets, states, strict=True))
        return tuple(moved), replace(clocks, offsets=point[states.size :])

    def evaluate(point: Real) -> tuple[EchoFit, float]:
        pairs = likelihood(system, observations, *delays_and_dopplers(system, *unpack(point)))
        return pairs, pairs.cost + float((point - mean) @ prior @ (point - mean)) / 2

    point = np.concatenate([*(target.state for target in targets), clocks.offsets])
    pairs, cost = evaluate(point)
    damping = 0.0
    for _ in range(_MAX_STEPS):
        jacobian = parameter_jacobian(system, *unpack(point))
        weighted = jacobian / pairs.noise[:, None, None]
        chain = weighted.reshape(-1, len(point)).T
        score = chain @ pairs.gradient.ravel() - prior @ (point - mean)
        information = chain @ (pairs.information @ jacobian).reshape(-1, len(point)) + prior
        damped = information + damping * np.diag(np.diag(information))
        step = solve_scaled(damped, score[:, None])[:, 0]
        predicted, cells = score @ step, _cells_moved(system, jacobian @ step, pairs)
        if predicted < _SETTLED or (cells < _LINEAR_CELLS and predicted * cells**2 < _CURVED):
            point, pairs = point + step, pairs.moved(jacobian @ step)
            break
        step = step / max(1.0, 2 * cells)  # Beyond half a cell, slopes mislead.
        trial, trial_cost = evaluate(point + step)
        if trial_cost < cost:
            point, pairs, cost, damping = point + step, trial, trial_cost, damping / 10
        else:
            damping = max(10 * damping, 0.1)
    return Fit(*unpack(point), pairs, information, _mismatch(pairs, weighted))


def fit_unconstrained(
    system: System, observations: Observations, likelihood: Likelihood, fit: Fit
) -> tuple[Real, EchoFit]:
    """Where each pair alone would put the fit's echoes, (P, 2K), and their fit there.

    This takes up what errors in clocks and in surveyed positions leave behind.
    """
    point, pairs = np.hstack(delays_and_dopplers(system, fit.targets, fit.clocks)), fit.pairs
    for _ in range(_UNCONSTRAINED_STEPS):
        point = point + newton_steps(system, pairs)
        pairs = likelihood(system, observations, *np.hsplit(point, 2))
    return point, pairs


def newton_steps(system: System, pairs: EchoFit) -> Real:
    """gradient / information for each delay and Doppler by itself, within its lobe: (P, 2K)."""
    own = np.maximum(pairs.own_information, 1e-30)
    limit = np.repeat([_NEWTON_CELLS, _NEWTON_CELLS / system.pulses], own.shape[1] // 2)
    return np.clip(pairs.gradient / own, -limit, limit)


def _mismatch(pairs: EchoFit, weighted_jacobian: Real) -> Real | None:
    """The scatter of the pairs' scores, if noise cannot explain it.

    Under the model, the sum of gradient^2 / (information * noise) over the n delays and Dopplers
    that were measured is chi-squared, with a mean of at most n and a variance of 2 n.
    """
    variances = pairs.own_information * np.where(pairs.dof, pairs.noise, 0)[:, None]
    measured = variances > 0
    chi_squared = (pairs.gradient[measured] ** 2 / variances[measured]).sum()
    if chi_squared <= measured.sum() + _MISMATCH_SIGMAS * np.sqrt(2 * measured.sum()):
        return None
    scores = (pairs.gradient[:, None, :] @ weighted_jacobian)[:, 0]
    return scores.T @ scores


def _cells_moved(system: System, change: Real, pairs: EchoFit) -> float:
    """The largest RMS move of a target's delays or Dopplers, in resolution cells."""
    cells = change * np.repeat([1, system.pulses], change.shape[1] // 2)
    return float(np.sqrt((cells**2 * pairs.information.any(axis=2)).mean(axis=0).max()))
