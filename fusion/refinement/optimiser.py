"""Off the grid: Levenberg-Marquardt on all targets, and on the clock offsets, together."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from wsmimo.fusion.observations import Evidence
from wsmimo.fusion.refinement.likelihood import Match
from wsmimo.radar.analysis.information import measurement_jacobian
from wsmimo.radar.arrays import Index, Real
from wsmimo.radar.model.system import System

Matcher = Callable[[System, Evidence, Real, Real], Match]

_MAX_STEPS = 20
_RELAXING_STEPS = 6
# A step that promises less than this, in chi-squared, is too small to need checking.
_SETTLED = 2.0
# Nor does a short one, whose own error in chi-squared goes as its promise times its length squared.
_LINEAR_CELLS = 0.01
_CURVED = 0.02


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One target's (p, v), and a normal prior on it."""

    motion: Real  # (2D,)
    anchor: Real  # (2D,)
    precision: Real  # (2D, 2D)
    cells: Real | None = None  # (P,): its whole delays, for `cell` echoes


@dataclass(frozen=True, eq=False)
class Clocks:
    """Each receiver's offset in samples, and a normal prior on it. Empty for perfect clocks."""

    offsets: Real
    anchor: Real
    precision: Real

    def of_pairs(self, system: System) -> Real:
        return (
            self.offsets[system.pairs[:, 1]] if len(self.offsets) else np.zeros(len(system.pairs))
        )


