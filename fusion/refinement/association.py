"""Other ways to explain the echoes that were found, where the pairs are few.

With few pairs, the echoes of different targets, or wrongly unwrapped Dopplers, can meet within a
resolution cell, and the search cannot tell them from a target. The echoes' own delays and Dopplers
are far finer than that. So every way to join them in D anchor pairs is tried against the rest.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from wsmimo.fusion.refinement.likelihood import Match
from wsmimo.fusion.refinement.optimiser import Fit, own_steps
from wsmimo.radar.arrays import Flags, Index, Real
from wsmimo.radar.model.system import System

_FEW_PAIRS = 4  # For each dimension.
_MAX_JOININGS = 200_000
_POLISHED = 64  # For each target.
_STEPS = 6
_SPEED_SLACK = 1.05


@dataclass(frozen=True, eq=False)
class Explanation:
    chi_squared: float
    motions: Real  # (K, 2D)


@dataclass(frozen=True, eq=False)
class _Echoes:
    """In the order pair, delay or Doppler, echo: (P, 2, K)."""

    values: Real
    weights: Real


def is_open(system: System, fit: Fit) -> bool:
    """Whether these targets' echoes might be joined in another way."""
    heard = np.count_nonzero(fit.match.spare)
    few = system.dimensions <= heard <= _FEW_PAIRS * system.dimensions
    aliased = 4 * system.max_speed_mps * np.abs(system.cycles_per_mps).max() > 1
    return bool(few and not system.whole_cells and len(fit.targets) + aliased > 1)


def explanations(system: System, fit: Fit, point: Real, match: Match) -> list[Explanation]:
    """Best first. `match` was evaluated at `point`: (P, 2K) delays and Dopplers near the peaks."""
    count = len(fit.targets)
    own = np.maximum(np.einsum("pkk->pk", match.information), 1e-30)
    values = (point + own_steps(system, match)).reshape(-1, 2, count)
    values[:, 0] -= fit.clocks.of_pairs(system)[:, None]
    echoes = _Echoes(values, (own / match.noise[:, None]).reshape(values.shape))
    positions = np.array([target.motion[: system.dimensions] for target in fit.targets])
    anchors = _anchors(system, positions, echoes)
    motions = _joinings(system, positions, values[anchors], anchors)

    cells = _cells_apart(system, echoes, motions)
    rough = np.minimum(cells.min(axis=2), 1) @ (match.spare > 0)
    best = np.argsort(rough)[: _POLISHED * count]
    picks = cells[best].argmin(axis=2)
    motions, costs = _polished(system, echoes, motions[best], picks)
    order = np.argsort(costs)
    order = order[_allowed(system, motions[order])]
    clashes = (picks[:, None, anchors] == picks[:, anchors]).any(axis=2)

    found = []
    for first in order:
        chosen, free = [first], order[~clashes[first, order]]
        while len(free):
            chosen.append(free[0])
            free = free[~clashes[free[0], free]]
        if len(chosen) == count:
            found.append(Explanation(float(costs[chosen].sum()), motions[chosen]))
    return sorted(found, key=lambda one: one.chi_squared)


def _anchors(system: System, positions: Real, echoes: _Echoes) -> Index:
    """The D pairs that fix the targets best by themselves."""
    strength = np.sqrt(echoes.weights[:, 0].min(axis=1))
    slopes = system.geometry.range_gradient(positions).mean(axis=0) * strength[:, None]
    heard = np.flatnonzero(strength).tolist()
    choices = np.array(list(itertools.combinations(heard, system.dimensions)))
    return np.asarray(choices[np.abs(np.linalg.det(slopes[choices])).argmax()])


def _joinings(system: System, positions: Real, values: Real, anchors: Index) -> Real:
    """The motions (n, 2D) that meet one echo, with any wrap of its Doppler, in every anchor."""
    count, size = positions.shape
    cycles = system.cycles_per_mps[anchors]
    most = int(2 * system.max_speed_mps * np.abs(cycles).max() + 0.5) + 1
    if (count * (2 * most + 1)) ** size > _MAX_JOININGS:
        return np.zeros((0, 2 * size))
    picks = np.array(list(itertools.product(range(count), repeat=size)))
    delays, dopplers = values[np.arange(size), :, picks].transpose(2, 0, 1)
    points = positions[picks[:, 0]]
    for _ in range(_STEPS):
        inverse = np.linalg.pinv(system.geometry.range_gradient(points)[:, anchors])
        misfit = system.delay(system.geometry.bistatic_range_m(points))[:, anchors] - delays
        points = points - (inverse @ misfit[..., None])[..., 0] * system.cell_m
    wraps = np.array(list(itertools.product(range(-most, most + 1), repeat=size)))
    velocities = (_wrapped(dopplers)[:, None] + wraps) / cycles @ inverse.mT
    places = np.broadcast_to(points[:, None], velocities.shape)
    motions = np.concatenate([places, velocities], axis=2).reshape(-1, 2 * size)
    return np.asarray(motions[_allowed(system, motions)])


def _polished(system: System, echoes: _Echoes, motions: Real, picks: Index) -> tuple[Real, Real]:
    """Gauss-Newton on the echoes `picks` (n, P) of all pairs: motions, and their chi-squared."""
    pairs, cycles = np.arange(len(system.pairs)), system.cycles_per_mps[:, None]
    wanted, roots = echoes.values[pairs, :, picks], np.sqrt(echoes.weights[pairs, :, picks])

    def misfit(motions: Real) -> Real:
        apart = _measured(system, motions) - wanted
        apart[..., 1] = _wrapped(apart[..., 1])
        return np.asarray((apart * roots).reshape(len(motions), 2 * len(pairs), 1))

    for _ in range(_STEPS):
        positions, velocities = np.hsplit(motions, 2)
        slopes = system.geometry.range_gradient(positions)
        turning = system.geometry.range_rate_gradient(positions, velocities)
        rows = np.block([slopes / system.cell_m, 0 * slopes, cycles * turning, cycles * slopes])
        jacobian = rows.reshape(*roots.shape, motions.shape[1]) * roots[..., None]
        flat = jacobian.reshape(len(motions), 2 * len(pairs), motions.shape[1])
        motions = motions - (np.linalg.pinv(flat) @ misfit(motions))[..., 0]
    return motions, (misfit(motions) ** 2).sum(axis=(1, 2))


def _measured(system: System, motions: Real) -> Real:
    """Delays and Dopplers, (n, P, 2)."""
    positions, velocities = np.hsplit(motions, 2)
    delays = system.delay(system.geometry.bistatic_range_m(positions))
    return np.stack([delays, system.doppler(positions, velocities)], axis=2)


def _cells_apart(system: System, echoes: _Echoes, motions: Real) -> Real:
    """The squared distance from each echo, in resolution cells: (n, P, K)."""
    apart = _measured(system, motions)[..., None] - echoes.values
    return np.asarray(apart[:, :, 0] ** 2 + (system.pulses * _wrapped(apart[:, :, 1])) ** 2)


def _allowed(system: System, motions: Real) -> Flags:
    positions, velocities = np.hsplit(motions, 2)
    slow = np.linalg.norm(velocities, axis=1) <= _SPEED_SLACK * system.max_speed_mps
    return np.asarray(slow & system.contains(positions, system.cell_m))


def _wrapped(cycles: Real) -> Real:
    return np.asarray((cycles + 0.5) % 1 - 0.5)
