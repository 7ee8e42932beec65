"""What a fit leaves of the data, from which every floor is estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsmimo.fusion.detection.thresholds import NEAR_CELLS
from wsmimo.fusion.refinement.fit import Fit, delays_and_dopplers
from wsmimo.radar.arrays import Complex, Real
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.model.echoes import slow_time, wrapped
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.observations import Gate


@dataclass(frozen=True, eq=False)
class Residual:
    """What a fit leaves in the gate."""

    system: System
    gate: Gate
    clutter: ClutterRemoval
    fit: Fit
    values: Complex  # (P, Q, W)

    @cached_property
    def places(self) -> tuple[Real, Real]:
        """The targets' delays and Dopplers, (P, K) each."""
        return delays_and_dopplers(self.system, self.fit.targets, self.fit.clocks)

    @cached_property
    def counts(self) -> Real:
        """Each column's degrees of freedom, (P, W)."""
        return np.maximum(self.gate.counts - self.clutter.column_shapes, 0)

    @cached_property
    def column_energy(self) -> Real:
        parts = self.values.view(np.float32)
        energy: Real = np.einsum("pql,pql->pl", parts, parts).reshape(len(parts), -1, 2).sum(axis=2)
        return energy

    def are_near(self, first: int, second: int) -> bool:
        """Whether two targets are within `NEAR_CELLS` in delay and in Doppler, in most pairs."""
        delays, dopplers = (part[:, first] - part[:, second] for part in self.places)
        cells = np.abs([delays * self.system.band, wrapped(dopplers) * self.system.pulses])
        return bool(np.quantile(cells.max(axis=0), 0.75) < NEAR_CELLS)

    def energy_at(self, dopplers: Real) -> Real:
        """Each column's energy at one Doppler (P,), as far as clutter removal leaves it: (P, W)."""
        pulses = self.system.pulses
        slow = self.clutter.whole(slow_time(pulses, dopplers[:, None]))
        slow *= np.sqrt(pulses) / np.maximum(np.linalg.norm(slow, axis=1, keepdims=True), 1e-12)
        return np.abs(slow.mT.conj().astype(np.complex64) @ self.values)[:, 0] ** 2

    def echo_power(self, target: int) -> Real:
        """|s(l - d)|^2 of one target, (P, W)."""
        return np.abs(self.gate.cut(self.fit.pairs.echoes.right[..., [target]])[..., 0]) ** 2

    def level(self, weights: Real, energy: Real) -> Real:
        """An entry's power, from the columns' `energy` under `weights`: (P, W) twice to (P,)."""
        level: Real = (weights * energy).sum(axis=1) / np.maximum(
            (weights * self.counts).sum(axis=1), 1e-9
        )
        return level