PERFECT_CLOCKS = Clocks(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Fit:
    targets: tuple[Hypothesis, ...]
    clocks: Clocks
    match: Match
    information: Real  # Of all targets' (p, v), then the offsets.
    discord: Real | None = None  # The scatter of the pairs' gradients, if noise cannot explain it.

    def covariances(self) -> list[Real]:
        """Each target's (2D, 2D), widened by the sandwich estimate where the pairs disagree."""
        inverse = _solve(self.information, np.eye(len(self.information)))
        if self.discord is not None:
            inverse = inverse + inverse @ self.discord @ inverse
        inverse = (inverse + inverse.T) / 2
        size = len(self.targets[0].motion) if self.targets else 0
        starts = np.arange(len(self.targets)) * size
        return [inverse[start : start + size, start : start + size] for start in starts]


def loosely_at(system: System, position: Real, velocity: Real) -> Hypothesis:
    """With a prior as wide as the area and its speeds, which only keeps a poor geometry finite."""
    speed = max(system.max_speed_mps, 1e-6)
    spread = np.concatenate([system.high_m - system.low_m, np.full(len(velocity), speed)])
    motion = np.concatenate([position, velocity])
    return Hypothesis(motion, motion, np.diag(1 / spread**2))


def measurements(
    system: System, targets: tuple[Hypothesis, ...], clocks: Clocks
) -> tuple[Real, Real]:
    """Delays and Dopplers, (P, K) each."""
    positions, velocities = _motions(targets)
    delays = system.delay(system.geometry.bistatic_range_m(positions)) + clocks.of_pairs(system)
    for row, target in zip(delays, targets, strict=True):
        if target.cells is not None:
            row[:] = target.cells
    return delays.T, system.doppler(positions, velocities).T


def refine(
    system: System,
    evidence: Evidence,
    matcher: Matcher,
    targets: tuple[Hypothesis, ...],
    clocks: Clocks,
) -> Fit:
    size = 2 * system.dimensions
    anchor = np.concatenate([*(target.anchor for target in targets), clocks.anchor])
    prior = np.diag(np.concatenate([np.zeros(size * len(targets)), clocks.precision]))
    for start, target in zip(range(0, len(prior), size), targets, strict=False):
        prior[start : start + size, start : start + size] = target.precision

    def unpack(point: Real) -> tuple[tuple[Hypothesis, ...], Clocks]:
        motions = point[: size * len(targets)].reshape(-1, size)
        moved = (replace(old, motion=new) for old, new in zip(targets, motions, strict=True))
        return tuple(moved), replace(clocks, offsets=point[motions.size :])

    def evaluate(point: Real) -> tuple[Match, float]:
        match = matcher(system, evidence, *measurements(system, *unpack(point)))
        return match, match.cost + float((point - anchor) @ prior @ (point - anchor)) / 2

    point = np.concatenate([*(target.motion for target in targets), clocks.offsets])
    match, cost = evaluate(point)
    damping = 0.0
    for _ in range(_MAX_STEPS):
        jacobian = _jacobian(system, *unpack(point))
        weighted = jacobian / match.noise[:, None, None]
        flat = weighted.reshape(-1, len(point)).T
        gradient = flat @ match.gradient.ravel() - prior @ (point - anchor)
        information = flat @ (match.information @ jacobian).reshape(-1, len(point)) + prior
        damped = information + damping * np.diag(np.diag(information))
        step = _solve(damped, gradient[:, None])[:, 0]
        promise, cells = gradient @ step, _cells_moved(system, jacobian @ step, match)
        if promise < _SETTLED or (cells < _LINEAR_CELLS and promise * cells**2 < _CURVED):
            point, match = point + step, match.moved(jacobian @ step)
            break
        step = step / max(1.0, 2 * cells)
        trial, trial_cost = evaluate(point + step)
        if trial_cost < cost:
            point, match, cost, damping = point + step, trial, trial_cost, damping / 10
        else:
            damping = max(10 * damping, 0.1)
    return Fit(*unpack(point), match, information, _discord(match, weighted))


def relax(system: System, evidence: Evidence, matcher: Matcher, fit: Fit) -> tuple[Real, Match]:
    """Where each pair alone would put the fit's echoes, (P, 2K), and their match there.

    This takes up what errors in clocks and in surveyed positions leave behind.
    """
    point, match = np.hstack(measurements(system, fit.targets, fit.clocks)), fit.match
    for _ in range(_RELAXING_STEPS):
        point = point + own_steps(system, match)
        match = matcher(system, evidence, *np.hsplit(point, 2))
    return point, match


def own_steps(system: System, match: Match) -> Real:
    """Newton's step for each delay and Doppler by itself, within a third of a cell: (P, 2K)."""
    own = np.maximum(np.einsum("pkk->pk", match.information), 1e-30)
    limit = np.repeat([0.3, 0.3 / system.pulses], own.shape[1] // 2)
    return np.asarray(np.clip(match.gradient / own, -limit, limit))


def _discord(match: Match, weighted_jacobian: Real) -> Real | None:
    own = np.einsum("pkk->pk", match.information) * np.where(match.spare, match.noise, 0)[:, None]
    measured = own > 0
    chi_squared = (match.gradient[measured] ** 2 / own[measured]).sum()
    if chi_squared <= measured.sum() + 5 * np.sqrt(2 * measured.sum()):
        return None
    scores = (match.gradient[:, None, :] @ weighted_jacobian)[:, 0]
    return np.asarray(scores.T @ scores)


def _motions(targets: tuple[Hypothesis, ...]) -> list[Real]:
    return list(np.array([target.motion.reshape(2, -1) for target in targets]).swapaxes(0, 1))


def _jacobian(system: System, targets: tuple[Hypothesis, ...], clocks: Clocks) -> Real:
    pairs, count = len(system.pairs), len(targets)
    by_motion = measurement_jacobian(system, *_motions(targets)).reshape(pairs, 2 * count, -1)
    receivers: Index = system.pairs[:, 1, None, None]
    by_offset = (receivers == np.arange(len(clocks.offsets))) * (np.arange(2 * count) < count)[
        :, None
    ]
    return np.concatenate([by_motion, by_offset], axis=2)


def _cells_moved(system: System, change: Real, match: Match) -> float:
    """The largest RMS move of a target, in resolution cells: beyond half of one, slopes mislead."""
    cells = change * np.repeat([1, system.pulses], change.shape[1] // 2)
    return float(np.sqrt((cells**2 * match.information.any(axis=2)).mean(axis=0).max()))


def _solve(matrix: Real, right: Real) -> Real:
    """Scaled first, since metres and metres a second may be known to very different degrees."""
    scale = 1 / np.sqrt(np.abs(np.diag(matrix)))[:, None]
    balanced = scale * matrix * scale.T + 1e-13 * np.eye(len(matrix))
    return np.asarray(scale * np.linalg.solve(balanced, scale * right))
