"""What is estimated: the targets' states and the receivers' clocks, and how well they fit."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from wsmimo.radar.analysis.information import measurement_jacobian
from wsmimo.radar.arrays import Real
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.likelihood import EchoFit


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """One target's state, its position (m) and then its velocity (m/s), with a normal prior."""

    state: Real  # (2D,)
    prior_mean: Real  # (2D,)
    prior_precision: Real  # (2D, 2D)
    cells: Real | None = None  # (P,): its whole delays, for `cell` echoes

    @property
    def position(self) -> Real:
        return self.state[: len(self.state) // 2]

    @property
    def velocity(self) -> Real:
        return self.state[len(self.state) // 2 :]


def loose_hypothesis(system: System, position: Real, velocity: Real) -> Hypothesis:
    """With a prior as wide as the area and its speeds, which only keeps a poor geometry finite."""
    speed = max(system.max_speed_mps, 1e-6)
    spread = np.concatenate([system.high_m - system.low_m, np.full(len(velocity), speed)])
    state = np.concatenate([position, velocity])
    return Hypothesis(state, state, np.diag(1 / spread**2))


@dataclass(frozen=True, eq=False)
class Clocks:
    """Each receiver's offset in samples, and a normal prior on it. Empty for perfect clocks."""

    offsets: Real
    prior_mean: Real
    prior_precision: Real

    def of_pairs(self, system: System) -> Real:
        """The offset that each pair's delays carry, (P,)."""
        if not len(self.offsets):
            return np.zeros(len(system.pairs))
        return self.offsets[system.pairs[:, 1]]


PERFECT_CLOCKS = Clocks(np.zeros(0), np.zeros(0), np.zeros(0))


@dataclass(frozen=True, eq=False)
class Fit:
    """K targets fitted to all pairs together. Its parameters are their states, then the clocks."""

    targets: tuple[Hypothesis, ...]
    clocks: Clocks
    pairs: EchoFit
    information: Real  # Of the parameters, priors included.
    tempered: bool = False  # Some pairs were so loud that their weight was cut.
    widened: tuple[Real, ...] = ()  # The targets' covariances under model error, if there is any.

    def covariances(self) -> list[Real]:
        """Each target's (2D, 2D): its block of the inverse information, unless it was widened."""
        if self.widened:
            return list(self.widened)
        inverse = solve_scaled(self.information, np.eye(len(self.information)))
        inverse = (inverse + inverse.T) / 2
        size = len(self.targets[0].state) if self.targets else 0
        starts = np.arange(len(self.targets)) * size
        return [inverse[start : start + size, start : start + size] for start in starts]


def delays_and_dopplers(
    system: System, targets: Sequence[Hypothesis], clocks: Clocks
) -> tuple[Real, Real]:
    """What each pair should measure, (P, K) each: samples, and cycles a pulse."""
    positions, velocities = _positions_and_velocities(targets)
    delays = system.delay_at(positions) + clocks.of_pairs(system)
    for row, target in zip(delays, targets, strict=True):
        if target.cells is not None:
            row[:] = target.cells
    return delays.T, system.doppler(positions, velocities).T


def parameter_jacobian(system: System, targets: Sequence[Hypothesis], clocks: Clocks) -> Real:
    """The derivatives of K delays and K Dopplers by the parameters: (P, 2K, parameters)."""
    pairs, count = len(system.pairs), len(targets)
    by_state = measurement_jacobian(system, *_positions_and_velocities(targets))
    by_clock = np.zeros((pairs, 2 * count, len(clocks.offsets)))
    if len(clocks.offsets):
        by_clock[np.arange(pairs), :count, system.pairs[:, 1]] = 1
    return np.concatenate([by_state.reshape(pairs, 2 * count, -1), by_clock], axis=2)


def solve_scaled(matrix: Real, right: Real) -> Real:
    """matrix^-1 right. Scaled first, as metres and m/s may be known to very different degrees."""
    scale = 1 / np.sqrt(np.abs(np.diagonal(matrix, axis1=-2, axis2=-1)))[..., None]
    balanced = scale * matrix * scale.mT + 1e-13 * np.eye(matrix.shape[-1])
    return scale * np.linalg.solve(balanced, scale * right)


def _positions_and_velocities(targets: Sequence[Hypothesis]) -> tuple[Real, Real]:
    return np.array([one.position for one in targets]), np.array([one.velocity for one in targets])
