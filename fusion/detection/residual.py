"""What a fit leaves of the data, from which every floor is estimated."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsmimo.fusion.detection.thresholds import NEAR_CELLS
from wsmimo.fusion.refinement.fit import Fit, echoes_of, halves
from wsmimo.radar.arrays import Complex, Flags, Real
from wsmimo.radar.fitting.maps import MatchedFilter
from wsmimo.radar.fitting.observations import Matrices, Observations
from wsmimo.radar.kernels.echoes import tones
from wsmimo.radar.kernels.floors import weighted_level
from wsmimo.radar.matrices.clutter import ClutterRemoval
from wsmimo.radar.matrices.mask import packed
from wsmimo.radar.model.echoes import wrapped
from wsmimo.radar.model.system import System


@dataclass(frozen=True, eq=False)
class Residual:
    """Floors are measured in the gate: the columns that echoes from the area can reach."""

    system: System
    observations: Observations
    matched: MatchedFilter
    fit: Fit

    @cached_property
    def matrices(self) -> Matrices:
        return self.matched.minus(self.fit.pairs.echoes)

    @property
    def gate(self) -> Flags:
        """(P, L)."""
        return self.matched.gate

    @property
    def clutter(self) -> ClutterRemoval:
        return self.observations.clutter

    @cached_property
    def places(self) -> tuple[Real, Real]:
        """The targets' delays and Dopplers, (P, K) each."""
        return halves(echoes_of(self.system, self.fit)[0])

    @property
    def rate(self) -> Real:
        """The degrees of freedom for each entry of the gate's whole columns, (P,)."""
        counts = np.maximum(self.observations.known.column_counts - self.clutter.column_shapes, 0)
        entries = np.maximum(self.gate.sum(axis=1), 1) * self.system.pulses
        rate: Real = counts.sum(axis=1, where=self.gate) / entries
        return rate

    def are_near(self, first: int, second: int) -> bool:
        """Whether two targets are within `NEAR_CELLS` in delay and in Doppler, in most pairs."""
        delays, dopplers = (part[:, first] - part[:, second] for part in self.places)
        cells = np.abs(
            [delays / self.system.signature.resolution, wrapped(dopplers) * self.system.pulses]
        )
        return bool(np.quantile(cells.max(axis=0), 0.75) < NEAR_CELLS)

    def sums_at(self, dopplers: Real) -> Complex:
        """Each column's sum at one Doppler (P,), as far as clutter removal leaves it: (P, L)."""
        pulses = self.system.pulses
        slow = tones(-dopplers[:, None], pulses)[0].mT
        if self.clutter.basis.shape[1]:
            slow = self.clutter.whole(slow)
            slow *= np.sqrt(pulses) / np.maximum(np.linalg.norm(slow, axis=1, keepdims=True), 1e-12)
        return self.matrices.along_columns(slow)[..., 0]

    def level(self, sums: Complex, target: int | None) -> tuple[Real, Real]:
        """An entry's power in the columns' `sums` (P, L), and the columns behind it: (P,) each.

        Columns count by the power of a target's echo in them, or else all alike.
        """
        shapes = self.gate if target is None else self.fit.pairs.echoes.right[..., target]
        counts, removed = self.observations.known.column_counts, self.clutter.column_shapes
        return weighted_level(
            packed(shapes), packed(sums), counts, removed, self.matched.gate_spans
        )
