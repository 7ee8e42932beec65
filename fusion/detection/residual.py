"""What a fit leaves of the data, from which every floor is estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsmimo.fusion.detection.thresholds import NEAR_CELLS
from wsmimo.fusion.refinement.fit import Fit, delays_and_dopplers
from wsmimo.radar.arrays import Flags, Real, squared
from wsmimo.radar.kernels.echoes import tones
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.model.echoes import wrapped
from wsmimo.radar.model.system import System
from wsmimo.radar.processing.observations import Matrices, Observations


@dataclass(frozen=True, eq=False)
class Residual:
    """Floors are measured in the gate: the columns that echoes from the area can reach."""

    system: System
    observations: Observations
    gate: Flags  # (P, L)
    fit: Fit

    @cached_property
    def matrices(self) -> Matrices:
        return self.observations.minus(self.fit.pairs.echoes)

    @property
    def clutter(self) -> ClutterRemoval:
        return self.observations.clutter

    @cached_property
    def places(self) -> tuple[Real, Real]:
        """The targets' delays and Dopplers, (P, K) each."""
        return delays_and_dopplers(self.system, self.fit.targets, self.fit.clocks)

    @cached_property
    def counts(self) -> Real:
        """Each column's degrees of freedom, (P, L), and zero outside the gate."""
        counts = self.observations.known.column_counts
        return np.maximum(counts - self.clutter.column_shapes, 0) * self.gate

    def are_near(self, first: int, second: int) -> bool:
        """Whether two targets are within `NEAR_CELLS` in delay and in Doppler, in most pairs."""
        delays, dopplers = (part[:, first] - part[:, second] for part in self.places)
        cells = np.abs([delays * self.system.band, wrapped(dopplers) * self.system.pulses])
        return bool(np.quantile(cells.max(axis=0), 0.75) < NEAR_CELLS)

    def energy_at(self, dopplers: Real) -> Real:
        """Each column's energy at one Doppler (P,), as far as clutter removal leaves it: (P, L)."""
        pulses = self.system.pulses
        slow = tones(dopplers[:, None].copy(), pulses)[0].mT
        if self.clutter.basis.shape[1]:
            slow = self.clutter.whole(slow)
            slow *= np.sqrt(pulses) / np.maximum(np.linalg.norm(slow, axis=1, keepdims=True), 1e-12)
        return squared(self.matrices.along_columns(slow.conj())[..., 0])

    def echo_power(self, target: int) -> Real:
        """|s(l - d)|^2 of one target, (P, L)."""
        return squared(self.fit.pairs.echoes.right[..., target])

    def level(self, weights: Real, energy: Real) -> Real:
        """An entry's power, from the columns' `energy` under `weights`: (P, L) twice to (P,)."""
        entries = np.maximum(np.vecdot(weights, self.counts), 1e-9)
        level: Real = np.vecdot(weights * self.gate, energy) / entries
        return level
