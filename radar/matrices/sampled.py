"""The known entries of a stack of matrices."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from wsmimo.radar.arrays import Complex, Flags, Index, Real, Unsigned
from wsmimo.radar.kernels.entries import measure_power, subtract, sum_columns, sum_rows
from wsmimo.radar.matrices.lowrank import LowRank
from wsmimo.radar.matrices.mask import Mask, by_vector


@dataclass(frozen=True, eq=False)
class Sampled:
    """The known entries of P matrices, in the mask's order."""

    mask: Mask
    values: Complex

    def along_rows(self, vectors: Complex) -> Complex:
        """Y @ vectors: (P, L, n) to (P, Q, n)."""
        if self.mask.whole:
            return self.values.reshape(self.mask.shape) @ vectors
        return sum_rows(*self.parts, by_vector(vectors)).mT

    def along_columns(self, vectors: Complex) -> Complex:
        """Y.T @ vectors, with a plain transpose: (P, Q, n) to (P, L, n)."""
        if self.mask.whole:
            return (vectors.mT @ self.values.reshape(self.mask.shape)).mT
        return sum_columns(*self.parts, by_vector(vectors), self.mask.shape[2]).mT

    @property
    def parts(self) -> tuple[Unsigned, Unsigned, Complex]:
        """As the kernels take them."""
        return self.mask.row_starts, self.mask.columns, self.values

    @cached_property
    def _power(self) -> tuple[Real, Real]:
        return measure_power(*self.parts, self.mask.shape[2])

    @property
    def column_energy(self) -> Real:
        """(P, L)."""
        return self._power[0]

    @property
    def greatest_power(self) -> Real:
        """Of each matrix's entries."""
        return self._power[1]

    @cached_property
    def energy(self) -> Real:
        """Each matrix's sum of squared moduli."""
        energy: Real = self.column_energy.sum(axis=1)
        return energy

    def minus(self, fit: LowRank) -> "Sampled":
        if not fit.left.shape[2]:
            return self
        return Sampled(self.mask, subtract(*self.parts, by_vector(fit.left), by_vector(fit.right)))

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
