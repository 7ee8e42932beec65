"""The known entries of a stack of matrices."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from wsmimo.radar.arrays import Complex, Flags, Index, Real
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.matrices.mask import BlockSparse, Mask


@dataclass(frozen=True, eq=False)
class Sampled:
    """The known entries of P matrices, in the mask's order."""

    mask: Mask
    values: Complex

    @cached_property
    def matrix(self) -> BlockSparse:
        return BlockSparse(self.mask, self.values)

    @cached_property
    def energy(self) -> Real:
        """Each matrix's sum of squared moduli."""
        parts = self.values.view(float)
        return np.array([parts[a:b] @ parts[a:b] for a, b in pairwise(2 * self.mask.starts)])

    def minus(self, fit: LowRank) -> "Sampled":
        fitted = self.mask.sample(fit)
        return Sampled(self.mask, np.subtract(self.values, fitted, out=fitted))

    def subset(self, chosen: Index) -> "Sampled":
        if len(chosen) == self.mask.shape[0]:
            return self
        parts = self.mask.split(self.values)
        shape = (len(chosen), *self.mask.shape[1:])
        mask = Mask(shape, [self.mask.index_sets[pair] for pair in chosen])
        return Sampled(mask, np.concatenate([parts[pair] for pair in chosen]))

    def without(self, dropped: Flags) -> "Sampled":
        """With the flagged entries unknown."""
        if not dropped.any():
            return self
        kept = self.mask.split(~dropped)
        index_sets = [own[keep] for own, keep in zip(self.mask.index_sets, kept, strict=True)]
        return Sampled(Mask(self.mask.shape, index_sets), self.values[~dropped])

    def zero_filled(self) -> Complex:
        """(P, Q, L)."""
        pairs, rows, columns = self.mask.shape
        dense = np.zeros((pairs, rows * columns), complex)
        parts = self.mask.split(self.values)
        for row, indices, values in zip(dense, self.mask.index_sets, parts, strict=True):
            row[indices] = values
        return dense.reshape(pairs, rows, columns)
